"""Information between columns under local dependence, from rows simulated in some kept states.

A number's distribution is then a mixture over all its parents' joint levels, which are too many to
tabulate. Grassberger's (2003) estimator takes the bias of counting out of the entropies.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from functools import cache, reduce
from itertools import chain

import numpy as np
from scipy.special import digamma

from itf_numpyro.queries.conditioning.local import draw_labels
from itf_numpyro.queries.conditioning.numbers.dense import DenseNumbers
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.dependence import object_information
from itf_numpyro.queries.dependence.information import Information
from itf_numpyro.queries.dependence.object_information import Scores
from itf_numpyro.queries.dependence.outcomes import Bins, Outcomes

Place = tuple[Hashable, int]  # of a column: its variable, and its axis in that
STATES, ROWS = 64, 2**15
BINS = 32
_CELLS = 2**11  # of a table that the rows fill well
_BUNDLE = 64  # outcomes, at most, of columns that are counted as one
#: Quantiles that lean towards the tails, but leave rows in every corner of a table.
QUANTILES = (np.sin(np.linspace(0, np.pi / 2, BINS + 1)) ** 2 * 3 + np.linspace(0, 1, BINS + 1)) / 4


def states_of(predictive: Predictive) -> np.ndarray:
    """The states that stand for all. Their number bounds the answers' precision."""
    return predictive.states.spread(max(STATES, len(predictive.states) // 4))


def edges_of(predictive: Predictive, variable: Hashable, axis: int) -> np.ndarray:
    """The inner edges of a regressed score's bins."""
    ends = predictive.typical_cells[variable][:, axis].sum(1)
    edges = np.unique(ends := ends[~np.isnan(ends)])
    if len(edges) < BINS:
        return edges
    return np.unique(np.quantile(ends, QUANTILES[1:-1], method="inverted_cdf"))


class Simulated:
    """Each column's outcome in `values`, and each variable's in `labels`: (states, rows).

    A variable's draws do not depend on which others are asked for.
    """

    def __init__(
        self,
        predictive: Predictive,
        columns: Mapping[Hashable, Place],
        outcomes: Mapping[Hashable, Outcomes],
    ) -> None:
        self.predictive, self.outcomes, self.states = predictive, outcomes, states_of(predictive)
        self._columns = columns
        self._tables = {
            name: self._table(variable, axis)
            for name, (variable, axis) in columns.items()
            if variable not in predictive.local.probs
        }
        values, labels = zip(*map(self._simulate, self.states.tolist()), strict=True)
        self.values = {name: np.stack([each.pop(name) for each in values]) for name in columns}
        self.labels = {
            name: np.stack([each.pop(name) for each in labels]) for name in list(labels[0])
        }

    def _table(self, variable: Hashable, axis: int) -> np.ndarray:
        """The edges of a score's bins, or else each cluster's probabilities of the outcomes."""
        if variable in self.predictive.local.numbers:
            return edges_of(self.predictive, variable, axis)
        own = self.outcomes[variable]
        return own.edges[axis][1:-1] if isinstance(own, Bins) else own.given_cluster(axis)

    def _simulate(self, state: int) -> tuple[dict[Hashable, np.ndarray], ...]:
        predictive, local = self.predictive, self.predictive.local
        rng = np.random.default_rng(state)
        top = draw_labels(rng, predictive.states.top_weights[state, None], np.zeros(ROWS, int))
        levels, labels = local.draw_levels(rng, state, top), {}
        values: dict[Hashable, np.ndarray] = {}
        streams = rng.spawn(len(predictive.components))
        for (variable, component), own in zip(predictive.components.items(), streams, strict=True):
            axes = {k: axis for k, (x, axis) in self._columns.items() if x == variable}
            if not axes:
                continue
            if variable in levels:
                labels[variable] = _packed(levels[variable])
                values |= dict.fromkeys(axes, labels[variable])
                continue
            label = draw_labels(own, component.weights[state], top)
            labels[variable] = _packed(label)
            if variable in local.numbers or isinstance(self.outcomes[variable], Bins):
                numbers = local.numbers.get(variable) or DenseNumbers(component, {})
                scores = numbers.simulate(own, state, label, levels)
                values |= {k: _binned(scores[:, x], self._tables[k]) for k, x in axes.items()}
            else:
                values |= {
                    k: _packed(draw_labels(own, self._tables[k][state], label)) for k in axes
                }
        return values, labels


def _packed(outcomes: np.ndarray) -> np.ndarray:
    return outcomes.astype(np.min_scalar_type(outcomes.max()))


def _binned(scores: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """As `searchsorted`, whose branches random scores make slow."""
    above = np.ascontiguousarray(scores) > edges.astype(scores.dtype)[:, None]
    return above.view(np.uint8).sum(0, dtype=np.uint8)


def _times_log(counts: np.ndarray) -> np.ndarray:
    """n G(n), which stands in for n log n."""
    return counts * (np.log(2) + digamma(counts // 2 + 0.5))


@cache
def _times_logs() -> np.ndarray:
    """The same for every count that one state's rows can give."""
    return _times_log(np.arange(ROWS + 1))


def _of_tables(tables: np.ndarray) -> np.ndarray:
    total = tables[0].sum()

    def times_log(counts: np.ndarray) -> np.ndarray:
        return _times_logs().take(counts) if total <= ROWS else _times_log(counts)

    margins = sum(times_log(tables.sum(axis)).sum(1) for axis in (1, 2))
    return (times_log(tables).sum((1, 2)) - margins + times_log(total)) / total


def _counted(first: np.ndarray, second: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """(states, outcomes, outcomes)"""
    size = shape[0] * shape[1]
    dtype = np.min_scalar_type(size)
    codes = np.multiply(first, shape[1], dtype=dtype, casting="unsafe")
    np.add(codes, second, out=codes, casting="unsafe")
    return np.stack([np.bincount(x, minlength=size) for x in codes]).reshape(-1, *shape)


def _estimates(tables: np.ndarray) -> np.ndarray:
    """Each state's information, and then that of all states' rows together."""
    return np.r_[_of_tables(tables), _of_tables(tables.sum(0)[None])]


def _information(estimates: np.ndarray) -> Information:
    found = np.maximum(estimates, 0)
    return Information(found[:-1], float(found[-1]))


def mutual(first: np.ndarray | Scores, second: np.ndarray | Scores) -> Information:
    if isinstance(first, Scores):
        if isinstance(second, Scores):
            return object_information.between(first, second)
        return object_information.with_outcomes(
            first, _packed(_coarse(second, first.most_outcomes))
        )
    if isinstance(second, Scores):
        return mutual(second, first)
    shape = int(first.max()) + 1, int(second.max()) + 1
    found = _estimates(_counted(first, second, shape))
    if np.prod(shape) > 2 * _CELLS:  # a sparse table keeps some bias, which wrong pairings show
        found -= _estimates(_counted(first, np.roll(second, 1, 1), shape))
    return _information(found)


def pairs(
    columns: Mapping[Hashable, np.ndarray], asked: Sequence[Sequence[Hashable]]
) -> list[Information]:
    """`mutual` of each pair that is asked for.

    Columns of few outcomes are counted as one *bundle*, so that a pass over the rows serves several
    pairs.
    """
    sizes = {name: max(2, int(columns[name].max()) + 1) for name in dict.fromkeys(chain(*asked))}
    bundles: list[list[Hashable]] = []
    for name in sorted(sizes, key=sizes.__getitem__, reverse=True):
        fitting = (x for x in bundles if math.prod(map(sizes.__getitem__, [*x, name])) <= _BUNDLE)
        if (home := next(fitting, None)) is None:
            bundles.append(home := [])
        home.append(name)
    shapes = [[sizes[name] for name in bundle] for bundle in bundles]
    codes = [
        columns[x[0]]
        if len(x) == 1
        else _packed(np.ravel_multi_index([columns[k] for k in x], own))
        for x, own in zip(bundles, shapes, strict=True)
    ]
    places = {k: (i, axis) for i, bundle in enumerate(bundles) for axis, k in enumerate(bundle)}

    def outcomes_of(i: int, axis: int) -> np.ndarray:
        """(a column's outcomes, its bundle's): ones where they agree."""
        return np.eye(shapes[i][axis], dtype=np.float32)[:, np.indices(shapes[i])[axis].ravel()]

    wanted, found = defaultdict(list), {}
    for index, two in enumerate(asked):
        if max(sizes[name] for name in two) > _BUNDLE:
            found[index] = mutual(*(columns[name] for name in two))
        else:
            (i, first), (j, second) = sorted(places[name] for name in two)
            wanted[i, j].append((index, first, second))
    for (i, j), members in wanted.items():
        shape = math.prod(shapes[i]), math.prod(shapes[j])
        tables = _counted(codes[i], codes[j], shape).astype(np.float32)
        for index, first, second in members:
            own = outcomes_of(i, first) @ tables @ outcomes_of(j, second).T
            found[index] = _information(_estimates(own.astype(np.intp)))
    return [found[index] for index in range(len(asked))]


def totals(
    columns: Mapping[Hashable, np.ndarray | Scores], sets: Sequence[Sequence[Hashable]]
) -> list[Information]:
    plain = {name: x for name, x in columns.items() if not isinstance(x, Scores)}
    bundled = [tuple(x) for x in sets if len(x) == 2 and plain.keys() >= set(x)]
    found = dict(zip(bundled, pairs(plain, bundled), strict=True))
    return [found.get(tuple(names)) or total([columns[x] for x in names]) for names in sets]


def total(columns: Sequence[np.ndarray | Scores]) -> Information:
    """The total correlation, as the sum of each column's information with those before it.

    Each term takes the most telling of those columns, in bins as fine as one table allows, so
    the sum is a lower bound.
    """
    plain, terms = [x for x in columns if not isinstance(x, Scores)], []
    columns = [*plain, *(x for x in columns if isinstance(x, Scores))]
    for place, column in enumerate(columns[1:], 1):
        found = [mutual(earlier, column) for earlier in columns[:place]]
        order = np.argsort([-each.of_mean for each in found[: len(plain)]], kind="stable")
        for count in sorted({min(size, len(order)) for size in (2, 3, 4, 10)} - {0, 1}):
            other: np.ndarray | Scores
            if isinstance(column, Scores):
                bins, other = int(column.most_outcomes ** (1 / count) + 1e-9), column
            else:
                bins = max(2, int((2 * _CELLS) ** (1 / (count + 1)) + 1e-9))
                other = _coarse(column, bins)
            joint = np.zeros(plain[0].shape, np.intp)
            for index in order[:count]:
                joint = joint * bins + _coarse(plain[index], bins)
            found.append(mutual(joint, other))
        terms.append(max(found, key=lambda each: each.of_mean))
    by_state = reduce(np.add, (x.by_state for x in terms))
    return Information(by_state, sum(x.of_mean for x in terms))


def _coarse(column: np.ndarray, bins: int) -> np.ndarray:
    """The outcomes, with neighbours joined into at most `bins` bins of about one size."""
    counts = np.bincount(column.ravel())
    middles = (counts.cumsum() - counts / 2) / column.size
    return (
        column if len(counts) <= bins else np.minimum(middles * bins, bins - 1).astype(int)[column]
    )
