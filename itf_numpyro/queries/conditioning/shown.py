"""Which clusters the mean of a long-tailed column may rest on.

A row that is odd in other columns often falls in an empty cluster, or makes one of its own. There
the column's score has only its prior, which is wide, and a steep transform turns that into a mean
many times too large. So such a column's means are taken over the clusters in which rows show it.
A cluster with too few rows to learn its slopes cannot carry a mean beyond the column's range.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from itf_numpyro.kernels._transforms.margins import Margin

_LEAST_ROWS = 4  # and so many for each number, to learn a cluster's slopes


class Shown:
    def __init__(
        self,
        labels: np.ndarray,
        size: int,
        long_tailed: np.ndarray,
        margins: Sequence[Margin],
        encode: Callable[[], tuple[np.ndarray, np.ndarray]],
    ) -> None:
        self.labels, self.size = labels, size  # (states, rows); and the number of clusters
        self.long_tailed, self._margins, self._encode = long_tailed, margins, encode

    @cached_property
    def _cells(self) -> np.ndarray:
        return self._encode()[0]

    @cached_property
    def _seen(self) -> np.ndarray:
        return ~np.isnan(self._cells[..., 0])

    @cached_property
    def _ends(self) -> np.ndarray:
        """(2, coordinates): the least and the largest standardised value of a long-tailed one."""
        found = np.tile([[-np.inf], [np.inf]], len(self._margins))
        for axis in np.flatnonzero(self.long_tailed & self._seen.any(0)).tolist():
            margin, (low, width) = self._margins[axis], self._cells[self._seen[:, axis], axis].T
            scores = (low + np.abs(width) / 2).astype(float)
            ends = margin.inverse(np.array([scores.min(), scores.max()]))
            found[:, axis] = (ends - margin.centre) / margin.scale
        return found

    @cached_property
    def _counts(self) -> np.ndarray:
        """(states, coordinates, clusters): the rows that show a long-tailed one; else infinity."""
        states, size = len(self.labels), self.size
        found = np.full((states, len(self.long_tailed), size), np.inf, np.float32)
        for axis in np.flatnonzero(self.long_tailed):
            for state, own in enumerate(self.labels[:, self._seen[:, axis]]):
                found[state, axis] = np.bincount(own, minlength=size)[:size]
        return found

    @cached_property
    def _unshown(self) -> np.ndarray:
        return self._counts < _LEAST_ROWS

    @cached_property
    def _thin(self) -> np.ndarray:
        return self._counts < _LEAST_ROWS * len(self.long_tailed)

    def astray(self, means: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(rows, coordinates): the fitted holes whose `means`, which are those of some `rows`,
        rest on a cluster that may not carry them."""
        found, states = np.zeros_like(self._seen), np.arange(len(self.labels))[:, None]
        found[rows] = (means < self._ends[0]) | (means > self._ends[1])
        found &= ~self._seen
        for axis in np.flatnonzero(self.long_tailed):
            own = np.flatnonzero(~self._seen[:, axis])
            at = states, axis, self.labels[:, own]
            found[own, axis] &= self._thin[at].any(0)
            found[own, axis] |= self._unshown[at].any(0)
        return found

    def bounded(
        self, values: np.ndarray, state: np.ndarray, axis: np.ndarray, cluster: np.ndarray
    ) -> np.ndarray:
        """Means in single clusters. Those of thin ones are kept within the column's range."""
        return np.where(self._thin[state, axis, cluster], values.clip(*self._ends[:, axis]), values)

    def confined(
        self, chances: np.ndarray, state: np.ndarray, axis: np.ndarray, cell: np.ndarray
    ) -> np.ndarray:
        """Chances (holes, clusters), with each `cell`'s total moved to the clusters that show it.

        A cell that none of those can account for keeps its chances.
        """
        if not (own := np.flatnonzero(self.long_tailed[axis])).size:
            return chances
        cell, before = cell[own], chances[own]
        after = np.where(self._unshown[state[own], axis[own]], 0, before)
        total, left = (np.bincount(cell, x.sum(1))[cell, None] for x in (before, after))
        chances = chances.copy()
        chances[own] = np.where(left > 0, after * (total / np.where(left > 0, left, 1)), before)
        return chances
