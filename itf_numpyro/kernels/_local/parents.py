"""Checking the `parents` that kernels name, and readying the categories that take part."""

import graphlib
from collections.abc import Callable, Collection, Hashable, Mapping

import numpy as np

from itf_numpyro._numerics import is_traced
from itf_numpyro.kernels._core.kernel import Kernel
from itf_numpyro.kernels._core.values import Floats
from itf_numpyro.kernels._fitted import (
    factors_of,
    frequencies_of,
    is_centred,
    levels_of,
    margins_of,
)
from itf_numpyro.kernels._local.levels import LENT, MOST_CHILD_LEVELS, MOST_CONTEXTS
from itf_numpyro.kernels.categorical import Categorical
from itf_numpyro.kernels.normal import _Numeric


def parents_of(kernel: Kernel) -> tuple[Hashable, ...] | None:
    """A kernel's parents; or None if it takes no part in local dependence."""
    if isinstance(kernel, Categorical | _Numeric) and kernel.parents is not None:
        return tuple(kernel.parents)
    return None


def all_local(kernels: Mapping[Hashable, Kernel]) -> bool:
    return all(parents_of(kernel) is not None for kernel in kernels.values())


def in_order_of_descent(kernels: Mapping[Hashable, Kernel]) -> list[Hashable]:
    """The variables that take part, each after its parents."""
    graph = {k: x for k, kernel in kernels.items() if (x := parents_of(kernel)) is not None}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        raise ValueError(f"The parents of {error.args[1]} go in a circle. Drop one.") from None


def within(kernel: Kernel, columns: Collection[Hashable] | None) -> Kernel:
    """A fitted kernel, less the parents that another table lacks. None takes it out of local
    dependence. A kernel that the user has just written keeps its parents, to be checked."""
    if (parents := parents_of(kernel)) is None:
        return kernel
    fitted = (
        kernel._by_context is not None if isinstance(kernel, Categorical) else margins_of(kernel)
    )
    if not fitted or (columns is not None and set(parents) <= set(columns)):
        return kernel
    kept = None if columns is None else tuple(x for x in parents if x in columns)
    if kernel.kind == "category":
        return kernel._with(parents=kept, _by_context=None)
    if kept is None and factors_of(kernel):
        kernel = kernel._with(factors=None, _loadings=None)
    return kernel._with(parents=kept)


def cross_table(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Counts of two categories' cells, where both are observed."""
    codes = rows * shape[1] + columns
    return np.bincount(codes[~np.isnan(codes)].astype(int), minlength=np.prod(shape)).reshape(shape)


def indicators(
    kernels: Mapping[Hashable, Kernel], name: Hashable, cells_of: Callable[[Hashable], np.ndarray]
) -> np.ndarray:
    """(rows, levels): centred indicators of a variable's smaller parents, with zeros in holes."""
    parts = [np.zeros((len(cells_of(name)), 0), np.float32)]
    for parent in parents_of(kernels[name]) or ():
        if (count := len(levels_of(kernels[parent]))) <= MOST_CHILD_LEVELS:
            codes = cells_of(parent)[:, None]
            own = (codes == np.arange(count)) - np.float32(frequencies_of(kernels[parent]))
            parts.append(np.where(np.isnan(codes), 0, own))
    return np.hstack(parts)


def fixed_variances(
    kernels: Mapping[Hashable, Kernel], name: Hashable, parent: Hashable, size: int
) -> np.ndarray:
    """τ² for a parent's effects on each of `size` coordinates, or zero where τ is learnt.

    It is fixed where hardly any row shows both. The learnt one would sink there, and so claim that
    the two are independent. One over the levels leaves two levels' correlation wide open, and does
    not let the effects of many take up all of a score's variance.
    """
    kernel = kernels[name]
    assert isinstance(kernel, _Numeric)
    unseen = [(parent, axis) in kernel._unseen_effects for axis in range(size)]
    return np.array(unseen) / len(levels_of(kernels[parent]))


def with_contexts(
    kernels: Mapping[Hashable, Kernel], cells_of: Callable[[Hashable], Floats], learnt: bool = True
) -> dict[Hashable, Kernel]:
    """Resolved kernels, with frequencies by context in each category that is or has a parent.

    These are only where the chains start, if the centres of the links' priors are `learnt`. The
    first default model keeps them as the centres, and is too sure, since its rows count twice.
    """
    ready = dict(kernels)
    for name, kernel in kernels.items():
        for parent in parents_of(kernel) or ():
            if not is_centred(kernels.get(parent)):
                raise ValueError(
                    f"{name!r} has the parent {parent!r}, which is not a variable with the kernel "
                    "Categorical(centred=True). Give it that, or drop it from `parents`."
                )
    for name in in_order_of_descent(kernels):
        kernel = ready[name]
        if not isinstance(kernel, Categorical) or kernel._by_context is not None:
            continue
        parents, shares = tuple(kernel.parents or ()), np.asarray(kernel._frequencies)[None]
        if parents:
            shape = len(levels_of(ready[parents[0]])), len(kernel.levels)
            if len(parents) > 1 or shape[0] > MOST_CONTEXTS or shape[1] > MOST_CHILD_LEVELS:
                raise ValueError(
                    f"The category {name!r} may have one parent of up to {MOST_CONTEXTS} levels, "
                    f"and then up to {MOST_CHILD_LEVELS} itself. Drop its `parents`."
                )
            cells = cells_of(parents[0]), cells_of(name)
            known = cells[0] is not None and not is_traced(cells)
            counts = (cross_table(*cells, shape) if known else np.zeros(shape)) + LENT * shares
            shares = counts / counts.sum(1, keepdims=True)
        ready[name] = kernel._with(parents=parents, _by_context=shares, _learns_link=learnt)
    return ready
