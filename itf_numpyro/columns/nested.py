"""Rows in groups: their labels, and the columns that have one value in each group."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from itf_numpyro.columns import writing
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import Column


def numbered(labels: Column) -> tuple[np.ndarray, list[Hashable]]:
    """Each row's group, from 0 in the order met or −1 in a hole; and the groups' labels."""
    codes, found = pd.factorize(labels.objects)
    return codes, found.tolist()


def dissenting(column: Column, groups: np.ndarray) -> np.ndarray:
    """The rows whose cell is not their group's commonest value. Among equals, that is the first."""
    rows = np.flatnonzero(~column.holes)
    values = column.codes[rows].astype(np.int64)
    pairs = groups[rows] * (values.max(initial=0) + 1) + values
    _, first, place, counts = np.unique(pairs, True, True, True)
    ranked = np.lexsort((first, -counts, groups[rows[first]]))
    commonest = ranked[np.diff(groups[rows[first[ranked]]], prepend=-1) > 0]
    return rows[~np.isin(place, commonest)]


def collapsed(
    rows: Columns, names: Sequence[Hashable], groups: np.ndarray, labels: Sequence[Hashable]
) -> Columns:
    """A row for each group, with its first value in each column; or else its first range."""
    index = pd.Index(labels, tupleize_cols=False)
    frames, by_name = [pd.DataFrame(index=index)], {}
    for name in names:
        order = np.lexsort((rows[name].holes, rows[name].missing, groups))
        own = rows.only([name]).take(order[np.diff(groups[order], prepend=-1) > 0], index)
        frames.append(own.frame)
        by_name[name] = own[name]
    return Columns(pd.concat(frames, axis=1), by_name)


def spread(
    rows: Columns, values: Mapping[Hashable, np.ndarray], groups: np.ndarray, fitted: Columns
) -> Columns:
    """The rows, with their groups' `values`, which are objects, in the holes of those columns."""
    found = []
    for name, own in ((k, x[groups]) for k, x in values.items() if k in rows):
        column, lacking = rows[name], pd.isna(own)
        if not lacking.any():
            found.append(writing.filled(column, own, fitted[name], levels=True))
        elif column.given is None:  # of a column that is left out of the model, such as a name
            found.append(column.like(column.cells.mask(column.holes & ~lacking, own)))
    return rows.replacing(found)
