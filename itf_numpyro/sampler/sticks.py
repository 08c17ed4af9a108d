"""Counts of labels, their likelihood with the sticks summed out, and draws of the sticks.

The last axis is always the label. m_k counts label k; m_≥k and m_>k are tail sums.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from itf_numpyro import _random as random
from itf_numpyro._special import log_gamma_ratio
from itf_numpyro.sampler.state import Chain


def count(labels: Array, size: int) -> Array:
    return jax.ops.segment_sum(jnp.ones(labels.shape), labels, size)


def cross_count(groups: Array, labels: Array, shape: tuple[int, int], weights: Array) -> Array:
    """(groups, labels): the rows' total weight in each pair. −1 on either side is left out."""
    cell = jnp.where((groups < 0) | (labels < 0), -1, groups * shape[1] + labels)
    return jax.ops.segment_sum(weights, cell, shape[0] * shape[1]).reshape(shape)


def count_lower(chain: Chain) -> Array:
    """(free variables, top clusters, clusters)."""
    ones = jnp.ones(chain.top_labels.shape)
    return jax.vmap(lambda x: cross_count(chain.top_labels, x, chain.sizes, ones))(chain.labels)


def _triangular_sum(values: Array, triangle: np.ndarray) -> Array:
    # A product with a triangle of ones is several times quicker than cumsum on a CPU.
    flat = values.reshape(-1, values.shape[-1]) @ jnp.asarray(triangle, values.dtype)
    return flat.reshape(values.shape)


def tail_sums(counts: Array) -> Array:
    """m_≥k."""
    return _triangular_sum(counts, np.tri(counts.shape[-1]))


def sums_before(values: Array) -> Array:
    """Σ_{l<k} values_l."""
    return _triangular_sum(values, np.tri(values.shape[-1], k=-1).T)


def log_passing(tails: Array, concentration: Array) -> Array:
    """log β / (β + m_≥k): the part of the labelled likelihood that depends on labels' order."""
    return -jnp.log(1 + tails / concentration)


def log_seating(total: Array, concentration: Array) -> Array:
    """log Γ(β) / Γ(β + n), times Γ(1 + n) to keep it small."""
    return lax.lgamma(concentration) - log_gamma_ratio(1 + total, concentration - 1)


def log_labelled(counts: Array, concentration: Array) -> Array:
    """log Π_k β B(1 + m_k, β + m_>k): the probability of labels. β has one axis fewer."""
    tails = tail_sums(counts)
    total = tails[..., 0]
    per_label = log_passing(tails, concentration[..., None]) + lax.lgamma(1 + counts)
    return per_label.sum(-1) + log_seating(total, concentration) - lax.lgamma(1 + total)


def draw_sticks(key: Array, counts: Array, concentration: Array) -> tuple[Array, Array]:
    """log V and log (1 − V), for V_k ~ Beta(1 + m_k, β + m_>k). β broadcasts against counts."""
    later = concentration + tail_sums(counts) - counts
    here, later = random.log_gamma(key, jnp.stack([1 + counts, later], -1)).T
    total = jnp.logaddexp(here, later)
    return (here - total).T, jnp.maximum(later - total, -1e4).T


def draw_lower_sticks(key: Array, counts: Array, beta: Array) -> tuple[Array, Array]:
    keys = random.split(key, len(counts))
    return jax.vmap(draw_sticks)(keys, counts, beta[: len(counts), :, None])


def log_weights(log_sticks: Array, log_rests: Array) -> Array:
    """The last slot, which a valid sweep never opens, stands for all later labels together."""
    return log_sticks.at[..., -1].set(0) + sums_before(log_rests)
