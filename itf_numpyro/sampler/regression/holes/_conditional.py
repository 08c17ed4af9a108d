"""A few coordinates of each row's normal vector, given the others."""

import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import Labels, largest, once, random
from itf_numpyro.kernels._gaussian.regressed import Vectors

MOST = 6  # coordinates of a row; where more are free, a run of them from a random start


def uniforms_needed(size: int) -> int:
    """For each row of so many coordinates."""
    return min(MOST, size) + 1


def conditional_steps(
    uniforms: Array,
    precisions: Array,
    labels: Labels,
    pulls: Vectors,
    free: Array,
    noisy: bool = True,
) -> Vectors:
    """What takes each row's `free` coordinates to a draw given the rest or, unless `noisy`, to its
    mean. `pulls` are the precision matrix of the row's cluster times the row's errors."""
    size, slots = free.shape[1], jnp.arange(len(uniforms) - 1, dtype=jnp.int32)
    ranks = (free.astype(float) @ jnp.tri(size).T).astype(jnp.int32)  # quicker than cumsum
    count = jnp.maximum(ranks[:, -1:], 1)
    start = (uniforms[-1, :, None] * count.astype(float)).astype(jnp.int32)
    slot = once(jnp.where(free, (ranks + start) % count, size))
    held = once(slot.T)[None] == slots[:, None, None]
    axes = largest(jnp.where(held, jnp.arange(size, dtype=jnp.int32)[None, :, None], -1), 1)[:, 0]

    # Rows come last. A slot that holds no coordinate gets the identity, and nothing reads it.
    index = (labels[None, None] * size + axes[:, None]) * size + axes[None]
    both = (axes[:, None] >= 0) & (axes[None] >= 0)
    matrix = jnp.where(
        both, precisions.ravel().take(index, mode="clip"), jnp.eye(len(slots))[..., None]
    )
    right = -jnp.take_along_axis(pulls.T, axes, 0, mode="clip")
    steps = draw_given_precision(uniforms[:-1], matrix, right, noisy)
    return jnp.where(slot < len(slots), jnp.take_along_axis(steps.T, slot, 1, mode="clip"), 0)


def draw_given_precision(uniforms: Array, matrix: Array, right: Array, noisy: bool = True) -> Array:
    """Normal vectors with the precision `matrix`, whose means times that are `right`; or, unless
    `noisy`, those means. Rows come last in every array."""
    slots = jnp.arange(len(right), dtype=jnp.int32)
    floors = 1e-6 * jnp.einsum("aan->an", matrix)  # the elimination's own rounding error

    def eliminate(j: Array, system: tuple[Array, Array]) -> tuple[Array, Array]:
        # Gauss and Jordan's method. Slot j is drawn given the later ones, so its noise reaches
        # only the earlier ones.
        matrix, right = system
        pivot = jnp.maximum(matrix[j, j], floors[j])
        noise = random.to_normal(uniforms[j]) * jnp.sqrt(pivot) if noisy else 0
        place, factors = slots[:, None], once(matrix[:, j] / pivot[None])
        drawn = (right[j] + noise)[None]
        right -= factors * jnp.where(place < j, drawn, right[j][None])
        reduced = matrix - factors[:, None] * matrix[j][None]
        return (
            jnp.where(place[..., None] == j, (matrix[j] / pivot[None])[None], reduced),
            jnp.where(place == j, drawn / pivot[None], right),
        )

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(slots)), eliminate, (matrix, right))[1]
