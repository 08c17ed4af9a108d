"""What `fit` and `impute` do to a table, without the sampler."""

import numpy as np

from itf_numpyro.tables.choose import choose_kernels
from itf_numpyro.tables.frames import as_frame
from itf_numpyro.tables.table import Table


def resolved(table, kernels=None, group=False):
    frame = as_frame(table)
    return Table.resolve(frame, choose_kernels(frame, kernels or {}, group))


def cells(table, frame=None):
    return [table.encode(name, frame)[0] for name in table.kernels]


def kinds(table):
    return {name: type(kernel).__name__ for name, kernel in table.kernels.items()}


def filled_with_first(table, frame=None):
    """Every hole of `frame` gets its column's first fitted value, by way of that value's cell."""
    frame, values = table.frame if frame is None else frame, {}
    for name, own in zip(table.kernels, cells(table), strict=True):
        seen = own[~np.isnan(own).reshape(len(own), -1).any(1)]
        values[name] = table.kernels[name].decode(seen[np.zeros(len(frame), int)])
    return table.filled(frame, values)


def assert_same_cells(ours, theirs):
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-6)
