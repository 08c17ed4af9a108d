"""The probability of an event, in given rows or in the population, with its posterior interval."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from itf_numpyro._threads import in_threads
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.frames import TableLike
from itf_numpyro.queries.conditioning.completions import are_sampled
from itf_numpyro.queries.conditioning.evidence import read
from itf_numpyro.queries.conditioning.groups.own_columns import GroupColumns
from itf_numpyro.queries.conditioning.local import Sampling
from itf_numpyro.queries.conditioning.population import draw_population
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.outcome.in_groups import placed
from itf_numpyro.queries.outcome.law import Law
from itf_numpyro.queries.prediction.with_outcome import outcome_in
from itf_numpyro.queries.questions.asking import Asking, refuse_residuals
from itf_numpyro.queries.questions.events import chance_of, read_event
from itf_numpyro.queries.questions.intervals import (
    FIGURES,
    bootstrap_weights,
    some_rows,
    summarised,
)
from itf_numpyro.tables.rules.deduction import take
from itf_numpyro.tables.rules.expression import OPEN
from itf_numpyro.tables.rules.rule_set import Rule
from itf_numpyro.tables.rules.scalars import Values

_STATES = 128  # where the answer is summed, and for the population
_SAMPLED_STATES, _REPLICAS, _COMPLETIONS, _DRAWS = 32, 2, 16, 256  # for any other row
_MORE_COMPLETIONS = 128  # for one that lacks most columns, since those then decide its answer
_MOST_WAYS = 16  # to give levels to an event's holes, up to which each is tried
_BATCH = 64  # such rows, that a thread takes at once
_MOST_ROWS = 2000  # fitted ones, that stand for the population


def probability(
    predictive: Predictive, text: str, new: TableLike | None, prob: float
) -> pd.DataFrame:
    refuse_residuals(predictive)
    event = read_event(predictive, text)
    if new is not None:
        rows = read(predictive, new)
        found = _of_rows(predictive, event, rows, outcome_in(predictive, new), prob)
        return pd.DataFrame(found, rows.index, FIGURES)
    conditional = predictive.record.given or predictive.table.nesting
    estimates = (_over_fitted_rows if conditional else _in_population)(predictive, event)
    if np.isnan(estimates).all():
        raise ValueError("No row that was drawn obeys the rules. Check them, or give `new`.")
    found = summarised(estimates[None], prob)
    return pd.DataFrame(found, ["population"], FIGURES)


class _Question:
    """An event in some aligned rows."""

    def __init__(
        self,
        predictive: Predictive,
        event: Rule,
        rows: Columns,
        outcome: Values,
        waived: np.ndarray | None = None,
    ) -> None:
        self.event, self.columns = event, {x.name: x for x in event.columns}
        self.asking = Asking(predictive, rows, outcome, self.columns, waived)
        self.states = len(predictive.states)
        self.theirs = [x for x in self.columns if x in predictive.table.group_columns]
        self.values = {x: self.asking.value(x) for x in self.columns if x not in self.theirs}
        if self.theirs:
            self.groups = own = GroupColumns(predictive, rows)
            self.values |= {x: self.columns[x].read(own.shown[x])[own.groups] for x in self.theirs}
        self.truths = event.truth(self.values)

    def estimates(
        self, rows: np.ndarray, count: int, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        """(rows, states). What cannot be summed gets `count` draws in each state.

        It is NaN where it gets none, or where none obeys the rules.
        """
        found, left = (
            np.repeat(self.truths[:, None], self.states, 1),
            np.zeros(len(self.truths), bool),
        )
        left[rows] = self.truths[rows] == OPEN
        found[left] = np.nan
        for name, column in self.columns.items() if rng is None else ():
            summed = np.flatnonzero(left & self._are_summed(name))
            left[summed] = False
            if column.levels:
                for batch, chances in self.asking.chances(name, summed):
                    found[batch] = self._over_levels(name, batch, chances, count)
                continue
            for own in self.asking.mixtures(name, summed):
                found[own.rows] = chance_of(self.event, column, take(self.values, own.rows), own)
        if count and len(drawn := np.flatnonzero(left)):
            theirs = self._of_groups(drawn, count)
            for batch, values, weights in self.asking.draws(drawn, count, rng):
                values |= take(theirs, np.searchsorted(drawn, batch))
                holds = self.event.truth({x: values[x].ravel() for x in self.columns}) == 1
                weights = weights.reshape(-1, self.states, count)
                with np.errstate(invalid="ignore"):
                    found[batch] = (weights * holds.reshape(weights.shape)).sum(2) / weights.sum(2)
        return found[rows]

    def _are_summed(self, name: Hashable) -> np.ndarray:
        """A number must be the event's only hole. A few levels can each be tried in turn."""
        if name in self.theirs:
            return np.zeros(len(self.truths), bool)
        known, holes = self.asking.known, {k: np.isnan(x) for k, x in self.values.items()}
        others = np.array([name not in known.rules.sources(x) for x in known.rules.rules], bool)
        ways = np.prod(
            [np.where(x, len(self.columns[k].levels) or 1, 1.0) for k, x in holes.items()], 0
        )
        few = (ways <= _MOST_WAYS) & bool(self.columns[name].levels)
        plain = self.asking.are_summed(name) & ~known.unsettled[others].any(0)
        return plain & (few | (sum(holes.values()) == 1))

    def _over_levels(
        self, name: Hashable, rows: np.ndarray, chances: np.ndarray, count: int
    ) -> np.ndarray:
        """The event's probability given each level of a category, weighed by their `chances`."""
        row, level = np.divmod(np.arange(len(rows) * chances.shape[2]), chances.shape[2])
        truths = self.event.truth(take(self.values, rows[row]) | {name: level.astype(float)})
        given = np.repeat(truths[:, None], self.states, 1)
        if (open_ := (truths == OPEN) & chances.any(1).ravel()).any():
            asking, at = self.asking, rows[row[open_]]
            tried = asking.known.rows.take(at).with_values(
                {name: self.columns[name].written(level[open_])}
            )
            own = asking.predictive, self.event, tried, take(asking.outcome, at)
            inner = _Question(*own, asking.known.waived[:, at])
            given[open_] = inner.estimates(np.arange(len(at)), count)
        return np.einsum("rsl,rls->rs", chances, given.reshape(len(rows), -1, self.states)).clip(
            max=1
        )

    def _of_groups(self, rows: np.ndarray, count: int) -> Values:
        """(rows, states × count), for the groups' own columns that the event names."""
        found = {x: self.values[x][rows, None].repeat(self.states * count, 1) for x in self.theirs}
        holes = np.isnan(sum((x[:, 0] for x in found.values()), np.zeros(len(rows))))
        if len(holed := np.flatnonzero(holes)):
            groups, which = np.unique(self.groups.groups[rows[holed]], return_inverse=True)
            rng = np.random.default_rng(0)
            each = [self.groups.draws(found, x, groups, count, rng) for x in range(self.states)]
            for name, own in found.items():
                own[holed] = np.hstack([x[name] for x in each])[which]
        return found


def _of_rows(
    predictive: Predictive, event: Rule, new: Columns, outcome: Values, prob: float
) -> np.ndarray:
    """Most rows that show nearly everything are summed without error. The others get replicas."""
    plain, rows = placed(predictive.thinned(_STATES, Sampling(_COMPLETIONS)), new)
    question = _Question(plain, event, rows, outcome)
    found, exact = np.full((new.num_rows, 3), np.nan), np.ones(new.num_rows, bool)
    if plain.local.names:
        exact = ~are_sampled(plain.local, question.asking.obeying.cells, new.num_rows)
    exact = np.flatnonzero(exact | (question.truths != OPEN))
    summed = ~np.isnan(chances := question.estimates(exact, 0)).any(1)
    found[exact[summed]] = summarised(chances[summed, :, None], prob)
    bare = np.mean([rows[x].missing for x in plain.table.owners], 0) > 0.5

    def answer(left: np.ndarray) -> None:
        waived = question.asking.known.waived[:, left]
        sampling = Sampling(_MORE_COMPLETIONS if bare[left[0]] else _COMPLETIONS)
        replicated = plain.thinned(_SAMPLED_STATES, sampling, _REPLICAS)
        own = _Question(replicated, event, rows.take(left), take(outcome, left), waived)
        chances = own.estimates(np.arange(len(left)), _DRAWS)
        if (hopeless := np.isnan(chances).all(1)).any():
            raise ValueError(
                f"No draw of row {new.label(left[hopeless][0])!r} obeys the rules. Correct the "
                "row, or change the rules."
            )
        found[left] = summarised(chances.reshape(len(left), -1, _REPLICAS), prob)

    alike = (np.flatnonzero(np.isnan(found[:, 0]) & x) for x in (bare, ~bare))
    in_threads(answer, (own[x : x + _BATCH] for own in alike for x in range(0, len(own), _BATCH)))
    return found


def _in_population(predictive: Predictive, event: Rule) -> np.ndarray:
    """(states, 2), from so many rows that their error is small beside the posterior's spread."""
    table, rng = predictive.table, np.random.default_rng(0)
    count, names = int(np.clip(4 * table.num_rows, 2**11, 2**15)), [x.name for x in event.columns]
    predictive = predictive.thinned(_STATES, Sampling(1))
    outcome = {x: np.full(1, np.nan) for x in outcome_in(predictive, None)}
    asking = Asking(predictive, table.columns.blank([0]), outcome, names)
    law = Law(predictive.record) if asking.of_outcome else None
    found, row = np.empty((len(predictive.states), 2)), np.zeros(count, int)
    for state, replica in np.ndindex(found.shape):
        drawn = draw_population(predictive, state, asking.known.columns, count, rng)
        values, _, obey = asking.obeying.judge(asking.obeying.complete(drawn, row), row)
        if law is not None:
            predictor = law.predictor(np.array([values[x] for x in law.held.columns]), row + state)
            values |= law.draw(rng, predictor, row + state, take(outcome, row))
        found[state, replica] = (event.truth(values)[obey] == 1).mean() if obey.any() else np.nan
    return found


def _over_fitted_rows(predictive: Predictive, event: Rule) -> np.ndarray:
    """(states, 2), where answers are conditional on some columns or on the groups. The fitted rows
    stand for the law of those, and are resampled."""
    table, rng = predictive.table, np.random.default_rng(0)
    rows = some_rows(np.arange(table.num_rows), _MOST_ROWS)
    shown = table.columns.take(rows).hiding(table.owners.keys() - set(predictive.record.given))
    outcome = {x: np.full(len(rows), np.nan) for x in outcome_in(predictive, None)}
    thinned = predictive.thinned(_SAMPLED_STATES, Sampling(2, rng), replicas=2)
    question = _Question(thinned, event, shown, outcome)
    chances = question.estimates(np.arange(len(rows)), 2, rng)
    weights = bootstrap_weights(predictive, rows, question.states // 2, rng).T.repeat(2, 1)
    weights *= ~np.isnan(chances)
    with np.errstate(invalid="ignore"):
        return (np.nansum(chances * weights, 0) / weights.sum(0)).reshape(-1, 2)
