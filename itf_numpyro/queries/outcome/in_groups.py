"""New rows in groups, with what an analysis reads of those: their own columns and their intercepts.

A new group's columns are drawn given its effects. Its intercept is then drawn on a grid, given the
outcomes of its rows; but for a row that shows an outcome, given the others' alone.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from itf_numpyro.columns.collection import Columns
from itf_numpyro.queries.conditioning.component import choose
from itf_numpyro.queries.conditioning.evidence import aligned
from itf_numpyro.queries.conditioning.groups import new_rows
from itf_numpyro.queries.conditioning.groups.own_columns import GroupColumns
from itf_numpyro.queries.conditioning.obeying import Obeying, columns_of, deduce
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.outcome.law import Law
from itf_numpyro.queries.outcome.weighing import Also, Weighing
from itf_numpyro.results.placing import Placing
from itf_numpyro.tables.rules.deduction import take

_TRIES = 4  # draws of a row's holes, over which its outcome's likelihood is averaged
_GRID, _ZOOMS = np.linspace(-4, 4, 17), 3


def placed(
    predictive: Predictive,
    rows: Columns,
    hidden: Sequence[Hashable] | None = (),
    rng: np.random.Generator | None = None,
) -> tuple[Predictive, Columns]:
    """`new_rows.placed`, for any fit."""
    analysis = predictive.record.analysis
    if analysis is None or predictive.table.nesting is None:
        return new_rows.placed(predictive, rows, hidden, rng)[:2]
    outcome = analysis.response.read(Law(predictive.record).typed(rows))
    shown = ~np.isnan(sum(outcome.values()))
    found, asked, peers = new_rows.placed(predictive, rows, hidden, rng, also=shown)
    rng, placing, states = rng or np.random.default_rng(0), found.record.placed, found.states
    assert placing is not None
    assert placing.intercepts is not None
    assert states.outcome is not None
    intercepts = np.where(placing.informed, 0, placing.intercepts).astype(float)
    placing = placing._replace(held=_own_columns(found, asked, rng), intercepts=intercepts)
    found = Predictive(replace(found.record, placed=placing))
    copy, row = (x[shown[peers.row] & ~peers.own] for x in (peers.copy, peers.row))
    evidence = asked.take(row, range(len(row))).with_values({predictive.table.nesting.name: copy})
    drawn = _intercepts(Weighing.of(found, evidence, False, take(outcome, row)), copy, rng)
    intercepts[:, placing.informed] = drawn[:, placing.informed]
    return found, asked


def _own_columns(
    predictive: Predictive, rows: Columns, rng: np.random.Generator
) -> dict[Hashable, np.ndarray]:
    """(states, groups) for each held one: as shown, as the fit drew it, or drawn now."""
    groups, columns = GroupColumns(predictive, rows), predictive.record.held.shared
    placing, found = groups.placing, {}
    for name, column in columns.items():
        shown = column.read(groups.shown[name])
        found[name] = np.where(np.isnan(shown), (placing.held or {})[name], shown)
    new = groups.holed[placing.informed[groups.holed]]
    groups.placing = placing._replace(held=None)
    for state in range(len(predictive.states)) if len(new) and columns else ():
        upper, frame = groups.in_state(state, new)
        known = deduce(upper, aligned(upper, frame), also=columns)
        drawn = Obeying(upper, known, fitted=False).draw(rng, (), np.arange(len(new)))
        for name, own in columns_of(upper.table, drawn, columns).items():
            found[name][state, new] = own
    return found


def _intercepts(weighing: Weighing, copy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(states, groups), given the rows of `weighing`, each of which is in a `copy` of a group."""
    law, states, placing = weighing.law, weighing.predictive.states, weighing.law.record.placed
    assert states.outcome is not None
    assert isinstance(placing, Placing)
    spread = law.analysis.unit * np.tile(
        states.outcome["spread"].astype(float), len(placing.labels)
    )
    row, state = np.divmod(np.arange(len(copy) * len(states)), len(states))
    parts = [x.values[Also.PREDICTOR] for x in weighing.in_states(rng, row, state, _TRIES)]
    predictors, pair = (
        np.concatenate([np.zeros((0, _TRIES)), *parts]),
        copy[row] * len(states) + state,
    )
    adding = csr_array((np.ones(len(pair)), (pair, range(len(pair)))), (len(spread), len(pair)))
    known, turns = take(weighing.outcome, row.repeat(_TRIES)), state.repeat(_TRIES)

    def log_density(values: np.ndarray) -> np.ndarray:
        logs = law.log_density((predictors + values[pair, None]).ravel(), turns, known)
        logs = logsumexp(np.maximum(logs, -1e30).reshape(-1, _TRIES), 1)
        return np.asarray(adding @ logs - (values / spread) ** 2 / 2)

    centre, scale = np.zeros(len(spread)), spread
    for _ in range(_ZOOMS):  # each grid spans the last one's posterior
        grid, step = centre + scale * _GRID[:, None], scale * np.diff(_GRID)[0]
        logs = np.array(list(map(log_density, grid)))
        chances = np.exp(logs - logsumexp(logs, 0))
        centre = (chances * grid).sum(0)
        scale = np.sqrt((chances * (grid - centre) ** 2).sum(0) + step**2 / 12)
    drawn = np.take_along_axis(grid, choose(rng, chances)[None], 0)[0]
    return (drawn + step * (rng.random(len(drawn)) - 0.5)).reshape(-1, len(states)).T
