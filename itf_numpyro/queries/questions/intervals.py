"""Posterior intervals from estimates in each state, which may have Monte Carlo error."""

import numpy as np

from itf_numpyro.queries.conditioning.groups.effects import GROUPS
from itf_numpyro.queries.conditioning.predictive import Predictive

FIGURES = ["mean", "low", "high"]


def summarised(estimates: np.ndarray, prob: float) -> np.ndarray:
    """(answers, 3): the mean and the interval, from (answers, states, replicas), of which some
    may be NaN.

    A state's replicas differ by Monte Carlo error alone. That would widen the interval, so the
    states are drawn towards their mean until only the posterior's variance is left. Where the
    error leaves that in doubt, the interval stays as wide as the doubt.
    """
    weights = ~np.isnan(estimates)
    weights = weights / weights.sum((1, 2), keepdims=True)
    shares, estimates = weights.sum(2), np.where(weights > 0, estimates, 0)
    own = (weights * estimates).sum(2) / np.maximum(shares, 1e-300)
    mean = (shares * own).sum(1, keepdims=True)
    if (replicas := estimates.shape[2]) > 1:
        total = (shares * (own - mean) ** 2).sum(1, keepdims=True) + 1e-300
        noise = (weights * (estimates - own[..., None]) ** 2).sum((1, 2))[:, None] / (replicas - 1)
        doubt = np.minimum(noise / total, 1) * np.sqrt(2 * (shares**2).sum(1, keepdims=True))
        own = mean + (own - mean) * np.sqrt(np.maximum(1 - noise / total, doubt).clip(max=1))
    order = own.argsort(1)
    own, shares = (np.take_along_axis(x, order, 1) for x in (own, shares))
    ends = [
        np.interp([(1 - prob) / 2, (1 + prob) / 2], (w.cumsum() - w / 2)[w > 0], x[w > 0])
        for x, w in zip(own, shares, strict=True)
    ]
    low, high = np.reshape(ends, (-1, 2)).T
    return np.c_[mean, np.minimum(low, mean[:, 0]), np.maximum(high, mean[:, 0])]


def bootstrap_weights(
    predictive: Predictive, rows: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """(count, rows): the Bayesian bootstrap of these fitted rows, or of their whole groups."""
    groups = predictive.fitted_context.get(GROUPS)
    units = np.unique(rows if groups is None else groups[rows, 0], return_inverse=True)[1]
    weights = rng.exponential(size=(count, units.max() + 1))[:, units]
    return weights / weights.sum(1, keepdims=True)


def some_rows(rows: np.ndarray, most: int) -> np.ndarray:
    """At most so many of these, taken at random, in order."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:most])
