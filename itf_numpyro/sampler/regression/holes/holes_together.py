"""A missing level, drawn together with the holes that hold it in place.

Where a category nearly fixes a number or another category, and both are missing, neither can move
alone. So each missing level is drawn jointly with its parent's, if that is missing too, and with
two of the row's numbers summed out: the holes that these categories shift the most. Those then move
as their mean given the rest of the row does. A number that is only known to lie beyond a limit
counts as a hole, and a draw that takes it across the limit is refused.
"""

import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import Labels, add_up, largest, once, random
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler.design import Visits
from itf_numpyro.sampler.regression.holes._levels import Relatives
from itf_numpyro.sampler.regression.holes._pairs import ByPair, ByRow, Pairs
from itf_numpyro.sampler.regression.holes._visiting import Rows, visit
from itf_numpyro.sampler.regression.state import Categories, Numbers, State
from itf_numpyro.sampler.state import Moves, Problem, tally

#: The levels; each stack's scores and pulls; and 1 where a move was refused, 2 where accepted.
_Carry = tuple[Labels, list[list[ByRow]], Array]


def move_holes_together(key: Array, problem: Problem, chain: Chain) -> tuple[Chain, Moves]:
    if not problem.design.categories:
        return chain, {}
    state, tallies = State.read(problem, chain).following(problem, chain), []
    for index, design in enumerate(problem.design.categories):
        state, own = move_stack(random.fold_in(key, index), state, index, design.holes)
        tallies.append(own)
    return with_offsets(state).write(problem, chain), {"holes": sum(tallies[1:], tallies[0])}


def with_offsets(state: State) -> State:
    """With offsets that follow its levels."""
    numbers = tuple(x._replace(offsets=_offsets(x, state.categories)) for x in state.numbers)
    return state._replace(numbers=numbers)


def move_stack(
    key: Array, state: State, index: int, holes: Visits | None, backwards: Array | None = None
) -> tuple[State, Array]:
    categories, relatives = state.categories[index], Relatives.of(state.categories[index])
    tables = [Pairs.of(numbers, index, categories) for numbers in state.numbers]
    contexts = jnp.arange(categories.log_probs.shape[2])[:, None, None]

    def step(j: Array, rows: Rows, carry: _Carry) -> _Carry:
        (levels, vectors, marks), parent = carry, jnp.maximum(categories.parents[j], 0)
        top = rows.take(state.top_labels)
        missing = rows.take_of(j, categories.holes) & (top >= 0)
        both = missing & rows.take_of(parent, categories.holes) & (categories.parents[j] >= 0)
        present = once((relatives.context(j, rows, levels), rows.take_of(j, levels)))
        parts = [
            table.visit((parent, j), rows, both, present, *map(rows.take, own))
            for table, own in zip(tables, vectors, strict=True)
        ]
        logs = relatives.with_parent(j, rows, jnp.maximum(top, 0), levels)
        logs = jnp.moveaxis(once(logs + sum(part.log_densities for part in parts)), 0, 2)
        logs += sum(part.relief() for part in parts)
        logs = jnp.where(both[None, None] | (contexts == present[0][None, None]), logs, -jnp.inf)
        drawn = _choose_pair(rows.uniform(random.fold_in(key, j), 2), logs)

        proposed = missing & ((drawn[0] != present[0]) | (drawn[1] != present[1]))
        moved = [part.moved(present, drawn) for part in parts]
        accepted = once(jnp.stack([proposed, *(inside for _, inside in moved)]).all(0))
        vectors = [
            [rows.put(x, jnp.where(accepted[:, None, None], new, rows.take(x))) for x, new in own]
            for own in map(zip, vectors, (new for new, _ in moved))
        ]
        own = jnp.where(accepted & both, drawn[0], rows.take_of(parent, levels))
        levels = rows.put_of(parent, levels, own)
        levels = rows.put_of(j, levels, jnp.where(accepted, drawn[1], present[1]))
        return levels, vectors, rows.put_of(j, marks, proposed.astype(marks.dtype) + accepted)

    vectors = [[x.scores.swapaxes(0, 1), x.pulls.swapaxes(0, 1)] for x in state.numbers]
    start = categories.levels, vectors, jnp.zeros_like(categories.levels)
    levels, vectors, marks = visit(holes, categories.levels.shape, step, start, backwards)
    stacks = list(state.categories)
    stacks[index] = categories._replace(levels=levels)
    numbers = tuple(
        own._replace(scores=scores.swapaxes(0, 1), pulls=pulls.swapaxes(0, 1))
        for own, (scores, pulls) in zip(state.numbers, vectors, strict=True)
    )
    return State(numbers, tuple(stacks), state.top_labels), tally(marks > 1, marks > 0)


def _choose_pair(uniforms: Array, logs: ByPair) -> tuple[Labels, Labels]:
    logs = once(logs)
    odds = once(jnp.exp(logs - largest(largest(logs, 0), 1)))
    context = once(random.choose(uniforms[0], add_up(odds.swapaxes(0, 1))))
    chosen = jnp.arange(len(odds))[:, None, None] == context[None, None]
    return context, once(random.choose(uniforms[1], add_up(jnp.where(chosen, odds, 0))))


def _offsets(numbers: Numbers, stacks: tuple[Categories, ...]) -> Array:
    def add(offsets: Array, category: tuple[Array, Labels]) -> tuple[Array, None]:
        return offsets + category[0].take(category[1], 1, mode="clip"), None

    offsets = numbers.bends()
    for effects, own in zip(numbers.effects, stacks, strict=True):
        offsets = lax.scan(add, offsets, (effects.shifts.swapaxes(0, 1), own.levels))[0]
    return offsets
