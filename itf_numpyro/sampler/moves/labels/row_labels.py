"""Every row's labels as one block: the top label with the lower ones summed out, then those."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import ByCluster, Labels, Lower, PerTop, add_up, once, random
from itf_numpyro._numerics.fusion import LANES
from itf_numpyro._numerics.summing_out import sum_out_labels
from itf_numpyro.kernels._core import Atoms, Data, Relational
from itf_numpyro.kernels._core.family import num_clusters
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler.moves.labels.slices import log_heights, top_reach
from itf_numpyro.sampler.state import Cut, Problem, View, views

T = TypeVar("T")
_BLOCK = 4


def over_rows(function: Callable[[Cut], T], num_rows: int, chunk_size: int) -> T:
    """Run `function` on chunks of rows and join its results, which have rows on axis 1.

    It is handed the function that cuts its chunk out of such an array.
    """
    if chunk_size >= num_rows:
        return function(lambda x: x)
    even = math.ceil(num_rows / math.ceil(num_rows / chunk_size))
    # Whole vector registers, and an odd number: lines a power of two apart crowd a cache.
    size = min((math.ceil(even / LANES) | 1) * LANES, num_rows)
    num_chunks = math.ceil(num_rows / size)

    @jax.jit
    def chunk_at(start: Array) -> T:
        # The last chunk is pushed back to fit, and computes a few rows again.
        return function(lambda x: lax.dynamic_slice_in_dim(x, start, size, axis=1))

    def fill(index: Array, results: T) -> T:
        start = index * jnp.int32(size)
        return jax.tree.map(
            lambda x, part: lax.dynamic_update_slice_in_dim(x, part, start, 1),
            results,
            chunk_at(start),
        )

    shapes = chunk_at.eval_shape(jnp.int32(0))
    empty = jax.tree.map(lambda x: jnp.zeros((x.shape[0], num_rows, *x.shape[2:]), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(num_chunks), fill, empty)


def log_likelihoods(view: View, cut: Cut = lambda x: x) -> ByCluster:
    """The rows' log likelihoods for each variable in the stack. A hole has zero."""
    family = view.family
    logs = jax.vmap(type(family).log_likelihood)(family, view.atoms, jax.tree.map(cut, view.data))
    return jnp.where(cut(view.stack.observed)[:, None], logs, 0)


def _tied_log_likelihoods(view: View, cut: Cut) -> ByCluster:
    data, observed = jax.tree.map(cut, (view.data, view.stack.observed))
    return view.family.stacked_log_likelihood(view.atoms, data, observed)


def _open_log_likelihoods(view: View, cut: Cut, open_labels: Labels) -> ByCluster:
    """The log likelihoods of the labels that any cell has open, a block at a time.

    Other labels get zero.
    """
    size = num_clusters(jax.tree.map(lambda x: x[0], view.atoms))
    block = min(_BLOCK, size)

    def fill(index: Array, logs: Array) -> Array:
        start = jnp.minimum(index * block, size - block)
        atoms = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, block, 1), view.atoms)
        return lax.dynamic_update_slice_in_dim(
            logs, log_likelihoods(view._replace(atoms=atoms), cut), start, 1
        )

    blocks = (jnp.minimum(open_labels.max(), size) + block - 1) // block
    empty = jnp.zeros((len(open_labels), size, open_labels.shape[1]))
    return lax.fori_loop(jnp.int32(0), blocks, fill, empty)


def likelihood_of(view: View) -> Callable[..., ByCluster]:
    """The function that the label step calls for a stack, as its family has it."""
    return partial(_tied_log_likelihoods if view.stack.tied else _open_log_likelihoods, view)


def relabel(key: Array, view: View, log_prior: ByCluster) -> Labels:
    """A network's own scan over its labels."""

    def one(family: Relational, atoms: Atoms, data: Data, labels: Array, *more: Array) -> Array:
        return family.relabel(more[0], atoms, data, labels, more[1])

    return view.map(one, random.split(key, view.stack.size), log_prior).astype(jnp.int32)


def _where_open(logs: ByCluster, open_labels: Labels) -> ByCluster:
    """The logs, and −inf for the labels that a cell's slice closes."""
    labels = jnp.arange(logs.shape[1], dtype=jnp.int32)
    return jnp.where(labels[None, :, None] < open_labels[:, None], logs, -jnp.inf)


def draw_row_labels(
    key: Array,
    problem: Problem,
    chain: Chain,
    log_top_weights: PerTop,
    log_weights: Lower,
    open_top: Labels,
    open_lower: Labels,
    given: Mapping[int, Callable[..., ByCluster]],
) -> Chain:
    """`given` has, by their places, the stacks whose log likelihoods do not come from their family.

    A tied stack's function takes a `Cut` and sums over its variables. Any other's also takes how
    many labels each cell has open.
    """
    stacks = list(views(problem, chain))
    likelihoods_of = dict(enumerate(map(likelihood_of, stacks))) | dict(given)
    free = [view for view in stacks if not view.stack.tied]
    top_prior = once(log_top_weights - log_heights(chain.sizes.top, problem.head[0], problem.decay))
    lifts = -log_heights(chain.sizes.lower, problem.head[1], problem.decay)[None, :, None]
    # The floor keeps a row's sum from underflowing; no weight that small is ever chosen otherwise.
    weights = once(jnp.exp(jnp.maximum(log_weights, -69.0)))
    uniform_key, network_key = random.split(key)
    uniforms = random.uniform(uniform_key, (1 + problem.num_free, problem.num_rows))

    def top_scores(cut: Cut) -> tuple[Array, list[Array]]:
        scores, likelihoods = _where_open(top_prior[None, :, None], cut(open_top[None]))[0], []
        present = cut(chain.top_labels[None])
        own = jnp.arange(chain.sizes.top, dtype=jnp.int32)[:, None] == present
        scores = jnp.where(present < top_reach(problem), scores, jnp.where(own, 0, -jnp.inf))
        for place, view in enumerate(stacks):
            if view.stack.tied:
                if not view.stack.relational:
                    scores += once(likelihoods_of[place](cut))
                continue
            if view.stack.relational:  # its labels stay put here
                logs = jnp.log(jax.nn.one_hot(cut(view.labels), chain.sizes.lower, axis=1))
            else:
                # A cell that no atom allows yet, as may happen early on, follows the weights.
                open_labels = cut(open_lower[view.stack.span])
                logs = jnp.maximum(likelihoods_of[place](cut, open_labels), -1e30) + lifts
                logs = once(_where_open(logs, open_labels))
            likelihood, summed, _ = sum_out_labels(weights[view.stack.span], logs)
            likelihoods.append(likelihood)
            summed = once(jnp.log(summed))
            scores += add_up(jnp.where(cut(view.stack.observed)[:, None], summed, 0))
        return scores, likelihoods

    def draw(cut: Cut) -> Array:
        scores, likelihoods = top_scores(cut)
        top_labels = random.choose_by_logs(cut(uniforms)[0], once(scores))
        drawn = [top_labels[None]]
        for view, likelihood in zip(free, likelihoods, strict=True):
            odds = jnp.swapaxes(weights[view.stack.span], 1, 2)[:, :, top_labels] * likelihood
            labels = random.choose(cut(uniforms)[1:][view.stack.span], odds, axis=1)
            drawn.append(jnp.where(cut(view.stack.observed), labels, -1))
        return jnp.concatenate(drawn)

    if networks := [view for view in stacks if view.stack.tied and view.stack.relational]:
        scores = top_scores(lambda x: x)[0]
        return chain.replace(top_labels=relabel(network_key, networks[0], scores[None])[0])
    drawn = over_rows(draw, problem.num_rows, problem.chunk_size)
    top_labels, labels = jnp.where(chain.top_labels < 0, -1, drawn[0]), drawn[1:]
    for view in free:
        if view.stack.relational:
            span = view.stack.span
            prior = jnp.swapaxes(log_weights[span], 1, 2)[:, :, top_labels] + lifts
            own_key = random.fold_in(network_key, view.stack.start)
            prior = _where_open(prior, open_lower[span])
            labels = labels.at[span].set(relabel(own_key, view, prior))
    return chain.replace(top_labels=top_labels, labels=labels)
