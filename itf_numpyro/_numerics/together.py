"""Several moves' random draws, made in one loop.

A rejection loop or a Metropolis walk costs far more to compile than to lengthen, and an accelerator
waits for its host at each turn. So a move may say what it needs and how it goes on from there, and
the sweep serves several moves at once.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from itf_numpyro._numerics import random
from itf_numpyro._numerics.fusion import once

T = TypeVar("T")


class Gammas(NamedTuple, Generic[T]):
    """A draw that waits for Gamma variates."""

    concentrations: Any  # a pytree of arrays
    finish: Callable[[Any], T]  # takes the variates' logs, in the same pytree


class Walker(NamedTuple, Generic[T]):
    """Independent reals that wait for their Metropolis steps."""

    start: Array
    log_density: Callable[[Array], Array]  # of each
    scale: Array  # of each one's steps
    finish: Callable[[Array, Array], T]  # takes the new values and their acceptance rates


def draw_gammas(key: Array, *waiting: Gammas[Any]) -> list[Any]:
    """Each one's result. Lengthening any of an array's first three axes changes no draw."""
    leaves, structure = jax.tree.flatten([each.concentrations for each in waiting])
    shapes = [leaf.shape for leaf in leaves]
    if leaves:
        positions = np.concatenate([_positions(x, i) for i, x in enumerate(shapes)], 1)
        leaves = _apart(random.log_gamma_draws(key, _joined(leaves), tuple(positions)), shapes)
    logs = jax.tree.unflatten(structure, leaves)
    return [each.finish(own) for each, own in zip(waiting, logs, strict=True)]


def walk(key: Array, *walkers: Walker[Any]) -> list[Any]:
    """Each one's result. The last may lengthen its first axis without changing any draw."""
    shapes = [each.start.shape for each in walkers]

    def log_density(values: Array) -> Array:
        pairs = zip(walkers, _apart(values, shapes), strict=True)
        return _joined([each.log_density(own) if own.size else own for each, own in pairs])

    values = rates = _joined([each.start for each in walkers])
    if values.size:
        scales = _joined([jnp.broadcast_to(each.scale, each.start.shape) for each in walkers])
        values, rates = random.walk(key, log_density, values, scales)
    parts = zip(walkers, _apart(values, shapes), _apart(rates, shapes), strict=True)
    return [each.finish(own, rate) for each, own, rate in parts]


def _positions(shape: tuple[int, ...], number: int) -> np.ndarray:
    indices = random.flat_positions(shape)
    indices[2] += number << 24
    return indices


def _joined(arrays: Sequence[Array]) -> Array:
    return once(jnp.concatenate([array.ravel() for array in arrays]))


def _apart(flat: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    parts = jax.lax.split(flat, [math.prod(shape) for shape in shapes])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
