"""A column's prediction from the others, in the user's units."""

from collections.abc import Hashable, Iterator
from functools import reduce
from operator import add

import numpy as np
import pandas as pd

from itf_numpyro._threads import streamed
from itf_numpyro.columns import times
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import Column
from itf_numpyro.columns.frames import TableLike
from itf_numpyro.columns.writing import from_numbers
from itf_numpyro.kernels import Curve, Kernel
from itf_numpyro.kernels._core.values import Values
from itf_numpyro.kernels._fitted import levels_of, margins_of, period_of
from itf_numpyro.queries.conditioning.conditioned import Conditioned, LocalConditioned
from itf_numpyro.queries.conditioning.evidence import evidence, read
from itf_numpyro.queries.conditioning.groups.own_columns import GroupColumns
from itf_numpyro.queries.conditioning.obeying import deduce, for_answers
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.outcome.in_groups import placed
from itf_numpyro.queries.prediction import with_outcome
from itf_numpyro.queries.prediction.figures import Figures
from itf_numpyro.tables.rules.deduction import Deduced, allowed_levels, take
from itf_numpyro.tables.rules.scalars import scalar
from itf_numpyro.tables.table import Table

_DRAWS = 1024  # per row, behind a predicted spread and interval
_OF_GROUPS = 96  # states, behind the prediction of a group's own column


def predict(
    predictive: Predictive, column: Hashable, new: TableLike | None, figures: Figures
) -> pd.DataFrame:
    table, outcome = predictive.table, with_outcome.outcome_in(predictive, new)
    if isinstance(column, Hashable) and column in outcome:
        asked = table.columns
        if new is not None:
            predictive, asked = placed(predictive, read(predictive, new))
        found = with_outcome.of_outcome(predictive, column, asked, new is None, figures)
        return in_units(found, table.columns[column])
    if column in [*predictive.record.outcomes, *predictive.record.outcome_columns]:
        raise ValueError(
            f"{column!r} is an outcome of your own model. `to_arviz({column!r})` has its posterior "
            "predictive, and so has numpyro.infer.Predictive(model, mcmc.get_samples())."
        )
    if column in table.group_columns:
        return _of_groups(predictive, column, new, figures)
    name = table.variable_of(column)
    if column in predictive.record.given:
        where = "slopes" if table.nesting and column in table.nesting.slopes else "given"
        raise ValueError(
            f"Column {column!r} is given, so it is not predicted. Take it out of `{where}`."
        )
    asked = table.columns
    if new is not None:
        predictive, asked = placed(predictive, read(predictive, new), table.columns_named(column))
    if column in table.embeddings:
        return _of_linked_object(predictive, column, asked, new is None, figures)
    if name in predictive.networks:
        figures.refuse_quantiles(column)
        return _edge_probabilities(predictive, name)
    if column not in table.owners:
        raise ValueError(
            f"{column!r} covers several columns. Predict one of {table.columns_of(name)}."
        )
    shown, kernel, fitted = asked.hiding([column]), table.kernels[name], new is None
    bound = bool(predictive.rules.rules) or any(shown[x].censored.any() for x in shown)
    is_scalar = bound and scalar(table, column) is not None
    known = deduce(predictive, shown, also=[column] * is_scalar)
    cells = evidence(predictive, known.evidence().hiding([column]))
    chunks = predictive.given(cells, np.arange(asked.num_rows), fitted, averaged=[name])
    weighed = with_outcome.predictions(predictive, column, asked, outcome, fitted, figures)
    if kernel.kind == "category":
        figures.refuse_quantiles(column)
        levels = pd.Index(levels_of(kernel), name=column, tupleize_cols=False)
        parts = streamed(lambda chunk: chunk.mean(name), chunks)
        odds = np.concatenate([np.zeros((0, len(levels))), *parts])
        if is_scalar:
            odds = (odds + 1e-300) * _acceptance(predictive, known, column, fitted)
        for row, chances in weighed:
            odds[row] = chances
        return pd.DataFrame(odds / odds.sum(1, keepdims=True), asked.index, levels)

    each = streamed(lambda chunk: list(_summaries(table, chunk, name, column, figures)), chunks)
    rows = [row for own in each for row in own]
    if is_scalar:
        means = np.array([own[0] for own in rows], float)
        for row, ruled in _under_rules(predictive, known, column, fitted, means, figures):
            rows[row] = ruled
    for row, own in weighed:
        rows[row] = tuple(own)
    result = pd.DataFrame(rows, asked.index, figures.names)
    return in_units(result, table.columns[column])


def _of_groups(
    predictive: Predictive, column: Hashable, new: TableLike | None, figures: Figures
) -> pd.DataFrame:
    """A fitted group's effects were drawn given this very column, so they are drawn again."""
    rows = predictive.table.columns if new is None else read(predictive, new)
    upper = predictive.table.of_groups_unseen
    name = upper.variable_of(column)
    found, asked = placed(predictive, rows.only(set(rows) - {column}), afresh=[column])
    groups, levels = GroupColumns(found, asked), levels_of(upper.kernels[name])
    everyone, states = np.arange(groups.shown.num_rows), found.states.spread(_OF_GROUPS)
    each = (groups.in_state(state, everyone) for state in states)
    draws = (groups.placing.held or {}).get(column) if predictive.record.analysis else None
    if levels:
        figures.refuse_quantiles(column)
    if levels and draws is None:
        result = reduce(add, (predict(own, column, x, figures) for own, x in each)) / len(states)
    elif levels and draws is not None:
        # Each level has half a draw more, so that none is ruled out.
        counts = (draws[..., None] == np.arange(len(levels))).sum(0) + 0.5
        names = pd.Index(levels, name=column, tupleize_cols=False)
        result = pd.DataFrame(counts / counts.sum(1, keepdims=True), columns=names)
    else:
        rng, copies = np.random.default_rng(0), _DRAWS // len(states)
        if draws is None:
            parts = (groups.draws([column], x, everyone, copies, rng)[column] for x in states)
            draws = np.hstack(list(parts)).T
        ends = figures.points(draws)
        result = pd.DataFrame(np.c_[draws.mean(0), draws.std(0), ends.T], columns=figures.names)
        result = in_units(result, upper.columns[column])
    return result.iloc[groups.groups].set_axis(asked.index)


def in_units(result: pd.DataFrame, like: Column) -> pd.DataFrame:
    if like.kind in ("time", "span"):
        for figure, seconds in result.items():
            own = seconds.to_numpy()
            result[figure] = (
                times.as_spans(own) if figure == "sd" else from_numbers(own, like)
            ).array
    return result


def _acceptance(
    predictive: Predictive, known: Deduced, column: Hashable, fitted: bool
) -> np.ndarray:
    """(rows, levels): how likely the rules are to be met at each level, up to a factor a row."""
    own, value = known.columns[column], known.values[column]
    found = (np.isnan(value)[:, None] | (value[:, None] == np.arange(len(own.levels)))) * 1.0
    doubtful = np.zeros(len(value), bool)
    for rule, where in zip(known.rules.rules, known.open, strict=True):
        rows = np.flatnonzero(where & np.isnan(value))
        if own in rule.columns and len(rows):
            found[rows] *= allowed_levels(rule, own, take(known.values, rows))
        others = [np.isnan(known.values[x]) for x in known.rules.sources(rule) if x != column]
        doubtful |= where & np.any(others, axis=0)
    obeying = for_answers(predictive, known, fitted)
    for rows, draws, weights in obeying.weighted(np.flatnonzero(doubtful & np.isnan(value))):
        places = np.arange(len(rows))[:, None], draws[column].astype(int)
        sums, counts = np.zeros((2, len(rows), len(own.levels)))
        np.add.at(sums, places, weights)
        np.add.at(counts, places, 1)
        # A level that was seldom proposed is taken to do as well as the others.
        found[rows] *= (sums + weights.mean(1, keepdims=True) + 1e-100) / (counts + 1)
    return found


def _under_rules(
    predictive: Predictive,
    known: Deduced,
    column: Hashable,
    fitted: bool,
    plain_means: np.ndarray,
    figures: Figures,
) -> Iterator[tuple[int, tuple[object, ...]]]:
    """The figures of each row in which an open rule or a censored cell bears on a number."""
    value = known.values[column]
    for row in np.flatnonzero(~np.isnan(value)):
        yield int(row), figures.of_point(value[row], 0.0)
    obeying = for_answers(predictive, known, fitted)
    for found in obeying.sample(np.flatnonzero(known.undecided & np.isnan(value))):
        means = obeying.means(found, column, plain_means[found.rows])
        draws = known.columns[column].near(found.values[column], means[:, None])
        for row, mean, values, own in zip(found.rows, means, draws, found.weights, strict=True):
            values, own = values[own > 0], own[own > 0]
            ends = figures.points(values, weights=own)
            yield row, (mean, np.sqrt(own @ (values - own @ values) ** 2), *ends)


def _summaries(
    table: Table,
    chunk: Conditioned,
    name: Hashable,
    column: Hashable,
    figures: Figures,
) -> list[tuple[object, ...]]:
    """Per row, the exact mean, and the spread and interval of stratified draws."""
    kernel, columns = table.kernels[name], table.columns_of(name)

    def own_part(values: Values) -> Values:
        if len(columns) == 1 and table.columns[column].kind == "other":
            return values
        return np.stack(list(values)).reshape(len(values), -1)[:, columns.index(column)]

    means = own_part(kernel.decode_mean(chunk.mean(name)))
    draws = _DRAWS if kernel.kind == "number" else _DRAWS // 4
    if isinstance(chunk, LocalConditioned) and name in chunk.local.numbers:
        axis = columns.index(column)
        values = margins_of(kernel)[axis].inverse(chunk.stratified_scores(name, axis, draws))
        ends = figures.points(values, 1)
        return list(zip(means, values.std(1), *ends, strict=True))
    period = period_of(kernel)
    summaries: list[tuple[object, ...]] = []
    batches = min(len(means), 1 + len(means) * draws * chunk.cells[name][0].size // 2**20)
    parts = np.array_split(np.arange(len(means)), batches)
    for rows, drawn in zip(parts, chunk.stratified(name, parts, draws), strict=True):
        for mean, values in zip(
            means[rows], np.split(own_part(kernel.decode(drawn)), len(rows)), strict=True
        ):
            if not isinstance(mean, np.ndarray | float):  # text has no spread
                summaries.append(figures.of_point(mean, None))
                continue
            values = np.stack(list(values)) if values.dtype == object else values
            if period:
                values = mean + (values - mean + period / 2) % period - period / 2
            summaries.append(_figures(kernel, mean, values, figures))
    return summaries


def _figures(
    kernel: Kernel, mean: np.ndarray | float, draws: np.ndarray, figures: Figures
) -> tuple[object, ...]:
    """The mean, and the spread and interval of the draws. A curve's times stay times."""
    spread, ends = draws.std(0), figures.points(draws)
    if isinstance(kernel, Curve) and draws.ndim == 3:
        spread[:, 0] = draws[0, :, 0]
    return mean, spread, *ends


def _of_linked_object(
    predictive: Predictive, column: Hashable, asked: Columns, fitted: bool, figures: Figures
) -> pd.DataFrame:
    embedding, draws = predictive.table.embeddings[column], _DRAWS // 4
    known = deduce(predictive, asked.hiding(embedding.names), also=embedding.names)
    by_row = dict[int, tuple[object, ...]]()
    for found in for_answers(predictive, known, fitted).sample(np.arange(asked.num_rows)):
        scores = np.stack([found.values.get(x, 0 * found.weights) for x in embedding.names], 2)
        for row, own, chances in zip(found.rows, scores, found.weights, strict=True):
            mean = embedding.objects((chances @ own)[None], [None])[0]
            if not isinstance(mean, np.ndarray):  # text has no spread
                by_row[row] = figures.of_point(mean, None)
                continue
            rng = np.random.default_rng(0)
            own = own[:draws] if np.ptp(chances) == 0 else rng.choice(own, draws, p=chances)
            values = np.stack(list(embedding.objects(own, [None] * draws, rng)))
            by_row[row] = _figures(embedding.kernel, mean, values, figures)
    rows = [by_row[row] for row in range(asked.num_rows)]
    return pd.DataFrame(rows, asked.index, figures.names)


def _edge_probabilities(predictive: Predictive, name: Hashable) -> pd.DataFrame:
    component, index = predictive.components[name], predictive.table.columns.index
    total = np.zeros((len(index), len(index)))
    for state, labels in enumerate(component.labels):
        atoms = {key: value[state] for key, value in component.atoms.items()}
        total += component.family.edge_probabilities(atoms, labels.astype(np.int32))  # type: ignore[attr-defined]
    return pd.DataFrame(total / len(component.labels), index, index)
