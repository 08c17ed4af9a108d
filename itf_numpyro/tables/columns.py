"""One pandas column as a kernel's values, and values written back into its holes."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from itf_numpyro.kernels.base import CellError

_TIMES = ("date", "datetime", "datetime64")
_SPANS = ("timedelta", "timedelta64")
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


def content(column: pd.Series) -> str:
    """What a column holds: "number", "time", "span", "empty", or "other"."""
    if column.isna().all():
        return "empty"
    if isinstance(column.dtype, pd.CategoricalDtype):
        return content(pd.Series(column.cat.categories))
    kind = getattr(column.dtype, "kind", "O")
    if kind in "iufMmb":
        return {"M": "time", "m": "span", "b": "other"}.get(kind, "number")
    inferred = types.infer_dtype(column.dropna().astype(object))
    for name, kinds in (("number", _NUMBERS), ("time", _TIMES), ("span", _SPANS)):
        if inferred in kinds:
            return name
    return "other"


def as_objects(column: pd.Series) -> np.ndarray:
    """Python objects, with None in the holes."""
    values = np.array(column.astype(object), dtype=object)
    values[column.isna().to_numpy()] = None
    return values


def as_floats(column: pd.Series) -> np.ndarray:
    """Floats, with times in seconds since 1970. Other columns come as objects, to be checked."""
    holds = content(column)
    if isinstance(column.dtype, pd.CategoricalDtype | pd.ArrowDtype) and holds != "number":
        column = column.astype(object)
    if holds == "time":
        column = pd.to_datetime(column, utc=True).dt.tz_localize(None)
        return (column.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    if holds == "span":
        return pd.to_timedelta(column).to_numpy() / np.timedelta64(1, "s")
    if holds == "empty":
        return np.full(len(column), np.nan)
    if holds == "other":
        return as_objects(column)
    if column.dtype.kind == "f" and column.dtype.itemsize < 8:
        # By way of the shortest decimal, so that a float32 0.1 lies on the grid of tenths.
        return column.to_numpy(np.float32, na_value=np.nan).astype(str).astype(float)
    return (column if column.dtype.kind in "iuf" else column.astype(object)).to_numpy(
        float, na_value=np.nan
    )


def from_floats(values: np.ndarray, like: pd.Series) -> pd.Series:
    """The inverse of `as_floats`, for a column that holds what `like` does."""
    holds = content(like)
    if holds not in ("time", "span"):
        return pd.Series(values)
    spans = pd.Series(np.round(values * 1e6).astype("timedelta64[us]"))
    if holds == "span":
        return spans
    times, example = spans + np.datetime64(0, "us"), like.dropna().iloc[0]
    if not isinstance(example, datetime.datetime):
        return times.dt.round("D").dt.date
    return (
        times
        if example.tzinfo is None
        else times.dt.tz_localize("UTC").dt.tz_convert(example.tzinfo)
    )


def fill(column: pd.Series, values: np.ndarray, kind: str, fitted: pd.Series) -> pd.Series:
    """`column` with `values` in its holes, in its own type wherever that can hold them."""
    holes = column.isna().to_numpy()
    if values.dtype == object and kind != "category" or values.ndim > 1:
        merged = np.fromiter(map(_merge, as_objects(column), values), object, len(column))
        typed = isinstance(fitted.dtype, pd.StringDtype)
        return pd.Series(merged, column.index, fitted.dtype if typed else object, column.name)
    if not holes.any():
        return column
    dtype = fitted.dtype if holes.all() and not _holds_alike(column, fitted) else column.dtype
    new = (
        pd.Series(values[holes], dtype=object)
        if kind == "category"
        else from_floats(values[holes], fitted)
    )
    if kind == "number" and (getattr(dtype, "kind", "O") in "iu" or _holds_python_integers(column)):
        new = new.round().map(int).astype(object)
    if getattr(dtype, "kind", "O") in "Mm" and new.dtype.kind in "Mm":
        new = new.dt.round(getattr(dtype, "unit", None) or fitted.dt.unit)
    if kind == "number" and isinstance(dtype, np.dtype) and dtype.kind == "f":
        numbers = column.to_numpy(dtype, copy=True, na_value=np.nan)
        numbers[holes] = new
        return pd.Series(numbers, column.index, name=column.name)
    objects = as_objects(column)
    objects[holes] = new.to_numpy(object)
    if isinstance(dtype, pd.CategoricalDtype):
        unlisted = [value for value in new.unique() if value not in dtype.categories]
        dtype = (
            pd.CategoricalDtype([*dtype.categories, *unlisted], dtype.ordered)
            if unlisted
            else dtype
        )
    result = pd.Series(objects, column.index, object, column.name)
    try:
        typed_result = result.astype(dtype)
    except (OverflowError, TypeError, ValueError):
        return result.infer_objects()
    # A narrow type may wrap around or convert instead of refusing.
    exact = kind == "category" or getattr(dtype, "kind", "O") in "iu"
    return (
        result.infer_objects()
        if exact and typed_result.tolist() != result.tolist()
        else typed_result
    )


def _holds_alike(column: pd.Series, fitted: pd.Series) -> bool:
    """Whether an empty column's own type suits the fitted column's values."""
    return column.dtype != object and column.dtype.kind == getattr(fitted.dtype, "kind", "O")


def _holds_python_integers(column: pd.Series) -> bool:
    return column.dtype == object and types.infer_dtype(column.dropna()) == "integer"


def _merge(seen: Any, filled: Any) -> Any:
    """An object with only its missing entries replaced."""
    if seen is None:
        return filled
    if isinstance(seen, str | dict) or np.ndim(seen) == 0:
        return seen
    numbers = np.asarray(seen, float)
    if not np.isnan(numbers).any():
        return seen
    if np.shape(filled) != numbers.shape:
        raise CellError(f"an object of shape {numbers.shape} came back as {np.shape(filled)}.")
    merged = np.where(np.isnan(numbers), filled, numbers)
    return pd.Series(merged, seen.index, name=seen.name) if isinstance(seen, pd.Series) else merged
