"""A loop over the rows in which a step has work."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import random
from itf_numpyro.sampler.design import Visits

T = TypeVar("T")


class Rows(NamedTuple):
    """Some rows of a table, or all of them. Arrays have the rows first."""

    numbers: Array | None
    total: int

    def take(self, values: Array) -> Array:
        return values if self.numbers is None else values.take(self.numbers, 0, mode="clip")

    def take_of(self, variable: Array, values: Array) -> Array:
        """One variable's values, where variables come before rows."""
        own = lax.dynamic_index_in_dim(values, variable, 0, False, allow_negative_indices=False)
        return self.take(own)

    def put(self, values: Array, new: Array) -> Array:
        return new if self.numbers is None else values.at[self.numbers].set(new, mode="drop")

    def put_of(self, variable: Array, values: Array, new: Array) -> Array:
        where = variable if self.numbers is None else (variable, self.numbers)
        return values.at[where].set(new, mode="drop")

    def uniform(self, key: Array, count: int) -> Array:
        """(count, rows). A row's draws are the same whichever rows are beside it."""
        index = jnp.arange(self.total) if self.numbers is None else self.numbers
        return random.uniform_at(key, count, index)


def visit(
    visits: Visits | None,
    shape: tuple[int, ...],
    step: Callable[[Array, Rows, T], T],
    start: T,
    backwards: Array | None = None,
) -> T:
    """`step(variable, rows, carry)` for each chunk. `shape` is (variables, rows)."""
    variables, total = shape

    def in_order(index: Array, count: Array | int) -> Array:
        return index if backwards is None else jnp.where(backwards, count - 1 - index, index)

    def whole(index: Array, carry: T) -> T:
        return step(in_order(index, variables), Rows(None, total), carry)

    if visits is None:
        return lax.fori_loop(0, variables, whole, start)

    owners, rows, needed = map(jnp.asarray, visits)

    def chunk(index: Array, carry: T) -> T:
        index = in_order(index, needed)
        return step(owners[index], Rows(rows[index], total), carry)

    return lax.fori_loop(jnp.int32(0), needed, chunk, start)
