"""Slices on a fixed sequence (Kalli, Griffin and Walker 2011).

The height ξ_k is 1 on a head of labels and falls by `decay` with each label after it. A cell
with label c draws u ~ Uniform(0, ξ_c). Label k is open to it where u < ξ_k, with weight ψ_k / ξ_k.
"""

import jax.numpy as jnp
from jax import Array

from itf_numpyro._numerics import Labels, once, random
from itf_numpyro.sampler.state import Problem

TOP_TAIL = 3


def top_reach(problem: Problem) -> Array:
    """Rows move among this many top labels. A row beyond them sits the sweep out, and gets its
    turn when the labels are next drawn afresh. Any fixed reach leaves the posterior invariant."""
    return problem.head[0] + TOP_TAIL


def draw_slices(key: Array, labels: Labels, head: Array, decay: Array) -> Array:
    """How many labels are open to each cell, which is all that matters of u."""
    beyond = jnp.floor(jnp.log(random.uniform(key, labels.shape)) / jnp.log(decay))
    return once(jnp.maximum(labels + 1, head) + beyond.astype(jnp.int32))


def log_heights(size: int, head: Array, decay: Array) -> Array:
    """log ξ."""
    beyond = jnp.maximum(jnp.arange(1, size + 1, dtype=jnp.int32) - head, 0)
    return beyond.astype(float) * jnp.log(decay)
