"""Numbers with curves over all kept states, and a proposal for the drivers that a row lacks."""

import numpy as np
from scipy.special import logsumexp
from typing_extensions import override

from itf_numpyro._numerics.special import LOG_ROOT_TWO_PI
from itf_numpyro.kernels._gaussian.curved import Curved, terms
from itf_numpyro.queries.conditioning.component import Component, choose
from itf_numpyro.queries.conditioning.numbers import drawing, normals
from itf_numpyro.queries.conditioning.numbers.cells import typical_scores, unknown
from itf_numpyro.queries.conditioning.numbers.dense import DenseNumbers
from itf_numpyro.queries.conditioning.numbers.patterns import split_by
from itf_numpyro.queries.conditioning.numbers.regressed import Common, Holes, Levels

_WIDER, _WIDER_IN_A_RANGE = 1.15, 2.0  # the proposal's spread, over that without the curve
_SLIVER = 1e-3  # the width of the range that stands for a drawn score, and so is still unknown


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

    def propose(
        self,
        uniforms: np.ndarray,
        cells: np.ndarray,
        holes: Holes,
        chances: np.ndarray,
        which: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`cells` with a score drawn for each unknown driver, and the logs of their weights.

        A cluster is drawn, and then each driver from a normal of about its moments there.

        :param uniforms: (1 + drivers, draws)
        :param holes: of some rows under straight relations, with each label's `chances` in them.
        :param which: each draw's place among those rows.
        """
        cells, chances = cells.copy(), chances[which].astype(float)
        label, places = choose(uniforms[0], chances.T), holes.row * self.size + holes.axis
        with np.errstate(divide="ignore"):
            logs = np.log(chances)
        for axis, own in zip(self.drivers, uniforms[1:], strict=False):
            at = np.flatnonzero(unknown(cells)[:, axis])
            hole, ranged = (
                np.searchsorted(places, which[at] * self.size + axis),
                cells[at, axis, 1] < 0,
            )
            wider = np.where(ranged, _WIDER_IN_A_RANGE, _WIDER)[:, None]
            means, scales = holes.means[hole], np.maximum(holes.scales[hole], _SLIVER) * wider
            low, width = np.where(ranged, cells[at, axis].T, [[-1e4], [-2e4]])[..., None]
            low, width, picked = (
                (low - means) / scales,
                -width / scales,
                (range(len(at)), label[at]),
            )
            drawn = drawing.truncated(own[at], low[picked], (low + width)[picked])
            drawn = means[picked] + scales[picked] * drawn
            logs[at] -= ((drawn[:, None] - means) / scales) ** 2 / 2 + LOG_ROOT_TWO_PI
            logs[at[~ranged]] -= np.log(scales[~ranged])
            # A range's density is its average, which cancels the width of the truncated normal's.
            logs[at[ranged]] -= normals.on_interval(low[ranged], width[ranged])[0]
            cells[at, axis] = np.c_[drawn - _SLIVER / 2, np.full(len(at), -_SLIVER)]
        return cells, -logsumexp(logs, axis=1)
