"""The default sweep: row-parallel blocked slice sampling, with split-merge at both levels."""

import jax
import jax.numpy as jnp
from jax import Array

from itf_numpyro._numerics import random
from itf_numpyro.kernels._shared.linked import Regressed
from itf_numpyro.sampler import sticks
from itf_numpyro.sampler.moves.atoms import update_atoms, update_latent, update_shared
from itf_numpyro.sampler.moves.effects import linked_views, update_effects
from itf_numpyro.sampler.moves.holes_together import move_holes_together
from itf_numpyro.sampler.moves.joint_holes import draw_joint_holes
from itf_numpyro.sampler.moves.labels import label_switching
from itf_numpyro.sampler.moves.labels.fresh_labels import draw_fresh_top_labels
from itf_numpyro.sampler.moves.labels.row_labels import draw_row_labels
from itf_numpyro.sampler.moves.labels.slices import draw_slices, top_reach
from itf_numpyro.sampler.moves.loose_labels import draw_loose_labels
from itf_numpyro.sampler.moves.parent_holes import update_parent_holes
from itf_numpyro.sampler.moves.split_merge.lower import split_merge_lower
from itf_numpyro.sampler.moves.split_merge.top import split_merge_top
from itf_numpyro.sampler.moves.weights.alpha import alpha_given_partition
from itf_numpyro.sampler.moves.weights.beta import refresh_empty_beta, update_beta
from itf_numpyro.sampler.state import Chain, Outcome, Problem


def sweep(key: Array, problem: Problem, chain: Chain) -> tuple[Chain, Outcome]:
    keys = (random.fold_in(key, index) for index in range(99))
    top_size = chain.sizes.top
    top_at_entry = chain.top_labels.max()
    lower_at_entry = chain.labels.max(initial=0) + 2 + label_switching.ROUNDS  # two splits

    # With the weights summed out.
    chain, moves = split_merge_top(next(keys), problem, chain)
    chain, moves["alpha"] = alpha_given_partition(next(keys), problem, chain)
    chain = draw_fresh_top_labels(next(keys), problem, chain, top_size)
    chain, tried = split_merge_lower(next(keys), problem, chain)
    moves |= tried
    if problem.num_free:
        chain, tried = label_switching.switch_labels(next(keys), problem, chain)
        moves |= tried

    # The slices settle what the buffers must hold; one more slot stands for all closed labels.
    open_top = draw_slices(next(keys), chain.top_labels, problem.head[0], problem.decay)
    open_top = jnp.minimum(open_top, top_reach(problem))
    open_lower = draw_slices(next(keys), chain.labels, problem.head[1], problem.decay)
    top_need = jnp.maximum(top_at_entry, chain.top_labels.max()) + 1
    top_need = jnp.maximum(top_need, top_reach(problem))
    lower_need = jnp.maximum(lower_at_entry, open_lower.max(initial=0))

    counts = sticks.count_lower(chain)
    chain, moves["beta"] = update_beta(next(keys), problem, chain, counts)
    chain = refresh_empty_beta(next(keys), problem, chain)
    top_counts = sticks.count(chain.top_labels, top_size)
    top_sticks = sticks.draw_top_sticks(next(keys), top_counts, chain.alpha, top_reach(problem))
    top_weights = sticks.log_weights(*top_sticks)
    weights = sticks.log_weights(*sticks.draw_lower_sticks(next(keys), counts, chain.beta))
    chain = update_atoms(next(keys), problem, chain)
    chain = draw_row_labels(next(keys), problem, chain, top_weights, weights, open_top, open_lower)
    chain = update_latent(next(keys), problem, chain)
    chain = draw_joint_holes(next(keys), problem, chain)
    chain = draw_loose_labels(next(keys), problem, chain, weights)
    chain, tried = move_holes_together(next(keys), problem, chain)
    moves |= tried
    chain, chances = update_parent_holes(next(keys), problem, chain)
    chain = update_effects(next(keys), problem, chain)
    chain = update_shared(next(keys), problem, chain)
    needs = jnp.stack([top_need, lower_need]) + 1
    return chain, Outcome(top_weights, weights, needs, moves, _expected(problem, chain, chances))


def _expected(
    problem: Problem, chain: Chain, chances: dict[int, Array]
) -> tuple[Array | None, ...]:
    found = dict(chances)
    for place, view in linked_views(problem, chain)[0].items():
        arguments = view.family, view.atoms, view.stack.data, view.labels, chain.latent[place]
        found[place] = jax.vmap(Regressed.expected_scores)(*arguments)
    return tuple(map(found.get, range(len(problem.stacks))))
