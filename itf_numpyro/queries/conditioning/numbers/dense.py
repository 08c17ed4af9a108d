"""Numbers whose clusters each have a whole covariance matrix."""

from functools import cached_property

import numpy as np
from typing_extensions import override

from itf_numpyro.queries.conditioning.numbers import drawing
from itf_numpyro.queries.conditioning.numbers.cells import typical_scores
from itf_numpyro.queries.conditioning.numbers.patterns import GivenCells
from itf_numpyro.queries.conditioning.numbers.regressed import Holes, Levels, Numbers, Rough
from itf_numpyro.queries.conditioning.repeating import Randomness


class DenseNumbers(Numbers):
    @override
    def given(
        self,
        cells: np.ndarray,
        source: np.ndarray,
        state: np.ndarray,
        offsets: np.ndarray,
        with_holes: bool,
    ) -> tuple[np.ndarray, Holes]:
        found = GivenCells(self, cells, source, state, offsets, with_holes)
        return found.log_densities, found.holes

    @override
    def draw(
        self,
        rng: Randomness,
        cells: np.ndarray,
        source: np.ndarray,
        state: np.ndarray,
        label: np.ndarray,
        offsets: np.ndarray,
    ) -> np.ndarray:
        return drawing.draw(rng, self, cells, source, state, label, offsets)

    @override
    def simulate(
        self, rng: np.random.Generator, state: int, labels: np.ndarray, levels: Levels
    ) -> np.ndarray:
        scores = drawing.in_clusters(rng, self.means[state], self.trils[state], labels)
        return scores + self.offsets(state, levels, len(labels))

    @override
    def margins(self, states: np.ndarray, clusters: slice) -> tuple[np.ndarray, ...]:
        trils = self.trils[states, clusters]
        return self.means[states, clusters], np.linalg.norm(trils, axis=3), trils

    @override
    def rough(self, cells: np.ndarray) -> Rough:
        centre, covariance = self._pooled
        return Rough(
            np.nan_to_num(typical_scores(cells)) - centre,
            ~np.isnan(cells[..., 0]),
            np.tile(covariance.astype(float), (len(cells), 1, 1)),
            {name: x.mean(0, dtype=float) for name, x in self.effects.items()},
        )

    @cached_property
    def _pooled(self) -> tuple[np.ndarray, np.ndarray]:
        return self.pooled_in(slice(None))
