"""Rows under local dependence, rewritten so that their variables are independent in a cluster."""

from collections.abc import Hashable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from itf_numpyro._numerics import is_traced
from itf_numpyro.kernels._core.family import Family
from itf_numpyro.kernels._core.kernel import Kernel
from itf_numpyro.kernels._core.values import Floats
from itf_numpyro.kernels._fitted import drivers_of, levels_of
from itf_numpyro.kernels._gaussian.curved import Curved
from itf_numpyro.kernels._gaussian.regressed import Regressed
from itf_numpyro.kernels._local.parents import parents_of

_MOST_PER_ROW, _SPARE = 48, 10_000  # completions
_CURE = (
    "Give az.from_numpyro log_likelihood=False, and take the log likelihood from "
    "itf.from_mcmc(mcmc).to_arviz()."
)


def given_parents(
    kernels: Mapping[Hashable, Kernel],
    families: Mapping[Hashable, Family],
    cells: Mapping[Hashable, Floats],
    effects: Mapping[Hashable, list[Array]],
) -> tuple[dict[Hashable, Floats], np.ndarray]:
    """Cells for each completion of the rows' missing parents, and the row that each belongs to.

    A category's cell is its code, context × levels + level. A score is less its offset.
    """
    parents = {name: parents_of(kernel) or () for name, kernel in kernels.items()}
    sizes = {x: len(levels_of(kernels[x])) for own in parents.values() for x in own}
    rows, levels = _completions(cells, sizes)
    found = {name: levels[name] if name in levels else x[rows] for name, x in cells.items()}
    for name, own in parents.items():
        if own and kernels[name].kind == "category":
            found[name] = levels[own[0]] * len(levels_of(kernels[name])) + found[name]
        elif isinstance(family := families[name], Regressed):
            _check_drivers(name, kernels[name], cells[name])
            offsets = jnp.zeros((len(rows), family.size))
            offsets += sum(x[levels[k]] for k, x in zip(own, effects[name], strict=True))
            scores = jnp.asarray(found[name])
            offsets += family.bend(family.prepare(scores)) if isinstance(family, Curved) else 0
            found[name] = family.less_offsets(scores, offsets)
    return found, rows


def _check_drivers(name: Hashable, kernel: Kernel, cells: Floats) -> None:
    drivers = list(drivers_of(kernel))
    if drivers and (is_traced(cells) or not (cells[:, drivers, 1] >= 0).all()):
        raise ValueError(f"A number that drives a curve in {name!r} is traced or missing. {_CURE}")


def _completions(
    cells: Mapping[Hashable, Floats], sizes: Mapping[Hashable, int]
) -> tuple[np.ndarray, dict[Hashable, np.ndarray]]:
    count = len(next(iter(cells.values())))
    rows, levels = np.arange(count), dict[Hashable, np.ndarray]()
    for name, size in sizes.items():
        holes = None if is_traced(cells[name]) else np.isnan(cells[name][rows])
        if holes is None or len(rows) + holes.sum() * (size - 1) > _MOST_PER_ROW * count + _SPARE:
            raise ValueError(
                f"The levels of the parent {name!r} are traced, or missing in too many "
                f"combinations to sum over. {_CURE}"
            )
        copies = np.where(holes, size, 1)
        source = np.repeat(np.arange(len(rows)), copies)
        turn = np.arange(len(source)) - (copies.cumsum() - copies)[source]
        rows, levels = rows[source], {k: x[source] for k, x in levels.items()}
        levels[name] = np.where(holes[source], turn, cells[name][rows]).astype(int)
    return rows, levels
