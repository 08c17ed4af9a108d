"""Information between a linked object, which is all its scores, and another column.

Scores are too many to tabulate together. A normal law is fitted to their normal scores at each
outcome of the other column, and the information is how well those laws tell the outcomes apart.
That is a lower bound (Barber and Agakov 2003), which sees differences in mean and in covariance.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from itf_numpyro.queries.dependence.information import Information

_FEW = 8  # scores, up to which the other column keeps twice the outcomes, and fewer rows will do
_OUTCOMES = 16
_BORROWED = 4  # rows for each score, that an outcome's covariance takes from the overall one


class Scores:
    """An object's simulated rows, from the bins of each of its scores: (states, rows)."""

    def __init__(self, bins: Sequence[np.ndarray]) -> None:
        self._bins = bins
        self.most_outcomes = _OUTCOMES * (1 + (len(bins) <= _FEW))
        self.rows = bins[0].shape[1] // (4 if len(bins) <= _FEW else 1)

    @cached_property
    def _values(self) -> list[np.ndarray]:
        shares = [np.bincount(x.ravel()) / x.size for x in self._bins]
        return [ndtri((x.cumsum() - x / 2).clip(1e-6, 1 - 1e-6)).astype(np.float32) for x in shares]

    def __len__(self) -> int:
        return len(self._bins[0])

    def in_state(self, state: int, rows: int) -> np.ndarray:
        """(1 + scores, rows): ones, and then the normal scores."""
        found = [own.take(x[state, :rows]) for own, x in zip(self._values, self._bins, strict=True)]
        return np.stack([np.ones_like(found[0]), *found])


def with_outcomes(scores: Scores, outcomes: np.ndarray) -> Information:
    """Wrong pairings show how much the fitting flatters the bound."""
    outcomes = outcomes[:, : scores.rows]
    found = _discriminated(scores, outcomes) - _discriminated(scores, np.roll(outcomes, 1, 1))
    return Information(found[:-1].clip(0), float(found[-1].clip(0)))


def _discriminated(scores: Scores, outcomes: np.ndarray) -> np.ndarray:
    """Each state's bound, and then that of all states' rows together."""
    count, moments = int(outcomes.max()) + 1, []
    for state, own in enumerate(outcomes):
        order, ends = own.argsort(kind="stable"), np.bincount(own, minlength=count).cumsum()
        parts = np.split(scores.in_state(state, len(own))[:, order], ends[:-1], 1)
        moments.append([x @ x.T for x in parts])
    pooled, found = _classifier(np.sum(moments, 0, float)), np.zeros((len(outcomes), 2))
    first, second = np.triu_indices(len(moments[0][0]))
    for state, own in enumerate(outcomes):
        vectors = scores.in_state(state, len(own))
        products = vectors[first] * vectors[second]
        for place, (forms, shares) in enumerate([_classifier(np.array(moments[state])), pooled]):
            logs = (forms[:, first, second] * (2 - (first == second))).astype(np.float32) @ products
            logs = np.maximum(logs - logs.max(0), -30)
            chosen = logs[own, np.arange(len(own))] - np.log(shares @ np.exp(logs))
            found[state, place] = chosen.mean(dtype=float)
    return np.r_[found[:, 0], found[:, 1].mean()]


def _classifier(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each outcome's sums of products, its log density as a quadratic form, and its share."""
    total, size = moments.sum(0, float), moments.shape[1] - 1
    smoothed = moments + total * _BORROWED * size / total[0, 0]
    smoothed = smoothed / smoothed[:, :1, :1] + np.diag(np.r_[0, [1e-3] * size])
    # The inverse of these moments gives one plus the squared distance from the mean.
    forms = -np.linalg.inv(smoothed) / 2
    forms[:, 0, 0] -= np.linalg.slogdet(smoothed)[1] / 2
    return forms, (moments[:, 0, 0] / total[0, 0]).astype(np.float32)


def between(first: Scores, second: Scores) -> Information:
    """That of two objects is the information of one normal law of all their normal scores."""
    moments, rows = [], max(first.rows, second.rows)
    for state in range(len(first)):
        own, other = first.in_state(state, rows), second.in_state(state, rows)[1:]
        moments.append([(x := np.r_[own, np.roll(other, k, 1)]) @ x.T for k in (0, 1)])
    sums = np.concatenate([moments, np.sum(moments, 0, float)[None]])
    sums = sums / sums[..., :1, :1] + 1e-3 * np.eye(sums.shape[2])
    # Wrong pairings have the same margins, whose determinants therefore cancel.
    found = np.diff(np.linalg.slogdet(sums)[1])[:, 0].clip(0) / 2
    return Information(found[:-1], float(found[-1]))
