"""New rows in groups, with what an analysis reads of those: their own columns and their intercepts.

A new group's missing columns are chosen, by the outcomes of its rows, among those that several
states drew given its effects. Its intercept is then drawn on a grid, given those outcomes; but for
a row that shows one, given the others' alone.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from itf_numpyro.columns.collection import Columns
from itf_numpyro.queries.conditioning.component import choose
from itf_numpyro.queries.conditioning.groups import new_rows
from itf_numpyro.queries.conditioning.groups.own_columns import GroupColumns
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.outcome.law import Law
from itf_numpyro.queries.outcome.weighing import Also, Weighing
from itf_numpyro.results.placing import Placing
from itf_numpyro.tables.rules.deduction import take
from itf_numpyro.tables.rules.scalars import Values

_TRIES = 4  # draws of a row's holes, over which its outcome's likelihood is averaged
_CANDIDATES = 16  # for a new group's missing columns
_GRID, _ZOOMS = np.linspace(-4, 4, 17), 3


def placed(
    predictive: Predictive,
    rows: Columns,
    hidden: Sequence[Hashable] | None = (),
    rng: np.random.Generator | None = None,
    afresh: Sequence[Hashable] = (),
) -> tuple[Predictive, Columns]:
    """`new_rows.placed`, for any fit."""
    analysis, nesting = predictive.record.analysis, predictive.table.nesting
    if analysis is None or nesting is None:
        return new_rows.placed(predictive, rows, hidden, rng, afresh)[:2]
    outcome = analysis.response.read(Law(predictive.record).typed(rows))
    shown = ~np.isnan(sum(outcome.values()))
    found, asked, peers = new_rows.placed(predictive, rows, hidden, rng, afresh, shown)
    rng, groups = rng or np.random.default_rng(0), GroupColumns(found, asked)
    placing, first = groups.placing, groups.placing.first
    assert placing.intercepts is not None
    assert first is not None
    known = np.where(placing.informed, 0, placing.intercepts)
    placing = placing._replace(intercepts=known)

    def given(held: Values, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        copy, row = (x[among & shown[peers.row]] for x in (peers.copy, peers.row))
        evidence = asked.take(row, range(len(row))).with_values({nesting.name: copy})
        own = Predictive(replace(found.record, placed=placing._replace(held=held)), found.sampling)
        return _intercepts(Weighing.of(own, evidence, False, take(outcome, row)), copy, rng)

    # Only where the rows are filled may a row's own outcome inform its group's columns.
    new = groups.holed[placing.informed[groups.holed]]
    telling = np.isin(peers.copy, new) & (~peers.own | (hidden is not None and not hidden))
    drawn, states = _own_columns(found, groups, new, rng), len(found.states)
    turns = np.arange(_CANDIDATES if shown[peers.row[telling]].any() else 1) * (
        1 + states // _CANDIDATES
    )
    is_new = np.isin(range(len(first)), new)
    each = [
        {k: np.where(is_new, np.roll(x, turn, 0), x) for k, x in drawn.items()} for turn in turns
    ]
    logs = np.array([given(x, telling)[1] for x in each]) if len(each) > 1 else np.zeros((1, 1, 1))
    chosen = choose(rng, np.exp(logs - logs.max(0)))
    held = {name: np.choose(chosen, [x[name] for x in each])[:, first] for name in each[0]}
    intercepts = np.where(placing.informed, given(held, ~peers.own)[0], known)
    placing = placing._replace(held=held, intercepts=intercepts)
    return Predictive(replace(found.record, placed=placing), found.sampling), asked


def _own_columns(
    predictive: Predictive, groups: GroupColumns, new: np.ndarray, rng: np.random.Generator
) -> Values:
    """(states, groups) for each held one: as shown, as the fit drew it, or, if `new`, drawn now."""
    columns, found = predictive.record.held.shared, {}
    for name, column in columns.items():
        shown = column.read(groups.shown[name])
        found[name] = np.where(np.isnan(shown), (groups.placing.held or {})[name], shown)
    for state in range(len(predictive.states)) if len(new) and columns else ():
        for name, own in groups.draws(columns, state, new, 1, rng).items():
            found[name][state, new] = own[:, 0]
    return found


def _intercepts(
    weighing: Weighing, copy: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws, and the logs of their marginal likelihoods: (states, groups). Each row of `weighing`
    is in a `copy` of a group."""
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
    found = drawn + step * (rng.random(len(drawn)) - 0.5), logsumexp(logs, 0) + np.log(step)
    return found[0].reshape(-1, len(states)).T, found[1].reshape(-1, len(states)).T
