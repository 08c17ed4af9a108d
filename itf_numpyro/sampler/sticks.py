"""Counts of labels, their likelihood with the sticks summed out, and draws of the sticks.

The last axis is always the label. m_k counts label k; m_≥k and m_>k are tail sums.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from itf_numpyro._numerics import Labels, Lower, PerCluster, PerRow, PerTop, once, random
from itf_numpyro._numerics.special import log_gamma, log_gamma_ratio
from itf_numpyro.sampler.state import Chain

_LEAST = -1e4  # a floor for log (1 − V), so that sums of them stay finite


def count(labels: Labels, size: int) -> PerCluster:
    return jax.ops.segment_sum(jnp.ones(labels.shape), labels, size)


def cross_count(groups: Labels, labels: Labels, shape: tuple[int, int], weights: PerRow) -> Lower:
    """(groups, labels): the rows' total weight in each pair. −1 on either side is left out."""
    cell = jnp.where((groups < 0) | (labels < 0), -1, groups * shape[1] + labels)
    return jax.ops.segment_sum(weights, cell, shape[0] * shape[1]).reshape(shape)


def count_lower(chain: Chain) -> Lower:
    ones = jnp.ones(chain.top_labels.shape)
    return jax.vmap(lambda x: cross_count(chain.top_labels, x, chain.sizes, ones))(chain.labels)


def _triangular_sum(values: Array, triangle: np.ndarray) -> Array:
    # A product with a triangle of ones is several times quicker than cumsum on a CPU.
    flat = values.reshape(-1, values.shape[-1]) @ jnp.asarray(triangle, values.dtype)
    return flat.reshape(values.shape)


def tail_sums(counts: PerCluster) -> PerCluster:
    """m_≥k: for each label k, how many cells have that label or a later one."""
    return _triangular_sum(counts, np.tri(counts.shape[-1]))


def sums_before(values: PerCluster) -> PerCluster:
    """For each k, the sum of the values before it."""
    return _triangular_sum(values, np.tri(values.shape[-1], k=-1).T)


def log_passing(tails: PerCluster, concentration: Array) -> Array:
    """log β / (β + m_≥k): the part of the labelled likelihood that depends on labels' order."""
    return jnp.where(tails > 0, -jnp.log(1 + tails / concentration), 0)


def log_seating(total: Array, concentration: Array) -> Array:
    """log Γ(β) / Γ(β + n), times Γ(1 + n) to keep it small."""
    ratio = log_gamma_ratio(1 + jnp.maximum(total, 1), concentration - 1)
    return jnp.where(total > 0, log_gamma(concentration) - ratio, 0)


def log_labelled(counts: PerCluster, concentration: Array) -> Array:
    """log Π_k β B(1 + m_k, β + m_>k): the probability of labels. β has one axis fewer."""
    tails = tail_sums(counts)
    total = tails[..., 0]
    per_label = log_passing(tails, concentration[..., None]) + log_gamma(1 + counts)
    return per_label.sum(-1) + log_seating(total, concentration) - log_gamma(1 + total)


def log_likelihood_of_partition(counts: PerCluster, alpha: Array) -> Array:
    """Antoniak's α^clusters Γ(α) / Γ(α + n), up to a constant."""
    return (counts > 0).sum(dtype=float) * jnp.log(alpha) + log_seating(counts.sum(), alpha)


def log_likelihood_of_labels(tails: PerCluster, concentration: Array) -> Array:
    """β^K Γ(β) / Γ(β + n) Π_{k≤K} 1 / (β + m_≥k), up to a constant. β has one axis fewer."""
    passing = log_passing(tails, concentration[..., None]).sum(-1)
    return passing + log_seating(tails[..., 0], concentration)


def _log_beta(key: Array, a: Array, b: Array, *positions: Array) -> tuple[Array, Array]:
    """log V and log (1 − V), for V ~ Beta(a, b). Vectors, with two indices for each element."""
    first, second = (jnp.stack([index, index]) for index in positions)
    side = lax.broadcasted_iota(first.dtype, first.shape, 0)
    here, later = random.log_gamma_draws(key, jnp.stack([a, b]), (first, second, side))
    total = jnp.logaddexp(here, later)
    return here - total, jnp.maximum(later - total, _LEAST)


def draw_top_sticks(
    key: Array, counts: PerTop, alpha: Array, packed_from: Array | None = None
) -> tuple[PerTop, PerTop]:
    """log V and log (1 − V), for V_h ~ Beta(1 + m_h, α + m_>h).

    Packed clusters, whose labels are forgotten, share their mass as Dirichlet(m, α).
    """
    labels = jnp.arange(len(counts))
    here = 1 + counts
    if packed_from is not None:
        here = jnp.where((labels >= packed_from) & (counts > 0), counts, here)
    return _log_beta(key, here, alpha + (tail_sums(counts) - counts), labels, 0 * labels)


def draw_lower_sticks(key: Array, counts: Lower, beta: Array) -> tuple[Lower, Lower]:
    """The same for U_jhk ~ Beta(1 + m_jhk, β + m_jh>k).

    Most counts are zero, and then 1 − U is a power of a uniform. Only the rest need Gamma draws.
    """
    if not counts.size:
        return counts, counts
    _, height, width = counts.shape
    empty_key, used_key = random.split(key)
    later = once(beta[: len(counts), :, None] + (tail_sums(counts) - counts))
    rest = jnp.maximum(jnp.log(random.uniform(empty_key, counts.shape)) / later, _LEAST).ravel()
    sticks = jnp.stack(once((jnp.log(-jnp.expm1(rest)), rest)))

    used = (counts > 0).astype(float).reshape(-1, width)
    per_row = used.sum(1)
    rank = (sums_before(used) + (per_row.cumsum() - per_row)[:, None]).astype(jnp.int32)
    block = max(32, counts.size // 24)
    places = jnp.full(counts.size + block, counts.size, jnp.int32)
    places = places.at[jnp.where(used > 0, rank, len(places)).ravel()].set(
        jnp.arange(counts.size, dtype=jnp.int32), mode="drop"
    )

    def fill(index: Array, sticks: Array) -> Array:
        at = lax.dynamic_slice_in_dim(places, index * block, block)
        row, label = jnp.divmod(at, width)
        a, b = 1 + counts.ravel()[at], later.ravel()[at]
        drawn = _log_beta(used_key, a, b, (row // height << 16) + row % height, label)
        return sticks.at[:, at].set(jnp.stack(drawn), mode="drop")

    sticks = lax.fori_loop(0, jnp.ceil(per_row.sum() / block).astype(int), fill, sticks)
    return sticks[0].reshape(counts.shape), sticks[1].reshape(counts.shape)


def log_weights(log_sticks: PerCluster, log_rests: PerCluster) -> PerCluster:
    """Log weights from sticks.

    The last slot stands for all later labels, and a valid sweep never opens it.
    """
    return once(log_sticks.at[..., -1].set(0) + sums_before(log_rests))
