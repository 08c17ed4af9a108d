"""New rows, placed in their groups: fitted ones under their own effects, and others under effects
that are drawn given their rows."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from itf_numpyro._warnings import warn
from itf_numpyro.columns import nested
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import Column, places_among
from itf_numpyro.queries.conditioning.groups.inferring import draw_effects
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.results.placing import Placing
from itf_numpyro.tables.table import Table

_FOLDS = 10  # of a new group's rows, where each row's answer must not rest on its own cell
_PAIRS, _FEWEST_STATES = 40_000, 96  # of a state and a row of a new group


def placed(
    predictive: Predictive,
    rows: Columns,
    hidden: Sequence[Hashable] | None = (),
    rng: np.random.Generator | None = None,
    afresh: Sequence[Hashable] = (),
) -> tuple[Predictive, Columns]:
    """The distribution under which these rows are to be answered for, and the rows aligned.

    :param hidden: columns whose cells inform the other rows of their group, and not their own. None
        stands for the whole row.
    :param rng: for effects that are drawn afresh, under every state. Otherwise they repeat, and
        many rows get fewer states.
    :param afresh: the groups' columns that are to be forgotten. All groups then count as new.
    """
    table, aligned = predictive.table, predictive.table.align(rows)
    if (nesting := table.nesting) is None or (fitted := predictive.record.placing) is None:
        return predictive, aligned
    groups, known = _groups(aligned[nesting.name], fitted.labels)
    shown = _shown(table, rows, groups, known).hiding(afresh)
    known = np.full_like(known, -1) if afresh else known
    new = np.flatnonzero(known[groups] < 0)
    if rng is None and len(new):
        most = max(_FEWEST_STATES, _PAIRS // len(new))
        predictive, rng = (
            predictive.select(np.sort(predictive.states.spread(most))),
            np.random.default_rng(0),
        )
        fitted = predictive.record.placing or fitted

    # Each fold of a new group gets a copy of that group, in which its rows are hidden.
    names = list(table.owners) if hidden is None else [x for x in hidden if x in table.owners]
    showing = np.any([np.zeros(len(groups), bool), *(~aligned[x].missing for x in names)], 0)
    showing &= known[groups] < 0
    turns = pd.Series(showing).groupby(groups).cumsum().to_numpy()
    keys = groups * (1 + _FOLDS) + np.where(showing, 1 + turns % _FOLDS, 0)
    keys, copies = np.unique(keys, return_inverse=True)
    source = keys // (1 + _FOLDS)
    values, unknown = fitted.values[:, known[source]], np.flatnonzero(known[source] < 0)
    if len(unknown) and rng is not None:
        lists = pd.DataFrame({"group": source[unknown]}).reset_index()
        lists = lists.merge(pd.DataFrame({"group": groups[new], "row": new}))
        copy, row = lists["index"].to_numpy(), lists["row"].to_numpy()
        own = copies[row] == unknown[copy]
        if hidden is None:
            copy, row, own = copy[~own], row[~own], own[~own]
        evidence = aligned.take(row, range(len(row)))
        evidence = evidence.replacing(evidence[x].hiding(own) for x in names)
        evidence = evidence.with_values({nesting.name: copy})
        upper = table.of_groups_unseen
        theirs = upper.align(shown.take(source[unknown]))
        values[:, unknown] = draw_effects(predictive, evidence, theirs, rng)
    placing = Placing(range(len(keys)), values, known[source] < 0, shown.take(source))
    found = Predictive(replace(predictive.record, placed=placing))
    return found, aligned.with_values({nesting.name: copies})


def _groups(labels: Column, fitted: Sequence[Hashable]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, and each group's place among the fitted ones or −1. A row without a label
    is a group of its own."""
    groups, found = nested.numbered(labels)
    known = places_among(fitted, np.fromiter(found, object, len(found)))
    texts = set(map(str, fitted))
    for label in (x for x, own in zip(found, known, strict=True) if np.isnan(own)):
        if str(label) in texts:
            raise ValueError(
                f"Column {labels.name!r} of `new` has {label!r}, and the fitted table has that "
                f"label as a {type(fitted[0]).__name__}. Give the column the same type."
            )
    lacking = groups < 0
    groups[lacking] = len(found) + np.arange(lacking.sum())
    return groups, np.r_[np.nan_to_num(known, nan=-1), np.full(lacking.sum(), -1)].astype(int)


def _shown(table: Table, rows: Columns, groups: np.ndarray, known: np.ndarray) -> Columns:
    """The groups' own columns, as the fitted table shows them or else as the new rows do."""
    upper, cells = table.of_groups_unseen, {}
    rows = upper.read(rows.only(table.group_columns).frame)
    for name in table.group_columns:
        fitted = upper.columns[name]
        cells[name] = np.where(known < 0, None, fitted.cells.to_numpy(object)[known])
        if name not in rows:
            continue
        lacking = (known < 0) | fitted.missing[known]
        first = nested.collapsed(rows, [name], groups, range(len(known)))[name]
        cells[name][lacking] = first.cells.to_numpy(object)[lacking]
        shown = np.flatnonzero(~rows[name].holes & (lacking | ~fitted.holes[known])[groups])
        if len(odd := shown[rows[name].objects[shown] != cells[name][groups[shown]]]):
            warn(
                f"Column {name!r} belongs to the groups, but row {rows.label(odd[0])!r} has "
                f"{rows[name].shown(odd[0])} where its group has {cells[name][groups[odd[0]]]}. In "
                f"all {len(odd):,} such rows, the answers rest on the group's value."
            )
    return upper.read(pd.DataFrame(cells, range(len(known))).infer_objects())
