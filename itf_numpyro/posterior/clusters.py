"""Who shares a cluster with whom."""

from collections.abc import Hashable, Iterator

import numpy as np

from itf_numpyro.limits import check_memory
from itf_numpyro.model import value_is_label
from itf_numpyro.posterior.predictive import Predictive


def memberships(
    predictive: Predictive, prior: str, column: Hashable | None
) -> Iterator[np.ndarray]:
    """Per state, (rows, clusters): one for a row's label, or in a hole each label's probability."""
    top_labels = predictive.states.top_labels
    if column is None:
        identity = np.eye(predictive.states.top_weights.shape[1], dtype=np.float32)
        yield from (identity[labels] for labels in top_labels)
        return
    name = predictive.table.variable_of(column)
    component = predictive.components[name]
    labels, weights = component.labels, component.weights
    if value_is_label(predictive.table.kernels[name], prior):
        codes = np.nan_to_num(predictive.fitted_cells[name], nan=-1).astype(int)
        labels, weights = np.broadcast_to(codes, top_labels.shape), component.atoms["probs"]
    for top, own, table in zip(top_labels, labels, weights, strict=True):
        yield np.where(own[:, None] < 0, table[top], own[:, None] == np.arange(table.shape[1]))


def coclustering(predictive: Predictive, prior: str, column: Hashable | None) -> np.ndarray:
    count, rows = predictive.states.top_labels.shape
    check_memory(
        16.0 * rows**2,
        f"Co-clustering {rows:,} rows",
        "Use `partition`, or fit a sample of the rows.",
    )
    total = np.zeros((rows, rows))
    parts = memberships(predictive, prior, column)
    for _ in range(0, count, 32):
        wide = np.concatenate([part for _, part in zip(range(32), parts, strict=False)], axis=1)
        total += wide @ wide.T
    np.fill_diagonal(total, count)
    return np.minimum(total / count, 1, out=total)
