"""Predictions and densities of rows that have an analysis's outcome."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.frames import TableLike
from itf_numpyro.queries.conditioning import evidence
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.outcome.law import Law
from itf_numpyro.queries.outcome.weighing import Also, Weighing
from itf_numpyro.queries.prediction.figures import Figures
from itf_numpyro.tables.rules.scalars import Values


def outcome_in(predictive: Predictive, new: TableLike | None) -> Values:
    """The outcome's columns in these rows, or in the fitted ones. None without an analysis."""
    if predictive.record.analysis is None:
        return {}
    law = Law(predictive.record)
    return (
        law.fitted if new is None else law.response.read(law.typed(evidence.read(predictive, new)))
    )


def predictions(
    predictive: Predictive,
    column: Hashable,
    asked: Columns,
    outcome: Values,
    fitted: bool,
    figures: Figures,
) -> Iterator[tuple[int, np.ndarray]]:
    """Each row whose answer the regression bears on, with its levels' probabilities or else its
    mean, spread and interval. The column is the outcome's, or any other."""
    record, is_outcome = predictive.record, column in outcome
    if record.analysis is None or not (is_outcome or column in record.held.own):
        return
    if is_outcome:
        rows = np.arange(asked.num_rows)
        outcome = dict.fromkeys(outcome, np.full(len(rows), np.nan))
        levels = record.analysis.response.levels_of(column)
    else:
        asked, rows = asked.hiding([column]), np.flatnonzero(~np.isnan(sum(outcome.values())))
        levels = record.held.own[column].levels
    if not len(rows):
        return
    weighing = Weighing.of(predictive, asked, fitted, outcome)
    for found in weighing.samples(rows):
        draws, means = weighing.with_outcome(found) if is_outcome else (found.values, found.values)
        for row, own, mean, weights in zip(
            found.rows, draws[column], means[column], found.weights, strict=True
        ):
            own, mean, weights = own[weights > 0], mean[weights > 0], weights[weights > 0]
            if levels and is_outcome:
                yield row, np.array([1 - weights @ mean, weights @ mean])
            elif levels:
                yield row, np.bincount(own.astype(int), weights, len(levels))
            else:
                spread = np.sqrt(weights @ (own - weights @ own) ** 2)
                yield row, np.r_[weights @ mean, spread, figures.points(own, weights=weights)]


def of_outcome(
    predictive: Predictive, column: Hashable, asked: Columns, fitted: bool, figures: Figures
) -> pd.DataFrame:
    assert predictive.record.analysis is not None
    response = predictive.record.analysis.response
    blank = dict.fromkeys(response.columns, np.zeros(0))
    found = dict(predictions(predictive, column, asked, blank, fitted, figures))
    levels = pd.Index(response.levels_of(column), name=column, tupleize_cols=False)
    if len(levels):
        figures.refuse_quantiles(column)
    names = levels if len(levels) else figures.names
    return pd.DataFrame([found[row] for row in range(asked.num_rows)], asked.index, names)


def log_density(predictive: Predictive, rows: Columns, outcome: Values) -> np.ndarray:
    """Of each row's outcome given what else it shows. It is zero where that is a hole."""
    logs, shown = np.zeros(rows.num_rows), np.flatnonzero(~np.isnan(sum(outcome.values())))
    if not len(shown):
        return logs
    own = {name: x[shown] for name, x in outcome.items()}
    for found in Weighing.of(predictive, rows.take(shown), False, own).samples(
        np.arange(len(shown))
    ):
        weights = found.values[Also.OBEYING] / found.values[Also.OBEYING].sum(1, keepdims=True)
        logs[shown[found.rows]] = logsumexp(found.values[Also.LOG_DENSITY], 1, weights)
    return logs
