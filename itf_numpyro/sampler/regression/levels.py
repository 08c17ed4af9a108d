"""The level in each hole of a linked category, given the rest of its row."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from itf_numpyro._numerics import Labels, once, random
from itf_numpyro.sampler.design import Visits
from itf_numpyro.sampler.regression._visiting import Rows, visit
from itf_numpyro.sampler.regression.state import Categories, Numbers, State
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
    categories, relatives = state.categories[index], _among_relatives(state.categories[index])
    tables = [_Shifts.of(numbers, index) for numbers in state.numbers]

    def step(j: Array, rows: Rows, carry: tuple[Labels, list[Array], Array]) -> Any:
        levels, pulls, chances = carry
        top, present = once((jnp.maximum(rows.take(state.top_labels), 0), rows.take_of(j, levels)))
        scores, lines = relatives(j, rows, top, levels), [x.lines(j, rows) for x in tables]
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
    levels, pulls, chances = visit(holes, shape, step, start)
    pairs, stacks = zip(state.numbers, pulls, strict=True), list(state.categories)
    stacks[index] = categories._replace(levels=levels)
    moved = tuple(own._replace(pulls=pull.swapaxes(0, 1)) for own, pull in pairs)
    return state._replace(numbers=moved, categories=tuple(stacks)), chances


def _among_relatives(categories: Categories) -> Callable[[Array, Rows, Labels, Labels], Array]:
    """The function that scores each level of category j, as (rows, levels): its log probability
    given its parent's level, and those of its children's levels given it."""
    (count, clusters, contexts, width), parents = categories.log_probs.shape, categories.parents
    logs = jnp.where(categories.exists[:, None, None], categories.log_probs, -jnp.inf)
    as_child = once(logs.reshape(-1, width))
    as_parent = once(categories.log_probs.swapaxes(2, 3).reshape(-1, contexts))

    # Children form a linked list, which `count` ends.
    places = jnp.arange(count, dtype=jnp.int32)
    is_child = parents[None] == places[:, None]
    later = is_child[parents] & (places[None] > places[:, None])
    first_child = once(jnp.where(is_child, places[None], count).min(1))
    next_sibling = once(jnp.where(later, places[None], count).min(1))

    def score(j: Array, rows: Rows, top: Labels, levels: Labels) -> Array:
        def add_child(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            child, total = carry
            line = (child * clusters + top) * width + rows.take_of(child, levels)
            return next_sibling[child], total + as_parent.take(line, 0, mode="clip")

        nothing = first_child[j], jnp.zeros((len(top), contexts))
        of_children = lax.while_loop(lambda carry: carry[0] < count, add_child, nothing)[1]
        context = jnp.where(parents[j] < 0, 0, rows.take_of(jnp.maximum(parents[j], 0), levels))
        own = as_child.take((j * clusters + top) * contexts + context, 0, mode="clip")
        return own + jnp.pad(of_children, ((0, 0), (0, width - contexts)))

    return score


class _Shifts(NamedTuple):
    """What the levels do to one stack of numbers, under each cluster's precision P."""

    labels: Labels
    effects: Float[Array, "categories variables levels coordinates"]  # B
    pushes: Float[Array, "categories variables clusters levels coordinates"]  # PB
    costs: Float[Array, "categories variables clusters levels"]  # B·PB / 2

    @classmethod
    def of(cls, numbers: Numbers, stack: int) -> Self:
        effects = numbers.effects[stack].shifts.swapaxes(0, 1)
        pushes = jnp.einsum("vkab,jvlb->jvkla", numbers.precisions, effects)
        costs = (pushes * effects[:, :, None]).sum(4) / 2
        return cls(numbers.labels, effects, *once((pushes, costs)))

    def lines(self, j: Array, rows: Rows) -> Array:
        """(rows, variables): where each row's cluster is in the flattened tables of category j."""
        variables, clusters = self.costs.shape[1:3]
        labels = jnp.maximum(rows.take(self.labels.T), 0)
        return once((j * variables + jnp.arange(variables)[None]) * clusters + labels)

    def push(self, lines: Array, levels: Labels) -> Array:
        width, size = self.pushes.shape[3:]
        return self.pushes.reshape(-1, size).take(lines * width + levels[:, None], 0, mode="clip")

    def scores(self, j: Array, lines: Array, pulls: Array) -> Array:
        """(rows, levels): B·Pe − B·PB / 2, where the errors e have no effect of j in them."""
        costs = self.costs.reshape(-1, self.costs.shape[3]).take(lines, 0, mode="clip")
        return jnp.einsum("nva,vla->nl", pulls, self.effects[j]) - costs.sum(1)
