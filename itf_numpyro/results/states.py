"""Kept states, on the host: all that queries need of a run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from itf_numpyro._numerics import Labels, Lower, PerTop
from itf_numpyro.kernels._core import Atoms, Family


class Draw(NamedTuple):
    """One state as either driver gets it, with the variables in the order written."""

    top_weights: PerTop
    weights: Lower  # of the variables that have their own clusters, as are the labels
    top_labels: Labels
    labels: Labels
    atoms: list[Atoms]
    effects: list[list[Array] | None]  # these three are as in `VariableStates`
    common: list[dict[str, Array] | None]
    holes: list[np.ndarray | None] | None = None


@dataclass(frozen=True)
class VariableStates:
    """One variable. If it is tied, its clusters are the top ones and it has only atoms."""

    atoms: dict[str, np.ndarray]  # (states, clusters, ...)
    weights: np.ndarray | None = None  # (states, top clusters, clusters)
    labels: np.ndarray | None = None  # (states, rows); −1 in a hole
    #: Of regressed numbers, for each parent: (states, levels, coordinates).
    effects: list[np.ndarray] | None = None
    #: Under local dependence in `fit`, the score or level in each hole: (states, holes).
    holes: np.ndarray | None = None
    #: Of numbers with curves or factors, the parameters of those, each with the states first.
    common: dict[str, np.ndarray] | None = None


@dataclass(frozen=True)
class States:
    """Each state is a finite mixture whose clusters are numbered by size.

    After its occupied clusters come a few empty ones. Their atoms and weights are draws from
    the prior, and they carry all the leftover mass. Any further slot has weight zero.
    """

    chain: np.ndarray  # (states,)
    draw: np.ndarray  # (states,)
    top_weights: np.ndarray  # (states, top clusters)
    top_labels: np.ndarray  # (states, rows)
    variables: list[VariableStates]
    #: Where an outcome reads the holes: their values, (states, holes), in each held column that
    #: has any; and the whitened `coefficients` and the `noise` under which an analysis drew them.
    held: list[np.ndarray] | None = None
    outcome: dict[str, np.ndarray] | None = None
    groups: "States | None" = None  # of the groups' table, whose holes have the effects too

    def __len__(self) -> int:
        return len(self.chain)

    def select(self, index: slice | np.ndarray) -> Self:
        return jax.tree.map(lambda x: x[index], self)

    def spread(self, most: int) -> np.ndarray:
        """The places of at most so many states, evenly over the chains and over their draws."""
        by_chain = np.argsort(self.chain, kind="stable")
        return by_chain[np.linspace(0, len(self) - 1, min(len(self), most)).round().astype(int)]

    def trimmed(self, families: Sequence[Family]) -> "States":
        """The states, without the slots that have no weight in any of them."""

        def used(weights: np.ndarray) -> int:
            return int(np.nonzero(weights)[-1].max()) + 1

        top = used(self.top_weights)
        sizes = [top if v.weights is None else used(v.weights) for v in self.variables]
        return _sized(self, families, top, sizes)


for _container in (VariableStates, States):
    jax.tree_util.register_dataclass(_container)


def join(
    parts: Sequence[States], families: Sequence[Family], of_groups: Sequence[Family] = ()
) -> States:
    """All the states, in the order of their draws."""
    if groups := [part.groups for part in parts if part.groups is not None]:
        rows = join([replace(part, groups=None) for part in parts], families)
        return replace(rows, groups=join(groups, of_groups))
    tops, sizes = zip(*map(_sizes, parts), strict=True)
    padded = [_sized(part, families, max(tops), np.max(sizes, 0).tolist()) for part in parts]
    joined = jax.tree.map(lambda *x: np.concatenate(x), *padded)
    order = np.lexsort((joined.chain, joined.draw))
    return joined if (np.diff(order) == 1).all() else joined.select(order)


def keep(
    chain: ArrayLike,
    draw: ArrayLike,
    stacked: Draw,
    tied: Sequence[bool],
    families: Sequence[Family],
) -> States:
    """Kept states from draws that are stacked on a first axis, and where each was made."""
    top_weights, weights, top_labels, labels, atoms, effects, common, holes = jax.tree.map(
        np.asarray, stacked
    )
    labels = labels.astype(np.int8 if weights.shape[-1] < 128 else np.int16)
    free = zip(weights.swapaxes(0, 1), labels.swapaxes(0, 1), strict=True)
    parts = zip(atoms, tied, effects, holes or [None] * len(tied), common, strict=True)
    variables = []
    for own, is_tied, *rest in parts:
        own_weights, own_labels = (None, None) if is_tied else next(free)
        variables.append(VariableStates(own, own_weights, own_labels, *rest))
    states = States(np.array(chain), np.array(draw), top_weights, top_labels, variables)
    return states.trimmed(families)


def is_kept(draw: int | np.ndarray, per_chain: int, num_samples: int) -> np.ndarray:
    """Whether a draw is one of `per_chain`, evenly spaced, in each `num_samples`."""
    return np.greater((draw + 1) * per_chain // num_samples, draw * per_chain // num_samples)


def _sizes(states: States) -> tuple[int, list[int]]:
    top = states.top_weights.shape[1]
    return top, [top if v.weights is None else v.weights.shape[2] for v in states.variables]


def _sized(states: States, families: Sequence[Family], top: int, sizes: Sequence[int]) -> States:
    variables = [
        VariableStates(
            {k: _fit(x, family.atom_batch(size), "edge") for k, x in v.atoms.items()},
            None if v.weights is None else _fit(v.weights, (top, size), "constant"),
            v.labels,
            v.effects,
            v.holes,
            v.common,
        )
        for v, family, size in zip(states.variables, families, sizes, strict=True)
    ]
    top_weights = _fit(states.top_weights, (top,), "constant")
    return replace(states, top_weights=top_weights, variables=variables)


def _fit(
    array: np.ndarray, sizes: tuple[int, ...], mode: Literal["edge", "constant"]
) -> np.ndarray:
    """Cut or pad the axes after the first to `sizes`."""
    array = array[(slice(None), *map(slice, sizes))]
    if mode == "edge":  # as `np.pad` would, in a tenth of its time
        for axis, size in enumerate(sizes, 1):
            array = array.take(np.arange(size), axis, mode="clip")
        return array
    padded = np.zeros((len(array), *sizes, *array.shape[1 + len(sizes) :]), array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded
