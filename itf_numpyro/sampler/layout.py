"""From the variables as they were written to the sampler's stacks, and back."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from itf_numpyro._numerics import is_traced, on_cpu
from itf_numpyro.kernels._algebra.matrices import pad_to
from itf_numpyro.kernels._core import Atoms, Conjugate, Data, Family, Shared
from itf_numpyro.kernels._core.kernel import Kernel
from itf_numpyro.kernels._gaussian.factored import Factored
from itf_numpyro.kernels._gaussian.gaussian import Gaussian
from itf_numpyro.kernels._gaussian.regressed import Regressed
from itf_numpyro.kernels._local.levels import LocalLevels
from itf_numpyro.kernels._local.parents import fixed_variances, parents_of
from itf_numpyro.model import Statement
from itf_numpyro.results.chain import Effects, Sizes
from itf_numpyro.sampler.design import (
    CategoryDesign,
    Design,
    NumberDesign,
    cells_of,
    unseen_pairs,
    visits,
)
from itf_numpyro.sampler.moves.labels.slices import TOP_TAIL
from itf_numpyro.sampler.state import Prior, Problem, Stack, known_as

T = TypeVar("T")
_TAIL = 8  # slots that a lower buffer keeps beyond the head
_CACHE = 2**16  # numbers in one chunk's largest array, on a CPU


@dataclass(frozen=True)
class Layout:
    kernels: Mapping[Hashable, Kernel]  # as written
    families: list[Family]  # as written, unpadded
    members: list[list[int]]  # each stack's variables
    tied: list[bool]
    num_rows: int
    parents: list[list[int]]  # each variable's, as written

    @classmethod
    def of(cls, statement: Statement) -> "Layout":
        names, tied_names = list(statement.kernels), statement.tied
        families = [kernel.family() for kernel in statement.kernels.values()]
        tied = [name in tied_names for name in names]
        num_rows = len((statement.cells or {})[names[0]])
        parents = [list(map(names.index, parents_of(x) or ())) for x in statement.kernels.values()]
        alike: dict[Hashable, list[int]] = defaultdict(list)
        for index, family in enumerate(families):
            alike[tied[index], type(family), family.size_class()].append(index)

        def rank(members: list[int]) -> tuple[bool, bool, str]:
            family = families[members[0]]
            return tied[members[0]], not isinstance(family, Conjugate), type(family).__name__

        members = sorted(alike.values(), key=rank)
        return cls(statement.kernels, families, members, tied, num_rows, parents)

    @cached_property
    def names(self) -> list[Hashable]:
        return list(self.kernels)

    @property
    def order(self) -> np.ndarray:
        """The written position of each variable in the sampler's order."""
        return np.concatenate(self.members)

    @property
    def places(self) -> np.ndarray:
        """The sampler's position of each variable as written."""
        return np.argsort(self.order)

    def stacks(self, cells: Sequence[np.ndarray], rows: int) -> tuple[Stack, ...]:
        stacks, start = [], 0
        for members in self.members:
            families = [self.families[index] for index in members]
            padded = [family.pad_like(families) for family in families]
            own = [pad_to(cells[index], (rows, *padded[0].cell_shape), np.nan) for index in members]
            family, stacked = jax.tree.map(_stack, *zip(padded, own, strict=True))
            data, observed = _prepare(family, stacked, np.int32(self.num_rows))
            arrays = {"cells": stacked, "data": data, "observed": observed}
            stacks.append(Stack(family=family, **arrays, tied=self.tied[members[0]], start=start))
            start += len(members)
        return tuple(stacks)

    @cached_property
    def numbers(self) -> dict[int, list[int]]:
        """The stacks of regressed numbers, by their places."""
        return self._stacks_of(Regressed)

    @cached_property
    def categories(self) -> dict[int, list[int]]:
        """The stacks of local categories, by their places."""
        return self._stacks_of(LocalLevels)

    def _stacks_of(self, kind: type) -> dict[int, list[int]]:
        return {k: x for k, x in enumerate(self.members) if isinstance(self.families[x[0]], kind)}

    def num_levels(self, index: int) -> int:
        """Of a local category, without padding."""
        return known_as(LocalLevels, self.families[index]).num_levels

    def _fixed(self, numbers: list[int], categories: list[int]) -> np.ndarray | None:
        size = max(known_as(Regressed, self.families[index]).size for index in numbers)
        own, others = ([self.names[index] for index in x] for x in (numbers, categories))
        found = np.array([[fixed_variances(self.kernels, a, b, size) for b in others] for a in own])
        return found if found.any() else None

    def design(self, cells: Sequence[np.ndarray], rows: int) -> Design:
        numbers, categories = [], []
        for place, members in self.numbers.items():
            parents: Any = tuple(  # on the host, until a sweep traces them
                np.array([np.isin(others, self.parents[index]) for index in members])
                for others in self.categories.values()
            )
            # Of factors, which have no holes, this lists no row.
            least = np.inf if isinstance(self.families[members[0]], Factored) else 2
            holes = visits([cells[index][..., 0] for index in members], least, rows)
            fixed: Any = tuple(self._fixed(members, others) for others in self.categories.values())
            numbers.append(
                NumberDesign(place=place, parents=parents, fixed=fixed, several_holes=holes)
            )
        for place, members in self.categories.items():
            own = [members.index(x[0]) if (x := self.parents[index]) else -1 for index in members]
            parents = np.array(own, np.int32)
            holes = visits([cells[index] for index in members], 1, rows)
            families = [known_as(LocalLevels, self.families[index]) for index in members]
            used = cells_of(np.stack([family.pad_like(families).base for family in families]))
            categories.append(CategoryDesign(place=place, parents=parents, cells=used, holes=holes))
        unseen = (
            unseen_pairs(place, [cells[index] for index in members])
            for place, members in self._stacks_of(Gaussian).items()
            if not known_as(Gaussian, family := self.families[members[0]]).scalar
            and not isinstance(family, Factored)
        )
        pairs = tuple(x for x in unseen if x is not None)
        return Design(numbers=tuple(numbers), categories=tuple(categories), unseen=pairs)

    def effects(self, per_stack: Sequence[Sequence[Effects]]) -> list[list[Array] | None]:
        """For each variable that is regressed, each parent's effects: (levels, coordinates)."""
        found: list[list[Array] | None] = [None] * len(self.names)
        places = {
            index: (stack, j)
            for stack, members in enumerate(self.categories.values())
            for j, index in enumerate(members)
        }
        for members, effects in zip(self.numbers.values(), per_stack, strict=True):
            for v, index in enumerate(members):
                size = known_as(Regressed, self.families[index]).size
                found[index] = [
                    effects[places[x][0]].shifts[v, places[x][1], : self.num_levels(x), :size]
                    for x in self.parents[index]
                ]
        return found

    def common(self, shared: Sequence[Shared]) -> list[dict[str, Array] | None]:
        """For each variable that has any, the parameters that all its clusters have in common."""
        pairs = zip(self.families, self.unstack(shared), strict=True)
        return [{name: own[name] for name in family.common} or None for family, own in pairs]

    def unstack(self, per_stack: Sequence[T]) -> list[T]:
        """Each variable's part, as written, of pytrees with the variables first."""
        parts = [
            jax.tree.map(lambda x, i=i: x[i], tree)
            for members, tree in zip(self.members, per_stack, strict=True)
            for i in range(len(members))
        ]
        return [parts[place] for place in self.places]

    @cached_property
    def _atom_shapes(self) -> list[dict[str, tuple[int, ...]]]:
        return [
            {
                name: x.shape[len(family.atom_batch(1)) :]
                for name, x in family.atom_shapes(1).items()
            }
            for family in self.families
        ]

    def atoms(self, per_stack: Sequence[Atoms]) -> list[Atoms]:
        """Each variable's atoms, without their padding."""
        return [
            {name: _unpad(atoms[name], shape) for name, shape in shapes.items()}
            for shapes, atoms in zip(self._atom_shapes, self.unstack(per_stack), strict=True)
        ]


def _unpad(array: Array, trailing: tuple[int, ...]) -> Array:
    return array[(..., *map(slice, trailing))]


def _stack(*leaves: Array) -> Array:
    if is_traced(leaves):
        stacked = jnp.stack(leaves)
        return stacked.astype(float) if stacked.dtype.kind == "f" else stacked
    found = np.stack(leaves)  # converted on the host, where no shape needs compiling
    return jax.device_put(
        found.astype(jnp.result_type(float)) if found.dtype.kind == "f" else found
    )


@jax.jit
def _prepare(family: Family, cells: Array, num_real: Array) -> tuple[Data, Array]:
    with jax.default_matmul_precision("highest"):
        data, observed = jax.vmap(lambda f, x: (f.prepare(x), f.observed(x)))(family, cells)
    return data, observed & (jnp.arange(observed.shape[1]) < num_real)[None]


def head_for(sizes: Sizes) -> np.ndarray:
    """As many labels as the buffers can always keep open."""
    top = sizes.top - sizes.top // 4 - TOP_TAIL  # a quarter is for clusters out of reach
    return np.maximum(1, [top, sizes.lower - _TAIL]).astype(np.int32)


def make_problem(
    statement: Statement,
    layout: Layout,
    alpha_priors: tuple[Prior, ...],
    beta_priors: tuple[Prior, ...],
    head: np.ndarray | Array,
    rows: int | None = None,
) -> Problem:
    """Build what the sweep reads. Empty rows, which change no posterior, pad it to `rows`."""
    assert statement.cells is not None
    cells, rows = list(statement.cells.values()), rows or layout.num_rows
    stacks, num_variables = layout.stacks(cells, rows), len(layout.names)
    widest = 64 * max(1 if k in layout.categories else x.size for k, x in enumerate(stacks))
    budget = _CACHE if on_cpu() else 2**27
    return Problem(
        stacks=stacks,
        design=layout.design(cells, rows),
        alpha_priors=alpha_priors,
        beta_priors=beta_priors,
        num_real=np.int32(layout.num_rows),  # type: ignore[arg-type]
        head=head,
        # Steep enough that hardly ever does a cell open the whole tail.
        decay=jnp.asarray(
            np.float64(min(0.5, (1e5 * num_variables * layout.num_rows) ** (-1 / _TAIL))), float
        ),
        beta_per_cluster=statement.beta_per_cluster,
        chunk_size=max(128, budget // widest),
    )
