"""Cells so far from the rest of their column that a slip is likelier than a tail."""

from dataclasses import replace

import numpy as np

from itf_numpyro._warnings import warn
from itf_numpyro.columns.column import Column

Fences = tuple[float, float]

_LEAST_VALUES = 10
_FAR, _FEW = 10, 0.02  # times the others' range, and the share of the values that may lie so far
_NEARER, _FEWER = 2, 0.005
_HEAP = 10  # values, which are a feature of their column if they are over that share too
_TAIL = 20  # values, that show how heavy a tail is
GAP_CHANCE = 1e-3  # with which a Pareto tail may pass its fence
_SHOWN = 5


def fenced(column: Column) -> Column:
    """The column, with the fences beyond which a cell is wild, here and in new rows."""
    values = column.numbers[~column.holes]
    if len(values) and column.censored.any():
        values = np.r_[values, np.clip(np.median(values), *column.ends[:, column.censored])]
    fences = find_fences(values) if np.isfinite(values).all() else None
    return column if fences is None else column.under(replace(column.convention, fences=fences))


def find_fences(values: np.ndarray) -> Fences | None:
    """None if the values are too few, or too alike, to tell."""
    ordered, count = np.sort(values), len(values)
    few, fewer = _most(count)
    if count < _LEAST_VALUES:
        return None
    if (usual := float(ordered[few])) == ordered[-1 - few]:  # nearly all are the same
        found = find_fences(ordered[ordered != usual])
        return found and (min(found[0], usual), max(found[1], usual))
    low, high = (
        end + side * _fence(side * (ordered[::side] - end), few, fewer)
        for side, end in ((-1, ordered[-1 - few]), (1, ordered[few]))
    )
    low = max(low, _fence_near_zero(ordered[(low <= ordered) & (ordered <= high)], fewer))
    # At an end that has wild values, the strays are taken for slips too.
    tame = ordered[(low <= ordered) & (ordered <= high)]
    first, last = np.flatnonzero(~are_strays(tame))[[0, -1]]
    if ordered[0] < low and first > 0:
        low = tame[first - 1 : first + 1].mean()
    if ordered[-1] > high and last + 1 < len(tame):
        high = tame[last : last + 2].mean()
    return float(low), float(high)


def _most(count: int) -> tuple[int, int]:
    """How many of so many values may be wild at one end: very far off, and less far."""
    few = max(1, int(_FEW * count))
    return few, max(1, int(_FEWER * count), min(few // 2, _HEAP - 1))


def are_strays(values: np.ndarray, share: float = 0.0) -> np.ndarray:
    """The few values, wild or not, beyond a gap that the tail before it does not lead to. They may
    be up to this `share` at each end."""
    ordered, found = np.sort(values[~np.isnan(values)]), np.zeros(len(values), bool)
    if len(ordered) < _LEAST_VALUES or not (gaps := np.diff(ordered)).any():
        return found
    middle, fewer = np.median(ordered), max(_most(len(ordered))[1], int(share * len(ordered)))
    least = max(_spread(ordered[fewer:-fewer]) / 2, 3.5 * gaps[gaps > 0].min())
    for side in (-1, 1):
        distances = side * (ordered[::side] - middle)
        for beyond in fewer - np.flatnonzero(np.diff(distances[-fewer - 1 :]) > least):
            if distances[-beyond] > _reach(distances[:-beyond], 1):
                found |= side * (values - middle) >= distances[-beyond]
                break
    return found


def _spread(ordered: np.ndarray) -> float:
    """The standard deviation, without overflow."""
    reach = (ordered[-1] - ordered[0]) or 1.0
    return float(((ordered - ordered[0]) / reach).std() * reach)


def _fence(distances: np.ndarray, few: int, fewer: int) -> float:
    """For ascending distances from the column's other end. The innermost gap that is wide enough
    decides; without one, the fence is for new rows."""
    ratios = distances[-few:] / distances[-few - 1 : -1]
    for beyond in (few - np.flatnonzero(ratios > 1 + _NEARER)).tolist():
        rest = distances[:-beyond]
        fence = _reach(rest, 1 + _FAR)
        if beyond <= fewer:  # a tail looks heavier from the middle, so this test is stricter
            middle = float(np.median(rest))
            fence = min(fence, max((1 + _NEARER) * rest[-1], middle + _reach(rest - middle, 1)))
        if distances[-beyond] > fence:
            return fence
    return _reach(distances, 1 + _FAR)


def _fence_near_zero(ordered: np.ndarray, fewer: int) -> float:
    """A size that is zero, or in too large a unit, is not far off on the line, but is by ratio."""
    gaps = np.diff(ordered)
    if ordered[0] < 0:
        return -np.inf
    sizes = np.maximum(ordered, gaps[gaps > 0].min() / 2)  # a zero may have been rounded
    for beyond in np.flatnonzero(gaps[:fewer] > _spread(ordered))[::-1] + 1:
        fence = 1 / _reach(1 / sizes[beyond:][::-1], _FAR)
        if sizes[beyond - 1] < fence:
            return fence
    return -np.inf


def _reach(distances: np.ndarray, least: int) -> float:
    """How far the next of these ascending distances may go: `least` times the last, or further if
    their tail is heavy. The test is exact for a Pareto tail, whose index is Hill's estimate."""
    distances = distances[distances > 0]
    count = min(_TAIL, len(distances) // 2)
    if not count:
        return np.inf
    index = np.log(distances[-count:] / distances[-count - 1]).mean()
    logs = min(index * count * (GAP_CHANCE ** (-1 / count) - 1), 200)
    # A round factor is the same on every machine, so a checkpoint knows its own fences again.
    return float(distances[-1]) * max(least, float(f"{np.exp(logs):.2g}"))


def are_wild(column: Column, fitted: Column) -> np.ndarray:
    """Which cells lie beyond the fitted column's fences. A range has to lie wholly there."""
    if fitted.convention.fences is None or column.kind == "other":
        return np.zeros(len(column.cells), bool)
    (low, high), values = fitted.convention.fences, column.numbers
    beyond = np.isfinite(values) & ((values < low) | (values > high))
    return np.asarray(beyond | (column.ends[1] < low) | (column.ends[0] > high))


def closed(column: Column, fitted: Column) -> Column:
    """The column with each wild range at its nearer end."""
    ranged = are_wild(column, fitted) & column.censored
    values = np.where(column.censored, column.cells.to_numpy(object), column.numbers)
    assert fitted.convention.fences is not None
    values[ranged] = np.clip(fitted.convention.fences[0], *column.ends[:, ranged])
    own = values if (column.censored & ~ranged).any() else values.astype(float)
    return Column.of(column.name, own, column.index)


def warn_of_wild(column: Column, fitted: Column | None = None) -> None:
    """Name the wild cells of a fitted column, or of a new one in its place."""
    like = fitted or column
    if not (rows := np.flatnonzero(are_wild(column, like))).size:
        return
    places: list[int] = rows[:_SHOWN].tolist()
    labels = column.index[places].tolist()
    cells = [f"row {x!r} has {column.shown(row)}" for x, row in zip(labels, places, strict=True)]
    more = f"; and {len(rows) - _SHOWN:,} more" * (len(rows) > _SHOWN)
    tame = np.flatnonzero(~like.holes & ~are_wild(like, like))
    least, most = (like.shown(int(tame[f(like.numbers[tame])])) for f in (np.argmin, np.argmax))
    word = "date" if like.kind == "time" else "number"
    warn(
        f"Column {column.name!r}, {'; '.join(cells)}{more}. Its "
        f"{'other' if fitted is None else 'fitted'} values lie from {least} to {most}, so that "
        "looks like a slip of the unit or of the keys, or a code for no value. The model treats "
        "such a wild cell as missing, and it comes back as it is"
        f"{'' if fitted is None else ', though `log_prob` counts it'}. "
        "Correct it or make it missing. "
        f"If the column is right, {'' if fitted is None else 'fit again and '}give it the type "
        f"{word!r} in `types`."
    )
