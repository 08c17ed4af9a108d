"""Which grouping of the rows a query's arguments ask for."""

from collections.abc import Hashable, Iterator
from typing import Protocol

import numpy as np
import pandas as pd

from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.frames import TableLike
from itf_numpyro.model import value_is_label
from itf_numpyro.queries.clusters.classes import Classes
from itf_numpyro.queries.clusters.partitions import METHODS, OwnClusters
from itf_numpyro.queries.conditioning.predictive import Predictive


class Grouping(Protocol):
    #: (rows,): each fitted row's cluster, from the largest down.
    labels: np.ndarray

    def memberships(self, new: TableLike | None) -> tuple[np.ndarray, pd.Index]:
        """(rows, clusters): probabilities for the fitted rows or `new` ones; and their index."""

    def weighted_tables(self) -> Iterator[tuple[Columns, np.ndarray]]:
        """Posterior draws of the clusters' contents: a completed table, and each row's weight in
        each cluster."""


class Groupings:
    """Those of one fit. Classes are kept, since several queries ask for the same."""

    def __init__(self, predictive: Predictive) -> None:
        self._predictive, self._classes = predictive, dict[int | None, Classes]()

    def classes(self, count: int | None) -> Classes:
        if count not in self._classes:
            self._classes[count] = Classes(self._predictive, count)
        return self._classes[count]

    def of(self, column: Hashable | None, method: str | None, count: int | None) -> Grouping:
        if method not in (None, *METHODS):
            raise ValueError(f'method must be "vi", "binder" or "likelihood", not {method!r}.')
        if column is None and method is None:
            return self.classes(count)
        return OwnClusters(self._predictive, column, method or "vi", count)

    def caveat(self, grouping: Grouping, column: Hashable | None, count: int | None) -> str | None:
        """What to call instead, if a grouping is unlikely to be what was wanted."""
        table, size = self._predictive.table, grouping.labels.max() + 1
        if isinstance(grouping, Classes):
            if size < (count or 0):
                return f"Only {size} of the {count} classes are the likeliest for any row."
            if size > 1 or count is not None:
                return None
            return (
                "The rows do not fall into distinct classes, so all are in one. To divide them "
                "anyway, give `num_clusters`."
            )
        cure = "To group the rows by all that they show, give neither a column nor a method."
        kernel = None if column is None else table.kernels[table.variable_of(column)]
        if kernel is not None and value_is_label(kernel, self._predictive.prior):
            return f"The clusters of {column!r} are just its levels. {cure}"
        if size < (count or 0):
            return f"The model has only {size} of these clusters, and none is split. {cure}"
        return None


def as_series(predictive: Predictive, grouping: Grouping) -> pd.Series:
    return pd.Series(grouping.labels.copy(), predictive.table.columns.index, name="cluster")
