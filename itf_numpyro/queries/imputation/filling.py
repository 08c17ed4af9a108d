"""Filled tables, which obey the rules."""

import datetime
from collections.abc import Collection, Hashable, Iterator, Mapping
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from itf_numpyro._warnings import warn
from itf_numpyro.columns import times, writing
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.frames import TableLike
from itf_numpyro.limits import check_memory
from itf_numpyro.queries.conditioning import evidence
from itf_numpyro.queries.conditioning.groups.own_columns import GroupColumns
from itf_numpyro.queries.conditioning.obeying import (
    Obeying,
    Variables,
    Weighted,
    columns_of,
    deduce,
    for_answers,
    put_columns,
)
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.imputation.held_holes import HeldHoles, has_outcome, with_outcome
from itf_numpyro.queries.imputation.holes import Holes
from itf_numpyro.queries.outcome.in_groups import placed
from itf_numpyro.queries.outcome.law import Law
from itf_numpyro.tables.rules.deduction import take
from itf_numpyro.tables.rules.scalars import Scalar, Values, scalar

Shift = float | datetime.timedelta | np.timedelta64 | str
Shifts = Mapping[Hashable, Shift]

_KEPT = 128  # states whose own draws may stand in for fresh ones
_ENOUGH = 0.1  # of those, the share that must obey the rules
_PEERS = 16  # states, among whose draws an outcome chooses a new group's columns
_BORROWED = 200  # times that a state is asked for draws, before fresh ones are made


class _Rows:
    """The rows to fill, fitted or new: as the user gave them, and as the rules and the model see
    them."""

    def __init__(
        self,
        predictive: Predictive,
        new: TableLike | None,
        also: Collection[Hashable],
        shifted: Collection[Hashable] = (),
        rng: np.random.Generator | None = None,
    ) -> None:
        self.table, self.fitted = predictive.table, new is None
        self.given = self.table.columns if new is None else evidence.read(predictive, new)
        record = predictive.record
        held = (
            record.held.own
            if has_outcome(predictive, None if new is None else self.given)
            else None
        )
        if held is not None and new is not None:
            self.given = Law(record).typed(self.given)
        aligned = self.given
        if new is not None:
            predictive, aligned = placed(predictive, self.given, rng=rng)
        self.predictive, self.aligned = predictive, aligned
        self.known = deduce(predictive, aligned, also=[*also, *(held or ())])
        self.columns = self.known.columns
        shown = None if new is None else self.known.evidence(shifted, formulas=True)
        #: (rows,): where the model's own draws do not answer to a formula or to a range.
        self.unsettled = np.zeros(self.given.num_rows, bool)
        if held is None:
            self.holes = Holes(predictive, shown, [*self.given, *self.columns])
            for formula in self.known.rules.formulas.values():
                self.unsettled |= np.isnan(sum(self.known.shown[x.name] for x in formula.columns))
        else:
            self.holes = HeldHoles(predictive, self.known, shown, self.given)
        for name, censored in self.known.censored.items():
            self.unsettled |= censored & (name not in (held or ()))

    def with_known(self, variables: Variables) -> Values:
        """The rules' columns: what is known of them, and else what `variables` has."""
        drawn = columns_of(self.table, variables, self.columns)
        return {k: np.where(np.isnan(x), drawn.get(k, x), x) for k, x in self.known.values.items()}

    def filled(
        self, variables: Variables, values: Values, rng: np.random.Generator | None = None
    ) -> Columns:
        record = self.predictive.record
        outcome = {k: variables.pop(k) for k in record.outcome_columns if k in variables}
        put_columns(self.table, variables, self.columns, values)
        rows = self.table.with_objects(self.table.filled(self.given, variables, values), rng)
        return with_outcome(record, rows, outcome) if outcome else rows

    def rounded(self, values: Values) -> Values:
        """The values, rounded as the columns' types would round them."""
        values = dict(values)
        for name, column in self.columns.items():
            if (
                column.kind != "level"
                and name in self.given
                and name not in self.known.rules.formulas
            ):
                own = writing.filled(
                    self.given[name], values[name], self.table.columns[name]
                ).numbers
                values[name] = np.where(np.isnan(self.known.values[name]), own, values[name])
        return values


def impute(predictive: Predictive, new: TableLike | None) -> pd.DataFrame:
    return _imputed(predictive, new).to_frame()


def _imputed(predictive: Predictive, new: TableLike | None) -> Columns:
    table, ruled = predictive.table, new is not None and predictive.rules.rules
    numbers = [x for x in table.owners if ruled and table.kernel_of(x).kind == "number"]
    found = _means(rows := _Rows(predictive, new, numbers))
    if not set(table.group_columns) & set(found):
        return found
    groups = GroupColumns(rows.predictive, rows.aligned)
    if not len(groups.holed):
        return groups.filling(found, None)
    if groups.are_kept:
        return groups.filling(found, _imputed(groups.upper, None))
    return groups.filling(found, groups.typical(partial(_once, {}, np.random.default_rng(0))))


def _once(
    shift: Shifts, rng: np.random.Generator, predictive: Predictive, new: TableLike
) -> Columns:
    return next(completed(predictive, 1, new, shift, rng))


def _means(rows: _Rows) -> Columns:
    predictive, variables, known = rows.predictive, rows.holes.means(), rows.known
    values = rows.with_known(variables)
    doubtful = np.flatnonzero(known.undecided)
    if not len(doubtful):
        return rows.filled(variables, rows.rounded(values))

    obeying = for_answers(predictive, known, rows.fitted)
    examples = {name: own.copy() for name, own in values.items()}
    easy = doubtful[~rows.unsettled[doubtful]]
    doubtful = np.setdiff1d(doubtful, _from_kept_draws(rows, obeying, easy, values, examples))
    for found in obeying.sample(doubtful):
        _summarise(obeying, found, values, examples)

    # Means and modes can break a rule that every draw obeys. Its columns then take one draw's
    # values.
    everyone, examples = np.arange(rows.given.num_rows), rows.rounded(examples)
    values = rows.rounded(values)
    for _ in range(len(known.rules.rules) + 1):
        values, broken, _ = obeying.judge(values, everyone)
        for rule, where in zip(known.rules.rules, broken, strict=True):
            for name in known.rules.sources(rule):
                values[name] = np.where(where, examples[name], values[name])
    return rows.filled(variables, obeying.judge(values, everyone)[0])


def _from_kept_draws(
    rows: _Rows, obeying: Obeying, among: np.ndarray, values: Values, examples: Values
) -> np.ndarray:
    """Settle the rows in which enough of the chains' own draws obey the rules, and return them."""
    most = int(np.clip(2e7 // max(len(among) * len(rows.columns), 1), 40, _KEPT))
    if not (each := [take(rows.with_known(x), among) for x in rows.holes.some(most)]):
        return among[:0]
    draws = {name: np.stack([x[name] for x in each], 1) for name in rows.columns}
    obey = np.stack([obeying.judge(x, among)[2] for x in each], 1)
    enough = np.flatnonzero(obey.sum(1) >= max(10, _ENOUGH * len(each)))
    batch, draws, obey = among[enough], take(draws, enough), obey[enough]
    before = take(values, batch)
    _summarise(obeying, Weighted(batch, draws, obey / obey.sum(1, keepdims=True)), values, examples)
    for name, column in rows.known.rules.columns.items():  # all sweeps' average is far more precise
        if column.kind == "level":
            still = ((draws[name] == before[name][:, None]) & ~obey).mean(1) < 0.05
            values[name][batch] = np.where(still, before[name], values[name][batch])
        else:
            moved = np.maximum(
                values[name][batch] + before[name] - draws[name].mean(1), column.least
            )
            values[name][batch] = np.where(
                np.isnan(rows.known.values[name][batch]), moved, before[name]
            )
    return batch


def _summarise(obeying: Obeying, found: Weighted, values: Values, examples: Values) -> None:
    """Put the draws' means and modes in `values`, and the draw nearest to them in `examples`.

    Columns that no chain of rules ties together each have their own nearest draw.
    """
    (batch, draws, weights), known = found, obeying.known
    index, distances = np.arange(len(batch)), {}
    for name, column in known.columns.items():
        own = np.where(weights > 0, draws[name], 0)
        if column.kind == "level":
            shares = np.zeros((len(batch), len(column.levels)))
            np.add.at(shares, (index[:, None], own.astype(int)), weights)
            values[name][batch] = shares.argmax(1)
            distances[name] = 100 * (own != values[name][batch, None])
        else:
            means = values[name][batch] = obeying.means(found, name, values[name][batch])
            if name in known.rules.columns:
                distances[name] = ((column.near(own.T, means) - means).T / column.spread) ** 2
    for names in known.rules.tied():
        total = sum(x for name, x in distances.items() if name in names)
        nearest = np.where(weights > 0, total, np.inf).argmin(1)
        for name in names:
            examples[name][batch] = draws[name][index, nearest]


def imputations(
    predictive: Predictive,
    count: int,
    new: TableLike | None,
    shift: Shifts | None,
    rng: np.random.Generator,
) -> list[pd.DataFrame]:
    warn_of_repeats(predictive, count if new is None else 0)
    return [each.to_frame() for each in completed(predictive, count, new, shift, rng)]


def warn_of_repeats(predictive: Predictive, count: int) -> None:
    """Only the chains can draw the fitted holes given an outcome."""
    if predictive.states.held and count > (states := len(predictive.states)):
        warn(
            f"The covariates of each completed table are those of a kept state, and there are "
            f"{states}, so some of these {count} repeat. Keep more with num_states."
        )


def completed(
    predictive: Predictive,
    count: int,
    new: TableLike | None,
    amounts: Shifts | None,
    rng: np.random.Generator,
) -> Iterator[Columns]:
    """Draw `count` completed tables. All rows of one table share a state of the chains."""
    names = predictive.table.group_columns if isinstance(amounts, Mapping) else ()
    theirs = {name: (amounts or {})[name] for name in names if name in (amounts or {})}
    own = {k: x for k, x in (amounts or {}).items() if k not in theirs} if theirs else amounts
    shift, order = _checked_shift(predictive, own), _in_turn(rng, predictive.states.chain)
    if predictive.table.nesting is None:
        return _completed(_rows_to_draw(predictive, new, shift, rng), count, shift, order, rng)
    of_groups, turns = _checked_shift(predictive.of_groups, theirs), np.resize(order, count)
    if new is not None:  # effects are drawn for these states alone
        wanted = max(count, _PEERS) if predictive.record.analysis else count
        predictive, order = predictive.select(np.resize(order, wanted)), np.arange(wanted)
        turns = order[:count]
    rows = _rows_to_draw(predictive, new, shift, rng)
    tables = _completed(rows, count, shift, order, rng)
    if not set(predictive.table.group_columns) & set(rows.given):
        return tables
    groups = GroupColumns(rows.predictive, rows.aligned, of_groups)
    if not len(groups.holed):
        return (groups.filling(table, None) for table in tables)
    if not groups.are_kept or count > len(order):
        once = partial(_once, theirs, rng)
        return map(groups.filling, tables, map(partial(groups.drawn, once), turns))
    upper = _rows_to_draw(groups.upper, None, of_groups, rng)
    return map(groups.filling, tables, _completed(upper, count, of_groups, order, rng))


def _rows_to_draw(
    predictive: Predictive, new: TableLike | None, shift: Shifts, rng: np.random.Generator
) -> _Rows:
    names = [name for name in shift if name not in predictive.record.outcome_columns]
    return _Rows(predictive, new, names, names, rng)


def _completed(
    rows: _Rows,
    count: int,
    shift: Mapping[Hashable, float],
    order: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[Columns]:
    """Under the first states of `order`, in turn."""
    of_outcome = {k: x for k, x in shift.items() if k in rows.predictive.record.outcome_columns}
    shift = {name: x for name, x in shift.items() if name not in of_outcome}
    check_memory(
        8.0 * count * rows.given.frame.size, f"{count} imputations", "Ask for fewer at a time."
    )
    states = order[:count]
    selected = rows.predictive.select(states)
    if rows.holes.kept and count == len(states):
        drawn = [rows.holes.in_state(state) for state in states]
    else:
        drawn = rows.holes.draws(rng, selected, count)
    for variables in drawn:
        variables |= {k: variables[k] + x for k, x in of_outcome.items() if k in variables}
    if not rows.columns:
        return (rows.filled(variables, {}, rng) for variables in drawn)

    obeying = Obeying(selected, rows.known, rows.fitted, shift)
    failing = np.transpose([~_ruled(rows, obeying, variables) for variables in drawn])
    if rows.holes.kept:
        _borrow(rows, obeying, drawn, failing, np.r_[order[count:], order, order][:_BORROWED])
    row, which = np.nonzero(failing)
    again = obeying.draw(rng, rows.holes.gaps, row, which % len(states)) if len(row) else {}
    for index, variables in enumerate(drawn):
        for name, own in again.items():
            variables[name][row[which == index]] = own[which == index]
    return (rows.filled(x, columns_of(rows.table, x, rows.columns), rng) for x in drawn)


def _in_turn(rng: np.random.Generator, chains: np.ndarray) -> np.ndarray:
    """The states in a random order, in which the chains take turns."""
    order = rng.permutation(len(chains))
    turns = pd.Series(order).groupby(chains[order]).cumcount().to_numpy()
    return order[np.argsort(turns, kind="stable")]


def _ruled(rows: _Rows, obeying: Obeying, variables: Variables) -> np.ndarray:
    """Apply shifts and formulas to a draw of every hole, in place. Return which rows may stand."""
    everyone, drawn = (
        np.arange(rows.given.num_rows),
        columns_of(rows.table, variables, rows.columns),
    )
    values, _, obey = obeying.judge(obeying.complete(drawn, everyone), everyone)
    for name, own in drawn.items() if rows.fitted else ():  # the chains knew of no deduced cell
        obey &= (
            ~np.isnan(rows.known.shown[name])
            | np.isnan(rows.known.values[name])
            | (own == values[name])
        )
    put_columns(rows.table, variables, rows.columns, values)
    return obey & ~rows.unsettled


def _borrow(
    rows: _Rows, obeying: Obeying, drawn: list[Variables], failing: np.ndarray, states: np.ndarray
) -> None:
    """Replace `failing` draws, (rows, tables), by the same rows' in other states, where those obey.

    This is rejection sampling too, with proposals that the chains have already paid for.
    """
    for state in states:
        if not (failing.any(1) & ~rows.unsettled).any():
            return
        variables = rows.holes.in_state(state)
        row = np.flatnonzero(_ruled(rows, obeying, variables) & failing.any(1))
        which = failing[row].argmax(1)
        failing[row, which] = False
        for index in np.unique(which):
            for name, own in variables.items():
                drawn[index][name][row[which == index]] = own[row[which == index]]


def _checked_shift(predictive: Predictive, shift: Shifts | None) -> dict[Hashable, float]:
    if not isinstance(shift := {} if shift is None else shift, Mapping):
        raise TypeError(f"`shift` takes a dict {{column: amount}}, not {shift!r}.")
    table, found = predictive.table, {}
    column: Scalar | None
    for name, amount in shift.items():
        if name in predictive.record.outcome_columns:
            own, levels = table.columns[name], predictive.record.outcome_columns[name]
            column = Scalar(name, own, "level" if levels else own.kind)
        else:
            table.variable_of(name)
            column = scalar(table, name) if name in table.owners else None
        if column is None or column.kind == "level":
            raise ValueError(
                f"Column {name!r} holds neither numbers nor dates, so it cannot be shifted."
            )
        if name in predictive.rules.formulas:
            raise ValueError(
                f"Column {name!r} follows from a formula among the rules. Shift its parts."
            )
        timed = column.kind != "number"
        if timed and isinstance(amount, str) and (doubt := times.doubt_about(amount, span=True)):
            raise ValueError(f"The shift of {name!r} cannot be read: {doubt}")
        if timed and not isinstance(amount, Real | float):
            amount = times.span_written(amount)
        elif timed or not isinstance(amount, Real) or not np.isfinite(float(amount)):
            wanted = "a pandas.Timedelta" if timed else "a finite number"
            raise ValueError(f"The shift of {name!r} must be {wanted}, not {amount!r}.")
        found[name] = float(amount)
    return found
