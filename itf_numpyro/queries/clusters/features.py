"""Complete rows of any columns, as the numbers and levels that a mixture of classes takes."""

from collections.abc import Callable, Hashable, Mapping

import numpy as np

from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.errors import CellError
from itf_numpyro.kernels import Circular
from itf_numpyro.kernels._core.kernel import ObjectKernel
from itf_numpyro.kernels._transforms.margins import centre_and_scale
from itf_numpyro.queries.clusters.mixture import Rows
from itf_numpyro.tables.embeddings import embedding_of
from itf_numpyro.tables.rules.scalars import Scalar, scalar
from itf_numpyro.tables.table import Table

_MOST_LEVELS, _BINS = 20, 6  # of a category, and of a number with a heap
_HEAP = 0.3  # a tie of this share would pass for a class of its own
_SKEW = 0.75
_FLOOR = 0.002  # under a standardised number's variance within a class
_REACH = 6.0  # standard deviations, to which values further out are drawn in
_MOST_NUMBERS, _ROWS_EACH = 20, 5  # beyond either, principal scores stand for the numbers
_MOST_COMMUNITIES = 10

Map = Callable[[np.ndarray], np.ndarray]


class Features:
    """The maps are chosen on `example`, which is the fitted table with its holes filled.

    :param communities: for each network, the fitted rows' clusters in it.
    """

    def __init__(
        self, table: Table, example: Columns, communities: Mapping[Hashable, np.ndarray]
    ) -> None:
        self._table = table
        self._scalars = {x: own for x in table.owners if (own := scalar(table, x))}
        self._objects = {
            x: _scorer(table, example, x) for x in table.owners if x not in self._scalars
        }
        self._fixed = [
            1.0 * (x[:, None] == np.arange(1, min(x.max() + 1, _MOST_COMMUNITIES)))
            for x in communities.values()
        ]
        self._numbers: dict[Hashable, Map] = {}
        self._levels: dict[Hashable, Map] = {}
        scalars, others = self._read(example)
        for name, values in scalars.items():
            seen = values[~np.isnan(values)]
            if len(counts := np.unique(seen, return_counts=True)[1]) < 2:
                continue
            if self._scalars[name].kind == "level":
                self._levels[name] = _commonest(seen)
            elif counts.max() > max(_HEAP * len(seen), 1) or len(counts) <= min(
                _BINS, len(seen) / 5
            ):
                self._levels[name] = _binned(seen)
            else:
                self._numbers[name] = _evened(seen, self._scalars[name])
        self._centre, self._spread = others.mean(0), others.std(0).clip(1e-9)
        standard = self._standard(scalars, others)
        self._axes = _leading_axes(standard)
        grains = np.full(standard.shape[1], _FLOOR)
        grains[: len(self._numbers)] += [_grain(x) for x in standard.T[: len(self._numbers)]]
        self._grain = self._axes.T * grains @ self._axes

    def __call__(self, rows: Columns) -> Rows:
        scalars, others = self._read(rows)
        levels = [own(scalars[name]) for name, own in self._levels.items()]
        numbers = self._standard(scalars, others) @ self._axes
        return Rows(numbers, np.hstack([numbers[:, :0], *levels]), self._grain)

    def _read(self, rows: Columns) -> tuple[dict[Hashable, np.ndarray], np.ndarray]:
        """Each scalar column's values, and a matrix of what stands for all the objects."""
        rows = self._table.with_scores(rows)
        scores = [own(rows[name].objects) for name, own in self._objects.items()]
        others = np.hstack([np.zeros((rows.num_rows, 0)), *scores, *self._fixed])
        return {k: x.read(rows[k]) for k, x in self._scalars.items()}, np.nan_to_num(others)

    def _standard(self, scalars: Mapping[Hashable, np.ndarray], others: np.ndarray) -> np.ndarray:
        numbers = [own(scalars[name]) for name, own in self._numbers.items()]
        standard = np.column_stack([*numbers, (others - self._centre) / self._spread])
        return np.nan_to_num(standard).clip(-_REACH, _REACH)


def _scorer(table: Table, example: Columns, column: Hashable) -> Map:
    """An object's leading principal scores. Those of a custom kernel stand as they are, and a
    time of day is a point on a circle."""
    if isinstance(kernel := table.kernel_of(column), Circular):
        turn = 2 * np.pi / kernel.period
        return lambda values: np.cos(turn * kernel.encode(values)[:, None] - [0, np.pi / 2])
    if not isinstance(kernel, ObjectKernel):
        return lambda values: np.stack(list(values)).reshape(len(values), -1).astype(float)
    try:
        return embedding_of(example[column], kernel, ()).scores
    except CellError:  # they are too few or too alike to tell rows apart
        return lambda values: np.zeros((len(values), 0))


def _commonest(codes: np.ndarray) -> Map:
    """Indicators of the commonest levels, and one for all the others."""
    kept = np.argsort(-np.bincount(codes.astype(int)), kind="stable")[:_MOST_LEVELS]

    def indicators(values: np.ndarray) -> np.ndarray:
        found = values[:, None] == kept
        return 1.0 * np.c_[found, ~found.any(1)]

    return indicators


def _binned(values: np.ndarray) -> Map:
    """Indicators of a few ranges, among which the commonest value has one to itself."""
    distinct, counts = np.unique(values, return_counts=True)
    places = np.arange(len(distinct))
    if len(distinct) > _BINS:
        heap = counts.argmax()
        shares = np.where(places == heap, 0, counts).cumsum() / (len(values) - counts[heap])
        places = np.r_[heap - 1, heap, np.searchsorted(shares, np.linspace(0, 1, _BINS - 1)[1:-1])]
    places = np.unique(places[(places >= 0) & (places < len(distinct) - 1)])
    cuts = (distinct[places] + distinct[places + 1]) / 2
    return lambda x: np.eye(len(cuts) + 1)[np.searchsorted(cuts, x)]


def _evened(values: np.ndarray, column: Scalar) -> Map:
    """Standardised values, by way of a root or a logarithm if they are skewed, since a long tail
    would pass for a class. An angle's circle is cut where its values are scarcest."""
    if period := column.period:
        around, reach = np.sort(values % period), max(len(values) // 50, 1)
        gaps = (np.roll(around, -reach) - around) % period
        cut = around[gaps.argmax()] + gaps.max() / 2
        return _standardising(lambda x: (x - cut) % period, values)
    if values.min() < 0 or _skewness(values) < _SKEW:
        return _standardising(np.asarray, values)
    if _skewness(np.sqrt(values)) < _SKEW:
        return _standardising(lambda x: np.sqrt(x.clip(0)), values)
    start = 0 if values.min() > 0 else np.quantile(values[values > 0], 0.1)
    return _standardising(lambda x: np.log(x.clip(values.min()) + start), values)


def _standardising(first: Map, values: np.ndarray) -> Map:
    centre, scale = centre_and_scale(first(values))
    return lambda x: (first(x) - centre) / scale


def _skewness(values: np.ndarray) -> float:
    centre, scale = centre_and_scale(values)
    return float((((values - centre) / scale).clip(-_REACH, _REACH) ** 3).mean())


def _grain(values: np.ndarray) -> float:
    """A variance with which no class gains by sitting on one common value of a rounded number."""
    distinct, counts = np.unique(values, return_counts=True)
    common = counts > max(0.03 * len(values), 3)
    return float(np.diff(distinct)[common[1:] & common[:-1]].max(initial=0) ** 2 / (2 * np.pi))


def _leading_axes(numbers: np.ndarray) -> np.ndarray:
    """A matrix that takes the numbers to at most so many as the rows can describe."""
    most = int(np.clip(len(numbers) // _ROWS_EACH, 2, _MOST_NUMBERS))
    if numbers.shape[1] <= most:
        return np.eye(numbers.shape[1])
    _, singular, right = np.linalg.svd(numbers - numbers.mean(0), full_matrices=False)
    return np.asarray(right[:most].T * np.sqrt(len(numbers) / np.mean(singular[:most] ** 2)))
