"""The default model: a kernel for each column that the user left to `fit`."""

import datetime
from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from itf_numpyro import kernels as library
from itf_numpyro._warnings import warn
from itf_numpyro.kernels import Kernel
from itf_numpyro.kernels.base import CellError, as_numbers, naming
from itf_numpyro.kernels.categorical import LevelKernel
from itf_numpyro.model import check_kernels
from itf_numpyro.tables.columns import as_floats, as_objects, content
from itf_numpyro.tables.groups import related

_TRANSFORMED: dict[str, Any] = {"transform": True, "hierarchical": True}
_ENOUGH = 20  # observed cells, before a column's pattern is trusted to tell its role


def choose_kernels(
    frame: pd.DataFrame,
    named: Mapping[Hashable, Any],
    group: bool,
    apart: Collection[Hashable] = (),
    centred: bool = True,
) -> dict[Hashable, Kernel]:
    """{variable: kernel} in the table's order. Columns in `apart` join no group."""
    check_kernels(
        {k: v for k, v in named.items() if v is not None} if isinstance(named, Mapping) else named
    )
    taken = _claimed_columns(frame, named)
    chosen = {k: _with_declared_levels(frame, k, v) for k, v in named.items() if v is not None}
    numeric = {}
    for column in frame.columns:
        if column not in taken:
            with naming([column], frame.index):
                kernel = _for_column(frame[column])
            if isinstance(kernel, library.Categorical):
                kernel = kernel._with(centred=centred)
            if kernel is not None:
                chosen[column] = kernel
            if group and isinstance(kernel, library.Normal) and column not in apart:
                numeric[column] = as_floats(frame[column])
    for members in related(np.stack(list(numeric.values()), 1)) if len(numeric) > 1 else ():
        columns = [list(numeric)[index] for index in members]
        name = " + ".join(str(column) for column in numeric if column in columns)
        if len(columns) > 1 and name not in frame.columns and name not in chosen:
            chosen = {k: v for k, v in chosen.items() if k not in columns}
            chosen[name] = library.MultivariateNormal(columns=columns, **_TRANSFORMED)
    if not chosen:
        raise ValueError(
            "The table has no column to model: each is empty, an identifier or left out."
        )
    place = {column: index for index, column in enumerate(frame.columns)}

    def first_column(name: Hashable) -> int:
        return min(place.get(column, len(place)) for column in chosen[name].columns or [name])

    return {name: chosen[name] for name in sorted(chosen, key=first_column)}


def _claimed_columns(frame: pd.DataFrame, named: Mapping[Hashable, Kernel | None]) -> set[Hashable]:
    owners: dict[Hashable, Hashable] = {}
    for name, kernel in named.items():
        columns = [name] if kernel is None or kernel.columns is None else list(kernel.columns)
        with naming([name]):
            if kernel is not None and kernel.own_values(frame.index) is not None:
                columns = []
            elif (
                kernel is not None
                and len(columns) != 1
                and not (columns and kernel.takes_several_columns)
            ):
                raise CellError(f"{type(kernel).__name__} cannot take {len(columns)} columns.")
        if name in frame.columns and name not in columns:
            raise ValueError(
                f"The variable {name!r} has the name of a column that it does not cover. Rename it."
            )
        for column in columns:
            if column not in frame.columns:
                raise ValueError(
                    f"There is a kernel for column {column!r}, which is not in the table. "
                    f"Its columns are {list(frame.columns)}."
                )
            if column in owners:
                raise ValueError(
                    f"Column {column!r} is in both {owners[column]!r} and {name!r}. Keep it in one."
                )
            owners[column] = name
    return set(owners)


def _with_declared_levels(frame: pd.DataFrame, name: Hashable, kernel: Kernel) -> Kernel:
    if isinstance(kernel, LevelKernel) and kernel.levels is None:
        dtype = frame[(kernel.columns or [name])[0]].dtype
        declared = isinstance(dtype, pd.CategoricalDtype) and len(dtype.categories)
        if declared and (dtype.ordered or not isinstance(kernel, library.Ordinal)):
            return kernel._with(levels=tuple(dtype.categories.tolist()))
    return kernel


def _for_column(column: pd.Series) -> Kernel | None:
    holds = content(column)
    if holds == "empty":
        return _leave_out(column, "has no observed value")
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories.tolist()
        if not column.cat.ordered and _are_labels_of_rows(column.count(), column.nunique()):
            return _leave_out(column, "looks like an identifier")
        if column.cat.ordered and len(levels) > 2:
            return library.Ordinal(levels=levels)
        return library.Categorical(levels=levels)
    if holds != "other":
        return _for_numbers(column, holds)
    cells = as_objects(column)
    if any(pd.api.types.is_list_like(cell) for cell in cells):
        return _for_arrays([cell for cell in cells if cell is not None])
    return _for_labels(column, cells)


def _leave_out(column: pd.Series, reason: str) -> Kernel | None:
    warn(
        f"Column {column.name!r} {reason}, so it is left out of the model and comes back as it is. "
        "Name a kernel for it to model it, or give None as its kernel to silence this."
    )
    return None


def _for_numbers(column: pd.Series, holds: str) -> Kernel | None:
    values = as_numbers(as_floats(column))
    seen = values[~np.isnan(values)]
    distinct = np.unique(seen)
    if holds == "number" and len(seen) >= _ENOUGH and (distinct % 1 == 0).all():
        span = distinct[-1] - distinct[0]
        if len(distinct) == len(values) and (
            span < 1.05 * len(seen) or _is_named_as_id(column.name)
        ):
            return _leave_out(column, "looks like an identifier")
        if 2 < len(distinct) <= len(seen) / 10 and distinct[0] >= 100:
            gaps = np.diff(distinct)
            if span / np.gcd.reduce(gaps.clip(max=2**53).astype(np.int64)) > 30 * len(distinct):
                warn(
                    f"Column {column.name!r} has a few scattered whole numbers, which may be "
                    "codes. It is modelled as a quantity. If they are, give it Categorical()."
                )
    return library.Normal(**_TRANSFORMED)


def _is_named_as_id(name: Hashable) -> bool:
    text = str(name)
    return text.lower().replace(" ", "_").rsplit("_", 1)[-1] == "id" or text.endswith(("Id", "ID"))


def _for_labels(column: pd.Series, cells: np.ndarray) -> Kernel | None:
    seen = [cell for cell in cells if cell is not None]
    distinct = set(seen)
    if any(isinstance(cell, complex) for cell in distinct):
        raise CellError("it holds complex numbers. Split it into two real columns.")
    if all(isinstance(cell, datetime.time) for cell in distinct):
        return library.Circular()
    if all(isinstance(cell, str) for cell in distinct) and len(distinct) > len(seen) / 2:
        words = np.mean([len(cell.split()) for cell in distinct])
        unspaced = np.mean([sum(char >= "\u0e00" for char in cell[:100]) for cell in distinct])
        if words >= 6 or unspaced >= 15:
            return library.Document()
    numeric = {cell for cell in distinct if _is_number(cell)}
    stray = [row for row, cell in enumerate(cells) if cell is not None and cell not in numeric]
    measured = len(numeric) > 12 or sum(float(cell) % 1 > 0 for cell in numeric) > 2
    if measured and len(stray) < len(seen) / 2 and 0 < len(distinct - numeric) <= 5:
        raise CellError(
            f"{cells[stray[0]]!r} stands among numbers. Correct it or make it NaN, and convert the "
            "column with pandas.to_numeric; or give the column Categorical().",
            stray[0],
        )
    if len(numeric) > 12 and not stray and any("." in str(cell) for cell in numeric):
        raise CellError(
            "it holds numbers as text. Convert it with pandas.to_numeric, or give it Categorical()."
        )
    if _are_labels_of_rows(len(seen), len(distinct)):
        return _leave_out(column, "looks like an identifier")
    return library.Categorical()


def _are_labels_of_rows(seen: int, distinct: int) -> bool:
    return seen >= _ENOUGH and distinct > 0.95 * seen


def _is_number(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, Real) and not isinstance(cell, bool)
    try:
        return bool(np.isfinite(float(cell)))
    except ValueError:
        return False


def _for_arrays(cells: list[Any]) -> Kernel:
    if all(isinstance(cell, dict) for cell in cells):
        return library.Document()
    try:
        shapes = [np.asarray(cell, float).shape for cell in cells]
    except (TypeError, ValueError):
        shapes = [()]
    ranks, first = {len(shape) for shape in shapes}, shapes[0]
    if ranks == {1} and len(set(shapes)) == 1:
        return library.MultivariateNormal() if first[0] <= 16 else library.Curve()
    if ranks == {1} and len(set(shapes)) > 2:
        return library.Autoregressive()
    if ranks in ({2}, {3}) and min(first[:2]) > 2:
        return library.Image()
    raise CellError(
        f"its cells' shapes, {dict(Counter(shapes))}, do not make its kind plain. Name a kernel "
        "for it: MultivariateNormal, Autoregressive, Curve, Shape, Image, Document or Custom."
    )
