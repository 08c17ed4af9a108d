"""New rows, placed in their groups: fitted ones under their own effects, and others under effects
that are drawn given their rows."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np
import pandas as pd

from itf_numpyro._warnings import warn
from itf_numpyro.columns import nested
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import Column, places_among
from itf_numpyro.queries.conditioning.groups.inferring import draw_effects
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.tables.table import Table

_FOLDS = 10  # of a new group's rows, where each row's answer must not rest on its own cell
_PAIRS, _FEWEST_STATES = 20_000, 96  # of a state and a row of a new group


@dataclass(frozen=True)
class NewLabel:
    """A label that no fitted group has."""

    number: int


class Peers(NamedTuple):
    """The rows of new groups. A group has a copy for each fold, and each copy has all its rows."""

    copy: np.ndarray
    row: np.ndarray
    own: np.ndarray  # whether that row is answered for under that copy


def placed(
    predictive: Predictive,
    rows: Columns,
    hidden: Sequence[Hashable] | None = (),
    rng: np.random.Generator | None = None,
    afresh: Sequence[Hashable] = (),
    also: np.ndarray | bool = False,
) -> tuple[Predictive, Columns, Peers]:
    """The distribution under which these rows are to be answered for, and the rows aligned.

    :param hidden: columns whose cells inform the other rows of their group, and not their own. None
        stands for the whole row.
    :param rng: for effects that are drawn afresh, under every state. Otherwise they repeat, and
        many rows get fewer states.
    :param afresh: the groups' columns that are to be forgotten. All groups then count as new.
    :param also: further rows that are to be put in folds.
    """
    table, aligned = predictive.table, predictive.table.align(rows)
    if (nesting := table.nesting) is None:
        return predictive, aligned, Peers(*np.zeros((3, 0), int))
    groups, known = _groups(aligned[nesting.name], table.of_groups_unseen.columns.index.tolist())
    shown = _shown(table, rows, groups, known).hiding(afresh)
    known = np.full_like(known, -1) if afresh else known
    names = list(table.owners) if hidden is None else [x for x in hidden if x in table.owners]
    showing = reduce(or_, (~aligned[x].missing for x in names), np.zeros(len(groups), bool) | also)
    copies, source, peers = _in_folds(groups, known < 0, showing)
    if rng is None and len(peers.row):
        most = max(_FEWEST_STATES, _PAIRS // len(peers.row))
        predictive = predictive.select(np.sort(predictive.states.spread(most)))

    assert predictive.record.placing is not None
    new, placing = known[source] < 0, predictive.record.placing.taken(known[source], 1)
    # Where nothing is hidden, a group's copies are alike, and the first stands for them all.
    alike = hidden is not None and not names
    first = np.searchsorted(source, source) if alike else np.arange(len(source))
    if (drawn := new & (first == np.arange(len(first)))).any():
        for own in (placing.held or {}).values():
            own[:, new] = np.nan
        copy, row, own = (x[drawn[peers.copy] & ~(peers.own & (hidden is None))] for x in peers)
        evidence = aligned.take(row, range(len(row)))
        evidence = evidence.replacing(evidence[x].hiding(own) for x in names)
        evidence = evidence.with_values({nesting.name: (drawn.cumsum() - 1)[copy]})
        theirs = table.of_groups_unseen.align(shown.take(source[drawn]))
        rng = rng or np.random.default_rng(0)
        placing.values[:, drawn] = draw_effects(predictive, evidence, theirs, rng)
    placing = placing.taken(first, 1)._replace(
        labels=range(len(new)), informed=new, shown=shown.take(source), first=first
    )
    found = Predictive(replace(predictive.record, placed=placing), predictive.sampling)
    return found, aligned.with_values({nesting.name: copies}), peers


def _in_folds(
    groups: np.ndarray, new: np.ndarray, showing: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Peers]:
    """Each row's copy, and each copy's group. The rows that are not `showing` share one."""
    showing = showing & new[groups]
    turns = pd.Series(showing).groupby(groups).cumsum().to_numpy()
    keys = groups * (1 + _FOLDS) + np.where(showing, 1 + turns % _FOLDS, 0)
    keys, copies = np.unique(keys, return_inverse=True)
    source = keys // (1 + _FOLDS)
    each = (pd.DataFrame({"group": x}).reset_index()[new[x]] for x in (source, groups))
    copy, row = pd.merge(*each, on="group")[["index_x", "index_y"]].to_numpy().T
    return copies, source, Peers(copy, row, copies[row] == copy)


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
    upper, cells = table.of_groups_unseen, dict[Hashable, np.ndarray]()
    for name in table.group_columns:
        fitted = upper.columns[name]
        cells[name] = np.append(fitted.cells.to_numpy(object), np.array([None]))[known]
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
