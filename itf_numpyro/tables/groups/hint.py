"""A warning, in a fit without groups, of a column that looks like their label."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np

from itf_numpyro._warnings import warn
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import Column
from itf_numpyro.columns.roles import is_named_as_id

_FEWEST_GROUPS = 15
_PAIRS, _EVIDENCE = 500, 30  # of rows in one group; and those of them that chance would part


def hint_at_groups(columns: Columns, named: Collection[Hashable]) -> None:
    """A table without holes gets none, since ignoring its groups fills nothing wrongly."""
    scalars = [columns[x] for x in columns if x not in named and not columns[x].holds_arrays]
    if not any(column.holes.any() for column in scalars):
        return
    floats = {column.name: _floats(column) for column in scalars}
    for column in scalars:
        if not column.holes.any() and _looks_like_labels(column, floats):
            warn(
                f"Column {column.name!r} looks like the label of groups of rows, which this fit "
                f"treats as independent. If it is, give groups={column.name!r}. If not, silence "
                "this with a type for it in `types`."
            )
            return


def _floats(column: Column) -> np.ndarray:
    return column.codes if column.kind == "other" else column.numbers


def _looks_like_labels(column: Column, floats: Mapping[Hashable, np.ndarray]) -> bool:
    """It has many values that repeat, and an identifier's name, or its rows in runs, or another
    column that it fixes. Whole numbers need more, since an age fixes its decade."""
    values, is_text = floats[column.name], column.kind == "other" or bool(column.levels)
    whole = column.kind == "number" and not (np.nan_to_num(values) % 1).any()
    if column.convention.declared or not (is_text or whole):
        return False
    sizes = np.unique(values, return_counts=True)[1]
    if not _FEWEST_GROUPS <= len(sizes) <= len(values) / 2:
        return False
    in_runs = np.count_nonzero(np.diff(values)) < len(sizes)
    if is_named_as_id(column.name) or (in_runs and (is_text or not np.ptp(sizes))):
        return True
    if not (is_text or in_runs):
        return False
    order = values.argsort(kind="stable")
    pairs = np.flatnonzero(np.diff(values[order]) == 0)
    pairs = np.random.default_rng(0).permutation(pairs)[:_PAIRS]
    others = (x for name, x in floats.items() if name != column.name)
    return any(_are_fixed(x[order[pairs]], x[order[pairs + 1]]) for x in others)


def _are_fixed(first: np.ndarray, second: np.ndarray) -> bool:
    first, second = (x[~np.isnan(first + second)] for x in (first, second))
    return bool((first == second).all() and (first != np.roll(second, 1)).sum() >= _EVIDENCE)
