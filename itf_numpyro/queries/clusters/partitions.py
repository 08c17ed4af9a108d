"""The model's own clusters: who shares one with whom."""

from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.frames import TableLike
from itf_numpyro.limits import check_memory
from itf_numpyro.model import value_is_label
from itf_numpyro.queries.clusters.coarsening import joined
from itf_numpyro.queries.clusters.consensus import LOSSES, by_size, consensus
from itf_numpyro.queries.conditioning.component import choose
from itf_numpyro.queries.conditioning.conditioned import Conditioned
from itf_numpyro.queries.conditioning.evidence import evidence, read
from itf_numpyro.queries.conditioning.obeying import deduce
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.imputation import filling
from itf_numpyro.queries.outcome.in_groups import placed
from itf_numpyro.results.findings import ClusteredNetwork, Coclustering

METHODS = (*LOSSES, "likelihood")
REPLICATES = 32  # completed tables behind the doubt about a grouping
_SAMPLED_ROWS = 600


def _labels(predictive: Predictive, column: Hashable | None) -> tuple[np.ndarray, np.ndarray]:
    """Labels, (states, rows) with −1 in a hole, and their weights in each top cluster."""
    top_labels = predictive.states.top_labels
    if column is None:
        count, size = predictive.states.top_weights.shape
        return top_labels, np.broadcast_to(np.eye(size, dtype=np.float32), (count, size, size))
    name = predictive.table.variable_of(column)
    component = predictive.components[name]
    if value_is_label(predictive.table.kernels[name], predictive.prior):
        codes = np.nan_to_num(predictive.fitted_cells[name], nan=-1).astype(np.int16)
        return np.broadcast_to(codes, top_labels.shape), predictive.local.given_top(
            name
        ) if name in predictive.local.probs else component.atoms["probs"]
    return component.labels, component.weights


def _in_states(
    predictive: Predictive, column: Hashable | None, rows: np.ndarray
) -> Iterator[np.ndarray]:
    """Per state, (rows, clusters): one for a row's label, or in a hole each label's probability."""
    labels, weights = _labels(predictive, column)
    for top, own, table in zip(predictive.states.top_labels, labels, weights, strict=True):
        label = own[rows, None]
        yield np.where(label < 0, table[top[rows]], label == np.arange(table.shape[1]))


def coclustering(
    predictive: Predictive, column: Hashable | None, rows: np.ndarray | None = None
) -> np.ndarray:
    count = len(predictive.states)
    rows = np.arange(predictive.table.num_rows) if rows is None else rows
    check_memory(
        16.0 * len(rows) ** 2,
        f"Co-clustering {len(rows):,} rows",
        "Use `partition`, or fit a sample of the rows.",
    )
    total = np.zeros((len(rows), len(rows)))
    parts = _in_states(predictive, column, rows)
    for _ in range(0, count, 32):
        wide = np.concatenate([part for _, part in zip(range(32), parts, strict=False)], axis=1)
        total += wide @ wide.T
    np.fill_diagonal(total, count)
    return np.minimum(total / count, 1, out=total)


def sampled_coclustering(predictive: Predictive, column: Hashable | None) -> Coclustering:
    """`coclustering` of as many rows as a plot has room for, taken at random."""
    labels = OwnClusters(predictive, column).labels
    rows = np.sort(np.random.default_rng(0).permutation(len(labels))[:_SAMPLED_ROWS])
    return Coclustering(
        column=column,
        probabilities=coclustering(predictive, column, rows),
        labels=labels[rows],
        num_rows=len(labels),
        local=bool(predictive.local.names),
    )


class OwnClusters:
    """One partition for the top clusters, or for those of a column's variable.

    States number their clusters as they please. So a cluster of a state counts towards those of the
    partition as its fitted rows do, and an empty one as all rows do.
    """

    def __init__(
        self,
        predictive: Predictive,
        column: Hashable | None,
        method: str = "vi",
        count: int | None = None,
    ) -> None:
        self._predictive, self._column = predictive, column
        best = by_size(_best(predictive, column, method))
        self.labels = best if count is None else by_size(joined(predictive, best, count))

    def _fitted(self) -> Iterator[np.ndarray]:
        return _in_states(self._predictive, self._column, np.arange(len(self.labels)))

    @cached_property
    def _towards(self) -> np.ndarray:
        """(states, their clusters, the partition's)"""
        members = np.eye(self.labels.max() + 1)[self.labels]
        counts = np.stack([own.T @ members for own in self._fitted()]) + 1e-9 * members.mean(0)
        return np.asarray(counts / counts.sum(2, keepdims=True))

    def memberships(self, new: TableLike | None) -> tuple[np.ndarray, pd.Index]:
        predictive = self._predictive
        if new is None:
            total = sum(map(np.matmul, self._fitted(), self._towards), np.zeros(()))
            return total / total.sum(1, keepdims=True), predictive.table.columns.index
        found, asked = placed(predictive, read(predictive, new))
        towards = self._towards[np.sort(predictive.states.spread(len(found.states)))]
        return self._given(
            found, deduce(found, asked).evidence(), towards, fitted=False
        ), asked.index

    def weighted_tables(self) -> Iterator[tuple[Columns, np.ndarray]]:
        rng = np.random.default_rng(0)
        for state in np.resize(self._predictive.states.spread(REPLICATES), REPLICATES)[:, None]:
            one = self._predictive.select(state)
            table = one.table.with_scores(next(filling.completed(one, 1, None, None, rng)))
            chances = self._given(one, table, self._towards[state], fitted=True)
            yield table, rng.exponential(size=(table.num_rows, 1)) * chances

    def _given(
        self, predictive: Predictive, rows: Columns, towards: np.ndarray, fitted: bool
    ) -> np.ndarray:
        parts = [towards[0, :0]]
        for chunk in predictive.given(evidence(predictive, rows), np.arange(rows.num_rows), fitted):
            chances = _label_probabilities(predictive, chunk, self._column)
            parts.append(np.einsum("skn,skc->nc", chances, towards))
        found = np.concatenate(parts)
        return np.asarray(found / found.sum(1, keepdims=True))


def _label_probabilities(
    predictive: Predictive, chunk: Conditioned, column: Hashable | None
) -> np.ndarray:
    """(states, clusters, rows): the joint probability of a state and a label."""
    states = chunk.state_probabilities[:, None]
    if column is None:
        return np.asarray(chunk.top_probabilities * states)
    name = predictive.table.variable_of(column)
    if not value_is_label(predictive.table.kernels[name], predictive.prior):
        return chunk.label_probabilities(name)
    probs, codes = chunk.mean(name).T, chunk.cells[name]
    return np.where(np.isnan(codes), probs, codes == np.arange(len(probs))[:, None]) * states


def _best(predictive: Predictive, column: Hashable | None, method: str) -> np.ndarray:
    (labels, weights), top_labels = _labels(predictive, column), predictive.states.top_labels
    if method == "likelihood":
        state = complete_log_likelihood(predictive).argmax()
        likeliest = weights[state].argmax(1)[top_labels[state]]
        return np.where(labels[state] < 0, likeliest, labels[state])
    rng, samples = np.random.default_rng(0), labels.astype(np.int16)
    for own, top, table in zip(samples, top_labels, weights, strict=True):
        if (holes := own < 0).any():
            own[holes] = choose(rng, table[top[holes]].T)
    return consensus(samples, LOSSES[method])


def clustered_network(predictive: Predictive, name: Hashable | None) -> ClusteredNetwork:
    """A network and its nodes' clusters. A model's only network need not be named."""
    networks = predictive.networks
    if not networks:
        raise ValueError("This model has no network. Fit one with itf.kernels.Network(graph=...).")
    if name is None and len(networks) == 1:
        name = networks[0]
    if name not in networks:
        raise ValueError(f"Name one of the networks {networks}, not {name!r}.")
    edges = predictive.table.encode(name)[0] == 1
    return ClusteredNetwork(name, edges | edges.T, OwnClusters(predictive, name).labels)


def complete_log_likelihood(predictive: Predictive) -> np.ndarray:
    """(states,): the log density of the cells and all their labels, given weights and atoms."""
    top_labels, states = predictive.states.top_labels, np.arange(len(predictive.states))[:, None]
    total = np.zeros(len(states))
    for chunk in predictive.given(predictive.fitted_cells, np.arange(top_labels.shape[1]), True):
        top = top_labels[:, chunk.rows]
        total += _log(predictive.states.top_weights[states, top]).sum(1)
        if predictive.local.names:  # with their own labels and missing levels summed out
            place = states, top, np.arange(len(chunk.rows))
            total += (chunk.log_joint[place] - chunk.log_nonlocal[place]).sum(1)
        for name, logs in chunk.log_densities.items():
            component = predictive.components[name]
            label = component.labels[:, chunk.rows]
            terms = logs[states, label, np.arange(len(chunk.rows))]
            total += (terms + _log(component.weights[states, top, label])).sum(1, where=label >= 0)
    for name in predictive.networks:
        total += predictive.components[name].joint_log_likelihood(predictive.table.encode(name)[0])
    return total


def _log(weights: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(weights, 1e-30), dtype=float)
