"""Information between columns under local dependence, from rows simulated in some kept states.

A number's distribution is then a mixture over all its parents' joint levels, which are too many to
tabulate. Grassberger's (2003) estimator takes the bias of counting out of the entropies.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy.special import digamma

from itf_numpyro.queries.information import Information
from itf_numpyro.queries.links import draw_labels, draw_scores
from itf_numpyro.queries.outcomes import Bins, Outcomes
from itf_numpyro.queries.predictive import Predictive

STATES, ROWS = 64, 2**15
_BINS = 32
_CELLS = 2**11  # of a table that the rows fill well
#: Quantiles that lean towards the tails, but leave rows in every corner of a table.
_QUANTILES = (
    np.sin(np.linspace(0, np.pi / 2, _BINS + 1)) ** 2 * 3 + np.linspace(0, 1, _BINS + 1)
) / 4


class Simulated:
    """Each column's outcome in `values`, and each variable's in `labels`: (states, rows)."""

    def __init__(
        self,
        predictive: Predictive,
        columns: Mapping[Hashable, tuple[Hashable, int]],
        outcomes: Mapping[Hashable, Outcomes],
    ) -> None:
        """`columns` gives each one's variable, and its axis in that."""
        self.predictive, self.outcomes, count = predictive, outcomes, len(predictive.states)
        # Each chain in turn, evenly over its draws.
        by_chain = np.argsort(predictive.states.chain, kind="stable")
        self.states = by_chain[np.linspace(0, count - 1, min(count, STATES)).round().astype(int)]
        self._tables = {k: self._table(*place) for k, place in columns.items()}
        rng = np.random.default_rng(0)
        values, labels = zip(*(self._simulate(rng, x, columns) for x in self.states), strict=True)
        self.values = {name: _packed([each.pop(name) for each in values]) for name in columns}
        self.labels = {name: _packed([each[name] for each in labels]) for name in labels[0]}

    def _table(self, variable: Hashable, axis: int) -> Any:
        """The edges of a score's bins, or else each cluster's probabilities of the outcomes."""
        if variable in self.predictive.links.numbers:
            ends = self.predictive.fitted_cells[variable][:, axis].sum(1)
            edges = np.unique(ends := ends[~np.isnan(ends)])
            return (
                edges
                if len(edges) < _BINS
                else np.unique(np.quantile(ends, _QUANTILES[1:-1], method="inverted_cdf"))
            )
        if (own := self.outcomes.get(variable)) is None:
            return None
        return own.edges[axis][1:-1] if isinstance(own, Bins) else own.given_cluster(axis)

    def _simulate(self, rng: np.random.Generator, state: int, columns: Any) -> tuple[Any, ...]:
        predictive, values = self.predictive, {}
        top = draw_labels(rng, predictive.states.top_weights[state, None], np.zeros(ROWS, int))
        labels, scores = predictive.links.simulate(rng, state, top)
        for name, (variable, axis) in columns.items():
            component, table = predictive.components[variable], self._tables[name]
            if variable not in labels:
                labels[variable] = draw_labels(rng, component.weights[state], top)
                if isinstance(self.outcomes[variable], Bins):
                    scores[variable] = draw_scores(rng, component.atoms, state, labels[variable])
            if variable in scores:
                values[name] = np.searchsorted(table, scores[variable][:, axis])
            else:
                own = labels[variable]
                values[name] = own if table is None else draw_labels(rng, table[state], own)
        asked = {variable: labels[variable] for variable, _ in columns.values()}
        return tuple({k: x.astype(np.int16) for k, x in each.items()} for each in (values, asked))


def _packed(parts: Sequence[np.ndarray]) -> np.ndarray:
    return (stacked := np.stack(parts)).astype(np.min_scalar_type(stacked.max()))


@cache
def _times_logs() -> np.ndarray:
    """n G(n), which stands in for n log n."""
    counts = np.arange(STATES * ROWS + 1)
    return counts * (np.log(2) + digamma(counts // 2 + 0.5))


def _of_tables(tables: np.ndarray) -> np.ndarray:
    logs, total = _times_logs(), tables[0].sum()
    margins = sum(logs[tables.sum(axis)].sum(1) for axis in (1, 2))
    return (logs[tables].sum((1, 2)) - margins + logs[total]) / total


def mutual(first: np.ndarray, second: np.ndarray) -> Information:
    shape = int(first.max()) + 1, int(second.max()) + 1

    def counted(shift: int) -> np.ndarray:
        codes = (
            x.astype(np.intp) * shape[1] + np.roll(y, shift)
            for x, y in zip(first, second, strict=True)
        )
        tables = np.stack([np.bincount(x, minlength=np.prod(shape)) for x in codes]).reshape(
            -1, *shape
        )
        return np.r_[_of_tables(tables), _of_tables(tables.sum(0)[None])]

    # A sparse table keeps some bias, which rows that are paired wrongly show.
    found = np.maximum(counted(0) - (counted(1) if np.prod(shape) > 2 * _CELLS else 0), 0)
    return Information(found[:-1], float(found[-1]))


def total(columns: Sequence[np.ndarray]) -> Information:
    """The total correlation, as the sum of each column's information with those before it.

    Each term takes the most telling of those columns, in bins as fine as one table allows, so
    the sum is a lower bound.
    """
    terms = []
    for place, column in enumerate(columns[1:], 1):
        found = [mutual(earlier, column) for earlier in columns[:place]]
        order = np.argsort([-each.of_mean for each in found], kind="stable")
        for count in sorted({min(size, place) for size in (2, 3, 4, 10)} - {1}):
            bins = max(2, int((2 * _CELLS) ** (1 / (count + 1)) + 1e-9))
            joint = np.zeros(column.shape, np.intp)
            for index in order[:count]:
                joint = joint * bins + _coarse(columns[index], bins)
            found.append(mutual(joint, _coarse(column, bins)))
        terms.append(max(found, key=lambda each: each.of_mean))
    return Information(sum(x.by_state for x in terms), sum(x.of_mean for x in terms))  # type: ignore[arg-type]


def _coarse(column: np.ndarray, bins: int) -> np.ndarray:
    """The outcomes, with neighbours joined into at most `bins` bins of about one size."""
    counts = np.bincount(column.ravel())
    middles = (counts.cumsum() - counts / 2) / column.size
    return (
        column if len(counts) <= bins else np.minimum(middles * bins, bins - 1).astype(int)[column]
    )
