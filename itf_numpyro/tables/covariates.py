"""Columns that every answer is conditional on."""

from collections.abc import Collection, Hashable, Iterable
from typing import Any

import pandas as pd

from itf_numpyro.tables.columns import holes_of
from itf_numpyro.tables.table import Table


def check_given(table: Table, given: Any) -> tuple[Hashable, ...]:
    """The columns that `given` names, each of which must be complete."""
    names = (
        []
        if given is None
        else [given]
        if isinstance(given, str) or not isinstance(given, Iterable)
        else given
    )
    columns = tuple(dict.fromkeys(column for name in names for column in table.columns_named(name)))
    for column in columns:
        if (holes := holes_of(table.frame[column])).any():
            raise ValueError(
                f"Column {column!r} is given, but is missing in row "
                f"{table.frame.index[holes].tolist()[0]!r}. Drop such rows, or take it out of "
                f"`given` so that it is imputed."
            )
    if columns and len(columns) == len(table.owners):
        raise ValueError(
            "Every column is given, so there is nothing to model. Take one out of `given`."
        )
    return columns


def require_given(new: pd.DataFrame, given: Collection[Hashable]) -> None:
    for column in given:
        if column not in new.columns or holes_of(new[column]).any():
            raise ValueError(
                f"The model is conditional on {column!r}, so every new row needs a value of it. "
                f"Supply all of {list(given)}."
            )
