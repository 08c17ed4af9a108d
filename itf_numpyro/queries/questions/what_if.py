"""A column's mean over the fitted rows, with some other columns set to given values."""

import itertools
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from itf_numpyro._threads import in_threads
from itf_numpyro._warnings import warn
from itf_numpyro.columns import nested, wild
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import Column
from itf_numpyro.columns.frames import as_frame
from itf_numpyro.queries.conditioning.groups.new_rows import NewLabel
from itf_numpyro.queries.conditioning.local import Sampling
from itf_numpyro.queries.conditioning.obeying import deduce
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.outcome.in_groups import placed
from itf_numpyro.queries.prediction.one_column import in_units
from itf_numpyro.queries.prediction.with_outcome import outcome_in
from itf_numpyro.queries.questions.asking import (
    Asking,
    beside_the_point,
    column_asked,
    refuse_given,
    refuse_residuals,
    without,
)
from itf_numpyro.queries.questions.intervals import FIGURES, summarised
from itf_numpyro.tables.rules.deduction import Deduced
from itf_numpyro.tables.rules.scalars import Scalar, scalar

_PAIRS, _FEWEST_STATES, _MOST_STATES = 2**15, 16, 128  # of a row and a state, for one setting
_COMPLETIONS, _DRAWS = 4, 4  # for each pair
_MOST_SETTINGS = 1000


def what_if(predictive: Predictive, name: Hashable, settings: Any, prob: float) -> pd.DataFrame:
    refuse_residuals(predictive)
    column, table = column_asked(predictive, name), predictive.table
    refuse_given(predictive, name)
    if column.period:
        raise ValueError(f"Column {name!r} holds angles, which have no mean. Use `probability`.")
    frame = _as_table(settings)
    values = _read(predictive, name, frame)
    estimates = in_threads(partial(_means, predictive, column, values), range(len(frame)))
    index = pd.MultiIndex.from_frame(frame) if frame.shape[1] > 1 else pd.Index(frame.iloc[:, 0])
    if set(column.levels) == {0, 1}:
        estimates = [x[[column.levels.index(1)]] for x in estimates]
    elif column.levels:
        keys = [(*x, level) for x in frame.itertuples(False, None) for level in column.levels]
        index = pd.MultiIndex.from_tuples(keys, names=[*frame, name])
    found = pd.DataFrame(summarised(np.concatenate(estimates), prob), index, FIGURES)
    return found if column.levels else in_units(found, table.columns[name])


def _as_table(settings: Any) -> pd.DataFrame:
    """A dict gives every combination of its values, and a table gives its rows."""
    if isinstance(settings, Mapping):
        lists = [list(x) if pd.api.types.is_list_like(x) else [x] for x in settings.values()]
        rows = itertools.islice(itertools.product(*lists), _MOST_SETTINGS + 1)
        settings = pd.DataFrame(list(rows), columns=list(settings))
    frame = as_frame(settings, "`values`")
    if frame.empty or len(frame) > _MOST_SETTINGS:
        raise ValueError(
            f"`values` must set at least one column, in 1 to {_MOST_SETTINGS:,} ways, as in "
            "{'dose': [0, 5, 10]}."
        )
    return frame.reset_index(drop=True)


def _read(predictive: Predictive, target: Hashable, frame: pd.DataFrame) -> Columns:
    """The settings. One that the model would take for a hole is refused."""
    table = predictive.table
    for name in frame:
        if name == target or name in predictive.record.outcome_columns:
            raise ValueError(f"Column {name!r} is an outcome here. Take it out of `values`.")
        if name not in table.group_columns:
            column_asked(predictive, name)
    values = table.read(frame)
    for name in frame:
        own, fitted = values[name], table.columns[name]
        column = scalar(table.of_groups_unseen if name in table.group_columns else table, name)
        assert column is not None
        read = column.read(own)
        bad = ~np.isfinite(read) | (read < column.least) | wild.are_wild(own, fitted)
        seen = column.read(fitted)[~fitted.holes & ~wild.are_wild(fitted, fitted)]
        if bad.any():
            cure = (
                f"one of {list(column.levels[:20])}" if column.levels else "one nearer to its own"
            )
            raise ValueError(
                f"Column {name!r} cannot be set to {own.shown(int(bad.argmax()))}, of which the "
                f"model knows nothing. Give it {cure}."
            )
        if not column.levels and (far := (read < seen.min()) | (read > seen.max())).any():
            warn(
                f"No fitted row has {name!r} as far out as {own.shown(int(far.argmax()))}, so that "
                "answer is an extrapolation."
            )
    deduce(predictive, table.align(values))  # which refuses a setting that breaks a rule
    return values


def _means(predictive: Predictive, column: Scalar, values: Columns, place: int) -> np.ndarray:
    """(levels or 1, states, replicas), under one setting. All settings share random numbers."""
    table, rng, name = predictive.table, np.random.default_rng(0), column.name
    rows = _with_setting(predictive, name, values, place)
    of_groups = not set(values).isdisjoint(table.group_columns)
    most = int(np.clip(_PAIRS // table.num_rows, _FEWEST_STATES, _MOST_STATES))
    sampling, replicas = (
        Sampling(_COMPLETIONS, rng, None if column.levels else _COMPLETIONS),
        1 + of_groups,
    )
    own = predictive.thinned(most // replicas, sampling, replicas)
    if of_groups:  # whose effects were drawn given what has now changed, so they count as new
        assert table.nesting is not None
        groups = nested.numbered(rows[table.nesting.name])[0]
        labels = np.fromiter(map(NewLabel, groups.tolist()), object)
        rows = rows.with_values({table.nesting.name: labels}).hiding(
            predictive.record.outcome_columns
        )
        own, rows = placed(own, rows, rng=rng)
    outcome = outcome_in(predictive, None)
    waived = beside_the_point(own.rules, name, rows.num_rows)
    asking = Asking(own, rows, without(outcome, outcome), [name], waived)

    def as_figures(values: np.ndarray) -> np.ndarray:
        levels = np.arange(len(column.levels))
        return values[..., None] == levels if column.levels else values[..., None]

    value, summed, states = asking.value(name), asking.are_summed(name), len(own.states)
    sums = np.tile(as_figures(value[~np.isnan(value)]).sum(0, dtype=float), (states, 1))
    if column.levels:
        sums += sum(x.sum(0) for _, x in asking.chances(name, np.flatnonzero(summed)))
    elif summed.any():
        summed &= np.isinf(asking.known.ends[name]).all(0) | table.is_driver(name)
        sums[:, 0] += sum(x.means().sum(0) for x in asking.mixtures(name, np.flatnonzero(summed)))
    counts = np.full(states, float((summed | ~np.isnan(value)).sum()))
    for found in asking.draws(np.flatnonzero(np.isnan(value) & ~summed), _DRAWS, rng, means=True):
        # Over its states, each row weighs as much as any other.
        weights = found.weights / found.weights.sum(1, keepdims=True).clip(1e-300) * states
        drawn, weights = (
            np.where(weights > 0, found.values[name], 0),
            weights.reshape(-1, states, _DRAWS),
        )
        figures = (
            np.stack([1 - drawn, drawn], 2)
            if column.levels and name in outcome
            else as_figures(drawn)
        )
        sums += np.einsum("rsd,rsdf->sf", weights, figures.reshape(*weights.shape, -1))
        counts += weights.sum((0, 2))
    if not counts.all():
        raise ValueError("No row obeys the rules with those values. Give others.")
    return (sums.T / counts).reshape(sums.shape[1], -1, replicas)


def _with_setting(predictive: Predictive, target: Hashable, values: Columns, place: int) -> Columns:
    """The fitted rows. Where a rule then fails, its other columns are hidden: a formula's own
    column first, and the rest if that is not enough."""
    table, rules = predictive.table, predictive.rules
    setting = values.take(np.full(table.num_rows, place), table.columns.index)
    rows = table.columns.replacing(Column(setting[x].cells, setting[x].convention) for x in values)
    rows = rows.hiding({target} & table.owners.keys())
    for allowed in (set(rules.formulas), *[set(rules.columns)] * len(rules.rules)):
        unmet = Deduced(rules, rows).unmet
        if not unmet.any():
            break
        for rule, where in zip(rules.rules, unmet, strict=True):
            names = rules.sources(rule) & allowed - set(values) if where.any() else ()
            rows = rows.replacing(rows[x].hiding(where) for x in names)
    return rows
