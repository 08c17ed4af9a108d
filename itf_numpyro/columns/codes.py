"""Values such as 99 and −9 that stand for a hole."""

import re
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from itf_numpyro._warnings import warn
from itf_numpyro.columns.text import numbers
from itf_numpyro.columns.text.cleaning import clean

Codes = tuple[Hashable, ...]
#: What a user gives: the codes of each column, or codes for all columns.
Missing = Mapping[Hashable, object] | Iterable[Hashable] | float | None

_USUAL = re.compile(r"-?(7+|8+|9+[678]?|9+\.9+)|-1")


def by_column(frame: pd.DataFrame, missing: Missing) -> dict[Hashable, Codes]:
    """Each column's codes.

    A number that is given for all columns may be a code in one and a weight in another. Where it
    stands apart from some columns' values, it is a code in those alone.
    """
    if isinstance(missing, Mapping):
        if absent := [name for name in missing if name not in frame.columns]:
            raise ValueError(
                f"There are codes for holes in column {absent[0]!r}, which is not in the table. "
                f"Its columns are {list(frame.columns)}."
            )
        return {name: _listed(own) for name, own in missing.items()}
    if missing is None or not (codes := _listed(missing)):
        return {}
    found: dict[Hashable, Codes] = dict.fromkeys(frame.columns, codes)
    quantities = {name: own for name, cells in frame.items() if (own := _quantity(cells)).size}
    for code in codes:
        value = _value(code)
        holders = [name for name, own in quantities.items() if value in own]
        among = [name for name in holders if value not in suspects(quantities[name])]
        if among and len(holders) > 1:
            kept = len(among) < len(holders)
            warn(
                f"The code {value:.12g} lies among the real values of {among}, and is "
                f"{'kept as a value' if kept else 'made a hole'} there. Give codes by column to "
                f"choose, as in missing={{{among[0]!r}: [{value:.12g}]}}."
            )
            found |= {k: tuple(x for x in found[k] if x is not code) for k in among if kept}
    return found


def _listed(codes: object) -> Codes:
    listed = (codes,) if isinstance(codes, str) or not isinstance(codes, Iterable) else tuple(codes)
    if not all(isinstance(code, Hashable) for code in listed):
        raise TypeError(f"`missing` takes a list of values for each column, not {codes!r}.")
    return tuple(code.item() if isinstance(code, np.number) else code for code in listed)


def _value(cell: object) -> float:
    """The number that a cell is or spells, or else NaN."""
    if isinstance(cell, str):
        number = numbers.parse(clean(cell), ".") or numbers.parse(clean(cell), ",")
        return np.nan if number is None else float(number.value)
    if isinstance(cell, np.float32 | np.float16):
        return float(str(cell))  # its shortest decimal
    return float(cell) if isinstance(cell, Real) and not isinstance(cell, bool) else np.nan


def _distinct(cells: pd.Series) -> tuple[np.ndarray, list[object]]:
    """Each cell's place among the distinct ones. A hole, or an array, has the place −1."""
    if cells.dtype == object:
        cells = cells.where([isinstance(cell, Hashable) for cell in cells], None)
    places, distinct = pd.factorize(cells)
    return places, list(distinct.to_numpy())


def _quantity(cells: pd.Series) -> np.ndarray:
    """The numbers in a column that has more of them than of other values; or else none."""
    places, distinct = _distinct(cells)
    values = np.array([*map(_value, distinct), np.nan])
    own = values[places][~np.isnan(values[places])]
    return own if 2 * np.isfinite(values).sum() > len(distinct) else own[:0]


def matching(cells: pd.Series, codes: Codes) -> np.ndarray:
    """Which cells are codes. Numbers go by value, so −9 is also "-9.0" and "-9,00"."""
    if not codes:
        return np.zeros(len(cells), bool)
    values = {value for code in codes if not np.isnan(value := _value(code))}
    places, distinct = _distinct(cells)
    plain = (clean(cell) if isinstance(cell, str) else cell for cell in distinct)
    found = [_value(cell) in values or cell in codes for cell in plain]
    return np.array([*found, False], bool)[places]


def blanked(cells: pd.Series, codes: Codes) -> pd.Series:
    """The cells with a hole for each code, in a type that keeps whole numbers whole."""
    if not (coded := matching(cells, codes)).any():
        return cells
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return cells.cat.remove_categories(cells[coded].unique())
    whole = isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iu"
    return (cells.convert_dtypes() if whole else cells).mask(coded)


def suspects(values: np.ndarray) -> list[float]:
    """The usual codes among these observed numbers that stand apart from all the others."""
    distinct, counts = np.unique(values, return_counts=True)
    usual = np.zeros(len(distinct), bool)
    ends = np.r_[: min(4, len(distinct)), max(len(distinct) - 4, 0) : len(distinct)]
    usual[ends] = [bool(_USUAL.fullmatch(f"{x:.12g}")) for x in distinct[ends]]
    negative = distinct < 0
    low = list(distinct[negative]) if usual[negative].all() and (~negative).sum() > 1 else []
    if low == [-1] and (distinct[1] < 1 or counts[0] < 3):  # the end of a scale, or just a value
        low = []
    distinct, counts, usual = distinct[len(low) :], counts[len(low) :], usual[len(low) :]
    for first in range(max(len(distinct) - 4, 2), len(distinct)):
        if usual[first:].all() and distinct[first] > 0 and _apart(distinct, counts, first):
            return [*map(float, low), *distinct[first:].tolist()]
    return list(map(float, low))


def _apart(distinct: np.ndarray, counts: np.ndarray, first: int) -> bool:
    """Whether the values from this one up lie far beyond the rest, or in a heap beyond a gap."""
    gap, reach = distinct[first] - distinct[first - 1], distinct[first - 1] - distinct[0]
    count, nearest = counts[first:].sum(), counts[max(first - 5, 0) : first].max()
    heap = count >= 5 and count > 3 * nearest and gap > 2 * np.median(np.diff(distinct[:first]))
    far = gap > 5 * reach and distinct[first] > 9
    return bool(far or (count >= 3 and gap > max(reach / 2, 1)) or heap)


def warn_of_suspects(name: Hashable, values: np.ndarray) -> None:
    if found := suspects(values[np.isfinite(values)]):
        listed = ", ".join(f"{code:.12g}" for code in found)
        warn(
            f"Column {name!r} has {listed} in {np.isin(values, found).sum():,} of its cells, far "
            "from its other values, and they are read as numbers. If they mean no value, give "
            f"missing={{{name!r}: [{listed}]}}. Or give it the type 'number' in `types` to silence "
            "this."
        )
