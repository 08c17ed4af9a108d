"""What part a column can take in a model, from its type and its values."""

import datetime
from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from itf_numpyro._warnings import warn
from itf_numpyro.columns.column import Column
from itf_numpyro.columns.errors import INFINITE, CellError, naming

_ENOUGH = 20  # observed cells, before a column's pattern is trusted to tell its role


#: An "empty" column and an "identifier" are not modelled.
Role = Literal[
    "number", "category", "ordered", "clock", "text", "vector", "curve", "series", "image",
    "empty", "identifier",
]  # fmt: skip


def role_of(column: Column, yes_or_no: bool = False) -> Role:
    """With `yes_or_no`, numbers that are all 0 or 1 make a category."""
    if column.kind == "empty":
        return "empty"
    if yes_or_no and is_yes_or_no(column):
        return "category"
    if column.ordered and len(column.levels or ()) > 2:
        return "ordered"
    if column.ordered or column.convention.declared == "text":
        return "category"
    if column.levels:
        seen = column.codes[~column.holes]
        return "identifier" if are_labels_of_rows(len(seen), len(np.unique(seen))) else "category"
    with naming([column.name], column.index):
        if column.kind != "other":
            return _of_quantity(column)
        seen = column.objects[~column.holes]
        return _of_arrays(list(seen)) if column.holds_arrays else _of_labels(seen)


def is_identifier(name: Hashable, numbers: np.ndarray) -> bool:
    """Whether whole numbers all differ, and either run on or have an identifier's name."""
    seen = numbers[~np.isnan(numbers)]
    if len(seen) < _ENOUGH or (seen % 1).any() or len(np.unique(seen)) < len(seen):
        return False
    running = np.ptp(seen) < 1.05 * len(numbers) and len(seen) > len(numbers) / 2  # holes are gaps
    return bool(running) or is_named_as_id(name)


def is_yes_or_no(column: Column) -> bool:
    """Whether it has 0, 1 and no other number, and no type says what those are."""
    if column.kind != "number" or column.levels or column.convention.declared:
        return False
    return not column.censored.any() and np.unique(column.numbers[~column.holes]).tolist() == [0, 1]


def as_number(column: Column) -> Column:
    """The column, vouched for as a quantity if it would pass for an identifier or for a yes or no,
    as a dose or a week may."""
    numbers = column.kind == "number"
    if numbers and (is_identifier(column.name, column.numbers) or is_yes_or_no(column)):
        return column.under(replace(column.convention, declared="number"))
    return column


def is_named_as_id(name: Hashable) -> bool:
    text = str(name)
    return text.lower().replace(" ", "_").rsplit("_", 1)[-1] == "id" or text.endswith(("Id", "ID"))


def are_labels_of_rows(seen: int, distinct: int) -> bool:
    return seen >= _ENOUGH and distinct > 0.95 * seen


def may_be_codes(numbers: np.ndarray) -> bool:
    """Whether they are a few scattered whole numbers, as postal codes are."""
    seen = numbers[~np.isnan(numbers)]
    distinct = np.unique(seen)
    if not 2 < len(distinct) <= len(seen) / 10 or distinct[0] < 100 or (distinct % 1).any():
        return False
    step = np.gcd.reduce(np.diff(distinct).clip(max=2**53).astype(np.int64))
    return bool(np.ptp(distinct) / step > 30 * len(distinct))


def _of_quantity(column: Column) -> Role:
    if (infinite := np.flatnonzero(np.isinf(column.numbers))).size:
        raise CellError(INFINITE.format(column.numbers[infinite[0]]), int(infinite[0]))
    if column.kind != "number" or column.convention.declared:
        return "number"
    if is_identifier(column.name, column.numbers):
        return "identifier"
    if may_be_codes(column.numbers):
        warn(
            f"Column {column.name!r} has a few scattered whole numbers, which may be "
            "codes. It is modelled as a quantity. If they are, give it Categorical()."
        )
    return "number"


def has_own_times(column: Column) -> bool:
    """Whether its cells are Series that are indexed by numbers, other than their places."""
    cells = list(column.objects[~column.holes]) if column.holds_arrays else []
    if not all(isinstance(x, pd.Series) and x.index.dtype.kind in "iuf" for x in cells):
        return False
    return any(not np.array_equal(x.index, np.arange(len(x))) for x in cells)


def _of_labels(seen: np.ndarray) -> Role:
    distinct = set(seen)
    if any(isinstance(cell, complex) for cell in distinct):
        raise CellError("it holds complex numbers. Split it into two real columns.")
    if all(isinstance(cell, datetime.time) for cell in distinct):
        return "clock"
    if all(isinstance(cell, str) for cell in distinct) and len(distinct) > len(seen) / 2:
        words = np.mean([len(cell.split()) for cell in distinct])
        unspaced = np.mean([sum(char >= "\u0e00" for char in cell[:100]) for cell in distinct])
        if words >= 6 or unspaced >= 15:
            return "text"
    return "identifier" if are_labels_of_rows(len(seen), len(distinct)) else "category"


def _of_arrays(cells: list[object]) -> Role:
    if all(isinstance(cell, dict) for cell in cells):
        return "text"
    try:
        shapes = [np.asarray(cell, float).shape for cell in cells]
    except (TypeError, ValueError):
        shapes = [()]
    ranks, first = {len(shape) for shape in shapes}, shapes[0]
    if ranks == {1} and len(set(shapes)) == 1:
        return "vector" if first[0] <= 16 else "curve"
    if ranks == {1} and len(set(shapes)) > 2:
        return "series"
    if ranks in ({2}, {3}) and min(first[:2]) > 2:
        return "image"
    raise CellError(
        f"its cells' shapes, {dict(Counter(shapes))}, do not make its kind plain. Name a kernel "
        "for it: MultivariateNormal, Autoregressive, Curve, Shape, Image, Document or Custom."
    )
