"""PACE (Yao, Müller and Wang 2005): local linear smoothers, and conditional expectations.

Its bandwidths, its number of components and a floor on its noise are chosen for the task at hand,
by how well the last values of held-out curves are predicted.
"""

from itertools import product
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

GRID, FOLDS = np.linspace(0, 1, 41), 5
BANDWIDTHS, RANKS, FLOORS = (0.03, 0.06, 0.12, 0.25, 0.5), (1, 2, 3, 5, 8), (0.003, 0.03, 0.1, 0.3)


def smoothed(x: np.ndarray, y: np.ndarray, bandwidth: float) -> np.ndarray:
    """A local linear fit to values at x, (values, 1 or 2), at each point of the grid."""
    weights = np.exp(-(((x.T[:, None] - GRID[:, None]) / bandwidth) ** 2) / 2) + 1e-30
    design = np.c_[np.ones(len(x)), x, y]

    def total(values: np.ndarray) -> np.ndarray:
        return weights[0] @ values if len(weights) == 1 else weights[0] * values @ weights[1].T

    sums = np.stack([np.stack([total(a * b) for b in design.T], -1) for a in design.T[:-1]], -2)
    sums = sums / sums[..., :1, :1]
    ridge = np.diag(np.r_[0, [1e-6] * x.shape[1]])
    fits = np.linalg.solve(sums[..., :-1] + ridge, sums[..., -1:])[..., 0]
    places = np.meshgrid(*[GRID] * x.shape[1], indexing="ij")
    return fits[..., 0] + sum(fits[..., k + 1] * own for k, own in enumerate(places))


class PACE(NamedTuple):
    domain: tuple[float, float]
    mean: np.ndarray
    components: np.ndarray  # each times the root of its eigenvalue
    noise: float
    variance: float  # of the values about the mean

    @classmethod
    def with_bandwidths(cls, curves: list[pd.Series], of_mean: float, of_covariance: float) -> Self:
        times = np.concatenate([x.index for x in curves])
        t, y = (times - times.min()) / np.ptp(times), np.concatenate(curves)
        mean = smoothed(t[:, None], y, of_mean)
        errors, unit = (
            y - np.interp(t, GRID, mean),
            np.repeat(range(len(curves)), list(map(len, curves))),
        )
        first, second = np.nonzero((unit[:, None] == unit) & ~np.eye(len(t), dtype=bool))
        surface = smoothed(
            np.c_[t[first], t[second]], errors[first] * errors[second], of_covariance
        )
        excess = smoothed(t[:, None], errors**2, of_covariance) - surface.diagonal()
        values, vectors = np.linalg.eigh(surface)
        components = (vectors * np.sqrt(values.clip(0))).T[::-1]
        return cls((times.min(), times.max()), mean, components, excess[10:31].mean(), errors.var())

    def reduced(self, rank: int, floor: float) -> Self:
        noise = max(self.noise, floor * self.variance)
        return self._replace(components=self.components[:rank], noise=noise)

    @classmethod
    def fit(cls, curves: list[pd.Series]) -> Self:
        losses = {}
        for fold, bandwidths in product(range(FOLDS), product(BANDWIDTHS, repeat=2)):
            known = [x for k, x in enumerate(curves) if k % FOLDS != fold]
            held = [x for x in curves[fold::FOLDS] if len(x) > 1]
            whole, truth = cls.with_bandwidths(known, *bandwidths), [x.iloc[-1] for x in held]
            for options in product(RANKS, FLOORS):
                errors = whole.reduced(*options).last_values(held, [])[:, 0] - truth
                losses[bandwidths, options] = losses.get((bandwidths, options), 0) + errors @ errors
        bandwidths, options = min(losses, key=losses.get)
        return cls.with_bandwidths(curves, *bandwidths).reduced(*options)

    def last_values(self, curves: list[pd.Series], shares: list[float]) -> np.ndarray:
        """For each curve, its last value's mean and quantiles, given the earlier ones."""
        found, grid = [], self.domain[0] + GRID * np.ptp(self.domain)
        for t, y in ((x.index.to_numpy(), x.to_numpy()) for x in curves):
            mean, *loadings = (np.interp(t, grid, x) for x in (self.mean, *self.components))
            covariance = np.transpose(loadings) @ loadings + self.noise * np.eye(len(t))
            gain = np.linalg.solve(covariance[:-1, :-1], covariance[-1, :-1])
            spread = np.sqrt(covariance[-1, -1] - gain @ covariance[-1, :-1])
            found.append(mean[-1] + gain @ (y - mean)[:-1] + spread * np.r_[0, ndtri(shares)])
        return np.array(found)
