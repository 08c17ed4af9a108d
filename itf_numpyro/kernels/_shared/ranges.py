"""Numbers that are known only to lie in a range, as a censored measurement is."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from itf_numpyro.kernels._shared.margins import find_grid, grid_within, tidy


@dataclass(frozen=True)
class Range:
    """A cell whose value lies from `low` to `high`, both included. Either may be infinite."""

    low: float
    high: float

    def __str__(self) -> str:
        return f"the range from {self.low:.10g} to {self.high:.10g}"


def is_range(values: Any) -> np.ndarray:
    if getattr(values, "dtype", None) != np.dtype(object):
        return np.zeros(np.shape(values), bool)
    return np.frompyfunc(lambda x: type(x) is Range, 1, 1)(np.asarray(values)).astype(bool)


def ends_of(values: Any) -> np.ndarray:
    """(2, ...): the ends of each range among the values, and NaN for every other cell."""
    where, ends = is_range(values), np.full((2, *np.shape(values)), np.nan)
    if where.any():
        ends[:, where] = np.transpose([(x.low, x.high) for x in np.asarray(values)[where]])
    return ends


def with_ranges(numbers: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The numbers, with a `Range` wherever `ends` has one."""
    if not (where := ~np.isnan(ends[0])).any():
        return numbers
    cells = numbers.astype(object)
    cells[where] = list(map(Range, *ends[:, where].tolist()))
    return cells


def stand_ins(seen: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A plausible value in each range, from which a column's transform can take its shape.

    They are evenly spread quantiles of a normal or a lognormal, whichever suits the column
    better. The model itself sees only the ranges.
    """
    positive = (seen >= 0).all() and (high > 0).all() and ((low >= 0) | np.isinf(low)).all()
    shares = (np.arange(len(low)) * 0.6180339887 + 0.5) % 1
    low = np.maximum(low, 0) if positive else low
    best, values = _quantiles(seen, low, high, shares)
    if positive and (seen > 0).all():
        with np.errstate(divide="ignore"):
            score, logs = _quantiles(np.log(seen), np.log(low), np.log(high), shares)
        values = np.exp(logs) if score - np.log(seen).sum() > best else values
    step, origin = find_grid(seen)
    if not step:
        return values
    first, last = grid_within(low, high, step, origin)
    on_grid = tidy(origin + step * np.round((values - origin) / step), step, origin)
    return np.where(first <= last, np.clip(on_grid, first, last), low / 2 + np.nan_to_num(high) / 2)


def _quantiles(
    seen: np.ndarray, low: np.ndarray, high: np.ndarray, shares: np.ndarray
) -> tuple[float, np.ndarray]:
    """A censored normal's largest log likelihood, and its quantiles within the ranges."""
    known = np.concatenate([seen, low[np.isfinite(low)], high[np.isfinite(high)]])
    centre, scale = known.mean(), known.std() or 1.0
    seen, low, high = ((x - centre) / scale for x in (seen, low, high))
    from scipy import stats  # when first needed: it is slow to load

    data = stats.CensoredData(seen, interval=np.c_[low, high])
    with np.errstate(all="ignore"):
        mean, spread = stats.norm.fit(data) if len(np.unique(seen)) > 1 else (0.0, 1.0)
        law = stats.norm(mean, spread)
        score = law.logpdf(seen).sum() + np.log(law.cdf(high) - law.cdf(low)).sum()
    values = stats.truncnorm.ppf(
        shares, (low - mean) / spread, (high - mean) / spread, mean, spread
    )
    return score - len(seen) * np.log(scale), centre + scale * values
