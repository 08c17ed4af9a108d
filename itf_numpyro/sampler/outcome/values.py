"""A chain's holes as the values that an outcome reads, and the test that a proposal must pass."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from itf_numpyro._numerics import PerRow, once, random
from itf_numpyro.results.chain import Chain, Filling, Matrix, Parameters
from itf_numpyro.sampler.holding import Source
from itf_numpyro.sampler.regression.state import State
from itf_numpyro.sampler.state import Problem

# The scores at which transforms are tabulated. They lie closest together near zero.
_REACH, _BEND, _POINTS = 7.0, 8.0, 2049
_EVEN = np.linspace(-_REACH, _REACH, _POINTS)
SCORES = _EVEN / (1 - np.abs(_EVEN) / _BEND)
# What a broken rule takes from a row's log likelihood. It is finite so that a chain which starts
# outside the rules finds its way in, and too large for it ever to leave.
_FINE = 1e4
_IMPOSSIBLE = -1e30
_HEAD_START = 40  # sweeps


class Weighed(NamedTuple):
    """The rows as they stand, with each one's log likelihood under the outcome and the rules."""

    state: State
    filling: Filling
    logs: PerRow
    heeded: Array  # whether the outcome counts yet

    @classmethod
    def of(cls, problem: Problem, chain: Chain, state: State, parameters: Parameters) -> "Weighed":
        """Early in the warm-up the outcome's parameters are far off, and would drag the holes
        after them."""
        assert chain.filling is not None
        heeded = chain.step >= jnp.minimum(chain.num_warmup >> 2, _HEAD_START)
        filling = chain.filling._replace(parameters=parameters)
        return cls(state, filling, jnp.zeros(problem.num_rows), heeded).at(problem, state)

    def at(
        self, problem: Problem, state: State, cells: tuple[Array, ...] | None = None
    ) -> "Weighed":
        """With these holes, under the same parameters."""
        assert problem.holding is not None
        cells, parameters = self.filling.cells if cells is None else cells, self.filling.parameters
        values, faults = values_of(problem, state, cells)
        logs = problem.holding.likelihood.by_row(parameters, values)
        possible = jnp.isfinite(logs + faults)
        logs = once(
            jnp.where(possible, jnp.where(self.heeded, logs, 0) - _FINE * faults, _IMPOSSIBLE)
        )
        return Weighed(state, Filling(values, cells, parameters), logs, self.heeded)

    def accepting(self, key: Array, proposed: "Weighed") -> tuple["Weighed", Array]:
        """The rows after Metropolis's test of a reversible proposal, and which passed it."""
        passed = once(jnp.log(random.uniform(key, self.logs.shape)) < proposed.logs - self.logs)
        return self.taking(passed, proposed), passed

    def taking(self, rows: Array, other: "Weighed") -> "Weighed":
        """With these rows of the other's."""

        def pick(new: Array, old: Array) -> Array:
            return jnp.where(jnp.expand_dims(rows, (0, *range(2, new.ndim))), new, old)

        def picked(new: NamedTuple, old: NamedTuple, *names: str) -> dict[str, Array]:
            return {k: jax.tree.map(pick, getattr(new, k), getattr(old, k)) for k in names}

        new, old = other.state, self.state
        of_numbers = "box", "labels", "scores", "offsets", "pulls", "more"
        numbers = zip(new.numbers, old.numbers, strict=True)
        categories = zip(new.categories, old.categories, strict=True)
        state = State(
            tuple(b._replace(**picked(a, b, *of_numbers)) for a, b in numbers),  # type: ignore[arg-type]
            tuple(b._replace(levels=pick(a.levels, b.levels)) for a, b in categories),
            jnp.where(rows, new.top_labels, old.top_labels),
        )
        filling = self.filling._replace(**picked(other.filling, self.filling, "values", "cells"))  # type: ignore[arg-type]
        return Weighed(state, filling, jnp.where(rows, other.logs, self.logs), self.heeded)


def values_of(problem: Problem, state: State, cells: tuple[Array, ...]) -> tuple[Matrix, PerRow]:
    """The held columns, and how badly each row breaks the rules."""
    holding = problem.holding
    assert holding is not None
    drawn = [x.family.scores_in((x.scores, x.offsets, *x.more)) for x in state.numbers]
    drawn += [x.levels for x in state.categories]
    places = [*problem.design.places, *(x.place for x in holding.gaps)]
    by_place = dict(zip(places, (*drawn, *cells), strict=True))
    values, faults = jnp.asarray(holding.known), jnp.zeros(problem.num_rows)
    for source in holding.sources:
        own = by_place[source.place]
        own = _in_units(source, own.reshape(*own.shape[:2], -1)[source.variables, :, source.axes])
        if source.ends is not None:
            inside = jnp.clip(own, *source.ends)
            beyond = jnp.abs(own - inside) / (source.spreads + 1e-2 * jnp.abs(inside))
            faults += jnp.where(source.holes & (beyond > 1e-4), 1 + beyond, 0).sum(0)
            own = inside
        values = values.at[source.columns].set(jnp.where(source.holes, own, values[source.columns]))
    if holding.rules is not None:
        values, broken = holding.rules.function(once(values), holding.ruled)
        faults += broken
    return once((values, faults))


def _in_units(source: Source, drawn: Array) -> Array:
    drawn = drawn.astype(float)
    if source.tables is None:
        values = source.affine[0] + source.affine[1] * drawn
    else:
        even = jnp.clip(drawn / (1 + jnp.abs(drawn) / _BEND), -_REACH, _REACH)
        place = once((even + _REACH) * ((_POINTS - 1) / (2 * _REACH)))
        left = jnp.minimum(place.astype(jnp.int32), _POINTS - 2)
        low, high = (jnp.take_along_axis(source.tables, left + x, 1, mode="clip") for x in (0, 1))
        values = low + (place - left.astype(float)) * (high - low)
    origin, top, bottom = source.grids
    steps = jnp.round((values - origin) * bottom / jnp.where(top > 0, top, 1))
    return jnp.clip(jnp.where(top > 0, origin + steps * top / bottom, values), *source.support)


def start_filling(problem: Problem, chain: Chain) -> Filling:
    holding = problem.holding
    assert holding is not None
    cells = tuple(problem.stacks[x.place].cells for x in holding.gaps)
    values, _ = values_of(problem, State.read(problem, chain), cells)
    return Filling(values, cells, holding.likelihood.start())
