"""The level in each hole of a linked category, given the rest of its row."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import Labels, once, random
from itf_numpyro.sampler.design import Visits
from itf_numpyro.sampler.regression._visiting import Rows, visit
from itf_numpyro.sampler.regression.state import State
from itf_numpyro.sampler.state import Problem


def draw_levels(key: Array, problem: Problem, state: State) -> tuple[State, list[Array]]:
    """Draw each missing level. The offsets are left out of date, for `draw_effects` to renew.

    Also return, per stack, each hole's probabilities: (categories, rows, levels).
    """
    chances = []
    for index, design in enumerate(problem.design.categories):
        state, own = _draw_stack(random.fold_in(key, index), state, index, design.holes)
        chances.append(own)
    return state, chances


def _draw_stack(key: Array, state: State, index: int, holes: Visits | None) -> tuple[State, Array]:
    categories = state.categories[index]
    (count, _, contexts, width), parents = categories.log_probs.shape, categories.parents
    logs = jnp.where(categories.exists[:, None, None], categories.log_probs, -jnp.inf)
    as_child, as_parent = once(
        (logs.reshape(-1, width), categories.log_probs.swapaxes(2, 3).reshape(-1, contexts))
    )
    clusters = categories.log_probs.shape[1]

    # With its own effect taken out of the errors e, level l scores B_l·Pe − B_l·PB_l / 2.
    shifts = [x.effects[index].shifts.swapaxes(0, 1) for x in state.numbers]
    pushes = [
        jnp.einsum("vkab,jvlb->jvkla", x.precisions, own)
        for x, own in zip(state.numbers, shifts, strict=True)
    ]
    costs = [(x * own[:, :, None]).sum(4) / 2 for x, own in zip(pushes, shifts, strict=True)]
    pushes, costs = once((pushes, costs))

    numbers = jnp.arange(count, dtype=jnp.int32)
    is_child = parents[None] == numbers[:, None]
    later = is_child[parents] & (numbers[None] > numbers[:, None])
    first_child, next_sibling = once(
        [jnp.where(x, numbers[None], count).min(1) for x in (is_child, later)]
    )

    def step(j: Array, rows: Rows, carry: tuple[Labels, list[Array], Array]) -> Any:
        levels, pulls, chances = carry
        top, present = once((jnp.maximum(rows.take(state.top_labels), 0), rows.take_of(j, levels)))

        def add_child(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            child, total = carry
            line = (child * clusters + top) * width + rows.take_of(child, levels)
            return next_sibling[child], total + as_parent.take(line, 0, mode="clip")

        nothing = first_child[j], jnp.zeros((len(top), contexts))
        scores = lax.while_loop(lambda carry: carry[0] < count, add_child, nothing)[1]
        scores = jnp.pad(scores, ((0, 0), (0, width - contexts)))
        context = jnp.where(parents[j] < 0, 0, rows.take_of(jnp.maximum(parents[j], 0), levels))
        scores += as_child.take((j * clusters + top) * contexts + context, 0, mode="clip")

        bare, lines = [], []
        for own, shift, push, cost, pull in zip(
            state.numbers, shifts, pushes, costs, pulls, strict=True
        ):
            variables, size = cost.shape[1:3]
            labels = jnp.maximum(rows.take(own.labels.T), 0)
            lines.append(once((j * variables + jnp.arange(variables)[None]) * size + labels))
            bare.append(once(rows.take(pull) + _look_up(push, lines[-1], present)))
            scores += jnp.einsum("nva,vla->nl", bare[-1], shift[j])
            scores -= cost.reshape(-1, width).take(lines[-1], 0, mode="clip").sum(1)

        scores = once(once(scores).T)
        odds = once(jnp.exp(scores - scores.max(0, keepdims=True)))
        drawn = random.choose(rows.uniform(random.fold_in(key, j), 1)[0], odds)
        drawn = once(jnp.where(rows.take_of(j, categories.holes), drawn, present))
        pulls = [
            rows.put(pull, own - _look_up(push, line, drawn))
            for pull, own, push, line in zip(pulls, bare, pushes, lines, strict=True)
        ]
        shares = (odds / odds.sum(0, keepdims=True)).T
        return rows.put_of(j, levels, drawn), pulls, rows.put_of(j, chances, shares)

    shape, pulls = categories.levels.shape, [x.pulls.swapaxes(0, 1) for x in state.numbers]
    start = categories.levels, pulls, jnp.zeros((*shape, width))
    levels, pulls, chances = visit(holes, shape, step, start)
    pairs, stacks = zip(state.numbers, pulls, strict=True), list(state.categories)
    stacks[index] = categories._replace(levels=levels)
    moved = tuple(own._replace(pulls=pull.swapaxes(0, 1)) for own, pull in pairs)
    return state._replace(numbers=moved, categories=tuple(stacks)), chances


def _look_up(pushes: Array, lines: Array, levels: Labels) -> Array:
    """(rows, variables, coordinates): each row's entry at its cluster's line and its level."""
    width, size = pushes.shape[3:]
    return pushes.reshape(-1, size).take(lines * width + levels[:, None], 0, mode="clip")
