"""How much each column tells of another, beyond what the rest do."""

import math
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from itf_numpyro._threads import in_threads
from itf_numpyro.columns.collection import Columns
from itf_numpyro.kernels._fitted import levels_of
from itf_numpyro.queries.conditioning.completions import MOST_LISTED
from itf_numpyro.queries.conditioning.local import Sampling
from itf_numpyro.queries.conditioning.obeying import Obeying
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.outcome.weighing import Also, Weighing
from itf_numpyro.queries.prediction.densities import pointwise
from itf_numpyro.queries.prediction.with_outcome import outcome_in
from itf_numpyro.queries.questions.asking import (
    beside_the_point,
    column_asked,
    refuse_given,
    refuse_residuals,
    without,
)
from itf_numpyro.queries.questions.intervals import FIGURES, bootstrap_weights, some_rows
from itf_numpyro.results.record import Record
from itf_numpyro.tables.rules.deduction import Deduced, take
from itf_numpyro.tables.rules.scalars import Values
from itf_numpyro.tables.table import Table

_MOST_ROWS = 2000
_WORK, _FEWEST_STATES, _MOST_STATES = 2**16, 4, 64  # rows, times columns, times states
_COMPLETIONS, _DRAWS = 2, 64  # for a row in each state, and for a row over all states
_COMPLETIONS_OF_DRIVER, _COMPLETIONS_OF_HIDDEN = 4, 8
_LISTED = 4  # combinations of a row's own missing levels, beyond which they are drawn
_NODES = 12  # values of a slope's covariate, over which it is summed out
_BOOTSTRAPS = 1024
_FINEST = 1e-3  # of its spread: how exactly a rule fixes a number that lies on no grid


def importance(predictive: Predictive, name: Hashable, prob: float) -> pd.DataFrame:
    refuse_residuals(predictive)
    table, outcome = predictive.table, outcome_in(predictive, None)
    if not (isinstance(name, Hashable) and name in table.shown):
        column_asked(predictive, name)
    refuse_given(predictive, name)
    if predictive.networks:
        raise ValueError(
            f"The network {predictive.networks[0]!r} couples the rows, so none can be judged "
            "alone. Use `dependence`."
        )
    shown = ~np.isnan(sum(outcome.values())) if name in outcome else ~table.columns[name].missing
    rows, rng = some_rows(np.flatnonzero(shown), _MOST_ROWS), np.random.default_rng(0)
    others = [x for x in table.shown if x != name] + list(outcome)[: name not in outcome]
    most = np.clip(_WORK // (len(rows) * (1 + len(others))), _FEWEST_STATES, _MOST_STATES)
    record = predictive.thinned(int(most), Sampling(1)).record
    counts = {x: _completions(table, name, x) for x in others}
    tasks: list[tuple[tuple[Hashable, ...], int]] = [((), count) for count in set(counts.values())]
    tasks += [((x,), count) for x, count in counts.items()]
    each = in_threads(lambda x: _Scorer(record, rows, name, *x).given_the_rest(), tasks)
    logs, found = dict(zip(tasks, each, strict=True)), []
    weights = bootstrap_weights(predictive, rows, _BOOTSTRAPS, rng)
    for other, count in counts.items():
        lost = np.nan_to_num(logs[(), count] - logs[(other,), count], posinf=0, neginf=0)
        draws = np.einsum("br,br->b", weights, lost[np.arange(_BOOTSTRAPS) % len(lost)])
        found.append([lost.mean(), *np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2])])
    index = pd.Index(others, name="column", tupleize_cols=False, dtype=object)
    result = pd.DataFrame(np.reshape(found, (-1, 3)), index, FIGURES)
    return result.sort_values("mean", ascending=False, kind="stable")


def _ways(table: Table, names: Iterable[Hashable]) -> int:
    """The number of these columns' joint levels."""
    return math.prod(len(levels_of(table.kernel_of(x))) or 1 for x in names if x in table.owners)


def _completions(table: Table, name: Hashable, hidden: Hashable) -> int:
    """How many a row gets in each state, both with the column that is `hidden` and without it.

    The log of a mean of few draws is biased. That nearly cancels for what is drawn on both sides,
    but not for the hidden column. So its levels are listed, or else there are more draws.
    """
    if _ways(table, (name, hidden)) > MOST_LISTED or table.is_driver(hidden):
        return _COMPLETIONS_OF_HIDDEN
    return _COMPLETIONS_OF_DRIVER if table.is_driver(name) else _COMPLETIONS


class _Scorer:
    """The log probability of one column's cells in some fitted rows, with others `hidden`."""

    def __init__(
        self,
        record: Record,
        rows: np.ndarray,
        name: Hashable,
        hidden: Sequence[Hashable],
        count: int,
    ) -> None:
        listed = min(_LISTED * _ways(record.table, (name, *hidden)), MOST_LISTED)
        predictive = Predictive(record, Sampling(count, np.random.default_rng(0), listed))
        self.hidden = list(hidden)
        self.predictive, self.table, self.name = predictive, predictive.table, name
        self.rows = self.table.with_wild_ranges_closed(self.table.columns.take(rows))
        self.outcome = take(outcome_in(predictive, None), rows)
        self.waived = beside_the_point(predictive.rules, name, len(rows))

    def given_the_rest(self) -> np.ndarray:
        """(states, rows)"""
        joint, _ = self._summing_slopes(self.hidden)
        marginal, known = self._summing_slopes([*self.hidden, self.name])
        if (column := known.columns.get(self.name)) is None or column.kind == "level":
            return joint - marginal
        # A number that the rules fix is certain, which is a density of one over its step.
        certain = -np.log(column.step or _FINEST * column.spread)
        return np.where(np.isnan(known.values[self.name]), joint - marginal, certain)

    def _summing_slopes(self, hidden: list[Hashable]) -> tuple[np.ndarray, Deduced]:
        """A slope's covariate cannot be a hole, so it takes a few values in turn."""
        nesting = self.table.nesting
        if nesting is None or not hidden or hidden[0] not in nesting.slopes:
            return self._log_density(self.rows, hidden)
        seen, rows = self.table.columns[hidden[0]].numbers, self.rows
        shares = (np.arange(_NODES) + 0.5) / _NODES
        nodes = np.unique(np.quantile(seen, shares, method="inverted_cdf"))
        widths = np.gradient(nodes) if len(nodes) > 1 else np.ones(1)
        each = [
            self._log_density(rows.with_values({hidden[0]: np.full(rows.num_rows, x)}), hidden[1:])
            for x in nodes
        ]
        return logsumexp([logs for logs, _ in each], 0, widths[:, None, None]), each[0][1]

    def _log_density(self, rows: Columns, hidden: list[Hashable]) -> tuple[np.ndarray, Deduced]:
        """Of what the rows still show, jointly with their obeying the rules. The rules that are
        open and the outcome need draws, which are pooled over the states."""
        predictive, outcome = self.predictive, without(self.outcome, hidden)
        names = [
            x for name in hidden if name not in outcome for x in self.table.columns_named(name)
        ]
        shown = ~np.isnan(sum(outcome.values())) if outcome else np.zeros(rows.num_rows, bool)
        held = predictive.record.held.own if shown.any() else ()
        known = Deduced(predictive.rules, rows.hiding(names), self.waived, held)
        logs = pointwise(predictive, known.evidence(), average=False) + known.log_factor
        possible = ~known.unmet.any(0)
        if len(drawn := np.flatnonzero(possible & (shown | known.unsettled.any(0)))):
            own = (predictive, known, True)
            obeying = Weighing(*own, outcome) if shown.any() else Obeying(*own)
            count, rng = max(1, _DRAWS // len(logs)), np.random.default_rng(0)
            for found in obeying.by_state(drawn, count, rng):
                logs[:, found.rows] += _log_mean(found.values, found.weights)
        return np.where(possible, logs, -np.inf), known


def _log_mean(values: Values, weights: np.ndarray) -> np.ndarray:
    """Of the chance of obeying, times the outcome's density. Where no draw obeys, it is small."""
    weights = values.get(Also.OBEYING, weights)
    weights = np.where(weights.any(1, keepdims=True), weights, 0.1 / weights.shape[1])
    logs = np.maximum(values.get(Also.LOG_DENSITY, 0 * weights), -1e30)
    return logsumexp(logs, 1, weights / weights.shape[1])
