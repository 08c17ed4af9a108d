"""Transformed numbers that regress on nothing, with the arithmetic of those that do."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from typing_extensions import override

from itf_numpyro.queries.conditioning.component import ROWS, Component
from itf_numpyro.queries.conditioning.numbers import drawing
from itf_numpyro.queries.conditioning.numbers.dense import DenseNumbers
from itf_numpyro.queries.conditioning.numbers.patterns import GivenCells
from itf_numpyro.queries.conditioning.repeating import Randomness


class Transformed(Component):
    """The family takes a row's cells in the order of its columns. Wide intervals, such as those of
    censored cells, have to come last."""

    @cached_property
    def _numbers(self) -> DenseNumbers:
        return DenseNumbers(self, {})

    def _given(self, cells: np.ndarray, with_holes: bool) -> Iterator[tuple[int, GivenCells]]:
        """Blocks of rows, each row under every state in turn; and where each block starts."""
        for start in range(0, len(cells), ROWS):
            own, count = cells[start : start + ROWS], len(self.live)
            row, state = np.divmod(np.arange(len(own) * count), count)
            offsets = self._numbers.offsets(state, {}, len(row))
            yield start, GivenCells(self._numbers, own, row, state, offsets, with_holes)

    @override
    def log_density(self, cells: np.ndarray) -> np.ndarray:
        logs = np.empty((*self.live.shape, len(cells)), self.weights.dtype)
        for start, given in self._given(cells, with_holes=False):
            own = given.log_densities.reshape(-1, *self.live.shape)
            logs[..., start : start + ROWS] = own.transpose(1, 2, 0)
        return logs

    @override
    def mean(self, weights: np.ndarray, cells: np.ndarray) -> np.ndarray:
        means = []
        for start, given in self._given(cells, with_holes=True):
            own, holes = weights[..., start : start + ROWS], given.holes
            row, state = np.divmod(holes.row, len(own))
            chances = len(own) * own[state, :, row]
            means.append(self._numbers.average(holes, row, state, chances, own.shape[2]))
        return np.concatenate(means)

    @override
    def sample(
        self, rng: Randomness, state: np.ndarray, label: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        alike = (cells[1:] == cells[:-1]) | (np.isnan(cells[1:]) & np.isnan(cells[:-1]))
        new = np.r_[True, ~alike.all((1, 2))]
        return drawing.draw(rng, self._numbers, cells[new], new.cumsum() - 1, state, label)
