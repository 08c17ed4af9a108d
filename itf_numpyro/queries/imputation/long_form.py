"""The table with its holes, and under it the completed ones, as one table of typed columns."""

from collections.abc import Container, Hashable, Sequence

import numpy as np
import pandas as pd

from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import Column, places_among
from itf_numpyro.kernels import Ordinal
from itf_numpyro.kernels._fitted import levels_of
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.imputation import filling
from itf_numpyro.tables.table import Table

#: The number of the table, from 0, and that of the row, from 1. The names are mice's.
COUNTERS = (".imp", ".id")


def check_names(columns: Container[Hashable]) -> None:
    if taken := [name for name in COUNTERS if name in columns]:
        raise ValueError(
            f"The long form needs the name {taken[0]!r} for itself. Rename that column."
        )


def drawn(
    predictive: Predictive, count: int, shift: filling.Shifts | None, rng: np.random.Generator
) -> Columns:
    check_names(predictive.table.columns)
    filling.warn_of_repeats(predictive, count)
    return stacked(predictive.table, list(filling.completed(predictive, count, None, shift, rng)))


def stacked(table: Table, completed: Sequence[Columns]) -> Columns:
    """The counters, and then the user's columns. No cell is read again."""
    every = [table.columns, *completed]
    number, row = np.divmod(np.arange(len(every) * table.num_rows), table.num_rows)
    columns = [Column.of(k, x) for k, x in zip(COUNTERS, (number, row + 1), strict=True)]
    for name in completed[0]:  # which lacks the scores of linked objects
        cells = _joined(table, name, [each[name] for each in every])
        columns.append(table.columns[name].like(cells.rename(name)))
    frame = pd.concat([column.cells for column in columns], axis=1)
    return Columns(frame, {column.name: column for column in columns})


def _joined(table: Table, name: Hashable, parts: Sequence[Column]) -> pd.Series:
    """One column's cells. A modelled one is a categorical just where it was taken for one."""
    table = table.of_groups_unseen if name in table.group_columns else table
    fitted, kernel = parts[0], table.kernel_of(name) if name in table.owners else None
    levels = levels_of(kernel)
    if fitted.censored.any():
        return pd.Series(np.concatenate([part.numbers for part in parts]))
    if kernel is None or not (levels or fitted.levels):
        return pd.concat([part.cells for part in parts], ignore_index=True)
    cells = np.concatenate([part.objects for part in parts])
    if not levels:
        return pd.Series(cells.tolist())
    if all(isinstance(level, bool) for level in levels):
        return pd.Series(cells, dtype="boolean")
    ordered = fitted.ordered or isinstance(kernel, Ordinal)
    levels = levels if ordered or fitted.levels else _digits_by_value(levels)
    places = np.nan_to_num(places_among(levels, cells), nan=-1).astype(int)
    categories = pd.Index(levels, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(places, categories, ordered))


def _digits_by_value(levels: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    """Codes that were merely sorted as text, with 2 before 10. Any other order stays."""
    digits = [x for x in levels if isinstance(x, str) and x.isdecimal() and len(x) < 20]
    return tuple(sorted(digits, key=int)) if tuple(sorted(digits)) == levels else levels
