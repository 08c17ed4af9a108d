"""The structure of the regression, as arrays: what depends on what, and where the holes are.

No shape here depends on the parents or the holes, so one program serves every fold of a table.
Only a table with columns that are hardly ever seen together has a part that others lack, or
one with partly seen objects or with groups.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from itf_numpyro._numerics import Pytree, add_up, is_traced, on_cpu, once, static
from itf_numpyro._numerics.seldom import seldom_pairs


class Visits(NamedTuple):
    """The rows in which a step has work, in chunks that each belong to one variable of a stack."""

    variables: Int[Array, " chunks"]
    rows: Int[Array, "chunks rows_at_once"]  # padded with a row that does not exist
    needed: Array  # the chunks after these are idle


def visits(cells: Sequence[np.ndarray], holes_needed: float, num_rows: int) -> Visits | None:
    """The rows with so many holes, in cells (variables, rows, coordinates) that are not padded.

    None stands for all rows at once, which suits an accelerator better than many small steps do.
    """
    if is_traced(cells) or not on_cpu():
        return None
    size = int(np.clip(num_rows // 8, 1, 512))
    chunks = len(cells) * -(-num_rows // size)
    variables, rows = np.zeros(chunks, np.int32), np.full((chunks, size), num_rows, np.int32)
    count = 0
    for variable, own in enumerate(cells):
        found = np.flatnonzero(np.isnan(own).reshape(len(own), -1).sum(1) >= holes_needed)
        start, count = count, count - (-len(found) // size)
        variables[start:count] = variable
        rows[start:].reshape(-1)[: len(found)] = found
    return Visits(variables, rows, np.int32(count))  # type: ignore[arg-type]


class Cells(NamedTuple):
    """The cells of a stack of categories that are not padding. A cell is a level in a context.

    Their number is rounded up with cells that stand for nothing.
    """

    places: Int[Array, " cells"]  # in the flattened (categories, contexts, levels)
    numbers: Int[Array, "categories contexts levels"]  # the way back; any cell in padding
    real: Bool[Array, " cells"]
    owners: Float[Array, "cells categories"]  # indicators


def cells_of(base: np.ndarray) -> Cells:
    """From the families' `base`, (categories, contexts, levels)."""
    found, most = np.flatnonzero(base), np.count_nonzero(base[:, 0]) * base.shape[1]
    size = min(most, 1 << max(len(found) - 1, 127).bit_length())
    places, numbers = np.zeros(size, np.int32), np.zeros(base.shape, np.int32)
    places[: len(found)], numbers.flat[found] = found, range(len(found))
    real = np.arange(size) < len(found)
    owners = (places[:, None] // base[0].size == np.arange(len(base))) & real[:, None]
    return Cells(places, numbers, real, 1.0 * owners)  # type: ignore[arg-type]


class NumberDesign(Pytree):
    """Of a stack of regressed numbers."""

    place: int = static()  # among the problem's stacks
    parents: tuple[Bool[Array, "variables categories"], ...]  # per stack of categories
    #: Per stack of categories, τ², or 0 where it is learnt. None if it is learnt everywhere.
    fixed: tuple[Float[Array, "variables categories coordinates"] | None, ...]
    several_holes: Visits | None


class CategoryDesign(Pytree):
    """Of a stack of local categories."""

    place: int = static()
    parents: Int[Array, " categories"]  # each one's place in this stack, or −1
    cells: Cells
    holes: Visits | None


class PairDesign(Pytree):
    """Of a stack of normal vectors, with coordinates that hardly any row shows together."""

    place: int = static()
    pairs: Int[Array, "variables pairs 2"]
    count: Int[Array, " variables"]  # the pairs after these are padding


def unseen_pairs(place: int, cells: Sequence[np.ndarray]) -> PairDesign | None:
    """From each variable's cells, (rows, coordinates, ...). None if there is no such pair."""
    if is_traced(cells):
        return None
    found = [seldom_pairs(~np.isnan(np.atleast_3d(own)[..., 0])) for own in cells]
    count, size = np.array(list(map(len, found)), np.int32), max(own.shape[1] for own in cells)
    if not count.any():
        return None
    pairs = np.zeros((len(cells), size * (size - 1) // 2, 2), np.int32)
    for padded, own in zip(pairs, found, strict=True):
        padded[: len(own)] = own
    return PairDesign(place=place, pairs=pairs, count=count)  # type: ignore[arg-type]


class GlimpseDesign(Pytree):
    """Of a linked object's latent scores: their law given only what their rows show of it."""

    place: int = static()
    variable: int = static()  # in that stack
    axes: Int[Array, " scores"]
    rows: Int[Array, " glimpsed"]
    means: Float[Array, "glimpsed scores"]
    roots: Float[Array, "glimpsed scores scores"]  # of the covariances

    @property
    def at(self) -> tuple[int, Array, Array]:
        """The scores' places in an array that is (variables, rows, coordinates)."""
        return self.variable, self.rows[:, None], self.axes[None]


class GroupDesign(Pytree):
    """What the effects, which are numbers in the groups' table, do to the groups' rows.

    Those on the rows' numbers come first. In a table of places among the effects, their number
    stands for none.
    """

    place: int = static()  # of the numbers among the groups' stacks; they are its only variable
    axes: Int[Array, " effects"]  # in that variable
    others: Int[Array, " own"]  # the axes of the groups' own numbers
    centres: Float[Array, " effects"]
    units: Float[Array, " effects"]
    members: Int[Array, " rows"]  # each row's group
    terms: Float[Array, "rows terms"]  # a one, and the covariates of the slopes
    #: Which of the rows' stacks of numbers, and which variable; and each effect's term and axis.
    numbers: tuple[int, int] | None = static()
    targets: Int[Array, "on_numbers 2"]
    by_axis: Int[Array, "terms coordinates"]
    covariates: Int[Array, " slopes"]  # their axes
    #: Which of the rows' stacks of categories; and each effect's category and level.
    categories: int | None = static()
    cells: Int[Array, "on_levels 2"]
    by_level: Int[Array, "categories levels"]

    def effects(self, scores: Float[Array, "groups coordinates"]) -> Array:
        """(groups, effects + 1), from the groups' numbers. The last is zero."""
        own = self.centres[None] + self.units[None] * scores.take(self.axes, 1, mode="clip")
        return once(jnp.pad(own, ((0, 0), (0, 1))))

    def lifts(self, effects: Array) -> Float[Array, "rows coordinates"]:
        """What `effects` add to the rows' numbers."""
        by_term = once(effects.take(self.by_axis, 1, mode="clip"))
        by_row = by_term.take(self.members, 0, mode="clip") * self.terms[..., None]
        return once(add_up(by_row.swapaxes(0, 1)))

    def tilts(self, effects: Array) -> Float[Array, "categories groups levels"]:
        """What they add to the levels' log odds."""
        return once(effects.take(self.by_level, 1, mode="clip").swapaxes(0, 1))


class Design(Pytree):
    """The first two parts are empty in a model without local dependence."""

    numbers: tuple[NumberDesign, ...] = ()
    categories: tuple[CategoryDesign, ...] = ()
    unseen: tuple[PairDesign, ...] = ()
    glimpses: tuple[GlimpseDesign, ...] = ()
    groups: GroupDesign | None = None

    @property
    def places(self) -> Sequence[int]:
        """The stacks that the regression moves."""
        return [x.place for x in self.numbers] + [x.place for x in self.categories]

    def in_all_rows(self) -> Self:
        """Without lists of rows, which would make devices that share the rows exchange them."""
        return self.replace(
            numbers=tuple(part.replace(several_holes=None) for part in self.numbers),
            categories=tuple(part.replace(holes=None) for part in self.categories),
        )
