"""The fitted rows' outcomes, replicated and scored under each kept state."""

from collections.abc import Hashable

import numpy as np
from scipy.special import logsumexp

from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.outcome.law import Law
from itf_numpyro.queries.outcome.weighing import Also, Weighing
from itf_numpyro.results.record import Replicated
from itf_numpyro.tables.rules.deduction import take

_PROPOSALS = 4e6  # over all rows and states
_TRIES = 8, 32  # for one row in one state


def replicated(predictive: Predictive, summed: bool = False) -> dict[Hashable, Replicated]:
    """They are given each state's own values in the covariates' holes, unless those are to be
    `summed` out, which only an analysis allows."""
    if predictive.record.analysis is None:
        return dict(predictive.record.outcomes.items())
    law, rows = Law(predictive.record), np.arange(predictive.table.num_rows)
    predictors, count = law.fitted_predictors.copy(), len(predictive.states)
    state, known = np.arange(count).repeat(len(rows)), take(law.fitted, np.tile(rows, count))
    logs = law.log_density(predictors.ravel(), state, known).reshape(count, -1)
    if summed:
        _sum_out(predictive, law, predictors, logs)
    blank = {name: np.full(len(state), np.nan) for name in known}
    drawn, found = law.draw(np.random.default_rng(0), predictors.ravel(), state, blank), {}
    for name, own in drawn.items():
        whole = law.response.family == "poisson" or law.response.levels_of(name)
        # A time and its event have one density between them, which the time takes.
        owners = rows if name == law.response.name else np.full(len(rows), -1)
        own = own.reshape(count, -1).astype(int if whole else float)
        found[name] = Replicated(law.fitted[name], own, logs, owners, name)
    return found


def _sum_out(predictive: Predictive, law: Law, predictors: np.ndarray, logs: np.ndarray) -> None:
    """In place. A likelihood is averaged over fresh draws of the holes and the state's own, which
    makes its reciprocal, by which `loo` weighs, unbiased."""
    weighing, count = Weighing.of(predictive, predictive.table.columns, True, law.fitted), len(logs)
    rows = np.flatnonzero(weighing.holes & ~np.isnan(sum(law.fitted.values())))
    row, state = np.repeat(rows, count), np.tile(np.arange(count), len(rows))
    tries = int(np.clip(_PROPOSALS / max(len(row), 1), *_TRIES))
    for batch, values, _ in weighing.in_states(np.random.default_rng(0), row, state, tries):
        at, fresh = (state[batch], row[batch]), values[Also.PREDICTOR]
        valid = np.c_[(values[Also.OBEYING] > 0) & ~np.isnan(fresh), np.ones(len(batch), bool)]
        each = np.c_[values[Also.LOG_DENSITY], logs[at]]
        logs[at] = logsumexp(each, 1, valid / valid.sum(1, keepdims=True))
        predictors[at] = np.c_[fresh, predictors[at]][np.arange(len(batch)), valid.argmax(1)]
