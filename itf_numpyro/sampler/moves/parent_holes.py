"""The level in each hole of a linked category, given the rest of its row."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import Labels, once, random
from itf_numpyro.kernels._shared.linked import Regressed
from itf_numpyro.sampler.moves.effects import levels_of, linked_views, with_offsets
from itf_numpyro.sampler.state import Chain, Problem, View


def update_parent_holes(
    key: Array, problem: Problem, chain: Chain
) -> tuple[Chain, dict[int, Array]]:
    """Draw each missing level.

    Also return the levels' probabilities, keyed by the place of their stack.
    """
    numbers, categories = linked_views(problem, chain)
    children, latent, chances = list(numbers.values()), list(chain.latent), {}
    pulls = [view.map(Regressed.pulls) for view in children]
    for index, (place, view) in enumerate(categories.items()):
        shifts = [effects[index].shifts for effects in chain.effects]
        own = _scan(random.fold_in(key, place), view, children, shifts, pulls)
        latent[place], pulls, chances[place] = own
    return with_offsets(problem, chain.replace(latent=tuple(latent))), chances


def _scan(
    key: Array, view: View, numbers: list[View], shifts: list[Array], pulls: list[Array]
) -> tuple[Labels, list[Array], Array]:
    """One stack's categories in turn, each in all rows at once."""
    family: Any = view.family
    (count, contexts, width), parents = family.base.shape, view.stack.parents
    logs, top = family.log_probs(view.atoms), view.labels[0]
    logs = logs.reshape(count, -1, contexts, width)
    as_child, as_parent = (
        logs.reshape(count, -1, width),
        logs.swapaxes(2, 3).reshape(count, -1, contexts),
    )
    precisions = [each.map(lambda f, atoms, *_: f.precisions(atoms)[1]) for each in numbers]

    def context(levels: Labels, j: Array) -> Labels:
        return jnp.where(parents[j][..., None] < 0, 0, levels[parents[j]])

    def next_child(j: Array, after: Array) -> Array:
        return jnp.where(
            (parents == j) & (jnp.arange(count) > after), jnp.arange(count), count
        ).min()

    def one_category(carry: Any, inputs: tuple[Array, Array]) -> tuple[Any, Array]:
        (levels, pulls), (j, uniforms) = carry, inputs

        def add_child(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            k, total = carry
            return next_child(j, k), total + as_parent[k].take(
                top * width + levels[k], 0, mode="clip"
            )

        first = (next_child(j, jnp.array(-1)), jnp.zeros((len(top), contexts)))
        scores = lax.while_loop(lambda carry: carry[0] < count, add_child, first)[1]
        scores = jnp.pad(scores, ((0, 0), (0, width - contexts)))
        scores += as_child[j].take(top * contexts + context(levels, j), 0, mode="clip")

        # With its own effect taken out of the residual e, level l scores B_l·Pe − B_l·PB_l / 2.
        tables, bare = [], []
        for each, shift, precision, pull in zip(numbers, shifts, precisions, pulls, strict=True):
            table = once(jnp.einsum("vkab,vlb->vkla", precision, shift[:, j]))
            squares = once((table * shift[:, j, None]).sum(3) / 2)
            tables.append(table)
            bare.append(once(pull + _look_up(table, each.labels, levels[j])))
            scores += jnp.einsum("vna,vla->nl", bare[-1], shift[:, j])
            scores -= squares[jnp.arange(len(squares))[:, None], each.labels].sum(0)
        scores = once(jnp.where(family.base[j, 0, :, None] > 0, scores.T, -jnp.inf))
        odds = once(jnp.exp(scores - scores.max(0, keepdims=True)))
        drawn = jnp.where(view.stack.data[j] < 0, random.choose(uniforms, odds), levels[j])
        pulls = [
            pull - _look_up(table, each.labels, drawn)
            for each, table, pull in zip(numbers, tables, bare, strict=True)
        ]
        return (levels.at[j].set(drawn), pulls), odds / odds.sum(0, keepdims=True)

    inputs = jnp.arange(count), random.uniform(key, view.labels.shape)
    (levels, pulls), chances = lax.scan(one_category, (levels_of(view), pulls), inputs)
    return context(levels, jnp.arange(count)) * width + levels, pulls, chances


def _look_up(table: Array, labels: Labels, levels: Labels) -> Array:
    """Each row's entry of a table (variables, clusters, levels, coordinates)."""
    variables, clusters, width, size = table.shape
    index = (jnp.arange(variables, dtype=jnp.int32)[:, None] * clusters + labels) * width + levels[
        None
    ]
    return table.reshape(-1, size).take(index, 0, mode="clip")
