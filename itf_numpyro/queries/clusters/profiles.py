"""What each cluster is like."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from itf_numpyro.columns.ranges import is_range
from itf_numpyro.columns.writing import from_numbers
from itf_numpyro.kernels._core.ragged import as_objects
from itf_numpyro.kernels._fitted import period_of
from itf_numpyro.queries.conditioning.evidence import empty_cells
from itf_numpyro.queries.conditioning.predictive import Predictive


def profiles(predictive: Predictive, partition: pd.Series, column: Hashable | None) -> pd.DataFrame:
    """Sizes, then `column`'s variable, then the rest: observed medians and modes, and the model's
    mean of an object or an angle. A network shows the mean number of edges from a node."""
    table, labels = predictive.table, partition.to_numpy()
    members = [np.flatnonzero(labels == k) for k in range(labels.max() + 1)]
    typical: dict[Hashable, pd.Series] = {}
    for name, kernel in table.kernels.items():
        columns, is_angle = table.columns_of(name), period_of(kernel) is not None
        if name in predictive.networks:
            degrees = np.nansum(table.encode(name)[0], axis=1)
            typical[[*columns, name][0]] = pd.Series([degrees[rows].mean() for rows in members])
        elif kernel.kind == "category":
            typical[columns[0]] = _modes(predictive, name, members)
        elif is_angle or any(table.columns[c].kind == "other" for c in columns):
            means = _means(predictive, name, members)
            typical |= dict(zip(columns, means, strict=True))
        else:
            values = table.values(name)
            medians = (
                pd.DataFrame(values)
                .mask(is_range(values).reshape(len(values), -1))
                .astype(float)
                .groupby(labels)
                .median()
                .to_numpy()
                .T
            )
            for each, values in zip(columns, medians, strict=True):
                typical[each] = from_numbers(values, table.columns[each])
    for name, own in table.embeddings.items():
        scores = pd.DataFrame({x: table.columns[x].numbers for x in own.names}).groupby(labels)
        means = own.objects(scores.mean().to_numpy(), [None] * len(members))
        typical[name] = pd.Series(as_objects(means))
    first = [] if column is None else table.columns_of(table.variable_of(column)) or [column]
    size = "size"
    while size in typical:
        size += "_"
    typical[size] = pd.Series(np.bincount(labels))
    hidden = set() if column in table.scores else table.scores
    order = [x for x in dict.fromkeys([size, *first, *table.shown, *typical]) if x not in hidden]
    result = pd.concat([typical[each] for each in order], axis=1, ignore_index=True)
    return result.set_axis(pd.Index(order, tupleize_cols=False), axis=1).rename_axis("cluster")


def _modes(predictive: Predictive, name: Hashable, members: list[np.ndarray]) -> pd.Series:
    codes, kernel = predictive.fitted_cells[name], predictive.table.kernels[name]
    seen = [codes[rows][~np.isnan(codes[rows])].astype(int) for rows in members]
    modes = kernel.decode(np.array([np.bincount(x, minlength=1).argmax() for x in seen]))
    return pd.Series(np.where([len(x) > 0 for x in seen], modes, None), dtype=object)


def _means(predictive: Predictive, name: Hashable, members: list[np.ndarray]) -> list[pd.Series]:
    """Each cluster's mean under the atoms that its rows have, as a Series for each column."""
    component = predictive.components[name]
    weights = np.zeros((*component.live.shape, len(members)), component.weights.dtype)
    for state, (top, own) in enumerate(
        zip(predictive.states.top_labels, component.labels, strict=True)
    ):
        for k, rows in enumerate(members):
            labels = own[rows]
            weights[state, :, k] = np.bincount(labels[labels >= 0], minlength=weights.shape[1])
            weights[state, :, k] += component.weights[state, top[rows[labels < 0]]].sum(0)
    means = component.mean(
        weights / weights.sum((0, 1)), empty_cells(predictive, name, len(members))
    )
    values = predictive.table.kernels[name].decode_mean(means)
    if len(predictive.table.columns_of(name)) > 1:
        return [pd.Series(part) for part in np.stack(list(values)).T]
    return [pd.Series(np.fromiter(values, object, len(values)) if values.ndim > 1 else values)]
