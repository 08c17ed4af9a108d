"""Steps 1(c) and 3(c): label switching given the sticks, at either level."""

import jax.numpy as jnp
from jax import Array

from itf_numpyro._numerics import Lower, random
from itf_numpyro.sampler import sticks
from itf_numpyro.sampler.moves.labels.label_switching import pick_two, transposition
from itf_numpyro.sampler.state import tally


def switch_given_sticks(
    key: Array, counts: Lower, log_sticks: Lower, log_rests: Array
) -> tuple[Array, Array, Array]:
    """The clusters' new order, the sticks' new order, and both moves' tallies.

    Arguments are (stick-breaking processes that share the labels, labels).
    """
    size = counts.shape[1]
    labels = jnp.arange(size, dtype=jnp.int32)
    uniforms = random.uniform(key, (5,))

    # i. Two occupied labels change places, and the weights stay.
    first, second = pick_two(uniforms, counts.sum(0) > 0)
    weights = sticks.log_weights(log_sticks, log_rests)
    log_ratio = (weights[:, first] - weights[:, second]) @ (counts[:, second] - counts[:, first])
    swapped = (first != second) & (jnp.log(uniforms[2]) < log_ratio)
    order = jnp.where(swapped, transposition(size, first, second), labels)
    counts = counts[:, order]

    # ii. Neighbours change places, with their sticks.
    def largest(counts: Lower) -> Array:
        return jnp.where(counts.sum(0) > 0, labels + 1, 1).max().astype(float)

    h = (uniforms[3] * largest(counts)).astype(jnp.int32)
    swap = transposition(size, h, h + 1)
    log_ratio = counts[:, h] @ log_rests[:, h + 1] - counts[:, h + 1] @ log_rests[:, h]
    log_ratio += jnp.log(largest(counts) / largest(counts[:, swap]))
    accepted = jnp.log(uniforms[4]) < log_ratio
    swap = jnp.where(accepted, swap, labels)
    return order[swap], swap, jnp.stack([tally(swapped, first != second), tally(accepted)])
