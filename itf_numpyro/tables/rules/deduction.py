"""What rules say of a row's holes before any model is asked: their values, or their ranges."""

from collections.abc import Callable, Collection, Hashable
from functools import cached_property

import numpy as np

from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.ranges import with_ranges
from itf_numpyro.kernels._transforms.margins import grid_within
from itf_numpyro.tables.rules.expression import OPEN, Comparison
from itf_numpyro.tables.rules.rule_set import Rule, Rules
from itf_numpyro.tables.rules.scalars import Scalar, Values

_SCAN = np.sinh(np.linspace(-24, 24, 97))  # in a column's own spreads
_PROBES = 33  # observed values, at which a rule is tried
_MOST_TRIALS = 2e7  # of levels in holes


def take(values: Values, rows: np.ndarray) -> Values:
    return {name: own[rows] for name, own in values.items()}


class Deduced:
    """Some rows, with all that the rules force on one hole at a time.

    `waived` is (rules, rows): where a rule is to be ignored. The columns in `also` are read
    though no rule names them.
    """

    def __init__(
        self,
        rules: Rules,
        rows: Columns,
        waived: np.ndarray | None = None,
        also: Collection[Hashable] = (),
    ) -> None:
        self.rules, self.rows, self.columns = rules, rows, rules.columns_in(rows, also)
        self.shown = {name: x.read(rows[name]) for name, x in self.columns.items()}
        self.values = {name: own.copy() for name, own in self.shown.items()}
        #: Per column, (2, rows): the ends of each hole's range.
        self.ends = {name: _open_ended(rows[name].ends) for name in self.columns}
        self.censored = {name: np.isfinite(x).any(0) for name, x in self.ends.items()}
        #: From the density of the deduced cells to that of the shown cells and the rules.
        self.log_factor = np.zeros(rows.num_rows)
        #: (rules, rows): where no value of the holes would meet a rule.
        self.unmet = np.zeros((len(rules.rules), rows.num_rows), bool)
        self.waived = self.unmet.copy() if waived is None else waived
        holes = -1
        while holes != (holes := sum(np.isnan(x).sum() for x in self.values.values())):
            for index, rule in enumerate(rules.rules):
                with np.errstate(all="ignore"):
                    self._apply(index, rule)
        truths = np.where(self.waived, 1, rules.truths(self.values, rows.num_rows))
        self.unmet |= truths == 0
        #: (rules, rows): where the holes that are left decide whether a rule holds.
        self.open = truths == OPEN

    @property
    def undecided(self) -> np.ndarray:
        """(rows,): where a rule is open, or a censored cell has no value yet."""
        ranged = [np.isnan(self.values[name]) & x for name, x in self.censored.items()]
        return np.asarray(self.open.any(0) | np.any(ranged, axis=0))

    @cached_property
    def unsettled(self) -> np.ndarray:
        """(rules, rows): where an open rule says more than `evidence` does.

        It says no more if its one hole has a range in which it holds throughout, or if it only
        defines a column of which nothing is known.
        """
        found = self.open.copy()
        for rule, where in zip(self.rules.rules, found, strict=True):
            holes = {x: np.isnan(self.values[x.name]) for x in rule.columns}
            for column, hole in holes.items():
                if (formula := self.rules.formulas.get(column.name)) is not None:
                    own = formula is rule.expression.formula
                    where &= ~(own & hole & ~self.censored[column.name])
                elif column.takes_ranges:
                    rows = np.flatnonzero(where & hole & (sum(holes.values()) == 1))
                    where[rows] = ~self._holds_throughout(rule, column, rows)
        return found

    def _holds_throughout(self, rule: Rule, column: Scalar, rows: np.ndarray) -> np.ndarray:
        low, high = self.ends[column.name][:, rows]
        if column.step:
            low, high = grid_within(low, high, column.step, column.origin)
        seen, own = column.source.numbers[~column.source.holes], take(self.values, rows)
        probes = np.quantile(seen, np.linspace(0, 1, _PROBES), method="inverted_cdf")
        each = (rule.truth(own | {column.name: np.clip(x, low, high)}) for x in probes)
        return np.all([truth == 1 for truth in each], axis=0)

    def _apply(self, index: int, rule: Rule) -> None:
        rows = np.flatnonzero(
            (rule.truth(self.values) == OPEN) & ~self.waived[index] & ~self.unmet[index]
        )
        for column in rule.columns:
            holes = rows[np.isnan(self.values[column.name][rows])]
            if column.kind == "level" and 0 < len(holes) * len(column.levels) <= _MOST_TRIALS:
                allowed = allowed_levels(rule, column, take(self.values, holes))
                self.unmet[index, holes] |= ~allowed.any(1)
                only = allowed.sum(1) == 1
                self.values[column.name][holes[only]] = allowed[only].argmax(1)
        for comparison in rule.expression.comparisons:
            others = tuple(sign for sign in (-1, 0, 1) if sign not in comparison.signs)
            for failing, signs in ((0.0, comparison.signs), (1.0, others)):
                if signs == (-1, 1) and all(x.least < 0 for x in comparison.columns):
                    continue
                own = take(self.values, rows)
                forced = rule.truth(own | {comparison: np.full(len(rows), failing)}) == 0
                holes = {x: np.isnan(own[x.name]) for x in comparison.columns}
                for column, hole in holes.items():
                    alone = rows[forced & hole & (sum(holes.values()) == 1)]
                    if column.kind != "level" and len(alone):
                        self._confine(index, comparison, signs, column, alone)

    def _confine(
        self,
        index: int,
        comparison: Comparison,
        signs: tuple[int, ...],
        column: Scalar,
        rows: np.ndarray,
    ) -> None:
        """In these rows the comparison has one hole, and must have one of these signs."""
        name, own = column.name, take(self.values, rows)
        formula = self.rules.rules[index].expression.formula
        if formula is not None and formula is self.rules.formulas.get(name):
            value = np.asarray(formula.right.at(own), float)
            low, high = self.ends[name][:, rows]
            self.unmet[index, rows] |= ~((low <= value) & (value <= high))
            self.values[name][rows] = value
            return
        found = _solutions(lambda x: comparison.sign(own | {name: x}), signs, column, len(rows))
        low, high = (
            np.maximum(found[0], self.ends[name][0, rows]),
            np.minimum(found[1], self.ends[name][1, rows]),
        )
        point = np.isfinite(found).all(0) & (
            found[1] - found[0]
            < 1e-5 * (column.step or column.spread) + 100 * column.precision * np.abs(found[0])
        )
        value = column.snapped(low / 2 + high / 2)
        first, last = (
            grid_within(low, high, column.step, column.origin) if column.step else (low, high)
        )
        none = (low > high) | np.where(point, column.whole & (value % 1 != 0), first > last)
        self.unmet[index, rows[none]] = True
        self.ends[name][:, rows[~none]] = low[~none], high[~none]
        point &= ~none
        self.values[name][rows[point]] = value[point]
        if formula is not None and formula in self.rules.formulas.values():
            step = 1e-4 * column.spread
            slope = formula.right.at(own | {name: value + step}) - formula.right.at(
                own | {name: value}
            )
            self.log_factor[rows[point]] -= np.log(np.abs(slope[point]) / step)
        elif column.step:
            self.log_factor[rows[point]] += np.log(column.step)

    def _in_force(self, name: Hashable) -> np.ndarray:
        """(rows,): where the formula of this column is not waived."""
        own = [x.expression.formula is self.rules.formulas[name] for x in self.rules.rules]
        return np.asarray(~self.waived[own].any(0))

    def equations(self) -> np.ndarray:
        """(formulas, rows): where a formula's column is known, and more than one part is not."""
        found = [
            self._in_force(name)
            & ~np.isnan(self.values[name])
            & np.isnan(sum(self.values[x.name] for x in formula.columns))
            for name, formula in self.rules.formulas.items()
        ]
        return np.reshape(found, (len(found), self.rows.num_rows)).astype(bool)

    def defined(self, values: Values, row: np.ndarray, afresh: bool = False) -> Values:
        """Completions of these rows, with each formula's column worked out from its parts: where it
        is not known, or everywhere if `afresh`."""
        values = dict(values)
        for name, formula in self.rules.formulas.items():
            wanted = self._in_force(name) & (np.isnan(self.values[name]) | afresh)
            with np.errstate(all="ignore"):
                values[name] = np.where(wanted[row], formula.right.at(values), values[name])
        return values

    def evidence(self, unconfined: Collection[Hashable] = (), formulas: bool = False) -> Columns:
        """The rows for the model to condition on. A formula's column is hidden unless
        `formulas`."""
        found = {}
        for name, column in self.columns.items():
            values, ends = self.values[name], self.ends[name]
            if name in self.rules.formulas and not formulas:
                values = np.where(self._in_force(name), np.nan, values)
            cells = column.written(values)
            if column.takes_ranges and (formulas or name not in self.rules.formulas):
                ranged = np.isnan(values) & np.isfinite(ends).any(0)
                ranged &= self.censored[name] | (name not in unconfined)
                cells = with_ranges(values, np.where(ranged, ends, np.nan))
            found[name] = cells
        return self.rows.with_values(found)

    def trouble(self, index: int, row: int) -> str:
        """In words, how a row fails a rule."""
        rule, label = self.rules.rules[index], self.rows.label(row)
        shown = ", ".join(f"{x.name} is {self.rows[x.name].shown(row)}" for x in rule.columns)
        broken = rule.truth(take(self.shown, np.array([row])))[0] == 0
        fails = "breaks" if broken else "cannot meet"
        return f"Row {label!r} {fails} the rule {rule.text[:200]!r}: {shown}."


def allowed_levels(rule: Rule, column: Scalar, values: Values) -> np.ndarray:
    """(rows, levels): the levels with which the rule may still hold."""
    rows, count = len(values[column.name]), len(column.levels)
    tried = {x.name: np.repeat(values[x.name], count) for x in rule.columns}
    tried[column.name] = np.tile(np.arange(float(count)), rows)
    return rule.truth(tried).reshape(rows, count) > 0


def _open_ended(ends: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)


def _solutions(
    sign_at: Callable[[np.ndarray], np.ndarray], signs: tuple[int, ...], column: Scalar, rows: int
) -> np.ndarray:
    """(2, rows): the ends of the values at which `sign_at` is one of `signs`, by bisection.

    They cross where there is none, and are infinite where the sign is not monotone.
    """
    points = column.centre + column.spread * _SCAN
    if column.least == 0:
        points = np.unique(np.r_[0, column.spread * np.geomspace(1e-12, 1, 25), points[points > 0]])
    found = np.stack([sign_at(np.full(rows, x)) for x in points])
    rising = (np.fmax.accumulate(found) == found) | np.isnan(found)
    falling = (np.fmin.accumulate(found) == found) | np.isnan(found)
    way = np.where(rising.all(0), 1, -1)
    least, most = np.sort(np.outer([signs[0], signs[-1]], way), 0)

    def boundary(is_past: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        past = np.maximum.accumulate(is_past(found * way))
        place = past.argmax(0)
        before, after = points[np.maximum(place - 1, 0)], points[place]
        for _ in range(64):
            middle = before / 2 + after / 2
            now = is_past(sign_at(middle) * way)
            before, after = np.where(now, before, middle), np.where(now, middle, after)
        edges = [past[0], ~past[-1]], [-np.inf, np.inf]
        return np.select(*edges, before), np.select(*edges, after)

    low, high = boundary(lambda x: x >= least)[1], boundary(lambda x: x > most)[0]
    if signs == (-1, 1):  # only "not zero", where zero is the least, leaves one piece
        low, high = (
            np.where(found[0] == 0, boundary(lambda x: x != 0)[1], -np.inf),
            np.full(rows, np.inf),
        )
    none = np.isposinf(low) | np.isneginf(high)
    low = np.where(np.isfinite(high) & (found[0] == 0) & (signs == (0,)), points[0], low)
    ends = np.where(none, [[np.inf], [-np.inf]], [np.minimum(low, high), np.maximum(low, high)])
    return np.where(rising.all(0) | falling.all(0), ends, [[-np.inf], [np.inf]])
