"""Numbers with curves over all kept states."""

import numpy as np
from typing_extensions import override

from itf_numpyro.kernels._gaussian.curved import Curved, terms
from itf_numpyro.queries.conditioning.component import Component
from itf_numpyro.queries.conditioning.numbers.cells import typical_scores
from itf_numpyro.queries.conditioning.numbers.dense import DenseNumbers
from itf_numpyro.queries.conditioning.numbers.patterns import split_by
from itf_numpyro.queries.conditioning.numbers.regressed import Common, Levels


class CurvedNumbers(DenseNumbers):
    def __init__(self, component: Component, effects: Levels, common: Common) -> None:
        super().__init__(component, effects)
        assert isinstance(component.family, Curved)
        self.drivers = np.nonzero(component.family.drivers)[1]
        curves = common["curves"] * np.asarray(component.family.reach)[:, None]
        self._curves = curves[:, : len(self.drivers)]  # (states, drivers, terms, coordinates)

    @override
    def bend(self, state: np.ndarray, cells: np.ndarray, source: np.ndarray) -> np.ndarray:
        basis = np.nan_to_num(terms(typical_scores(cells[:, self.drivers])))
        basis = basis.reshape(len(cells), -1).astype(self.means.dtype)[source]
        found = np.empty((len(source), self.size), basis.dtype)
        for own in split_by(state):
            found[own] = basis[own] @ self._curves[state[own[0]]].reshape(-1, self.size)
        return found

    @override
    def simulate(
        self, rng: np.random.Generator, state: int, labels: np.ndarray, levels: Levels
    ) -> np.ndarray:
        scores = super().simulate(rng, state, labels, levels)
        for axis, curves in zip(self.drivers, self._curves[state], strict=True):
            scores += terms(scores[:, axis]) @ curves
        return scores
