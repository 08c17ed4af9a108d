"""Columns that every answer is conditional on."""

from collections.abc import Collection, Hashable, Iterable

from itf_numpyro.columns.collection import Columns
from itf_numpyro.tables.table import Table


def listed(given: Iterable[Hashable] | Hashable) -> list[Hashable]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [] if given is None else [given]
    return list(given)


def check_given(table: Table, given: Iterable[Hashable] | Hashable) -> tuple[Hashable, ...]:
    """The columns that `given` names, each of which must be complete."""
    columns = tuple(dict.fromkeys(x for name in listed(given) for x in table.columns_named(name)))
    for column in columns:
        if (holes := table.columns[column].holes).any():
            raise ValueError(
                f"Column {column!r} is given, but is missing in row "
                f"{table.columns.label(int(holes.argmax()))!r}. Drop such rows, or take it out of "
                f"`given` so that it is imputed."
            )
    if columns and len(columns) == len(table.owners):
        raise ValueError(
            "Every column is given, so there is nothing to model. Take one out of `given`."
        )
    return columns


def require_given(new: Columns, given: Collection[Hashable]) -> None:
    for column in given:
        if column not in new or new[column].holes.any():
            raise ValueError(
                f"The model is conditional on {column!r}, so every new row needs a value of it. "
                f"Supply all of {list(given)}."
            )
