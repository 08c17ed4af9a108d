"""α and β, by random-walk Metropolis on the unconstrained scale, under any prior."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to

from itf_numpyro import _random as random
from itf_numpyro.kernels.family import random_walk
from itf_numpyro.sampler import sticks
from itf_numpyro.sampler.state import Chain, Prior, Problem, tally, views

_SMALLEST = 1e-30


def _update(
    key: Array,
    priors: tuple[Prior, ...],
    values: Array,
    log_likelihood: Callable[[Array], Array],
    information: Array,
) -> tuple[Array, Array]:
    """Move `values` (copies, places), independent given the labels, where they have a prior.

    `information` is about the precision of a value's log. It must not depend on the values.
    """
    if not priors:
        return values, jnp.zeros(2)
    transforms = [biject_to(prior.distribution.support) for prior in priors]

    def constrain(free: Array) -> tuple[Array, Array]:
        value, log_prior = values, jnp.zeros_like(values)
        for prior, transform in zip(priors, transforms, strict=True):
            x = free[:, prior.places]
            y = transform(x)
            term = prior.distribution.log_prob(y) + transform.log_abs_det_jacobian(x, y)
            value = value.at[:, prior.places].set(y)
            log_prior = log_prior.at[:, prior.places].set(jnp.where(y < _SMALLEST, -jnp.inf, term))
        return value, log_prior

    def log_density(free: Array) -> Array:
        value, log_prior = constrain(free)
        return log_prior + log_likelihood(value)

    free = jnp.zeros_like(values)
    for prior, transform in zip(priors, transforms, strict=True):
        free = free.at[:, prior.places].set(transform.inv(values[:, prior.places]))
    scale = 2.4 / jnp.sqrt(1 + information)
    free, rates = random_walk(key, log_density, jnp.clip(free, -60, 60), scale)
    return constrain(free)[0], tally(rates[:, np.concatenate([p.places for p in priors])])


def log_likelihood_of_partition(counts: Array, alpha: Array) -> Array:
    """Antoniak's α^clusters Γ(α) / Γ(α + n), up to a constant."""
    return (counts > 0).sum(dtype=float) * jnp.log(alpha) + sticks.log_seating(counts.sum(), alpha)


def alpha_given_partition(key: Array, problem: Problem, chain: Chain) -> tuple[Chain, Array]:
    """This forgets the labels, so fresh ones must follow."""
    counts = sticks.count(chain.top_labels, chain.sizes.top)
    alpha, moves = _update(
        key,
        problem.alpha_priors,
        chain.alpha[None, None],
        lambda alpha: log_likelihood_of_partition(counts, alpha),
        (counts > 0).sum(dtype=float),
    )
    return chain.replace(alpha=alpha[0, 0]), moves


def log_likelihood_of_labels(tails: Array, concentration: Array) -> Array:
    """β^K Γ(β) / Γ(β + n) Π_{k≤K} 1 / (β + m_≥k), up to a constant. β has one axis fewer."""
    passing = sticks.log_passing(tails, concentration[..., None]).sum(-1)
    return passing + sticks.log_seating(tails[..., 0], concentration)


def alpha_given_labels(key: Array, problem: Problem, chain: Chain) -> tuple[Chain, Array]:
    tails = sticks.tail_sums(sticks.count(chain.top_labels, chain.sizes.top))[None, None]
    alpha, moves = _update(
        key,
        problem.alpha_priors,
        chain.alpha[None, None],
        lambda alpha: log_likelihood_of_labels(tails, alpha),
        (tails > 0).sum(dtype=float),
    )
    return chain.replace(alpha=alpha[0, 0]), moves


def update_beta(key: Array, problem: Problem, chain: Chain, counts: Array) -> tuple[Chain, Array]:
    """β from the labelled likelihood or, where it is the atoms' concentration, from theirs.

    Any other tied variable's β has no data, and follows its prior.
    """
    tails = sticks.tail_sums(counts)
    tied = ((0, 0), (0, len(chain.beta) - len(counts)))
    followers = [
        (
            view,
            view.map(
                lambda f, _, data, x: f.statistics(data, x, jnp.ones(x.shape), chain.sizes.top)
            ),
        )
        for view in views(problem, chain)
        if view.family.follows_beta
    ]

    def gather(per_cluster: Array) -> Array:
        pooled = per_cluster if problem.beta_per_cluster else per_cluster.sum(1, keepdims=True)
        return jnp.pad(pooled.T, tied)

    def log_likelihood(beta: Array) -> Array:
        terms = log_likelihood_of_labels(tails, beta.T[: len(counts)])
        total = gather(jnp.where(tails[..., 0] > 0, terms, 0))
        for view, statistics in followers:
            family = view.family.replace(shared=beta[0, view.stack.span])
            marginal = jax.vmap(lambda f, x: f.log_marginal(x).sum())(family, statistics)
            total = total.at[0, view.stack.span].set(marginal)
        return total

    information = gather((tails > 0).sum(-1, dtype=float))
    for view, statistics in followers:
        information = information.at[0, view.stack.span].set(
            (statistics > 0).sum((1, 2), dtype=float) / 4
        )
    beta, moves = _update(key, problem.beta_priors, chain.beta.T, log_likelihood, information)
    return chain.replace(beta=beta.T), moves


def draw_beta(key: Array, problem: Problem, beta: Array, size: int) -> Array:
    """(variables, size): β for new top clusters, from the prior. A fixed one keeps its value."""
    drawn = jnp.repeat(beta[:, :1], size, axis=1)
    for index, prior in enumerate(problem.beta_priors):
        keys = random.split(random.fold_in(key, index), size)
        drawn = drawn.at[prior.places].set(jax.vmap(prior.distribution.sample)(keys).T)
    return jnp.maximum(drawn, _SMALLEST)


def refresh_empty_beta(key: Array, problem: Problem, chain: Chain) -> Chain:
    """Where each top cluster has its own β, an empty one's comes from the prior."""
    if not problem.beta_per_cluster:
        return chain
    empty = sticks.count(chain.top_labels, chain.sizes.top) == 0
    drawn = draw_beta(key, problem, chain.beta, chain.sizes.top)
    return chain.replace(beta=jnp.where(empty[None], drawn, chain.beta))
