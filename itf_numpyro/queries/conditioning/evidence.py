"""Rows as the cells that queries condition on."""

from collections.abc import Hashable

import numpy as np

from itf_numpyro._warnings import warn
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.frames import TableLike
from itf_numpyro.queries.conditioning.conditioned import Cells
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.tables.covariates import require_given


def read(predictive: Predictive, new: TableLike) -> Columns:
    """New rows, with the columns that they were given."""
    if predictive.networks:
        raise ValueError(
            f"The network {predictive.networks[0]!r} is over the fitted rows, so this model has no "
            "new rows. Add them to the table and the graph, and fit again."
        )
    require_given(rows := predictive.table.read(new), predictive.record.given)
    return rows


def aligned(predictive: Predictive, new: TableLike) -> Columns:
    """New rows, with the fitted columns."""
    return predictive.table.align(read(predictive, new))


def encoded(predictive: Predictive, rows: Columns) -> tuple[Cells, np.ndarray]:
    names = [name for name in predictive.components if name not in predictive.networks]
    rows, glimpses = predictive.table.glimpsed(rows)
    encoded = {name: predictive.table.encode(name, rows) for name in names}
    log_jacobian = sum((x[1] for x in encoded.values()), np.zeros(rows.num_rows))
    cells = {k: x[0] for k, x in encoded.items()} | predictive.context(rows, glimpses)
    for own in glimpses.values():
        log_jacobian[own.rows] += own.log_densities
    for column, embedding in predictive.table.embeddings.items():
        log_jacobian += embedding.log_densities_given_scores(
            embedding.with_all_scores(rows, column)
        )
    return cells, log_jacobian


def evidence(predictive: Predictive, rows: Columns) -> Cells:
    """The rows' cells. A value that the model rules out becomes a hole, with a warning."""
    cells, (rows, glimpses) = {}, predictive.table.glimpsed(rows)
    for name in predictive.components:
        if name not in predictive.networks:
            cells[name], log_jacobian = predictive.table.encode(name, rows)
            if len(labels := rows.index[np.isneginf(log_jacobian)].tolist()):
                warn(
                    f"Row {labels[0]!r} has a value of {name!r} that is negative, or zero, where "
                    f"the fitted table had none. In all {len(labels)} such rows it is treated as "
                    "missing."
                )
    return cells | predictive.context(rows, glimpses)


def empty_cells(predictive: Predictive, name: Hashable, count: int) -> np.ndarray:
    """A variable's cells for rows in which it is missing."""
    table = predictive.table
    hole = np.full(table.values(name, table.columns.take(np.arange(1))).shape, np.nan)
    if len(columns := table.columns_of(name)) == 1 and table.columns[columns[0]].kind == "other":
        hole = np.array([None])
    return np.repeat(table.kernels[name].encode(hole), count, axis=0)
