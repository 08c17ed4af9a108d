"""Which numbers shift others along a curve that is too gentle for clusters to follow.

A cluster costs a whole covariance matrix, so it takes a strong curve to pay for one. A gentler one
would be taken as straight, and that biases holes which lie mostly towards one end of it. So a
number gets curves if the rows show one, and also if it foretells the others' holes, whose answers
should then carry the doubt about the shape. Holes beyond all the rows shown are the exception.
"""

from itertools import compress

import numpy as np
from scipy import special

from itf_numpyro._numerics.seldom import seldom_pairs
from itf_numpyro._process import without_blas_threads
from itf_numpyro.kernels._gaussian.curved import MOST_DRIVERS, TERMS, terms
from itf_numpyro.kernels._transforms.clumps import find_clumps
from itf_numpyro.kernels._transforms.regression import Regression, rows_to_read

_LEVEL = 0.05  # of a driver's tests, over all the other numbers
_LEVEL_OF_HOLES = 0.001  # likewise, that it foretells their holes
_STRONGEST = 0.25  # the share of a number's variance, given the rest, that a curve may explain
_WAVES = 16  # cosines of a number's ranks, which show a curve of any shape
_LEAST_ROWS = 30  # that show a driver and another number
_HEAP = 0.15  # the share of the rows that may be tied in a driver
_LEAST_VARIANCE = 0.2  # of a driver with holes, given the rest; or these need the joint moves


def find_drivers(scores: np.ndarray, levels: np.ndarray) -> tuple[int, ...]:
    """Some columns of `scores`, which have NaN in holes, given centred indicators of `levels`."""
    rows = rows_to_read(len(scores), scores.shape[1], levels.shape[1])
    if rows is None or scores.shape[1] < 2 or len(seldom_pairs(~np.isnan(scores))):
        return ()
    holes, seen = np.isnan(scores).sum(0), ~np.isnan(scores[rows])
    foretold = foretells(scores)
    cut = foretold & _beyond(scores)
    scores, levels, regression = np.nan_to_num(scores[rows]), levels[rows], Regression(seen)
    with without_blas_threads():
        for _ in range(4):
            filled = regression.update(scores, levels)
        columns = list(zip(scores.T, seen.T, strict=True))
        smooth = [_is_smooth(x[own]) for x, own in columns]
        if find_clumps((filled + regression.noise() - regression.means)[:, smooth]).any():
            return ()  # a curve through clumps would only vie with the clusters
        pulls = regression.pulls(scores)
        candidates = compress(enumerate(columns), smooth)
        if any(_is_wavy(axis, x[own], pulls[own], seen[own]) for axis, (x, own) in candidates):
            return ()  # nor can curves help the clusters to follow a wave
        variances = 1 / np.linalg.inv(regression.covariance).diagonal()
        chances = np.full((len(holes), len(holes)), np.inf)
        for axis, own in enumerate(seen.T):
            if smooth[axis] and (not holes[axis] or variances[axis] > _LEAST_VARIANCE):
                chances[axis] = _tests(axis, scores[own, axis], pulls[own], seen[own])
    chances *= 2 * (len(holes) - 1)
    chances[foretold & ~cut & np.isfinite(chances)] = 0
    chances[cut.T] = np.inf  # the cut alone bends the reverse relation in the rows that show both
    best = [x for x in chances.min(1).argsort()[:MOST_DRIVERS] if chances[x].min() < _LEVEL]
    drivers: list[int] = []
    for axis in sorted(best, key=lambda x: holes[x] // max(1, len(rows) // 10)):
        if np.delete(chances[axis], drivers).min() < _LEVEL:
            drivers.append(int(axis))
    return tuple(drivers)


def foretells(scores: np.ndarray, least: float = 0.0) -> np.ndarray:
    """(columns, columns): whether the first's scores go with the second's holes, beyond chance and
    with at `least` this correlation."""
    holes = np.isnan(scores)
    counts = (~holes).sum(0).clip(1)
    centred = np.nan_to_num(scores - np.nansum(scores, 0) / counts)
    shares = (~holes).T @ (1.0 * holes) / counts[:, None]
    variances = (centred**2).sum(0)[:, None] * shares * (1 - shares)
    chance = special.chdtri(1, _LEVEL_OF_HOLES / max(len(counts) - 1, 1))
    bounds = np.maximum(chance, least**2 * counts)[:, None]
    return np.asarray((centred.T @ holes) ** 2 > bounds * variances + 1e-9)


def _beyond(scores: np.ndarray) -> np.ndarray:
    """(columns, columns): whether most holes in the second lie outside the first's range in the
    rows that show the second. A curve that no row asks for would only carry its noise there."""
    found = []
    for holes in np.isnan(scores).T:
        shown, hidden = scores[~holes], scores[holes]
        low = np.fmin.reduce(shown, initial=np.inf)
        high = np.fmax.reduce(shown, initial=-np.inf)
        found.append(2 * ((hidden < low) | (hidden > high)).sum(0) > (~np.isnan(hidden)).sum(0))
    return np.transpose(found)


def _is_smooth(scores: np.ndarray) -> bool:
    return bool(np.unique(scores, return_counts=True)[1].max(initial=0) < _HEAP * len(scores))


def _is_wavy(axis: int, driver: np.ndarray, pulls: np.ndarray, seen: np.ndarray) -> bool:
    """Whether another number follows this one strongly, in a way that no curve's terms could."""
    ranks = (driver.argsort().argsort() + 0.5) / len(driver)
    waves = np.cos(np.pi * ranks[:, None] * np.arange(1, _WAVES + 1))
    design = np.c_[np.ones(len(driver)), driver, terms(driver), waves]
    for other, (pull, own) in enumerate(zip(pulls.T, seen.T, strict=True)):
        if other != axis and own.sum() >= 20 * _WAVES:  # chance then explains a twentieth
            parts = np.linalg.qr(design[own])[0][:, -_WAVES:].T @ pull[own]
            if parts @ parts > _STRONGEST * pull[own] @ pull[own]:
                return True
    return False


def _tests(axis: int, driver: np.ndarray, pulls: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """For each number, the smaller p-value of two score tests: of one bend, and of all the terms.
    They are all infinite if any curve is strong."""
    bends, line = terms(driver), np.c_[np.ones(len(driver)), driver]
    found = np.full(pulls.shape[1], np.inf)
    for other, own in enumerate(seen.T):
        if other == axis or own.sum() < _LEAST_ROWS:
            continue
        basis = np.linalg.qr(np.c_[line[own], bends[own]])[0][:, 2:]
        parts = basis * pulls[own, other, None]
        sums = parts.sum(0)
        variance = parts.T @ parts + 1e-12 * np.eye(TERMS)  # which allows for unequal ones
        squares = sums[0] ** 2 / variance[0, 0], sums @ np.linalg.solve(variance, sums)
        found[other] = special.chdtrc([1, TERMS], squares).min()
        if sums @ sums > _STRONGEST * (pulls[own, other] ** 2).sum():
            return np.full_like(found, np.inf)
    return found
