"""The concentration β of each variable, with the sticks summed out."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from itf_numpyro._numerics import Labels, Lower, random
from itf_numpyro.kernels._shared import abilities
from itf_numpyro.sampler import sticks
from itf_numpyro.sampler.moves.weights._concentration import SMALLEST, walk
from itf_numpyro.sampler.state import Chain, Problem, views


def update_beta(key: Array, problem: Problem, chain: Chain, counts: Lower) -> tuple[Chain, Array]:
    """β from the labelled likelihood or, where it is the atoms' concentration, from theirs.

    Any other tied variable's β has no data, and follows its prior.
    """
    tails = sticks.tail_sums(counts)
    tied = ((0, 0), (0, len(chain.beta) - len(counts)))

    def level_counts(family: Any, _: Any, data: Any, labels: Labels) -> Array:
        return family.statistics(data, labels, jnp.ones(labels.shape), chain.sizes.top)

    following = (view for view in views(problem, chain) if abilities.follows_beta(view.family))
    followers = [(view, view.map(level_counts)) for view in following]

    def gather(per_cluster: Array) -> Array:
        pooled = per_cluster if problem.beta_per_cluster else per_cluster.sum(1, keepdims=True)
        return jnp.pad(pooled.T, tied)

    def log_likelihood(beta: Array) -> Array:
        terms = sticks.log_likelihood_of_labels(tails, beta.T[: len(counts)])
        total = gather(jnp.where(tails[..., 0] > 0, terms, 0))
        for view, statistics in followers:
            family = view.family.replace(shared=beta[0, view.stack.span])
            marginal = jax.vmap(lambda f, x: f.log_marginal(x).sum())(family, statistics)
            total = total.at[0, view.stack.span].set(marginal)
        return total

    information = gather((tails > 0).sum(-1, dtype=float))
    for view, statistics in followers:
        used = (statistics > 0).reshape(view.stack.size, -1).sum(1, dtype=float)
        information = information.at[0, view.stack.span].set(used / 4)
    beta, moves = walk(key, problem.beta_priors, chain.beta.T, log_likelihood, information)
    return chain.replace(beta=beta.T), moves


def draw_beta(key: Array, problem: Problem, beta: Array, size: int) -> Array:
    """(variables, size): β for new top clusters, from the prior. A fixed one keeps its value."""
    drawn = jnp.repeat(beta[:, :1], size, axis=1)
    for index, prior in enumerate(problem.beta_priors):
        keys = random.split(random.fold_in(key, index), size)
        drawn = drawn.at[prior.places].set(jax.vmap(prior.distribution.sample)(keys).T)
    return jnp.maximum(drawn, SMALLEST)


def refresh_empty_beta(key: Array, problem: Problem, chain: Chain) -> Chain:
    """Where each top cluster has its own β, an empty one's comes from the prior."""
    if not problem.beta_per_cluster:
        return chain
    empty = sticks.count(chain.top_labels, chain.sizes.top) == 0
    drawn = draw_beta(key, problem, chain.beta, chain.sizes.top)
    return chain.replace(beta=jnp.where(empty[None], drawn, chain.beta))
