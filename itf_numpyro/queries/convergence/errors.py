"""The Monte Carlo error of a mean over many short chains, in two parts.

Independent chains' means scatter about their common expectation, and that *spread* gives one part.
Chains that are not yet warm all miss the posterior on the same side, which the spread cannot show.
But then they all still move the same way, and that *drift* gives the other part.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

_LAG = 1.0  # the chains' common bias, over their drift from the early half to the late


class Error(NamedTuple):
    """Root mean squares over some answers, each as a share of the answer's posterior deviation."""

    spread: float
    drift: float = 0.0

    @property
    def total(self) -> float:
        return float(np.hypot(*self))


class Halves(NamedTuple):
    """Each chain's mean of some answers, over its early sweeps and over its late ones.

    The arrays are (copies, chains, answers, parts). A category's parts are its levels'
    probabilities. Where draws stand in for a state's means, there are two copies, drawn
    independently, whose product is free of the draws' own noise.
    """

    early: np.ndarray
    late: np.ndarray
    share: float  # of the sweeps, that are early
    variance: np.ndarray  # (answers,): the posterior's, summed over the parts

    @classmethod
    def of(cls, traces: np.ndarray) -> Self:
        """From traces (copies, chains, draws, answers, parts), with two draws or more."""
        half = traces.shape[2] // 2
        early, late = traces[:, :, :half].mean(2), traces[:, :, half:].mean(2)
        return cls(early, late, half / traces.shape[2], traces.var((0, 1, 2), ddof=1).sum(1))

    @property
    def means(self) -> np.ndarray:
        return self.share * self.early + (1 - self.share) * self.late

    def squares(self) -> np.ndarray:
        """Unbiased estimates of the squared spread and drift, which noise can make negative."""
        moves = self.late - self.early
        moved = _product(moves.mean(1))
        if moves.shape[1] == 1:  # one chain's halves are all that there is to compare
            found = [moved * self.share * (1 - self.share), 0 * moved]
        else:
            found = [_variance_of_mean(self.means), _LAG**2 * (moved - _variance_of_mean(moves))]
        return np.mean(np.divide(found, np.where(self.variance > 0, self.variance, np.inf)), 1)


def _product(copies: np.ndarray) -> np.ndarray:
    return (copies[0] * copies[-1]).sum(-1)


def _variance_of_mean(values: np.ndarray) -> np.ndarray:
    chains = values.shape[1]
    return _product(values - values.mean(1, keepdims=True)).sum(0) / (chains * (chains - 1))


def error_of(squares: Sequence[np.ndarray], weights: Sequence[float] | None = None) -> Error:
    """The error of several sets of answers together, from each one's `Halves.squares`."""
    return Error(*np.sqrt(np.maximum(np.average(squares, 0, weights), 0)).tolist())
