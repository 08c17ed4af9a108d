"""Proposals that draw holes afresh from the table's model, and that the outcome then judges."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import ByCluster, Labels, random
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler.moves.labels.row_labels import likelihood_of
from itf_numpyro.sampler.outcome.numbers import Free
from itf_numpyro.sampler.outcome.values import Weighed
from itf_numpyro.sampler.regression.holes.holes_together import move_stack, with_offsets
from itf_numpyro.sampler.regression.holes.levels import draw_stack
from itf_numpyro.sampler.regression.scores import draw_loose
from itf_numpyro.sampler.regression.state import State
from itf_numpyro.sampler.state import Moves, Problem, tally, views


def without_gaps(problem: Problem, chain: Chain) -> dict[int, Callable[..., ByCluster]]:
    """For the label step, the likelihoods of stacks outside the regression with their held holes
    summed out. `with_labels` draws those again."""
    stacks, found = list(views(problem, chain)), {}
    for gaps in problem.holding.gaps if problem.holding else ():
        view = stacks[gaps.place]
        stack = view.stack.replace(observed=view.stack.observed & ~gaps.holes)
        found[gaps.place] = likelihood_of(view._replace(stack=stack))
    return found


def with_labels(
    key: Array, problem: Problem, chain: Chain, moved: Chain, rows: Weighed, loose: list[Labels]
) -> tuple[Chain, Weighed]:
    """The labels of `moved`, together with all that the label step summed out.

    That is one Gibbs step, which lets a hole go to another hump of its column.
    """
    assert problem.holding is not None
    keys, stacks, cells = random.split(key, 3), list(views(problem, moved)), []
    for gaps, old in zip(problem.holding.gaps, rows.filling.cells, strict=True):
        view, holes = stacks[gaps.place], jnp.expand_dims(gaps.holes, range(2, old.ndim))
        own = random.split(random.fold_in(keys[0], gaps.place), view.stack.size)
        arguments = view.family, own, view.atoms, jnp.maximum(view.labels, 0)
        drawn = jax.vmap(type(view.family).sample)(*arguments, jnp.where(holes, jnp.nan, old))
        cells.append(jnp.where(holes, drawn, old))
    state = draw_loose(keys[1], rows.state.following(problem, moved), loose)
    rows, passed = rows.accepting(keys[2], rows.at(problem, state, tuple(cells)))
    labels = jnp.where(passed[None], moved.labels, chain.labels)
    chain = chain.replace(top_labels=rows.state.top_labels, labels=labels)
    return chain, rows._replace(state=rows.state.following(problem, chain))


def given_labels(
    key: Array, problem: Problem, rows: Weighed, free: list[Free]
) -> tuple[Weighed, Moves]:
    """All of a row's holes: its levels in turn, its numbers, and its levels in the other order.

    Gibbs steps in an order that reads the same both ways make a reversible move.
    """
    assert problem.holding is not None
    count, (own, test) = len(problem.design.categories), random.split(key)

    def of_levels(index: int, key: Array, backwards: Array, state: State) -> State:
        return draw_stack(key, state, index, problem.design.categories[index].holes, backwards)[0]

    def of_numbers(key: Array, _: Array, state: State) -> State:
        each = enumerate(zip(free, state.numbers, strict=True))
        return state._replace(
            numbers=tuple(x.fresh(random.fold_in(key, k), y) for k, (x, y) in each)
        )

    steps: list[Callable[..., State]] = [
        *(partial(of_levels, index) for index in range(count)),
        of_numbers,
    ]

    def take_turn(turn: Array, state: State) -> State:
        which = count - jnp.abs(count - turn)
        return lax.switch(which, steps, random.fold_in(own, turn), turn > count, state)

    state = lax.fori_loop(jnp.int32(0), jnp.int32(2 * count + 1), take_turn, rows.state)
    proposed = rows.at(problem, state)
    changed = (proposed.filling.values != rows.filling.values).any(0)
    rows, passed = rows.accepting(test, proposed)
    return rows, {"covariates": tally(passed & changed, changed)}


def holes_together(key: Array, problem: Problem, chain: Chain) -> tuple[Chain, Moves]:
    """`move_holes_together`, there and back, so that it is reversible."""
    assert chain.filling is not None
    if not problem.design.categories:
        return chain, {}
    state, tallies = State.read(problem, chain).following(problem, chain), jnp.zeros(2)
    rows = Weighed.of(problem, chain, state, chain.filling.parameters)

    def go(index: int, keys: Array, turn: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        holes = problem.design.categories[index].holes
        state, own = move_stack(keys[turn], carry[0], index, holes, turn > 0)
        return state, carry[1] + own

    for index in range(len(problem.design.categories)):
        keys = random.split(random.fold_in(key, index), 3)
        state, tallies = lax.fori_loop(0, 2, partial(go, index, keys), (rows.state, tallies))
        rows, _ = rows.accepting(keys[2], rows.at(problem, state))
    chain = with_offsets(rows.state).write(problem, chain)
    return chain.replace(filling=rows.filling), {"holes": tallies}
