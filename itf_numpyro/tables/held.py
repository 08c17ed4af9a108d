"""The columns that an outcome may read, and what is known of their holes beforehand.

A hole is *held* if the chain keeps a value in it, and no move sums it out without asking the
outcome. That is so in the regression, and in any kernel over one number or level.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from itf_numpyro._numerics import Code, namespace
from itf_numpyro.columns import nested, wild
from itf_numpyro.columns.column import Column, places_among
from itf_numpyro.kernels._fitted import period_of
from itf_numpyro.kernels._local.parents import parents_of
from itf_numpyro.kernels._transforms.margins import grid_within, tidy
from itf_numpyro.kernels.categorical import in_order
from itf_numpyro.tables.rules.deduction import Deduced
from itf_numpyro.tables.rules.expression import Term
from itf_numpyro.tables.rules.rule_set import Rules
from itf_numpyro.tables.rules.scalars import Scalar, Values, scalar
from itf_numpyro.tables.table import Table


def left_out(column: Column) -> tuple[np.ndarray, tuple[Hashable, ...]] | None:
    """A column that no kernel covers, as floats with NaN in its holes; and its levels, if those
    floats are their positions. None for a column of objects."""
    if column.holds_arrays or column.censored.any():
        return None
    if column.kind != "other" and not column.levels:
        return column.numbers, ()
    levels = column.levels or in_order(set(column.objects[~column.holes].tolist()))
    return places_among(levels, column.objects), levels


class Held:
    """Its matrices are (columns, rows), with numbers in the data's units and levels by position."""

    def __init__(self, table: Table, rules: Mapping[str, bool]) -> None:
        self.table = table
        found = ((name, scalar(table, name)) for name in table.owners)
        #: The rows' own columns. Those that they share with their groups come after.
        self.own: dict[Hashable, Scalar] = {
            name: own for name, own in found if own is not None and self._can_hold(name)
        }
        rows = table.with_wild_ranges_closed(table.columns)
        self.deduced = Deduced(Rules(table, rules), rows, also=self.own)
        self.groups, self.members, self.shared = None, np.zeros(0, int), dict[Hashable, Scalar]()
        if table.nesting is not None and table.of_groups is not None:
            self.groups = Held(table.of_groups, table.nesting.rules)
            self.members = nested.numbered(table.columns[table.nesting.name])[0]
            self.shared = {k: x for k, x in self.groups.columns.items() if k in table.group_columns}
        self.columns: dict[Hashable, Scalar] = self.own | self.shared
        own = np.reshape([self.deduced.values[x] for x in self.own], (-1, table.num_rows))
        self.known: np.ndarray = self._beside(own, lambda groups: groups.known)
        self.holes = np.isnan(self.known)
        #: The rows of the holes, in each column that has any.
        self.rows = {k: np.flatnonzero(x) for k, x in self.by_name(self.holes).items() if x.any()}

    def _can_hold(self, name: Hashable) -> bool:
        column, kernel = self.table.columns[name], self.table.kernel_of(name)
        if not column.holes.any() or parents_of(kernel) is not None:
            return True
        return not (kernel.takes_several_columns or column.censored.any() or period_of(kernel))

    def check(self, name: Hashable) -> None:
        """Refuse a modelled column that an outcome cannot read."""
        if name in self.columns:
            for row in np.flatnonzero(self.wild(name)).tolist():
                rows = self.table.columns
                raise ValueError(
                    f"Column {name!r}, row {rows.label(row)!r} has {rows[name].shown(row)}, so far "
                    "from the rest that it alone would decide a slope. Correct it or make it "
                    f"missing. If it is right, give types={{{name!r}: 'number'}}."
                )
            return
        if name in self.table.group_columns:
            assert self.groups is not None
            return self.groups.check(name)
        if name not in self.table.owners or scalar(self.table, name) is None:
            raise ValueError(
                f"Column {name!r} holds neither numbers, dates nor levels, so it is no covariate. "
                f"A linked object's scores are, such as '{name}[1]'."
            )
        raise ValueError(
            f"The holes of {name!r} are summed out by its kernel, so no outcome can read them. "
            "Leave its kernel and `local` at their defaults; or, unless it is an angle or is "
            "censored, give it a kernel of its own, such as itf.kernels.Normal()."
        )

    def wild(self, name: Hashable) -> np.ndarray:
        """Which of a column's known values the table's model passes over."""
        if self.groups is not None and name in self.shared:
            return self.groups.wild(name)[self.members]
        column = self.table.columns[name]
        return wild.are_wild(column, column) & ~column.holes

    @property
    def places_of_shared(self) -> np.ndarray:
        """(2, shared): their places among these columns, and among the groups'."""
        levels = list(self.columns), list(self.groups.columns if self.groups else ())
        return np.array([list(map(x.index, self.shared)) for x in levels], np.int32)

    def _beside(self, own: np.ndarray, of_groups: Callable[["Held"], np.ndarray]) -> np.ndarray:
        """A matrix of the rows' own columns, and under it the shared ones of the groups'."""
        if self.groups is None:
            return own
        shared = of_groups(self.groups)[..., self.places_of_shared[1], :][..., self.members]
        return np.concatenate([own[..., : len(self.own), :], shared], -2)

    def by_name(self, matrix: np.ndarray | Array) -> Values:
        return dict(zip(self.columns, matrix, strict=True))

    @cached_property
    def ends(self) -> np.ndarray:
        """(2, columns, rows): the least and the greatest value that each hole may take."""
        found = np.zeros((2, *self.known.shape))
        for place, (name, column) in enumerate(self.own.items()):
            found[:, place] = low, high = self.deduced.ends[name]
            if column.step:
                found[:, place] = grid_within(low, high, column.step, column.origin)
        found = self._beside(found, lambda groups: groups.ends)
        return np.where(self.holes, found, [[[-np.inf]], [[np.inf]]])

    def at_random(self, rng: np.random.Generator) -> np.ndarray:
        """The matrix, with one of its column's known values in each hole."""
        found = self.known.copy()
        for own, holes in zip(found, self.holes, strict=True):
            own[holes] = rng.choice(own[~holes], holes.sum()) if not holes.all() else 0
        return np.clip(self._beside(found, lambda groups: groups.at_random(rng)), *self.ends)

    def in_holes(self, matrix: np.ndarray | Array) -> list[Any]:
        """What a matrix has in the holes, for each column of `rows`."""
        places = {name: place for place, name in enumerate(self.columns)}
        return [matrix[places[name], rows] for name, rows in self.rows.items()]

    def on_grid(self, name: Hashable, values: np.ndarray) -> np.ndarray:
        """A chain's values for a column's holes, without the rounding error of its numbers."""
        column, values = self.columns[name], np.asarray(values, float)
        if column.step and name not in self.deduced.rules.formulas:
            steps = np.round((values - column.origin) / column.step)
            values = tidy(column.origin + column.step * steps, column.step, column.origin)
        return np.clip(values, *self.ends[:, list(self.columns).index(name), self.rows[name]])

    def rules(self) -> tuple[Code, np.ndarray] | None:
        """The rules that holes could break, if any; and the rows in which each counts.

        The code takes the matrix and those rows. It returns the matrix with its formulas worked
        out, and how many rules each row breaks. No move meets an equation by chance, so one whose
        total is known and has several missing parts is left to the queries.
        """
        rules, names = self.deduced.rules, list(self.columns)
        defining = [x.expression.formula for x in rules.rules]
        kept = [
            place
            for place, rule in enumerate(rules.rules)
            if self.deduced.open[place].any() and self._can_trace(rule.expression.condition)
        ]
        formulas = {k: defining.index(x) for k, x in rules.formulas.items()}
        formulas = {name: place for name, place in formulas.items() if place in kept}
        conditions = [place for place in kept if place not in formulas.values()]
        if not kept:
            return None

        def judge(matrix: Array, where: Array) -> tuple[Array, Array | int]:
            values, xp = dict(zip(names, matrix, strict=True)), namespace(matrix)
            for name, own in zip(formulas, where, strict=False):
                values[name] = xp.where(own, rules.formulas[name].right.at(values), values[name])
            truths = (rules.rules[x].expression.condition.at(values) for x in conditions)
            pairs = zip(truths, where[len(formulas) :], strict=True)
            return xp.stack(list(values.values())), sum((x < 1) & own for x, own in pairs)

        texts = tuple(rules.rules[x].text for x in (*formulas.values(), *conditions))
        where = [self.holes[names.index(x)] for x in formulas] + list(self.deduced.open[conditions])
        return Code((texts, len(formulas), self.identity), judge), np.array(where)

    def _can_trace(self, term: Term) -> bool:
        """Rules on local clocks, and on dates as digits, run on the host alone."""
        if any(x.name not in self.columns for x in term.columns):
            return False
        try:
            jax.eval_shape(lambda x: term.at(self.by_name(x)), self.known[:, :1])
        except jax.errors.TracerArrayConversionError:
            return False
        return True

    @property
    def identity(self) -> tuple[str, ...]:
        return tuple(column.identity for column in self.columns.values())
