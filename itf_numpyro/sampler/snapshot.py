"""What is kept of a sweep: a finite mixture, and scalars that do not depend on labels' numbers.

Clusters are sorted by size. Empty ones are independent draws from the prior, so those that do
not fit can be pooled into the last slot without biasing any prediction for a row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro.distributions.itm import sum_out_labels
from itf_numpyro.kernels.family import Atoms, Relational
from itf_numpyro.sampler import sticks
from itf_numpyro.sampler.row_labels import Cut, over_rows
from itf_numpyro.sampler.state import (
    Chain,
    Outcome,
    Problem,
    Sizes,
    rename,
    take_lower,
    take_top,
    views,
)


class Snapshot(NamedTuple):
    chain: Chain
    top_weights: Array  # (top clusters,)
    weights: Array  # (free variables, top clusters, clusters)


class Scalars(NamedTuple):
    alpha: Array
    beta: Array  # (variables,): the mean over rows, where each top cluster has its own
    num_top_clusters: Array
    num_clusters: Array  # (variables,)
    total_log_likelihood: Array


def _rank(counts: Array, weights: Array) -> Array:
    """Each cluster's place: by size, then the empty ones by weight."""
    score = counts + jnp.where(counts > 0, 0, weights / 2)
    ahead = score[None] > score[:, None]
    ahead |= (score[None] == score[:, None]) & jnp.tri(len(score), k=-1, dtype=bool)
    return ahead.sum(1, dtype=jnp.int32)


def _pool(weights: Array, rank: Array, size: int) -> Array:
    return weights @ jax.nn.one_hot(jnp.minimum(rank, size - 1), size)


def _holders(rank: Array, size: int) -> Array:
    return jax.nn.one_hot(rank, size, axis=0).argmax(1)


def take_snapshot(problem: Problem, chain: Chain, outcome: Outcome, sizes: Sizes) -> Snapshot:
    """Valid if, at each level, fewer clusters than `sizes` are occupied."""
    with jax.default_matmul_precision("highest"):
        top_weights, weights = jnp.exp(outcome.log_top_weights), jnp.exp(outcome.log_weights)
        top_rank = _rank(sticks.count(chain.top_labels, chain.sizes.top), top_weights)
        counts = jax.vmap(sticks.count, (0, None))(chain.labels, chain.sizes.lower)
        rank = jax.vmap(_rank)(counts, jnp.einsum("h,jhk->jk", top_weights, weights))
        top_holders = _holders(top_rank, sizes.top)
        chain = take_top(problem, chain, top_holders)
        chain = take_lower(problem, chain, jax.vmap(_holders, (0, None))(rank, sizes.lower))
        return Snapshot(
            chain.replace(
                top_labels=rename(chain.top_labels, top_rank), labels=rename(chain.labels, rank)
            ),
            _pool(top_weights, top_rank, sizes.top),
            jax.vmap(_pool, (0, 0, None))(weights[:, top_holders], rank, sizes.lower),
        )


def count_clusters(problem: Problem, chain: Chain) -> tuple[Array, Array]:
    """How many top clusters, and how many of each variable's, hold an observed cell."""
    size = max(chain.sizes)

    def distinct(labels: Array) -> Array:
        return (sticks.count(labels, size) > 0).sum(dtype=jnp.int32)

    observed = jnp.concatenate([stack.observed for stack in problem.stacks]).any(0)
    labels = jnp.concatenate([view.labels for view in views(problem, chain)])
    return distinct(jnp.where(observed, chain.top_labels, -1)), jax.vmap(distinct)(labels)


def measure(problem: Problem, snapshot: Snapshot) -> Scalars:
    chain = snapshot.chain
    beta = chain.beta[:, chain.top_labels].mean(1) if problem.beta_per_cluster else chain.beta[:, 0]
    with jax.default_matmul_precision("highest"):
        total = _total_log_likelihood(problem, snapshot)
    return Scalars(chain.alpha, beta, *count_clusters(problem, chain), total)


def _total_log_likelihood(problem: Problem, snapshot: Snapshot) -> Array:
    """With the labels summed out, except for a network's, on which it conditions."""
    stacks = list(views(problem, snapshot.chain))

    def by_row(cut: Cut) -> Array:
        scores = jnp.log(snapshot.top_weights)[:, None]
        for view in stacks:
            stack = view.stack
            if stack.relational:
                size = snapshot.chain.sizes[0 if stack.tied else 1]
                logs = jnp.log(jax.nn.one_hot(cut(view.labels), size, axis=1))
            else:
                logs = lax.map(
                    lambda x: x[0].log_density(*x[1:]), (view.family, view.atoms, cut(stack.cells))
                )
            if not stack.tied:
                logs = sum_out_labels(snapshot.weights[stack.span], logs)
            scores += jnp.where(cut(stack.observed)[:, None], logs, 0).sum(0)
        return jax.nn.logsumexp(scores, axis=0)[None]

    def joint(family: Relational, atoms: Atoms, data: Array, labels: Array) -> Array:
        return family.joint_log_likelihood(atoms, data, labels)

    total = over_rows(by_row, problem.num_rows, max(problem.chunk_size, 512)).sum()
    return total + sum(view.map(joint).sum() for view in stacks if view.stack.relational)
