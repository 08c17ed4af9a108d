"""The level in each hole of a local category, given the rest of its row."""

import jax.numpy as jnp
from jax import Array

from itf_numpyro._numerics import Labels, once, random
from itf_numpyro.sampler.design import Visits
from itf_numpyro.sampler.regression.holes._levels import Relatives, Shifts
from itf_numpyro.sampler.regression.holes._visiting import Rows, visit
from itf_numpyro.sampler.regression.state import State
from itf_numpyro.sampler.state import Problem

_Carry = tuple[Labels, list[Array], Array]  # the levels, each stack's pulls, and the chances


def draw_levels(key: Array, problem: Problem, state: State) -> tuple[State, list[Array]]:
    """Draw each missing level. The offsets are left out of date, for `draw_effects` to renew.

    Also return, per stack, each hole's probabilities: (categories, rows, levels).
    """
    chances = []
    for index, design in enumerate(problem.design.categories):
        state, own = draw_stack(random.fold_in(key, index), state, index, design.holes)
        chances.append(own)
    return state, chances


def draw_stack(
    key: Array, state: State, index: int, holes: Visits | None, backwards: Array | None = None
) -> tuple[State, Array]:
    categories, relatives = state.categories[index], Relatives.of(state.categories[index])
    tables = [Shifts.of(numbers, index) for numbers in state.numbers]

    def step(j: Array, rows: Rows, carry: _Carry) -> _Carry:
        levels, pulls, chances = carry
        top, present = once((jnp.maximum(rows.take(state.top_labels), 0), rows.take_of(j, levels)))
        scores, lines = relatives.scores(j, rows, top, levels), [x.lines(j, rows) for x in tables]
        bare = []  # the pulls, with this category's effects taken out of the errors
        for table, line, pull in zip(tables, lines, pulls, strict=True):
            bare.append(once(rows.take(pull) + table.push(line, present)))
            scores += table.scores(j, line, bare[-1])

        scores = once(once(scores).T)
        odds = once(jnp.exp(scores - scores.max(0, keepdims=True)))
        drawn = random.choose(rows.uniform(random.fold_in(key, j), 1)[0], odds)
        drawn = once(jnp.where(rows.take_of(j, categories.holes), drawn, present))
        pulls = [
            rows.put(pull, own - table.push(line, drawn))
            for table, line, pull, own in zip(tables, lines, pulls, bare, strict=True)
        ]
        shares = (odds / odds.sum(0, keepdims=True)).T
        return rows.put_of(j, levels, drawn), pulls, rows.put_of(j, chances, shares)

    shape, pulls = categories.levels.shape, [x.pulls.swapaxes(0, 1) for x in state.numbers]
    start = categories.levels, pulls, jnp.zeros((*shape, categories.width))
    levels, pulls, chances = visit(holes, shape, step, start, backwards)
    pairs, stacks = zip(state.numbers, pulls, strict=True), list(state.categories)
    stacks[index] = categories._replace(levels=levels)
    moved = tuple(own._replace(pulls=pull.swapaxes(0, 1)) for own, pull in pairs)
    return state._replace(numbers=moved, categories=tuple(stacks)), chances
