"""Tables of any library, as pandas frames."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from itf_numpyro.limits import check_shape


def as_frame(table: Any, what: str = "The table") -> pd.DataFrame:
    """A pandas, Polars or Arrow table, or a dict of arrays, as a frame with distinct names."""
    if isinstance(table, Mapping):
        frame = _from_arrays(table, what)
    elif isinstance(table, pd.DataFrame):
        frame = table
    elif hasattr(table, "to_pandas") and hasattr(table, "schema"):
        frame = _from_arrow(table.to_arrow() if hasattr(table, "to_arrow") else table)
    else:
        raise TypeError(
            f"{what} must be a pandas, Polars or Arrow table or a dict of arrays, not a "
            f"{type(table).__name__}. Wrap it in pandas.DataFrame."
        )
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()].tolist()[0]
        raise ValueError(f"{what} has more than one column named {name!r}. Rename or drop one.")
    check_shape(len(frame), frame.shape[1], what)
    return frame


def _from_arrow(table: Any) -> pd.DataFrame:
    import pyarrow as pa

    def nullable(kind: Any) -> Any:  # by default, a hole turns whole numbers into floats
        exact = pa.types.is_integer(kind) or pa.types.is_boolean(kind)
        return pd.array(np.zeros(1, kind.to_pandas_dtype())).dtype if exact else None

    return table.to_pandas(types_mapper=nullable)


def _from_arrays(arrays: Mapping[Any, Any], what: str) -> pd.DataFrame:
    columns = {}
    for name, values in arrays.items():
        if hasattr(values, "shape") and not isinstance(
            values, pd.Series | pd.api.extensions.ExtensionArray
        ):
            values = (
                values.astype(object).filled(None)
                if np.ma.isMaskedArray(values)
                else np.asarray(values)
            )
            if values.ndim > 1:
                values = np.fromiter(values, dtype=object, count=len(values))
        if not pd.api.types.is_list_like(values):
            raise TypeError(f"{what}'s entry {name!r} must hold a value per row. Put it in a list.")
        columns[name] = values
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"{what}'s columns differ in length: {lengths}. Pad them with NaN.")
    return pd.DataFrame(columns)
