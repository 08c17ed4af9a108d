"""The kept states' local dependence: categories given their parents, numbers given categories."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from itf_numpyro._process import without_blas_threads
from itf_numpyro.kernels._fitted import margins_of
from itf_numpyro.kernels._gaussian.factored import Factored
from itf_numpyro.kernels._local.parents import in_order_of_descent, parents_of
from itf_numpyro.queries.conditioning.component import Component
from itf_numpyro.queries.conditioning.groups.effects import InGroups
from itf_numpyro.queries.conditioning.numbers.cells import as_cells
from itf_numpyro.queries.conditioning.numbers.curved import CurvedNumbers
from itf_numpyro.queries.conditioning.numbers.dense import DenseNumbers
from itf_numpyro.queries.conditioning.numbers.factored import FactoredNumbers
from itf_numpyro.queries.conditioning.numbers.glimpsed import Glimpsed
from itf_numpyro.queries.conditioning.numbers.patterns import split_by
from itf_numpyro.queries.conditioning.numbers.regressed import Common, Levels, Numbers
from itf_numpyro.queries.conditioning.repeating import Randomness
from itf_numpyro.results.placing import Placing
from itf_numpyro.results.states import States
from itf_numpyro.tables.table import Table

_FEW = 16  # labels, up to which comparing with each is quicker than a search


def draw_labels(rng: Randomness, weights: np.ndarray, given: np.ndarray) -> np.ndarray:
    """For each entry of `given`, a draw from that row of the table `weights`."""
    totals = weights.cumsum(1, dtype=float)
    if weights.shape[1] <= _FEW:
        uniforms, labels = rng.random(len(given)), np.zeros(len(given), np.uint8)
        for step in totals[:, :-1].T / np.maximum(totals[:, -1], 1e-300):
            labels += step.take(given) <= uniforms
        return labels.astype(np.intp)
    steps = totals / np.maximum(totals[:, -1:], 1e-300) + np.arange(len(weights))[:, None]
    return (
        np.searchsorted(steps.ravel(), given + rng.random(len(given)), "right") % weights.shape[1]
    )


def _numbers(component: Component, effects: Levels, common: Common | None) -> Numbers:
    if common is None:
        return DenseNumbers(component, effects)
    kind = FactoredNumbers if isinstance(component.family, Factored) else CurvedNumbers
    return kind(component, effects, common)


class Sampling(NamedTuple):
    """How a row's completions are drawn in each state, for a query that cannot afford many."""

    draws: int
    #: With it, each row has random numbers of its own, so that errors cancel in a mean over rows.
    rng: np.random.Generator | None = None
    most_listed: int | None = None  # combinations of missing levels, if fewer than usual


class Local:
    """The local variables of all kept states. Each category is listed after its parent."""

    def __init__(
        self,
        table: Table,
        states: States,
        components: Mapping[Hashable, Component],
        placing: Placing | None = None,
        sampling: Sampling | None = None,
    ):
        self.sampling = sampling
        self.groups = InGroups(table.nesting, placing) if table.nesting and placing else None
        self.names = in_order_of_descent(table.kernels)
        own = dict(zip(table.kernels, states.variables, strict=True))
        #: Per category, (states, top clusters, contexts, levels); and its parent, if it has one.
        self.probs: dict[Hashable, np.ndarray] = {}
        self.parent: dict[Hashable, Hashable] = {}
        self.numbers: dict[Hashable, Numbers] = {}
        for name in self.names:
            parents = parents_of(table.kernels[name]) or ()
            if table.kernels[name].kind == "category":
                self.probs[name] = np.maximum(own[name].atoms["probs"], 1e-30)
                if parents:
                    self.parent[name] = parents[0]
            else:
                effects = dict(zip(parents, own[name].effects or (), strict=True))
                self.numbers[name] = _numbers(components[name], effects, own[name].common)
        #: Per linked object whose scores may be latent.
        self.glimpsed = {
            column: Glimpsed(name, axes, self.numbers[name], margins_of(table.kernels[name]))
            for column, (name, axes) in table.latent_scores.items()
        }
        #: What each kept state had in the fitted table's holes, if `fit` made them.
        self.holes = {x: holes for x in self.names if (holes := own[x].holes) is not None}

    @cached_property
    def curved(self) -> dict[Hashable, CurvedNumbers]:
        return {name: x for name, x in self.numbers.items() if isinstance(x, CurvedNumbers)}

    @property
    def depth(self) -> int:
        """How many uniforms one completion of a row takes: the drivers' first, then the latent
        scores', and then the levels'."""
        drivers = sum(len(x.drivers) for x in self.curved.values())
        return drivers + sum(1 + len(x.axes) for x in self.glimpsed.values()) + len(self.probs) + 1

    def context(self, name: Hashable, levels: Levels) -> np.ndarray | int:
        return levels[self.parent[name]] if name in self.parent else 0

    @cached_property
    def _log_probs(self) -> dict[Hashable, np.ndarray]:
        """Per category, (states × contexts × levels, top clusters)."""
        return {
            name: np.log(np.moveaxis(probs, 1, 3).reshape(-1, probs.shape[1]), order="C")
            for name, probs in self.probs.items()
        }

    def log_probs(self, name: Hashable, state: np.ndarray, levels: Levels) -> np.ndarray:
        """(rows, top clusters): the log probability of each row's level, given its parent's."""
        contexts, count = self.probs[name].shape[2:]
        codes = (state * contexts + self.context(name, levels)) * count + levels[name]
        return self._log_probs[name].take(codes, 0)

    def log_tilting(
        self, state: np.ndarray, levels: Levels, groups: np.ndarray
    ) -> np.ndarray | float:
        """(rows, top clusters): what the rows' `groups` add to all their `log_probs`."""
        assert self.groups is not None
        total: np.ndarray | float = 0.0
        for name in self.groups.nesting.tilted:
            (_, tops, contexts, size), probs = self.probs[name].shape, self.probs[name]
            odds = self.groups.odds(name, size, state, groups)
            odds /= np.take_along_axis(odds, levels[name][:, None], 1)
            sums, lines = (
                np.empty((len(state), tops), odds.dtype),
                state * contexts + self.context(name, levels),
            )
            with without_blas_threads():
                for own in split_by(lines):
                    which, context = divmod(lines[own[0]], contexts)
                    sums[own] = odds[own] @ probs[which, :, context].T
            total = total - np.log(sums)
        return total

    def given_top(self, name: Hashable) -> np.ndarray:
        """(states, top clusters, levels): a category's probabilities, its parent summed out."""
        if name not in self.parent:
            return self.probs[name][:, :, 0]
        return np.einsum("shc,shcl->shl", self.given_top(self.parent[name]), self.probs[name])

    def draw_levels(
        self, rng: np.random.Generator, state: int, top: np.ndarray
    ) -> dict[Hashable, np.ndarray]:
        """Each category's levels, for new rows in these top clusters of one state."""
        levels: dict[Hashable, np.ndarray] = {}
        for name, probs in self.probs.items():
            given = top * probs.shape[2] + self.context(name, levels)
            levels[name] = draw_labels(rng, probs[state].reshape(-1, probs.shape[3]), given)
        return levels

    def simulate(
        self, rng: np.random.Generator, name: Hashable, state: int, top: np.ndarray
    ) -> np.ndarray:
        """One variable's cells, for new rows in these top clusters of one state."""
        levels = self.draw_levels(rng, state, top)
        if name in levels:
            return levels[name]
        numbers = self.numbers[name]
        labels = draw_labels(rng, numbers.component.weights[state], top)
        return as_cells(numbers.simulate(rng, state, labels, levels))
