"""One variable of regressed numbers over all kept states, with each atom factored once."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from itf_numpyro._numerics.special import LOG_ROOT_TWO_PI
from itf_numpyro._process import without_blas_threads
from itf_numpyro.kernels._gaussian.scores import SCORE_GRID, Scores
from itf_numpyro.queries.conditioning.component import Component
from itf_numpyro.queries.conditioning.numbers import normals
from itf_numpyro.queries.conditioning.repeating import Randomness

Levels = Mapping[Hashable, np.ndarray]
Common = Mapping[str, np.ndarray]  # as in `VariableStates`
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(10)
_TIGHT = 0.02  # a score's spread given others, below which float32 loses it among theirs
_RARE = 1e-3  # the share of the mass in clusters that may be tighter than allowed for
_BLOCK, _ENTRIES = 2**15, 2**19  # means, and entries of matrices, that are worked on at once


def normal_moments(atoms: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Means, and the Cholesky factors of the covariances, whether of vectors or of numbers."""
    if "variance" in atoms:
        return atoms["mean"][..., None], np.sqrt(atoms["variance"])[..., None, None]
    return atoms["mean"], atoms["scale_tril"]


class Holes(NamedTuple):
    """Each hole or range of each row, in order, with its score's moments under each cluster."""

    row: np.ndarray  # (holes,)
    axis: np.ndarray
    means: np.ndarray  # (holes, clusters)
    scales: np.ndarray


class Rough(NamedTuple):
    """Rows as single normal vectors, from which their missing levels can be guessed."""

    errors: np.ndarray  # (rows, entries), with the effects still in them
    seen: np.ndarray
    covariances: np.ndarray  # (rows, entries, entries)
    effects: Levels  # each (levels, entries)


class Numbers(ABC):
    """An *atom* here is a slot that has weight. They are numbered through all the states.

    The rows that methods take are `cells[source]`, each in a `state` and with its `offsets`.
    """

    #: The coordinates that shift the others along curves.
    drivers: np.ndarray = np.zeros(0, int)

    def __init__(self, component: Component, effects: Levels) -> None:
        self.component, self.effects = component, effects  # each (states, levels, coordinates)
        self.means, self.trils = normal_moments(component.atoms)
        self.size, self.live = self.means.shape[2], component.live
        #: (states + 1,): the number of each state's first atom.
        self.first_atom = np.r_[0, self.live.sum(1).cumsum()]
        #: (atoms,)
        self.labels = np.nonzero(self.live)[1]

    @abstractmethod
    def given(
        self,
        cells: np.ndarray,
        source: np.ndarray,
        state: np.ndarray,
        offsets: np.ndarray,
        with_holes: bool,
    ) -> tuple[np.ndarray, Holes]:
        """The log densities, (rows, clusters); and the holes, of which there are none unless
        `with_holes`."""

    @abstractmethod
    def draw(
        self,
        rng: Randomness,
        cells: np.ndarray,
        source: np.ndarray,
        state: np.ndarray,
        label: np.ndarray,
        offsets: np.ndarray,
    ) -> np.ndarray:
        """The rows' cells, with holes and ranges drawn under these labels' atoms."""

    @abstractmethod
    def simulate(
        self, rng: np.random.Generator, state: int, labels: np.ndarray, levels: Levels
    ) -> np.ndarray:
        """(rows, coordinates): the scores of new rows in these clusters of one state."""

    @abstractmethod
    def margins(self, states: np.ndarray, clusters: slice) -> tuple[np.ndarray, ...]:
        """The scores' means and standard deviations, (states, clusters, coordinates); and a vector
        for each score, whose product with another's is their covariance."""

    @abstractmethod
    def rough(self, cells: np.ndarray) -> Rough: ...

    def bend(self, state: np.ndarray, cells: np.ndarray, source: np.ndarray) -> np.ndarray | float:
        """What the curves add to the rows' offsets. A driver that is a hole adds nothing."""
        return 0.0

    def offsets(self, state: np.ndarray | int, levels: Levels, count: int) -> np.ndarray:
        """(count, coordinates): the sum of each row's levels' effects, in its state."""
        if not self.effects:
            return np.zeros((count, self.size), self.means.dtype)
        table, firsts = self._stacked_effects
        codes = np.stack(
            [levels[x] + first for x, first in zip(self.effects, firsts, strict=False)]
        )
        codes += state * firsts[-1]
        ends = np.arange(0, codes.size + 1, len(codes))
        ones = np.ones(codes.size, table.dtype)
        return csr_array((ones, codes.T.ravel(), ends), (count, len(table))) @ table

    @cached_property
    def _stacked_effects(self) -> tuple[np.ndarray, np.ndarray]:
        """(states × all parents' levels, coordinates), and where each parent's levels begin."""
        tables = list(self.effects.values())
        firsts = np.cumsum([0, *(x.shape[1] for x in tables)])
        return np.concatenate(tables, 1).reshape(-1, self.size), firsts

    @cached_property
    def shares(self) -> np.ndarray:
        """(states, clusters)"""
        return np.einsum("sh,shk->sk", self.component.top_weights, self.component.weights)

    @cached_property
    def dtype(self) -> np.dtype:
        """That of the atoms, or float64 where some coordinates nearly fix another."""
        tight = np.einsum("skaa->ska", self.trils).min(2) < _TIGHT
        return (
            np.dtype(float) if self.shares[tight].sum() > _RARE * len(tight) else self.means.dtype
        )

    @cached_property
    def centres(self) -> np.ndarray:
        """(coordinates, atoms)"""
        return np.ascontiguousarray(self.means[self.live].T)

    @cached_property
    def covariances(self) -> np.ndarray:
        """(coordinates × coordinates, atoms)"""
        found = np.empty((self.size**2, len(self.labels)), self.dtype)
        for state, start in enumerate(self.first_atom[:-1]):
            trils = self.trils[state, self.live[state]].astype(self.dtype)
            squares = trils @ trils.swapaxes(1, 2)
            found[:, start : start + len(trils)] = squares.reshape(len(trils), -1).T
        return found

    @cached_property
    def precisions(self) -> np.ndarray:
        """(atoms, coordinates, coordinates)"""
        found = np.empty((len(self.labels), self.size, self.size), self.dtype)
        state, step = np.nonzero(self.live)[0], 1 + _ENTRIES // self.size**2
        with without_blas_threads():
            for part in (slice(x, x + step) for x in range(0, len(found), step)):
                roots = normals.invert_lower(
                    self.trils[state[part], self.labels[part]].astype(float)
                )
                found[part] = roots.swapaxes(1, 2) @ roots
        return found

    @cached_property
    def log_peaks(self) -> np.ndarray:
        """(atoms,): the log density at the mean."""
        diagonals = np.einsum("skaa->ska", self.trils)[self.live].astype(float)
        return -np.log(diagonals).sum(1) - self.size * LOG_ROOT_TWO_PI

    @cached_property
    def least_spread(self) -> np.ndarray:
        """Each coordinate's standard deviation given the others, in all but rare clusters."""
        diagonals = np.einsum("kaa->ka", self.precisions)
        weights = self.shares[self.live]
        return np.quantile(diagonals, 1 - _RARE, 0, method="inverted_cdf", weights=weights) ** -0.5

    def pooled_in(self, states: slice | list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The residuals' mean and covariance, over all but the smallest clusters of some states."""
        shares = self.shares[states]
        large = shares >= np.minimum(0.01, shares.max(1, keepdims=True))
        means, trils, shares = self.means[states][large], self.trils[states][large], shares[large]
        shares = shares / shares.sum()
        centred = means - shares @ means
        within = np.tensordot(shares, trils @ trils.swapaxes(1, 2), 1)
        return shares @ means, within + (centred.T * shares) @ centred

    def average(
        self, holes: Holes, row: np.ndarray, state: np.ndarray, chances: np.ndarray, count: int
    ) -> np.ndarray:
        """(count, coordinates): the standardised values' means. A hole has a `row` and a `state`.

        :param chances: (holes, clusters), which sum to about one for each hole. Those under a
            ten-thousandth are left out.
        """
        cells = row * self.size + holes.axis
        if (shown := self.component.shown) is not None:
            chances = shown.confined(chances, state, holes.axis, cells)
        terms = np.flatnonzero(chances > 1e-4)
        hole, weights = terms // chances.shape[1], chances.take(terms)
        values = self.expected(holes.axis[hole], holes.means.take(terms), holes.scales.take(terms))
        if shown is not None:
            values = shown.bounded(values, state[hole], holes.axis[hole], terms % chances.shape[1])
        cell, size = cells[hole], count * self.size
        sums, totals = (np.bincount(cell, x, size) for x in (weights * values, weights))
        return (sums / np.where(totals > 0, totals, 1)).reshape(count, self.size)

    def expected(self, axis: np.ndarray, means: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """The standardised values' means, where each `axis` has a normal score of these moments.

        It is Gauss-Hermite quadrature of the inverse transform, which the family tabulates.
        """
        assert isinstance(self.component.family, Scores)
        table = np.asarray(self.component.family.table)
        values, slopes = table[:, :-1].ravel(), np.diff(table).ravel()
        start, step = SCORE_GRID[0].item(), np.diff(SCORE_GRID)[0].item()
        weights, found = (_NODE_WEIGHTS / _NODE_WEIGHTS.sum()).tolist(), np.zeros_like(means)
        lowest = -np.inf if self.component.family.extended else 0
        for part in (slice(x, x + _BLOCK) for x in range(0, len(means), _BLOCK)):
            middle, spread = (means[part] - start) / step, scales[part] / step
            first = axis[part] * (len(SCORE_GRID) - 1)
            for node, weight in zip(_NODES.tolist(), weights, strict=True):
                place = np.maximum(middle + node * spread, lowest)
                left = np.clip(np.floor(place), 0, len(SCORE_GRID) - 2)
                index = left.astype(np.intp) + first
                value, slope = (x.take(index, mode="clip") for x in (values, slopes))
                found[part] += weight * (value + (place - left) * slope)
        return found
