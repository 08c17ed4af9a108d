"""The mean and covariance of curves that each show a few points, at times of their own.

A smooth covariance is fitted by maximum likelihood: a random line plus a stationary process, whose
scale may grow. EM then frees it from that form, as far as the likelihood of held-out curves asks.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize

from itf_numpyro._process import without_blas_threads
from itf_numpyro.tables.objects.readings import Reading

FEW_POINTS = 32  # a curve that shows more is as good as dense
_ROWS, _FOLDS, _ROUNDS = 1000, 3, 20
_STRENGTHS = (100, 25, 6)  # numbers of whole curves that the smooth covariance may count for
#: The line's three terms, the logs of a smooth and a rough process's spreads and of their range,
#: the growth of the scale, and the log of the noise's variance.
_START = (0.6, 0.0, 0.5, -1.0, -2.0, -1.0, 0.0, -2.5)
_BOUNDS = [(-10, 10)] * 3 + [(-7, 2), (-7, 2), (-3.5, 1), (-5, 5), (-14, 1)]


class Law(NamedTuple):
    """Of the curves' values at some points, and of the noise in a reading."""

    mean: np.ndarray
    covariance: np.ndarray
    noise: float


class _Sums(NamedTuple):
    """All that the likelihood reads of each curve."""

    gram: np.ndarray  # (curves, knots, knots)
    cross: np.ndarray
    squares: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, readings: Sequence[Reading], knots: int) -> Self:
        pairs = ((x.read(np.eye(knots)), x.values) for x in readings)
        each = ((a @ a.T, a @ y, y @ y, len(y)) for a, y in pairs)
        return cls(*map(np.array, zip(*each, strict=True)))

    def among(self, which: np.ndarray) -> "_Sums":
        return _Sums(*(x[which] for x in self))


class _Fit(NamedTuple):
    mean: np.ndarray
    log_likelihood: float
    by_covariance: np.ndarray  # twice the log likelihood's gradient
    by_log_noise: float  # the same

    @classmethod
    def of(
        cls, sums: _Sums, covariance: np.ndarray, noise: float, mean: np.ndarray, free: bool = True
    ) -> Self:
        """`mean` is the mean curve's prior covariance if that curve is `free`, and else itself."""
        size, count = len(covariance), sums.counts.sum()
        mixed = sums.gram @ covariance + noise * np.eye(size)
        inverse = np.linalg.inv(mixed)
        precision, penalty = (inverse @ sums.gram).sum(0), 0.0
        if free:
            pull = np.einsum("nab,nb->a", inverse, sums.cross)
            weights = np.linalg.solve(precision @ mean + np.eye(size), pull)
            mean = mean @ weights
            penalty = weights @ mean
        cross = sums.cross - sums.gram @ mean
        squares = sums.squares.sum() - (sums.cross + cross).sum(0) @ mean
        pulls = np.einsum("nab,nb->na", inverse, cross)
        own = pulls @ covariance  # each curve's expected departure from the mean
        explained = (cross * own).sum()
        left = squares - 2 * explained + np.einsum("na,nab,nb->", own, sums.gram, own)
        logs = np.linalg.slogdet(mixed)[1].sum() + (count - size * len(own)) * np.log(noise)
        return cls(
            mean,
            -(logs + (squares - explained) / noise + penalty) / 2,
            pulls.T @ pulls - precision,
            left / noise - count + (covariance * precision).sum(),
        )


def fit_sparse_curves(points: np.ndarray, curves: Sequence[tuple[np.ndarray, np.ndarray]]) -> Law:
    """The law at `points` of some (t, y), where the domain is [0, 1]."""
    knots = np.unique(points) if len(points) <= FEW_POINTS else np.linspace(0, 1, FEW_POINTS)
    taken = [curves[x] for x in np.random.default_rng(0).permutation(len(curves))[:_ROWS]]
    values = np.concatenate([y for _, y in taken])
    shift, unit = np.nanmean(values), np.nanstd(values) or 1.0
    sums = _Sums.of([Reading.between(knots, t, (y - shift) / unit) for t, y in taken], len(knots))
    of_mean = 100 * (1 + np.outer(knots - 0.5, knots - 0.5)) + 4 * _matern(knots, 0.3)
    with without_blas_threads():
        law = _smooth(sums, knots, of_mean)
        if strength := _strength(sums, law, of_mean):
            law = _freed(sums, law, of_mean, strength)
    onto = Reading.between(knots, points, points).read
    covariance = onto(onto(law.covariance).T)
    return Law(shift + unit * onto(law.mean), unit**2 * covariance, unit**2 * law.noise)


def _matern(knots: np.ndarray, reach: float) -> np.ndarray:
    distances = np.abs(knots[:, None] - knots) * np.sqrt(3) / reach
    return (1 + distances) * np.exp(-distances)


def _covariance(knots: np.ndarray, free: np.ndarray) -> np.ndarray:
    level, lean, slope, *logs, growth, _ = free
    (smooth, rough, reach), centred = np.exp(logs), knots - 0.5
    line, scale = np.stack([level + lean * centred, slope * centred]), np.exp(growth * centred)
    process = smooth**2 * _matern(knots, reach)
    process += rough**2 * np.exp(-np.abs(knots[:, None] - knots) / reach)
    return line.T @ line + process * np.outer(scale, scale)


def _smooth(sums: _Sums, knots: np.ndarray, of_mean: np.ndarray) -> Law:
    def fit(free: np.ndarray) -> _Fit:
        return _Fit.of(sums, _covariance(knots, free), np.exp(free[-1]), of_mean)

    def loss(free: np.ndarray) -> tuple[float, np.ndarray]:
        found, count = fit(free), sums.counts.sum()
        slopes = optimize.approx_fprime(free, lambda x: _covariance(knots, x).ravel())
        gradient = found.by_covariance.ravel() @ slopes
        gradient[-1] = found.by_log_noise
        # A weak prior settles what the curves leave open, as when each shows one point.
        away = free - _START
        return (away @ away / 18 - found.log_likelihood) / count, (away / 9 - gradient / 2) / count

    best = optimize.minimize(loss, _START, jac=True, bounds=_BOUNDS, options={"maxiter": 60}).x
    return Law(fit(best).mean, _covariance(knots, best), float(np.exp(best[-1])))


def _freed(sums: _Sums, smooth: Law, of_mean: np.ndarray, strength: float) -> Law:
    """By EM, as if `strength` further whole curves had shown the smooth covariance."""
    mean, covariance, noise = smooth
    for _ in range(_ROUNDS):
        mean, _, by_covariance, by_log_noise = _Fit.of(sums, covariance, noise, of_mean)
        scatter = len(sums.counts) * covariance + covariance @ by_covariance @ covariance
        scatter = (scatter + scatter.T) / 2 + strength * smooth.covariance
        covariance = scatter / (len(sums.counts) + strength)
        noise = max(noise * (1 + by_log_noise / sums.counts.sum()), 1e-6)
    return Law(mean, covariance, noise)


def _strength(sums: _Sums, smooth: Law, of_mean: np.ndarray) -> float | None:
    """The strength that predicts held-out curves best; or None, if the smooth covariance does."""
    fold = np.arange(len(sums.counts)) % _FOLDS
    parts = [(sums.among(fold != x), sums.among(fold == x)) for x in range(_FOLDS)]

    def score(strength: float | None) -> float:
        total = 0.0
        for known, held in parts:
            law = _freed(known, smooth, of_mean, strength) if strength else smooth
            mean = _Fit.of(known, law.covariance, law.noise, of_mean).mean
            total += _Fit.of(held, law.covariance, law.noise, mean, free=False).log_likelihood
        return total

    return max([None, *_STRENGTHS], key=score)
