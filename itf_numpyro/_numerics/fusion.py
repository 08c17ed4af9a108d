"""Control over what XLA fuses."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")
_SMALL = 144  # entries of a matrix
_SHORT = 16  # terms, which are written out
LANES = 16  # numbers in a CPU's widest register; XLA may leave a loop of other lengths scalar
_barrier = jax.jit(jax.lax.optimization_barrier)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def once(values: T) -> T:
    """Have these arrays computed once and stored.

    On a CPU, XLA would otherwise copy their computation into each consumer, and repeat it for
    every element that a gather or a broadcast reads. JAX 0.10 drops a bare barrier before it
    fuses, so there the barrier sits in a call that is not inlined.
    """
    if not on_cpu():
        return values
    if jax.__version_info__ >= (0, 12):
        return jax.lax.optimization_barrier(values)
    with set_xla_metadata(inlineable="false"):
        return _barrier(values)


def afresh(values: Array) -> Array:
    """`once`, for a costly elementwise function, whose result must not overwrite an argument.

    XLA's older emitters, which compile small tables, do not vectorise a loop that works in place.
    Stored in another shape, the result gets a buffer of its own.
    """
    return once(values.reshape(-1) if values.ndim > 1 else values[None]).reshape(values.shape)


def product(left: Array, right: Array) -> Array:
    """`left @ right` for a small `left`. A CPU's library takes longer to start than that does."""
    if on_cpu() and left.size <= _SMALL:
        return once((left.T[:, :, None] * once(right)[:, None]).sum(0))
    return left @ right


def largest(values: Array, axis: int) -> Array:
    """The maximum along an axis, which is kept. Some CPUs do not vectorise XLA's own."""
    if not on_cpu():
        return values.max(axis, keepdims=True)
    while (size := values.shape[axis]) > 1:
        halves = ((0, size - size // 2), (size // 2, size))
        values = jnp.maximum(*(jax.lax.slice_in_dim(values, *ends, axis=axis) for ends in halves))
    return once(values)


def add_up(terms: Array) -> Array:
    """The sum over the first axis.

    Written out, a short one fuses with its terms. On a CPU a long one is quickest as a product.
    """
    if len(terms) <= _SHORT:
        return sum(terms[1:], terms[0])
    return jnp.tensordot(jnp.ones(len(terms), terms.dtype), terms, 1)


def pick(values: Array, index: Array) -> Array:
    """`values[index[i], ..., i]` for each i. Among a few, a CPU compares sooner than it gathers."""
    index = index[(None,) * (values.ndim - 1)]
    if on_cpu() and len(values) <= _SHORT:
        places = jnp.expand_dims(jnp.arange(len(values)), range(1, values.ndim))
        return add_up(jnp.where(places == index, values, 0))
    return jnp.take_along_axis(values, index, 0, mode="promise_in_bounds")[0]
