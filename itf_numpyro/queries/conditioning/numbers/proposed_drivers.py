"""An importance proposal for one driver's score, in rows that lack it or know only its range.

It is a mixture over the clusters, with about the driver's moments in each were its curve straight.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, softmax

from itf_numpyro.queries.conditioning.numbers.cells import SLIVER
from itf_numpyro.queries.conditioning.numbers.regressed import Holes

_FAR = 50.0  # the score beyond which no hole is drawn


class Shape(NamedTuple):
    """A standard law, and the scale at which it stands in for a standard normal."""

    scale: float
    cdf: Callable[[np.ndarray], np.ndarray]
    quantile: Callable[[np.ndarray], np.ndarray]
    density: Callable[[np.ndarray], np.ndarray]


def _logistic_density(x: np.ndarray) -> np.ndarray:
    odds = np.exp(-np.minimum(np.abs(x), 50))
    return odds / (1 + odds) ** 2


#: For a few draws, which must each be about right.
LOGISTIC = Shape(0.58, expit, logit, _logistic_density)
#: For many: Student's t with two degrees of freedom. A curve can give a driver a second hump far
#: out, which lighter tails would seldom reach, and then weigh hugely.
STUDENT = Shape(
    0.9,
    lambda x: (1 + x / np.sqrt(2 + x * x)) / 2,
    lambda share: (2 * share - 1) / np.sqrt(2 * share * (1 - share)),
    lambda x: 1 / ((2 + x * x) * np.sqrt(2 + x * x)),
)


class Proposal:
    def __init__(self, shape: Shape, cells: np.ndarray, holes: Holes, chances: np.ndarray) -> None:
        """:param cells: (rows, 2), the driver's own.
        :param holes: its moments in each row, without regard to any range.
        :param chances: (rows, clusters), likewise.
        """
        start, width = cells.T[..., None]
        low, high = np.where(width < 0, [start, start - width], [[[-_FAR]], [[_FAR]]])
        # For a range that lies in a cluster's tail, the proposal crowds at its nearer end.
        self._centres, spreads = holes.means.clip(low, high), np.maximum(holes.scales, SLIVER)
        distances = np.abs(self._centres - holes.means) / spreads
        self._shape, self._scales = shape, spreads * shape.scale / (1 + distances)
        self._below, up_to = shape.cdf((np.array([low, high]) - self._centres) / self._scales)
        self._mass = up_to - self._below
        with np.errstate(divide="ignore"):
            logs = np.log(chances * self._mass / (1 + distances)) - distances**2 / 2
        self._chances = softmax(logs, 1)
        # The model's density of a range is its average there, so its width is a factor.
        heights = self._chances * np.where(width < 0, -width, 1) / (self._mass * self._scales)
        self._parts = np.array([self._centres, self._scales, heights], holes.means.dtype)

    def draw(self, uniforms: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The driver's cells for these rows, and the logs of their weights.

        One uniform picks the cluster and the place in it, so even uniforms give even draws.
        """
        totals = self._chances.cumsum(1)[row]
        uniforms = uniforms * totals[:, -1]
        label = (totals <= uniforms[:, None]).sum(1)
        left = (totals[np.arange(len(row)), label] - uniforms) / self._chances[row, label]
        share = self._below[row, label] + left.clip(1e-9, 1 - 1e-9) * self._mass[row, label]
        drawn = self._centres[row, label] + self._scales[row, label] * self._shape.quantile(share)
        centres, scales, heights = self._parts[:, row]
        densities = self._shape.density((drawn.astype(centres.dtype)[:, None] - centres) / scales)
        logs = -np.log(np.einsum("nk,nk->n", heights, densities), dtype=float)
        return np.c_[drawn - SLIVER / 2, np.full(len(row), -SLIVER)], logs
