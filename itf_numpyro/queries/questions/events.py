"""An event, in a rule's words."""

from collections.abc import Hashable

import numpy as np
from scipy.special import ndtri

from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.questions.asking import column_asked
from itf_numpyro.queries.questions.mixtures import Mixtures
from itf_numpyro.tables.rules.deduction import take
from itf_numpyro.tables.rules.expression import Unreadable, parse
from itf_numpyro.tables.rules.rule_set import Rule, column_called, modelled
from itf_numpyro.tables.rules.scalars import Scalar, Values

_SCORES = np.r_[-8:-3:0.25, ndtri(np.linspace(0.002, 0.998, 250)), 3:8.1:0.25]
_HALVINGS = 36


def read_event(predictive: Predictive, text: str) -> Rule:
    if not isinstance(text, str):
        raise TypeError(f"The event is a text, such as 'stay > 7', and not {text!r}.")
    table, columns = predictive.table, dict[Hashable, Scalar]()

    def lookup(called: str) -> Scalar:
        name = column_called(called, table.columns)
        if name in predictive.record.outcome_columns:
            return columns.setdefault(name, column_asked(predictive, name))
        if table.nesting is not None and name == table.nesting.name:
            raise Unreadable(f"{name!r} has the groups' labels. Name a group in `new` instead.")
        if name in table.embeddings:
            raise Unreadable(f"{name!r} holds objects. Name a score, such as `{name}[1]`.")
        own = table.of_groups_unseen if name in table.group_columns else table
        return columns.setdefault(name, modelled(own, name))

    try:
        return Rule(text, True, parse(text, lookup, strict=True))
    except Unreadable as error:
        raise ValueError(f"The event {text[:200]!r} cannot be read: {error}") from None


def chance_of(event: Rule, column: Scalar, others: Values, found: Mixtures) -> np.ndarray:
    """(rows, states), where one number decides the event. The rows have these `others`.

    The event is tried along the number's line, and bisection finds where it starts and stops.
    """
    points, count = _trial_points(event, column, found), len(found.rows)

    def holds(row: np.ndarray, values: np.ndarray) -> np.ndarray:
        return event.truth(take(others, row) | {column.name: _as_drawn(column, values)}) == 1

    truths = holds(np.arange(count).repeat(len(points)), np.tile(points, count)).reshape(count, -1)
    row, place = np.nonzero(truths[:, 1:] != truths[:, :-1])
    before, after, held = points[place], points[place + 1], truths[row, place]
    for _ in range(_HALVINGS):
        same = holds(row, middle := before / 2 + after / 2) == held
        before, after = np.where(same, middle, before), np.where(same, after, middle)

    # The stretches between those points, in which it holds and fails in turn.
    turn = np.arange(len(row)) - np.searchsorted(row, row)
    low, high = np.full((2, 2 + turn.max(initial=-1), count), np.inf)
    low[0], low[turn + 1, row], high[turn, row] = -np.inf, after, before
    high[np.isposinf(low)] = -np.inf
    shares = found.divided(list(zip(low, high, strict=True))).shares
    inside = truths[:, 0] ^ (np.arange(len(low)) % 2 == 1)[:, None]
    return (shares * inside[..., None]).sum(0).clip(max=1)


def _as_drawn(column: Scalar, values: np.ndarray) -> np.ndarray:
    if column.step:
        steps = np.round((values - column.origin) / column.step)
        values = column.snapped(column.origin + column.step * steps)
    return column.rounded(values)


def _trial_points(event: Rule, column: Scalar, found: Mixtures) -> np.ndarray:
    """The column's quantiles, the event's constants, and the values seen if those are few."""
    constants = [x.right.at({}) for x in event.expression.comparisons if not x.right.columns]
    seen = np.unique(column.source.numbers[~column.source.holes])
    points = np.r_[found.margin.inverse(_SCORES), constants, seen[: len(seen) * (len(seen) < 512)]]
    return np.unique(points[np.isfinite(points)])
