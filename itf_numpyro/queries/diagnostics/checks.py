"""Replicates of the observed cells, to hold beside them."""

from collections.abc import Hashable, Iterable

import numpy as np

from itf_numpyro.columns.column import Column
from itf_numpyro.kernels import Categorical, Kernel, Normal
from itf_numpyro.kernels._fitted import period_of
from itf_numpyro.queries.conditioning.component import choose
from itf_numpyro.queries.conditioning.evidence import empty_cells, encoded
from itf_numpyro.queries.conditioning.numbers.patterns import split_by
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.diagnostics import object_checks
from itf_numpyro.queries.imputation.filling import completed
from itf_numpyro.queries.outcome.replicates import replicated
from itf_numpyro.results.findings import Check
from itf_numpyro.tables.rules.scalars import scalar
from itf_numpyro.tables.table import Table

_ROWS, _REPLICATES = 2000, 40
_TABLES = 5  # completed ones, whose imputed values are shown


def _check_listed(columns: object) -> None:
    if isinstance(columns, str) or not isinstance(columns, Iterable | None):
        raise TypeError(f"`columns` takes a list of names: write [{columns!r}].")


def replicate(predictive: Predictive, columns: Iterable[Hashable] | None) -> list[Check]:
    """Each cell is drawn afresh in its row's top cluster, and only where it was observed, so that
    holes that fall unevenly do not look like misfit."""
    _check_listed(columns)
    table = predictive.table
    if table.nesting is not None:
        own, theirs = _by_level(table, columns)
        return _replicate(predictive, own) + _replicate(predictive.of_groups, theirs)
    return _replicate(predictive, columns)


def _by_level(
    table: Table, columns: Iterable[Hashable] | None
) -> tuple[list[Hashable] | None, list[Hashable]]:
    """Those of the rows, and those of the groups."""
    if columns is None:
        return None, [x for x in table.group_columns if x in table.of_groups_unseen.owners]
    columns = list(columns)
    theirs = [x for x in columns if x in table.group_columns]
    return [x for x in columns if x not in theirs], theirs


def _replicate(predictive: Predictive, columns: Iterable[Hashable] | None) -> list[Check]:
    table, outcomes = predictive.table, predictive.record.outcome_columns
    if columns is None:
        columns = [x for x in table.shown if table.variable_of(x) not in predictive.networks]
        columns = [*outcomes, *columns]
    wanted: list[Hashable] = []
    for column in columns:
        if column in outcomes:
            wanted.append(column)
            continue
        name = table.variable_of(column)
        if name in predictive.networks:
            raise ValueError(f"The network {name!r} has no marginal. Use `plot_network`.")
        wanted += _named(table, column)
    names = dict.fromkeys(table.owners[column] for column in wanted if column in table.owners)
    filled = uncensored(predictive, [x for name in names for x in table.columns_of(name)])
    checks = {check.column: check for name in names for check in _checks(predictive, name, filled)}
    for own in replicated(predictive).values() if set(outcomes) & set(wanted) else ():
        rows = np.flatnonzero(~np.isnan(own.observed))[:_ROWS]
        drawn = own.replicates[predictive.states.spread(_REPLICATES)][:, rows]
        if own.column in outcomes:
            checks[own.column] = _of_outcome(predictive, own.column, own.observed[rows], drawn)
    return [checks.get(column) or object_checks.of_linked(predictive, column) for column in wanted]


def _of_outcome(
    predictive: Predictive, name: Hashable, observed: np.ndarray, drawn: np.ndarray
) -> Check:
    if levels := predictive.record.outcome_columns[name]:
        return Check(name, Categorical(levels=levels), "category", observed, drawn)
    return Check(name, Normal(), predictive.table.columns[name].kind, observed, drawn.astype(float))


def _named(table: Table, name: Hashable) -> list[Hashable]:
    linked = isinstance(name, Hashable) and name in table.embeddings
    return [name] if linked else table.columns_named(name)


def uncensored(predictive: Predictive, columns: Iterable[Hashable]) -> dict[Hashable, np.ndarray]:
    """The numbers of those columns that have censored cells, with a posterior draw in each range.

    Replicates cannot be censored instead, since a row that shows its value does not show at what
    limit it would have been cut. Completed data are comparable with whole replicates whatever the
    limits were.
    """
    fitted = predictive.table.columns
    if not (names := [name for name in columns if fitted[name].censored.any()]):
        return {}
    drawn = next(completed(predictive, 1, None, None, np.random.default_rng(1)))
    return {name: np.where(fitted[name].missing, np.nan, drawn[name].numbers) for name in names}


def _checks(
    predictive: Predictive, name: Hashable, filled: dict[Hashable, np.ndarray]
) -> list[Check]:
    table, component, rng = predictive.table, predictive.components[name], np.random.default_rng(0)
    kernel, columns = table.kernels[name], table.columns_of(name)
    cells = predictive.fitted_cells[name]
    objects = kernel.kind == "object" or (len(columns) == 1 and cells[0].size > 2)
    most = object_checks.OBJECTS if objects else _ROWS
    rows = rng.permutation(np.flatnonzero(predictive.observed(name)))[:most]
    if not len(rows):
        return [
            Check(column, kernel, "number", np.zeros(0), np.zeros((1, 0))) for column in columns
        ]
    count = 1 if objects else _REPLICATES
    state = np.repeat(rng.integers(len(predictive.states), size=count), len(rows))
    top = predictive.states.top_labels[state, np.tile(rows, count)]
    if predictive.local.groups is not None and name in predictive.local.names:
        drawn = _in_groups(predictive, name, np.tile(rows, count), state, rng)
    elif name in predictive.local.names:
        pairs = zip(state[:: len(rows)], top.reshape(count, -1), strict=True)
        drawn = np.concatenate([predictive.local.simulate(rng, name, *pair) for pair in pairs])
    else:
        label = top if component.tied else choose(rng, component.weights[state, top].T)
        drawn = component.sample(rng, state, label, empty_cells(predictive, name, len(state)))
    if kernel.kind == "category":
        return [Check(columns[0], kernel, "category", cells[rows], drawn.reshape(count, -1))]
    if period_of(kernel) is not None:
        return [Check(columns[0], kernel, "number", cells[rows], drawn.reshape(count, -1))]
    values, first = kernel.decode(drawn), table.columns[columns[0]]
    if objects or (first.kind == "other" and values.ndim > 1):
        copies = np.fromiter(values, object, len(values)).reshape(count, -1)[:1]
        return [Check(columns[0], kernel, "object", first.objects[rows], copies)]
    parts = np.asarray(values, float).reshape(count, len(rows), len(columns))
    return [
        _numbers(table.columns[x], filled.get(x), rows, kernel, parts[..., i])
        for i, x in enumerate(columns)
    ]


def _in_groups(
    predictive: Predictive,
    name: Hashable,
    row: np.ndarray,
    state: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A variable's cells, given only each row's group and the slopes' covariates."""
    table, parts = predictive.table, []
    blank = table.columns.hiding(x for x in table.owners if x not in predictive.record.given)
    cells, by_state = encoded(predictive, blank)[0], split_by(state)
    for own in by_state:
        for chunk in predictive.select(state[own[:1]]).given(cells, row[own], fitted=True):
            places = np.arange(len(chunk.rows))
            parts.append(chunk.draw(rng, [name], places, 0 * places)[name])
    return np.concatenate(parts)[np.concatenate(by_state).argsort()]


def imputed(predictive: Predictive, columns: Iterable[Hashable] | None) -> list[Check]:
    """For each column that has holes: its observed values, and draws of the rest."""
    _check_listed(columns)
    if predictive.table.nesting is not None:
        own, theirs = _by_level(predictive.table, columns)
        return _imputed(predictive, own) + _imputed(predictive.of_groups, theirs)
    return _imputed(predictive, columns)


def _imputed(predictive: Predictive, columns: Iterable[Hashable] | None) -> list[Check]:
    table, outcomes = predictive.table, predictive.record.outcome_columns
    asked = [*outcomes, *table.shown] if columns is None else list(columns)
    names = [x for k in asked if k not in outcomes for x in _named(table, k)]
    plain = table.owners.keys() - table.scores
    holed = [
        x
        for name in names
        if name in plain and table.columns[name].holes.any() and (x := scalar(table, name))
    ]
    tables = (
        list(completed(predictive, _TABLES, None, None, np.random.default_rng(0))) if holed else []
    )
    found = []
    if wanted := [x for x in outcomes if x in asked and table.columns[x].holes.any()]:
        for own in (x for x in replicated(predictive).values() if x.column in wanted):
            holes = np.isnan(own.observed)
            drawn = own.replicates[predictive.states.spread(_TABLES)][:, holes]
            found.append(_of_outcome(predictive, own.column, own.observed[~holes], drawn))
    for column in holed:
        seen = column.read(table.columns[column.name])
        drawn = np.array([column.read(each[column.name])[np.isnan(seen)] for each in tables])
        holds = "category" if column.kind == "level" else column.kind
        kernel = table.kernel_of(column.name)
        found.append(Check(column.name, kernel, holds, seen[~np.isnan(seen)], drawn))
    return found + list(filter(None, (object_checks.completions(predictive, x) for x in names)))


def _numbers(
    column: Column,
    filled: np.ndarray | None,
    rows: np.ndarray,
    kernel: Kernel,
    replicates: np.ndarray,
) -> Check:
    seen = ~column.missing[rows]
    holds = column.kind if column.kind in ("time", "span") else "number"
    observed = (column.numbers if filled is None else filled)[rows[seen]].astype(float)
    censored = None if filled is None else column.censored[rows[seen]]
    return Check(column.name, kernel, holds, observed, replicates[:, seen], censored)
