"""The rows' classes by all that they show, whatever carries their relations in the fitted model.

The model's own clusters describe only what its regression leaves, and it has as many as the density
needs. So the classes are a summary: a mixture of a few parts, which is fitted to completed tables.
Each table has Dirichlet weights on its rows (Rubin 1981), so the mixtures vary with the sample and
with the holes.
"""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from itf_numpyro._process import without_blas_threads
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.frames import TableLike, as_frame
from itf_numpyro.queries.clusters import partitions
from itf_numpyro.queries.clusters.consensus import by_size
from itf_numpyro.queries.clusters.features import Features
from itf_numpyro.queries.clusters.mixture import Mixture, Rows, search
from itf_numpyro.queries.conditioning.component import choose
from itf_numpyro.queries.conditioning.evidence import read
from itf_numpyro.queries.conditioning.obeying import deduce, for_answers, put_columns
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.conditioning.repeating import Repeating
from itf_numpyro.queries.imputation import filling
from itf_numpyro.queries.outcome.in_groups import placed

_MOST_ROWS = 4000  # that one mixture is fitted to
_DRAWS, _BATCH = 256, 128  # of a new row's holes; and the rows that are drawn together


class Classes:
    """`count` of them, or as many as the rows speak for, numbered from the largest down."""

    def __init__(self, predictive: Predictive, count: int | None) -> None:
        self._predictive, rng = predictive, np.random.default_rng(0)
        example = next(filling.completed(predictive, 1, None, None, rng))
        communities = {x: partitions.OwnClusters(predictive, x).labels for x in predictive.networks}
        self._features = Features(predictive.table, example, communities)
        some = np.sort(rng.permutation(example.num_rows)[:_MOST_ROWS])
        with without_blas_threads():
            self._start = search(self._features(example).take(some), count)
        mixtures, total = [], np.zeros((example.num_rows, len(self._start.sizes)))
        for _, rows, _, mixture in self._replicates():
            mixtures.append(mixture)
            total += mixture.memberships(rows)
        self.labels = by_size(total.argmax(1))
        self._kept = total.argmax(1)[np.unique(self.labels, return_index=True)[1]]
        self._mixtures = [mixture.only(self._kept) for mixture in mixtures]
        self._fitted = total[:, self._kept] / total[:, self._kept].sum(1, keepdims=True)

    def _replicates(self) -> Iterator[tuple[Columns, Rows, np.ndarray, Mixture]]:
        """Completed tables, each with its features, its rows' weights and its mixture."""
        rng = np.random.default_rng(0)
        for table in filling.completed(self._predictive, partitions.REPLICATES, None, None, rng):
            rows = self._features(table)
            yield table, rows, *self._bootstrap(rng, rows)

    def _bootstrap(self, rng: np.random.Generator, rows: Rows) -> tuple[np.ndarray, Mixture]:
        weights = rng.exponential(size=len(rows.numbers))
        with without_blas_threads():
            if len(weights) <= _MOST_ROWS:
                return weights, self._start.refitted(rows, weights)
            some = rng.choice(len(weights), _MOST_ROWS, p=weights / weights.sum())
            return weights, self._start.refitted(rows.take(some))

    def weighted_tables(self) -> Iterator[tuple[Columns, np.ndarray]]:
        for table, rows, weights, mixture in self._replicates():
            yield table, weights[:, None] * mixture.only(self._kept).memberships(rows)

    def memberships(self, new: TableLike | None) -> tuple[np.ndarray, pd.Index]:
        if new is None:
            return self._fitted.copy(), self._predictive.table.columns.index
        predictive, asked = placed(self._predictive, read(self._predictive, new))
        table, known = predictive.table, deduce(predictive, asked)
        obeying = for_answers(predictive, known, fitted=False)
        found = np.zeros((asked.num_rows, len(self._kept)))
        for start in range(0, asked.num_rows, _BATCH):
            batch = np.arange(start, min(start + _BATCH, asked.num_rows))
            row = np.repeat(batch, _DRAWS)
            drawn = obeying.propose(Repeating(_DRAWS), table.kernels, row)
            put_columns(table, drawn.variables, known.columns, drawn.values)
            rows = self._features(table.filled(asked.take(row), drawn.variables, drawn.values))
            # Each mixture takes a run of a row's draws, since Sobol's points are even in runs.
            runs = np.arange(len(row)).reshape(len(batch), len(self._mixtures), -1)
            for mixture, own in zip(self._mixtures, runs.swapaxes(0, 1), strict=True):
                chances = mixture.memberships(rows.take(own.ravel())).reshape(*own.shape, -1)
                found[batch] += np.einsum("nd,ndk->nk", drawn.weights[own] + 1e-100, chances)
        return found / found.sum(1, keepdims=True), asked.index

    def imputations(
        self,
        count: int,
        new: TableLike | None,
        shift: filling.Shifts | None,
        rng: np.random.Generator,
    ) -> list[pd.DataFrame]:
        """Completed tables, each with a class for every row, drawn under a mixture of its own."""
        table, lacking, found = self._predictive.table, list[Hashable](), []
        if new is not None:  # the classes depend on all columns
            given = as_frame(new, "`new`")
            wanted = table.shown
            lacking = [
                x for x in wanted if x not in given and x not in self._predictive.record.given
            ]
            new = given.reindex(columns=[*given, *lacking])
        name = "cluster"
        while name in table.columns:
            name += "_"
        for completed in filling.completed(self._predictive, count, new, shift, rng):
            rows = self._features(completed)
            if new is None:
                mixture = self._bootstrap(rng, rows)[1].only(self._kept)
            else:
                mixture = self._mixtures[rng.integers(len(self._mixtures))]
            frame = completed.to_frame().drop(columns=lacking)
            labels = choose(rng, mixture.memberships(rows).T)
            frame[name] = pd.Categorical(labels, range(len(self._kept)))
            found.append(frame)
        return found
