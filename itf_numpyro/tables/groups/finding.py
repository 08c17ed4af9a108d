"""Checking the groups that were asked for, and finding the columns that belong to them."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np

from itf_numpyro._warnings import warn
from itf_numpyro.columns import nested
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import Column
from itf_numpyro.tables.groups.request import Groups

FEWEST_GROUPS = 5
_EVIDENCE = 4.0  # disagreements that chance would have made, in a column that shows none
_SLIPS = 0.03  # of those, the share that may be typing errors
_NAMED = 5  # cells in a message


def check_groups(asked: Groups, columns: Columns, named: Collection[Hashable]) -> np.ndarray:
    """Each row's group. `named` are the columns whose kernels the user chose or left out."""
    name = asked.name
    for column in (name, *asked.slopes, *(asked.columns or ())):
        if column not in columns:
            raise ValueError(
                f"`groups` names {column!r}, which is not in the table. Its columns are "
                f"{list(columns)[:50]}."
            )
        if columns[column].holds_arrays:
            raise ValueError(f"`groups` names {column!r}, which holds objects. Take it out.")
    for column in (*asked.slopes, *(asked.columns or ())):
        if column == name or column in named:
            raise ValueError(
                f"Column {column!r} is "
                + ("the groups' label" if column == name else "in `kernels`")
                + ", so it cannot be among their slopes or columns too. Keep it in one place."
            )
    groups, labels = nested.numbered(columns[name])
    if (lacking := np.flatnonzero(groups < 0)).size:
        raise ValueError(
            f"Column {name!r} has the groups, but is missing in row {columns.label(lacking[0])!r} "
            f"and {len(lacking) - 1:,} more. Give each such row a label of its own, or pass those "
            "rows as `new` to a fit of the others."
        )
    if len(labels) < FEWEST_GROUPS:
        raise ValueError(
            f"Column {name!r} has {len(labels)} groups, and it takes {FEWEST_GROUPS} to learn how "
            f"groups differ. Leave `groups` out, and give types={{{name!r}: 'category'}}."
        )
    if len(labels) == columns.num_rows:
        raise ValueError(
            f"Each row has its own value of {name!r}, so groups cannot be told from rows. Leave "
            "`groups` out; or, for repeated measures, reshape the table to a row for each visit."
        )
    for column in asked.slopes:
        _check_slope(columns[column], columns, groups)
    return groups


def check_for_analysis(asked: Groups, columns: Columns, outcome: Sequence[Hashable]) -> None:
    groups = check_groups(asked, columns, ())
    if asked.slopes:
        raise ValueError(
            "An analysis has a random intercept, and no random slope. Leave `slopes` out; or leave "
            "`analysis` out, and `pool` your own mixed model."
        )
    if not any(len(nested.dissenting(columns[name], groups)) for name in outcome):
        raise ValueError(
            f"The outcome {outcome[0]!r} has one value in each group of {asked.name!r}. Make a "
            "table with a row for each group, and leave `groups` out."
        )


def _check_slope(column: Column, columns: Columns, groups: np.ndarray) -> None:
    start = f"Column {column.name!r} is among the slopes, but"
    if column.kind == "other" or column.levels or column.convention.declared == "text":
        raise ValueError(f"{start} holds neither numbers nor dates. Code it as numbers.")
    if column.holes.any():
        raise ValueError(
            f"{start} is missing in row {columns.label(int(column.holes.argmax()))!r}. Fill in "
            "the planned value, drop such rows, or take it out of `slopes`."
        )
    if not len(nested.dissenting(column, groups)):
        raise ValueError(f"{start} varies within no group. Take it out of `slopes`.")


def _by_chance(column: Column, groups: np.ndarray) -> float:
    """How many cells would differ from their group's first, were they dealt out at random."""
    seen = ~column.holes
    shares = np.bincount(column.codes[seen].astype(int)) / max(seen.sum(), 1)
    return float((seen.sum() - len(np.unique(groups[seen]))) * (1 - shares @ shares))


def group_columns(
    asked: Groups, columns: Columns, groups: np.ndarray, named: Collection[Hashable]
) -> list[Hashable]:
    """The columns that have one value in each group, in the table's order."""
    if asked.columns is not None:
        for name in asked.columns:
            if len(rows := nested.dissenting(columns[name], groups)):
                raise ValueError(
                    f"Column {name!r} is to belong to the groups, but "
                    f"{_cells(columns, name, asked.name, rows)} Correct them or make them missing, "
                    "or take it out of `columns`."
                )
        return [name for name in columns if name in asked.columns]
    found = []
    for name in columns:
        if name in (asked.name, *asked.slopes) or columns[name].holds_arrays:
            continue
        rows, chance = nested.dissenting(columns[name], groups), _by_chance(columns[name], groups)
        if chance < _EVIDENCE or len(rows) > _SLIPS * chance:
            continue
        if len(rows):
            warn(
                f"Column {name!r} is nearly constant within groups, but "
                f"{_cells(columns, name, asked.name, rows)} So it is modelled row by row, and its "
                "holes may get values that differ from their group's. Correct those cells; or, if "
                "they are right, list the groups' own columns in itf.Groups(columns=...)."
            )
        elif name in named:
            warn(
                f"Column {name!r} is constant within groups, but has a kernel, so it is modelled "
                "row by row. Drop the kernel, to give it one value in each group."
            )
        else:
            found.append(name)
    return found


def _cells(columns: Columns, name: Hashable, label: Hashable, rows: np.ndarray) -> str:
    listed = ", ".join(
        f"{columns[name].shown(row)} in row {columns.label(row)!r} ({label} "
        f"{columns[label].shown(row)})"
        for row in rows[:_NAMED].tolist()
    )
    more = f", and {len(rows) - _NAMED:,} more" * (len(rows) > _NAMED)
    return f"these cells differ from the rest of their groups: {listed}{more}."
