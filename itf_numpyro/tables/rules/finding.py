"""The rules that a table shows plainly. Each needs evidence that chance would seldom give."""

import itertools
from collections.abc import Collection, Hashable, Iterator
from typing import Any, Literal

import numpy as np
from scipy import special

from itf_numpyro.tables.rules.expression import quoted, spelt
from itf_numpyro.tables.rules.scalars import Scalar, Values, on_other_clocks, scalar
from itf_numpyro.tables.table import Table

_ROWS = 20  # that show all of a rule's columns
_EACH_SIDE = 10  # of those, where it could have failed in either way
_SURPRISE = 25.0  # −log of the chance that independent columns would obey it
_BEYOND = 6.0  # values that would be expected past the end of a scale, were it not one
_LONGEST_SCALE = 11
_MOST_LEVELS = 200
_MOST_COLUMNS = 100  # that are searched in pairs and threes
_SCREENED = 400  # rows that a pair or a sum must pass before all are read
_MOST_ORDERS = 8  # between numbers, since each makes more draws fail
_NOTHING = {"", "0", "-", "false", "n/a", "never", "no", "none", "not applicable"}


def find_rules(table: Table, among: Collection[Hashable], orders: bool = True) -> list[str]:
    columns = [
        x for name in among if not table.columns[name].censored.any() and (x := scalar(table, name))
    ]
    values = {x.name: x.read(table.columns[x.name]) for x in columns}
    found = [text for x in columns if (text := _scale(x, values[x.name]))]
    columns = [x for x in columns[:_MOST_COLUMNS] if len(np.unique(values[x.name])) > 1]
    numbers = [x for x in columns if x.kind == "number"]
    sums = dict(_sums(numbers, values))
    found += [*sums.values(), *_orders([x for x in columns if x.kind == "time"], values)]
    if orders:
        found += _orders_of_numbers([x for x in numbers if x not in sums], values)
    done, few = set(), {x for x in columns if len(np.unique(values[x.name])) <= 3}
    for first, second in itertools.permutations([x for x in columns if x not in sums], 2):
        both = ~np.isnan(values[first.name] + values[second.name])
        pair = first, values[first.name][both], second, values[second.name][both]
        if (
            both.sum() < _ROWS
            or {first.kind, second.kind} - {"level", "number"}
            or (second, first) in done
        ):
            continue
        text = _fixed(*pair) if second.kind == "level" else None
        text = text or (_skip(*pair) if first.kind == "level" or first in few else None)
        if text:
            found.append(text)
            done.add((first, second))
    return found


def _scale(column: Scalar, values: np.ndarray) -> str | None:
    """A few consecutive whole numbers that stop dead, where a count would tail off."""
    points, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    short = column.kind == "number" and column.whole and 1 < len(points) <= _LONGEST_SCALE
    if not short or (np.diff(points) != 1).any() or counts.sum() < _ROWS:
        return None

    def stops(last: float, before: float) -> bool:
        return last * min(1, last / before) / 2 >= _BEYOND

    low, high = map(int, points[[0, -1]])
    binary = len(points) == 2 and low in (0, 1) and counts.min() >= _EACH_SIDE
    above = binary or stops(counts[-1], counts[-2])
    below = stops(counts[0], counts[1]) or (above and low in (0, 1))
    if not above and not (below and low != 0):  # the model has no negative values anyway
        return None
    return f"{low} <= " * bool(below) + quoted(column.name) + f" <= {high}" * bool(above)


def _sums(numbers: list[Scalar], values: Values) -> Iterator[tuple[Scalar, str]]:
    """Each column that is a constant plus or minus some others. Larger ones are tried first."""
    left = sorted(numbers, key=lambda x: abs(x.centre))[::-1]
    for target in list(left):
        others = [x for x in numbers if x in left and x is not target]
        for signs in _candidates(target, others, values):
            if text := _sum(target, signs, values):
                left.remove(target)
                yield target, text
                break


def _candidates(
    target: Scalar, others: list[Scalar], values: Values
) -> Iterator[dict[Scalar, int]]:
    if not others:
        return
    matrix, y = np.stack([values[x.name] for x in others], 1), values[target.name]
    rows = np.flatnonzero(~np.isnan(y))
    rows = rows[np.argsort(np.isnan(matrix[rows]).sum(1), kind="stable")[:_SCREENED]]
    matrix, y = matrix[rows], y[rows]
    yield from (
        {x: 1}
        for x, own in zip(others, matrix.T, strict=True)
        if not (abs(y - own) > 1e-6 * abs(y)).any()
    )
    for index, first in enumerate(others):
        for sign, rest in ((1, slice(index + 1, None)), (-1, slice(None))):
            gaps = (y - matrix[:, index])[:, None] - sign * matrix[:, rest]
            flat = np.fmax.reduce(gaps) - np.fmin.reduce(gaps) <= 1e-5 * target.spread
            yield from (
                {first: 1, x: sign}
                for x in itertools.compress(others[rest], flat)
                if x is not first
            )
    if (whole := ~np.isnan(matrix).any(1)).sum() >= len(others) + _EACH_SIDE:
        centred = matrix[whole] - matrix[whole].mean(0)
        slopes = np.linalg.lstsq(centred, y[whole] - y[whole].mean())[0].round()
        if np.abs(slopes).max() == 1:
            yield {x: int(slope) for x, slope in zip(others, slopes, strict=True) if slope}


def _sum(target: Scalar, signs: dict[Scalar, int], values: Values) -> str | None:
    parts = np.stack([values[target.name], *(-sign * values[x.name] for x, sign in signs.items())])
    parts = parts[:, ~np.isnan(parts).any(0)]
    if parts.shape[1] < _ROWS:
        return None
    constant = float(np.round(np.median(parts.sum(0)), 6))
    error = min(x.precision for x in (target, *signs)) * np.abs(parts).sum(0)
    varied = all(len(x) - np.unique(x, return_counts=True)[1].max() >= _EACH_SIDE for x in parts)
    if not varied or (np.abs(parts.sum(0) - constant) > error).any():
        return None
    terms = sorted([(sign, quoted(x.name)) for x, sign in signs.items()], key=lambda x: -x[0])
    terms += [(int(np.sign(constant)), spelt(abs(constant)))] * (constant != 0)
    text = "".join(f" {'+' if sign > 0 else '-'} {term}" for sign, term in terms)
    return f"{quoted(target.name)} =={text.removeprefix(' +')}"


def _orders(times: list[Scalar], values: Values) -> Iterator[str]:
    """One date never precedes another, though their ranges overlap."""
    for late, early in itertools.permutations(times, 2):
        both = ~np.isnan(values[late.name] + values[early.name])
        after, before = values[late.name][both], values[early.name][both]
        if on_other_clocks([late, early]):
            after, before = late.in_utc(after), early.in_utc(before)
        alike = (late.source.zone is None) == (early.source.zone is None)
        if alike and both.sum() >= _ROWS and (after >= before).all() and (after > before).any():
            chance = np.searchsorted(np.sort(before), after, "right") / len(after)
            if -np.log(chance).sum() >= _SURPRISE:
                yield f"{quoted(late.name)} >= {quoted(early.name)}"


def _orders_of_numbers(numbers: list[Scalar], values: Values) -> list[str]:
    """One number never exceeds another, though their margins and their correlation would have it
    do so often. An order that follows from two others is left out."""
    found: dict[tuple[Scalar, Scalar], float] = {}
    numbers = [x for x in numbers if not x.period]
    for large, small in itertools.permutations(numbers, 2):
        above, below = values[large.name], values[small.name]
        if (above[:_SCREENED] < below[:_SCREENED]).any() or (above < below).any():
            continue
        both = ~np.isnan(above + below)
        if both.sum() >= _ROWS and (above > below).sum() >= _EACH_SIDE:
            found[large, small] = _surprise_of_order(above[both], below[both])
    plain = [pair for pair, surprise in found.items() if surprise >= _SURPRISE]
    known = set(plain)
    direct = [(a, b) for a, b in plain if not any({(a, x), (x, b)} <= known for x in numbers)]
    direct = sorted(direct, key=found.__getitem__, reverse=True)[:_MOST_ORDERS]
    return [f"{quoted(large.name)} >= {quoted(small.name)}" for large, small in direct]


def _surprise_of_order(above: np.ndarray, below: np.ndarray) -> float:
    """−log of the chance that a Gaussian copula would keep the order in every row."""

    def share_under(column: np.ndarray, points: np.ndarray, side: Literal["left", "right"]) -> Any:
        return np.searchsorted(np.sort(column), points, side) / len(column)

    first, second = (
        special.ndtri((share_under(x, x, "left") + share_under(x, x, "right")) / 2)
        for x in (above, below)
    )
    if not (first.std() and second.std()):
        return 0.0
    correlation = np.clip(np.corrcoef(first, second)[0, 1], -0.999, 0.999)
    gaps = correlation * second - special.ndtri(share_under(above, below, "left"))
    return float(-special.log_ndtr(gaps / np.sqrt(1 - correlation**2)).sum())


def _is(column: Scalar, points: np.ndarray, negated: bool = False) -> str:
    texts = [spelt(x) for x in column.written(points).tolist()]
    if len(texts) == 1:
        return f"{quoted(column.name)} {'!=' if negated else '=='} {texts[0]}"
    return f"{quoted(column.name)} {'not in' if negated else 'in'} [{', '.join(texts)}]"


def _fixed(first: Scalar, x: np.ndarray, second: Scalar, y: np.ndarray) -> str | None:
    """A category that follows from another one, or from the band in which a number lies."""
    points, firsts, which = np.unique(x, return_index=True, return_inverse=True)
    levels, counts = np.unique(y, return_counts=True)
    of_point = y[firsts]
    if (of_point[which] != y).any() or len(y) - counts.max() < _EACH_SIDE:
        return None
    surprises = -np.log(counts / len(y))[np.searchsorted(levels, y)]
    if first.kind == "level":
        if (
            len(points) > _MOST_LEVELS
            or surprises.sum() - surprises[firsts].sum() < _SURPRISE
            or len(x) < 2 * len(points)
        ):
            return None
        clauses = [
            f"({_is(first, points[of_point == k], True)} or {_is(second, np.array([k]))})"
            for k in levels
        ]
        return " and ".join(clauses)
    cuts = np.flatnonzero(np.diff(of_point))
    touching = np.diff(points)[cuts] <= max(0.1 * first.spread, 1.5 * first.step)
    if (
        len(cuts) != len(levels) - 1
        or not touching.all()
        or surprises.sum() < 2 * _SURPRISE
        or counts.min() < 3
    ):
        return None
    # A band may reach up to, but not into, its neighbours' values.
    name, clauses = quoted(first.name), []
    for band, level in enumerate(of_point[[*cuts, -1]]):
        above = f"{spelt(float(points[cuts[band - 1]]))} < " if band else ""
        below = f" < {spelt(float(points[cuts[band] + 1]))}" if band < len(cuts) else ""
        clauses.append(f"({_is(second, np.array([level]), True)} or {above}{name}{below})")
    return " and ".join(clauses)


def _skip(first: Scalar, x: np.ndarray, second: Scalar, y: np.ndarray) -> str | None:
    """A follow-up that is 0 or "none" at some levels of the first question."""
    levels = [k for k, level in enumerate(second.levels) if str(level).lower() in _NOTHING]
    for nothing in levels if second.kind == "level" else [0]:
        skipped = y == nothing
        gates = np.setdiff1d(x[skipped], x[~skipped])
        gated = np.isin(x, gates)
        exactly = (gated == skipped).all()
        if not exactly:  # each level must then speak for itself
            gates = np.array([k for k in gates if (x == k).sum() >= 3 * _EACH_SIDE])
            gated = np.isin(x, gates)
        plain = min(gated.sum(), (~skipped).sum()) >= _EACH_SIDE and skipped[~gated].mean() < 0.5
        if plain and -np.log(skipped.mean()) * (gated.sum() - len(gates)) >= _SURPRISE / (
            1 + exactly
        ):
            answer = np.array([float(nothing)])
            text = f"{_is(first, gates, True)} or {_is(second, answer)}"
            return (
                f"({text}) and ({_is(first, gates)} or {_is(second, answer, True)})"
                if exactly
                else text
            )
    return None
