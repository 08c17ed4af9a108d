"""What is kept of a sweep: a finite mixture, and scalars that do not depend on labels' numbers.

Clusters are sorted by size. Empty ones are independent draws from the prior, so all but a few
can be pooled into one without biasing any prediction for a row. Later slots have weight zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import Lower, on_cpu, once
from itf_numpyro._numerics.summing_out import sum_out_labels
from itf_numpyro.kernels._core import Atoms, Family, Relational
from itf_numpyro.kernels._gaussian.gaussian import Gaussian
from itf_numpyro.results.chain import Chain, Sizes
from itf_numpyro.sampler import sticks
from itf_numpyro.sampler.moves.labels.row_labels import over_rows
from itf_numpyro.sampler.regression.likelihoods import log_tilting
from itf_numpyro.sampler.regression.state import State
from itf_numpyro.sampler.state import Cut, Problem, pinned, rename, take_lower, take_top, views

SPARE = 3  # empty clusters that are kept, among them the pooled one
_CACHED = 2**19  # numbers


class Snapshot(NamedTuple):
    chain: Chain
    top_weights: Array  # (top clusters,)
    weights: Array  # (free variables, top clusters, clusters)
    of_groups: tuple[Array, ...] = ()  # those two, for the groups' table

    @property
    def groups(self) -> "Snapshot":
        assert self.chain.groups is not None
        top_weights, weights = self.of_groups
        return Snapshot(self.chain.groups, top_weights, weights)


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


def _pool(weights: Array, rank: Array, counts: Array, size: int) -> Array:
    last = jnp.minimum((counts > 0).sum() + SPARE, size) - 1
    return weights @ jax.nn.one_hot(jnp.minimum(rank, last), size)


def _holders(rank: Array, size: int) -> Array:
    return jax.nn.one_hot(rank, size, axis=0).argmax(1)


def take_snapshot(
    problem: Problem, chain: Chain, log_weights: tuple[Array, ...], sizes: Sizes
) -> Snapshot:
    """Valid if, at each level, fewer clusters than `sizes` are occupied.

    `log_weights` are those of the sweep that left the chain, by level.
    """
    if problem.groups is not None and chain.groups is not None:
        groups = take_snapshot(problem.groups, chain.groups, log_weights[2:], sizes)
        chain, problem = chain.replace(groups=groups.chain), problem.replace(groups=None)
        return take_snapshot(problem, chain, log_weights[:2], sizes)._replace(of_groups=groups[1:3])
    with jax.default_matmul_precision("highest"):
        top_weights, weights = map(jnp.exp, log_weights)
        top_counts = sticks.count(chain.top_labels, chain.sizes.top)
        top_rank = _rank(top_counts, top_weights)
        counts = jax.vmap(sticks.count, (0, None))(chain.labels, chain.sizes.lower)
        rank = jax.vmap(_rank)(counts, jnp.einsum("h,jhk->jk", top_weights, weights))
        top_holders = _holders(top_rank, sizes.top)
        chain = take_top(problem, chain, top_holders)
        chain = take_lower(problem, chain, jax.vmap(_holders, (0, None))(rank, sizes.lower))
        return Snapshot(
            chain.replace(
                top_labels=rename(chain.top_labels, top_rank), labels=rename(chain.labels, rank)
            ),
            _pool(top_weights, top_rank, top_counts, sizes.top),
            jax.vmap(_pool, (0, 0, 0, None))(weights[:, top_holders], rank, counts, sizes.lower),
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
    beta = chain.beta[:, 0]
    if problem.beta_per_cluster:
        beta = chain.beta[:, chain.top_labels].mean(1, where=chain.top_labels[None] >= 0)
    with jax.default_matmul_precision("highest"):
        total = _total_log_likelihood(pinned(problem, chain), snapshot)
    return Scalars(chain.alpha, beta, *count_clusters(problem, chain), total)


def _log_density(family: Family, atoms: Atoms, cells: Array, live: Array) -> Array:
    """The cells' log density in each cluster.

    Only the leading clusters, which have weight, are computed. Cheap ones come in blocks.
    """
    size, width = len(live), min(family.clusters_at_once, len(live))

    def fill(block: Array, logs: Array) -> Array:
        start = jnp.minimum(block * width, size - width)
        part = family.log_density(family.take(atoms, start + jnp.arange(width)), cells)
        return lax.dynamic_update_slice_in_dim(logs, part, start, 0)

    blocks = jnp.where(live, jnp.arange(size), 0).max() // width + 1
    return lax.fori_loop(0, blocks, fill, jnp.full((size, len(cells)), -jnp.inf))


def _rows_at_once(problem: Problem) -> int:
    """A vector's density holds a covariance for each row, and these should fit in a CPU's cache."""
    most = max(problem.chunk_size, 512)
    if not on_cpu() or problem.mesh is not None:
        return most
    sizes = [x.family.active.shape[-1] for x in problem.stacks if isinstance(x.family, Gaussian)]
    return min(max(_CACHED // max(sizes, default=1) ** 2, 64), most)


def _total_log_likelihood(problem: Problem, snapshot: Snapshot) -> Array:
    """With the labels summed out, except for a network's. It conditions on those, and on the
    levels that the chain has put in the holes of local categories, on latent scores, and on the
    groups' effects."""
    stacks = list(views(problem, snapshot.chain))
    local = State.read(problem, snapshot.chain).categories if problem.groups else ()
    tiltings = [log_tilting(x, shown=True) for x in local if x.tilts is not None]

    pairs = zip(stacks, snapshot.chain.latent, strict=True)
    cells = [jax.vmap(type(v.family).given_parents)(v.family, v.stack.cells, x) for v, x in pairs]

    def by_row(cut: Cut) -> Array:
        rows = cut(snapshot.chain.top_labels[None]).shape[1]
        scores = jnp.repeat(jnp.log(snapshot.top_weights)[:, None], rows, 1)
        scores = sum((tilting(cut) for tilting in tiltings), scores)
        for view, own in zip(stacks, cells, strict=True):
            stack = view.stack
            weights = None if stack.tied else snapshot.weights[stack.span]
            known = cut(view.labels if stack.relational else own)
            variables = (view.family, view.atoms, known, cut(stack.observed), weights)
            scores = lax.scan(add_variable, scores, variables)[0]
        return jax.nn.logsumexp(once(scores), axis=0)[None]

    def add_variable(
        scores: Array, variable: tuple[Family, Atoms, Array, Array, Lower | None]
    ) -> tuple[Array, None]:
        family, atoms, known, observed, weights = variable
        live = (snapshot.top_weights if weights is None else weights.sum(0)) > 0
        if isinstance(family, Relational):
            logs = jnp.log(jax.nn.one_hot(known, len(live), axis=0))
        else:
            logs = _log_density(family, atoms, known, live)
        logs = logs if weights is None else sum_out_labels(weights, logs).log_given_top
        return scores + jnp.where(observed[None], logs, 0), None

    def joint(family: Relational, atoms: Atoms, data: Array, labels: Array) -> Array:
        return family.joint_log_likelihood(atoms, data, labels)

    total = over_rows(by_row, problem.num_rows, _rows_at_once(problem)).sum()
    return total + sum(view.map(joint).sum() for view in stacks if view.stack.relational)
