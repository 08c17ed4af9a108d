"""A regressed number's law in each row and state, which is a mixture of normals in its score."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from itf_numpyro._threads import cached_property
from itf_numpyro.kernels._transforms.margins import Margin
from itf_numpyro.queries.conditioning.conditioned import Cells, LocalConditioned
from itf_numpyro.queries.conditioning.predictive import Predictive

Range = tuple[np.ndarray | float, np.ndarray | float]  # its ends in each row, which it includes
_NARROW = 0.2  # the width of a driver's scores, up to which its curves take their middle
_SLIGHT = 1e-7  # the probability below which a normal is left out


class Divided(NamedTuple):
    """Some rows' laws, over ranges that cover the line. Each array ends in (rows, states)."""

    shares: np.ndarray  # (ranges, ...)
    means: np.ndarray | None


@dataclass
class Mixtures:
    """One chunk of rows, in whose `cells` the number is a hole."""

    predictive: Predictive
    cells: Cells
    chunk: LocalConditioned
    variable: Hashable
    axis: int
    margin: Margin
    ends: np.ndarray  # (2, rows): the range to which a rule or censoring confines each row's value

    @property
    def rows(self) -> np.ndarray:
        return self.chunk.rows

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.predictive.states)

    @property
    def _is_driver(self) -> bool:
        return self.axis in self.chunk.local.numbers[self.variable].drivers

    def means(self) -> np.ndarray:
        """(rows, states), as `predict` has them. Only a driver's allow for its `ends`."""
        if self._is_driver and np.isfinite(self.ends).any():
            return self._of_driver(*self.margin.ranges(*self.ends), with_means=True)[1]
        return self._means_in(self.chunk)

    def _means_in(self, chunk: LocalConditioned) -> np.ndarray:
        (holes, chances), own = chunk.score_parts(self.variable, self.axis), chunk.completions
        chances *= np.bincount(own.pair)[own.pair, None]
        numbers = chunk.local.numbers[self.variable]
        found = numbers.average(holes, own.pair, own.state, chances, own.pair[-1] + 1)[:, self.axis]
        return self.margin.centre + self.margin.scale * found.reshape(len(chunk.rows), -1)

    def divided(self, ranges: Sequence[Range], with_means: bool = False) -> Divided:
        with np.errstate(invalid="ignore"):
            confined = (
                (np.maximum(a, self.ends[0]), np.minimum(b, self.ends[1])) for a, b in ranges
            )
            scores = [self.margin.ranges(*x) for x in confined]
        if self._is_driver:
            logs, parts = np.swapaxes([self._of_driver(*x, with_means) for x in scores], 0, 1)
        else:
            masses = np.array([self._mass(*x) for x in scores])
            logs = np.log(masses + 1e-300)
            parts = self.means() if with_means else 0
        shares = softmax(logs, 0)
        means = (shares * parts).sum(0).clip(*self.ends[..., None]) if with_means else None
        return Divided(shares, means)

    @cached_property
    def _normals(self) -> tuple[np.ndarray, ...]:
        """Each one's row, pair of a row and a state, weight, mean and standard deviation."""
        holes, chances = self.chunk.score_parts(self.variable, self.axis)
        own, at = self.chunk.completions, np.nonzero(chances > _SLIGHT)
        return own.row[at[0]], own.pair[at[0]], chances[at], holes.means[at], holes.scales[at]

    def _mass(self, start: np.ndarray, width: np.ndarray) -> np.ndarray:
        row, pair, weights, means, scales = self._normals
        first, last = ((x[row] - means) / scales for x in (start, start + width))
        side = np.where(first > 0, -1, 1)  # so that a far tail keeps its digits
        masses = np.nan_to_num(side * (ndtr(side * last) - ndtr(side * first)))
        return np.bincount(pair, weights * masses, np.prod(self._shape)).reshape(self._shape)

    def _of_driver(self, start: np.ndarray, width: np.ndarray, with_means: bool) -> np.ndarray:
        """The log likelihoods, and the means, with a driver in these ranges. Its law has no closed
        form; but drawn inside each range, even a far tail has a small relative error."""
        cells = {**self.cells, self.variable: self.cells[self.variable].copy()}
        cells[self.variable][self.rows, self.axis] = np.c_[
            start, np.where(width < _NARROW, width, -width)
        ]
        logs, means = found = np.zeros((2, *self._shape))
        logs[:], middles = -1e30, self.margin.inverse(start + width / 2)
        for narrow, where in ((True, width < _NARROW), (False, width >= _NARROW)):
            averaged = [self.variable] * (with_means and not narrow)
            for own in self.predictive.given(cells, self.rows[where], True, averaged):
                assert isinstance(own, LocalConditioned)
                at = np.searchsorted(self.rows, own.rows)
                logs[at] = own.log_likelihood.T + np.log(width[at, None])
                means[at] = self._means_in(own) if averaged else middles[at, None]
        return found
