"""The values that an object shows, as readings of its vector, and the vector's law given those."""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from itf_numpyro._numerics.special import LOG_ROOT_TWO_PI


class Reading(NamedTuple):
    """Each value is that of one entry of the vector, or lies on the line between two."""

    values: np.ndarray
    left: np.ndarray
    right: np.ndarray
    share: np.ndarray  # of the right one

    @classmethod
    def of_entries(cls, vector: np.ndarray) -> Self:
        seen = np.flatnonzero(~np.isnan(vector))
        return cls(vector[seen], seen, seen, np.zeros(len(seen)))

    @classmethod
    def between(cls, points: np.ndarray, t: np.ndarray, y: np.ndarray) -> Self:
        """Of a curve whose vector holds its values at `points`, and which is level beyond them."""
        seen, order = ~np.isnan(y), np.argsort(points)
        place = np.interp(t[seen], points[order], np.arange(len(points)))
        left = place.astype(int)
        return cls(y[seen], order[left], order.take(left + 1, mode="clip"), place - left)

    def read(self, vectors: np.ndarray) -> np.ndarray:
        """What these vectors would show."""
        return vectors[..., self.left] * (1 - self.share) + vectors[..., self.right] * self.share


class Weights(NamedTuple):
    """The weights of some patterns, which are standard normal, given one object's reading."""

    mean: np.ndarray
    factor: np.ndarray  # the Cholesky factor of their precision
    log_density: float  # of the reading

    @classmethod
    def given(
        cls, reading: Reading, centre: np.ndarray, patterns: np.ndarray, noise: float
    ) -> Self:
        """The object is centre + weights @ patterns, and each value has noise of this variance."""
        loadings = reading.read(patterns) / np.sqrt(noise)
        errors = (reading.values - reading.read(centre)) / np.sqrt(noise)
        factor = np.linalg.cholesky(loadings @ loadings.T + np.eye(len(patterns)))
        mean = cho_solve((factor, True), loadings @ errors, check_finite=False)
        squares = ((errors - mean @ loadings) ** 2).sum() + mean @ mean
        constant = len(errors) * (LOG_ROOT_TWO_PI + np.log(noise) / 2)
        return cls(mean, factor, -squares / 2 - np.log(factor.diagonal()).sum() - constant)

    def root_of_last(self, count: int) -> np.ndarray:
        """A matrix whose product with its transpose is the covariance of the last weights."""
        return np.linalg.inv(self.factor[-count:, -count:]).T

    def completing(self, last: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """All the weights, given the `last` ones: their means; or, with `rng`, a draw."""
        if not (free := len(self.mean) - len(last)):
            return last
        normals = np.zeros(free) if rng is None else rng.standard_normal(free)
        normals -= (last - self.mean[free:]) @ self.factor[free:, :free]
        steps = solve_triangular(self.factor[:free, :free].T, normals, check_finite=False)
        return np.r_[self.mean[:free] + steps, last]
