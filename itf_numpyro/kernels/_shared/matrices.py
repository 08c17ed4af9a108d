"""Batches of small matrices. One by one, they skip the linear algebra library."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from itf_numpyro._numerics import is_traced, random


def transpose(matrices: Array) -> Array:
    return jnp.swapaxes(matrices, -1, -2)


def cholesky(matrices: Array) -> Array:
    return jnp.sqrt(matrices) if matrices.shape[-1] == 1 else jnp.linalg.cholesky(matrices)


def invert_lower(tril: Array) -> Array:
    if tril.shape[-1] == 1:
        return 1 / tril
    identity = jnp.broadcast_to(jnp.eye(tril.shape[-1]), tril.shape)
    return lax.linalg.triangular_solve(tril, identity, left_side=True, lower=True)


def log_determinant(tril: Array) -> Array:
    """The log determinant of the matrices whose Cholesky factors these are."""
    return 2 * jnp.log(jnp.diagonal(tril, axis1=-2, axis2=-1)).sum(-1)


def pad_to(array: Any, shape: tuple[int, ...], value: float = 0) -> Any:
    """Pad an array to a shape.

    NumPy does it where it can, since JAX would compile for each shape.
    """
    widths = [(0, want - has) for want, has in zip(shape, array.shape, strict=True)]
    return (jnp if is_traced(array) else np).pad(array, widths, constant_values=value)


def pad_identity(matrix: Array, size: int) -> Array:
    return pad_to(matrix, (size, size)) + np.diag(1.0 * (np.arange(size) >= len(matrix)))


def bartlett(key: Array, dof: Array, active: Array) -> Array:
    """Lower triangular B with BᵀB ~ Wishart(dof, I), one per `dof`; the identity in padding."""
    size = len(active)
    diagonal_key, lower_key = random.split(key)
    later = (active.sum() - 1 - jnp.arange(float(size))) * active
    chi = jnp.exp(
        (random.log_gamma_draws(diagonal_key, (dof[:, None] - later[None]) / 2) + jnp.log(2)) / 2
    )
    factor = jnp.where(active[None] > 0, jnp.maximum(chi, 1e-6), 1)[:, None] * jnp.eye(size)[None]
    if size == 1:
        return factor
    lower = jnp.tril(random.normal(lower_key, (len(dof), size, size)), -1)
    return factor + lower * active[None, :, None]
