"""Rows simulated with an analysis's outcome, in bins, for its information with other columns."""

from collections.abc import Collection, Hashable

import numpy as np

from itf_numpyro.queries.conditioning.obeying import Obeying, deduce
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.dependence.simulated_information import QUANTILES, STATES
from itf_numpyro.queries.outcome.law import Law

ROWS = 2**13  # in each state


def simulate(
    predictive: Predictive, names: Collection[Hashable]
) -> tuple[np.ndarray, dict[Hashable, np.ndarray]]:
    """The states that were used, and each named column's bin or level: (states, rows)."""
    states = predictive.states.spread(STATES)
    few, rng = predictive.select(states), np.random.default_rng(0)
    law, row = Law(few.record), np.zeros(ROWS, int)
    known = deduce(few, few.table.columns.blank([0]), also=law.held.columns)
    obeying = Obeying(few, known, fitted=False)
    found: dict[Hashable, list[np.ndarray]] = {name: [] for name in names}
    blank = dict.fromkeys(law.response.columns, np.full(ROWS, np.nan))
    edges: dict[Hashable, np.ndarray] = {}
    for state in range(len(states)):
        drawn = obeying.propose(rng, (), row, row + state)
        matrix = np.array([drawn.values[x] for x in law.held.columns])
        predictor = law.predictor(matrix, row + state)
        values = drawn.values | law.draw(rng, predictor, row + state, blank)
        obeyed = np.flatnonzero((drawn.weights > 0) & ~np.isnan(predictor))
        kept = np.resize(obeyed if len(obeyed) else row, ROWS)
        for name, parts in found.items():
            if not state:
                edges[name] = _edges(values[name][kept])
            parts.append(np.searchsorted(edges[name], values[name][kept]).astype(np.uint16))
    return states, {name: np.stack(parts) for name, parts in found.items()}


def _edges(values: np.ndarray) -> np.ndarray:
    """The upper ends of bins, but for the last. A few values each get their own."""
    distinct = np.unique(values)
    if len(distinct) < len(QUANTILES):
        return distinct
    return np.unique(np.quantile(values, QUANTILES[1:-1], method="inverted_cdf"))
