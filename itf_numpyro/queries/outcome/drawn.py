"""Draws of the held columns' holes and of the outcome's, which agree with each other."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from itf_numpyro.queries.conditioning.obeying import Weighted
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.outcome.law import Law, held_in_states
from itf_numpyro.queries.outcome.weighing import Also, Weighing
from itf_numpyro.tables.rules.deduction import take
from itf_numpyro.tables.rules.scalars import Values

_RESAMPLED = 256  # draws that stand for a new row's weighted proposals
_TRIES = 256  # behind one draw of a new row


class Drawn(NamedTuple):
    """One column's holes. A level is its position."""

    rows: np.ndarray
    draws: np.ndarray  # (draws, holes)
    means: np.ndarray | None = None  # where something better than the draws' own is known


Draws = dict[Hashable, Drawn]


def of_fitted(predictive: Predictive, rng: np.random.Generator) -> Draws:
    """One draw from each kept state."""
    record, count = predictive.record, len(predictive.states)
    found = {
        k: Drawn(record.held.rows[k], x)
        for k, x in held_in_states(record).items()
        if k in record.held.own
    }
    for own in (x for x in record.outcomes.values() if x.column is not None):
        rows = np.flatnonzero(np.isnan(own.observed))
        found[own.column] = Drawn(rows, own.replicates[:, rows].astype(float))
    if record.analysis is None:
        return found
    law = Law(record)
    if len(rows := np.flatnonzero(np.isnan(sum(law.fitted.values())))):
        predictor, state = (
            law.fitted_predictors[:, rows].ravel(),
            np.arange(count).repeat(len(rows)),
        )
        drawn = law.draw(rng, predictor, state, take(law.fitted, np.tile(rows, count)))
        for name, means in law.means(predictor, state, drawn).items():
            found[name] = Drawn(
                rows, drawn[name].reshape(count, -1), means.reshape(count, -1).mean(0)
            )
    return found


def _with_holes(weighing: Weighing) -> np.ndarray:
    return np.flatnonzero(weighing.holes | np.isnan(sum(weighing.outcome.values())))


def over_all_states(weighing: Weighing) -> Draws:
    """Draws that repeat, for the means of new rows."""
    held, rows = weighing.law.held.own, _with_holes(weighing)
    names = [*held, *weighing.outcome]
    draws, means = np.zeros((len(names), _RESAMPLED, len(rows))), np.zeros((len(names), len(rows)))
    marks = (np.arange(_RESAMPLED) + 0.5) / _RESAMPLED
    for found in weighing.samples(rows):
        places, (drawn, expected) = np.searchsorted(rows, found.rows), weighing.with_outcome(found)
        chosen = np.array([np.searchsorted(x, marks * x[-1]) for x in found.weights.cumsum(1)])
        for index, name in enumerate(names):
            own = np.where(found.weights > 0, (found.values | drawn)[name], 0)
            draws[index][:, places] = np.take_along_axis(own, chosen, 1).T
            means[index, places] = (expected.get(name, own) * found.weights).sum(1)
    return {name: Drawn(rows, *own) for name, *own in zip(names, draws, means, strict=True)}


def in_each_state(weighing: Weighing, rng: np.random.Generator) -> Draws:
    """One draw of new rows from each kept state."""
    rows, count = _with_holes(weighing), len(weighing.predictive.states)
    names = [*weighing.law.held.own, *weighing.outcome]
    draws = np.zeros((len(names), len(rows), count))
    hard = weighing.holes & (~np.isnan(sum(weighing.outcome.values())) | weighing.known.undecided)
    for among, tries in ((hard[rows], _TRIES), (~hard[rows], 1)):
        if among.any():
            row, state = np.repeat(rows[among], count), np.tile(np.arange(count), among.sum())
            values = _one_each(weighing.in_states(rng, row, state, tries), rng)
            known = take(weighing.outcome, row)
            values |= weighing.law.draw(rng, values[Also.PREDICTOR], state, known)
            draws[:, among] = [values[name].reshape(-1, count) for name in names]
    return {name: Drawn(rows, own.T) for name, own in zip(names, draws, strict=True)}


def _one_each(batches: Iterable[Weighted], rng: np.random.Generator) -> Values:
    parts = []
    for _, values, weights in batches:
        chosen = (weights / rng.exponential(size=weights.shape)).argmax(1)
        parts.append({name: x[np.arange(len(x)), chosen] for name, x in values.items()})
    return {name: np.concatenate([x[name] for x in parts]) for name in parts[0]}
