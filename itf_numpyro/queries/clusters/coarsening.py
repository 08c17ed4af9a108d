"""Joining the clusters of a partition, nearest first, down to a given number."""

import numpy as np

from itf_numpyro.kernels._fitted import period_of, takes_ranges
from itf_numpyro.queries.conditioning.numbers.cells import typical_scores
from itf_numpyro.queries.conditioning.predictive import Predictive


def _features(predictive: Predictive) -> np.ndarray:
    """(rows, features): the numbers on the model's scale or, where there are none, the levels."""
    numbers, levels = [], []
    for name, cells in predictive.typical_cells.items():
        kernel = predictive.table.kernels[name]
        if kernel.kind == "number" and period_of(kernel) is None:
            scores = typical_scores(cells) if takes_ranges(kernel) else cells
            numbers.append(scores.reshape(len(cells), -1))
        elif kernel.kind == "category":
            commonest = np.argsort(-np.bincount(cells[~np.isnan(cells)].astype(int)))[:20]
            levels.append(np.where(np.isnan(cells[:, None]), np.nan, cells[:, None] == commonest))
    if not numbers + levels:
        raise ValueError("num_clusters needs a column of numbers or of levels. Leave it out.")
    return np.hstack(numbers or levels)


def joined(predictive: Predictive, labels: np.ndarray, count: int) -> np.ndarray:
    """Join clusters by Ward's criterion, with distances in units of the spread within the
    clusters."""
    features, members = _features(predictive), np.eye(labels.max() + 1)[labels]
    seen = ~np.isnan(features)
    features = np.where(seen, features - np.nansum(features, 0) / np.maximum(seen.sum(0), 1), 0)
    centres = members.T @ features / np.maximum(members.T @ seen, 1)
    errors = np.where(seen, features - centres[labels], 0)
    spread = errors.T @ errors / len(errors) + np.diag(1e-3 * features.var(0) + 1e-12)
    centres, sizes = np.linalg.solve(np.linalg.cholesky(spread), centres.T).T, members.sum(0)
    while len(sizes) > count:
        costs = ((centres[:, None] - centres) ** 2).sum(2) / (1 / sizes[:, None] + 1 / sizes)
        costs[np.tri(len(sizes), dtype=bool)] = np.inf
        kept, gone = np.unravel_index(costs.argmin(), costs.shape)
        centres[kept] = np.average(centres[[kept, gone]], 0, sizes[[kept, gone]])
        sizes[kept] += sizes[gone]
        centres, sizes = np.delete(centres, gone, 0), np.delete(sizes, gone)
        labels = np.where(labels == gone, kept, labels - (labels > gone))
    return labels
