"""The paper's sweep. It starts at step 5, since each step 5 feeds the step 4 after it."""

import jax
import jax.numpy as jnp
from jax import Array

from itf_numpyro._numerics import random
from itf_numpyro._numerics.together import draw_gammas, walk
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler import sticks
from itf_numpyro.sampler.moves.atoms import update_atoms, update_latent, update_shared
from itf_numpyro.sampler.moves.labels.label_switching import invert, reorder
from itf_numpyro.sampler.moves.labels.row_labels import log_likelihoods, relabel
from itf_numpyro.sampler.moves.paper.switching_given_sticks import switch_given_sticks
from itf_numpyro.sampler.moves.paper.top_labels_in_turn import draw_top_labels
from itf_numpyro.sampler.moves.weights.alpha import alpha_given_labels
from itf_numpyro.sampler.moves.weights.beta import beta_given_labels, refresh_empty_beta
from itf_numpyro.sampler.regression.effects import draw_scales
from itf_numpyro.sampler.regression.likelihoods import pick_loose
from itf_numpyro.sampler.regression.links import draw_link_centres
from itf_numpyro.sampler.regression.state import State
from itf_numpyro.sampler.regression.steps import follow_labels
from itf_numpyro.sampler.state import Outcome, Problem, rename, take_top, views


def sweep(key: Array, problem: Problem, chain: Chain) -> tuple[Chain, Outcome]:
    keys = (random.fold_in(key, index) for index in range(99))
    moves: dict[str, Array] = {}
    at_entry = jnp.stack([chain.top_labels.max(), chain.labels.max(initial=0)]) + 3

    # 5. Atoms.
    chain = draw_link_centres(random.fold_in(key, 99), problem, chain)
    chain = update_atoms(next(keys), problem, chain)

    # 1. α, λ, label switching and the top slices.
    counts = sticks.count(chain.top_labels, chain.sizes.top)
    ((alpha, moves["alpha"]),) = walk(next(keys), alpha_given_labels(problem, chain, counts))
    chain = refresh_empty_beta(next(keys), problem, chain.replace(alpha=alpha))
    ((taken, rest),) = draw_gammas(next(keys), sticks.top_sticks(counts, chain.alpha))
    order, swap, tried = switch_given_sticks(next(keys), counts[None], taken[None], rest[None])
    moves["top_swap"], moves["top_neighbour_swap"] = tried
    chain = take_top(problem, chain, order)
    chain = chain.replace(top_labels=rename(chain.top_labels, invert(order)))
    taken, rest = taken[swap], rest[swap]
    top_weights = sticks.log_weights(taken, rest)
    uniforms = random.uniform(next(keys), chain.top_labels.shape)
    log_slices = top_weights[chain.top_labels] + jnp.log(uniforms)
    top_need = _need(sticks.sums_before(rest)[:, None] > log_slices[None])

    # 2. Top labels.
    chain = draw_top_labels(next(keys), problem, chain, top_weights[:, None] > log_slices[None])

    # 3. β, Ψ, label switching and the lower slices.
    counted = sticks.count_all(problem, chain)
    ((beta, moves["beta"]),) = walk(next(keys), beta_given_labels(problem, chain, counted, {}))
    chain, counts = chain.replace(beta=beta), counted.lower
    ((taken, rest),) = draw_gammas(next(keys), sticks.lower_sticks(next(keys), counts, beta))
    if problem.num_free:
        own_keys = random.split(next(keys), problem.num_free)
        order, swap, tried = jax.vmap(switch_given_sticks)(own_keys, counts, taken, rest)
        moves["swap"], moves["neighbour_swap"] = tried.sum(0)
        chain = reorder(problem, chain, order)
        taken, rest = (jnp.take_along_axis(x, swap[:, None], 2) for x in (taken, rest))
    weights = sticks.log_weights(taken, rest)
    by_row, left = (
        jnp.swapaxes(x, 1, 2)[:, :, chain.top_labels] for x in (weights, sticks.sums_before(rest))
    )
    log_slices = jnp.take_along_axis(by_row, chain.labels[:, None], 1)
    log_slices += jnp.log(random.uniform(next(keys), chain.labels.shape))[:, None]
    log_slices = jnp.where(chain.labels[:, None] < 0, jnp.inf, log_slices)
    lower_need = _need(left > log_slices)

    # 4. Lower labels.
    is_open = (by_row > log_slices) | (chain.labels[:, None] < 0)
    chain = _draw_lower_labels(next(keys), problem, chain, is_open)

    # What the paper's model lacks: latent values, the regression and learnt priors.
    chain = update_latent(next(keys), problem, chain, skip=problem.design.places)
    chain = chain.replace(effects=draw_gammas(next(keys), draw_scales(problem, chain))[0])
    state = State.read(problem, chain)
    chain = follow_labels(next(keys), problem, chain, state, pick_loose(next(keys), state))[0]
    categories = [x.place for x in problem.design.categories]  # step 5 has drawn their centres
    chain = update_shared(next(keys), problem, chain, skip=categories)
    needs = jnp.maximum(at_entry, jnp.stack([top_need, lower_need]))
    return chain, Outcome(top_weights, weights, needs, moves)


def _need(reachable: Array) -> Array:
    """The buffer size that holds every label whose remaining stick exceeds some slice."""
    return reachable.sum(-2, dtype=jnp.int32).max(initial=0) + 1


def _draw_lower_labels(key: Array, problem: Problem, chain: Chain, is_open: Array) -> Chain:
    labels = chain.labels
    for view in views(problem, chain):
        if view.stack.tied:
            continue
        own_key = random.fold_in(key, view.stack.start)
        prior = jnp.where(is_open[view.stack.span], 0.0, -jnp.inf)
        if view.stack.relational:
            drawn = relabel(own_key, view, prior)
        else:
            uniforms = random.uniform(own_key, view.labels.shape)
            drawn = jax.vmap(random.choose_by_logs)(uniforms, prior + log_likelihoods(view))
        labels = labels.at[view.stack.span].set(jnp.where(view.stack.observed, drawn, -1))
    return chain.replace(labels=labels)
