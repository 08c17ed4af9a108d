"""One factor of a formula as a function of columns, read as a rule's expression is."""

import ast
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from itf_numpyro.columns.roles import is_yes_or_no
from itf_numpyro.tables.held import Held
from itf_numpyro.tables.rules.expression import Reader, Term, Unreadable, place_of, reading
from itf_numpyro.tables.rules.rule_set import column_called, modelled
from itf_numpyro.tables.rules.scalars import Scalar

_OF_NUMPY = {"minimum": "min", "maximum": "max"}
_STATEFUL = ("center", "scale", "standardize")
_SPLINES = ("bs", "cr", "cc", "ns", "poly")


class Factor(NamedTuple):
    term: Term  # a number, or the position of a level
    levels: tuple[Hashable, ...] = ()
    reference: int = 0


class FactorReader(Reader):
    """A rule's language, with `np.` before functions, and with I, Q, C, center and scale.

    Without the table, it can only look at syntax.
    """

    subject = "a formula"

    def __init__(self, held: Held | None, refuse: Callable[[Hashable], None] | None = None) -> None:
        super().__init__(self._column, strict=True)
        self.held, self.refuse = held, refuse
        self.constants: list[float] = []  # that it has taken from the table

    def _column(self, text: str) -> Scalar:
        assert self.held is not None
        name = column_called(text, self.held.table.columns)
        if self.refuse is not None:
            self.refuse(name)
        table = self.held.table
        if table.nesting is not None and name == table.nesting.name:
            raise Unreadable(f"{name!r} has the groups, which get a random intercept. Take it out.")
        modelled(table.of_groups_unseen if name in table.group_columns else table, name)
        try:
            self.held.check(name)
        except ValueError as error:
            raise Unreadable(str(error)) from None
        return self.held.columns[name]

    def plain(self, node: ast.expr) -> ast.expr:
        """The node, without `np.` and outside any I()."""
        match node:
            case ast.Call(ast.Attribute(ast.Name("np" | "numpy"), name), arguments, []):
                return ast.Call(ast.Name(_OF_NUMPY.get(name, name)), arguments, [])
            case ast.Call(ast.Name("I"), [inner], []):
                return self.plain(inner)
        return node

    def is_call(self, node: ast.expr, name: str) -> bool:
        match node:
            case ast.Call(ast.Name(own), [_], []):
                return own == name
        return False

    def name_in(self, node: ast.expr) -> str | None:
        """The column's name, if the node is nothing else."""
        match node:
            case ast.Name(name):
                return self.aliases.get(name, name)
            case ast.Attribute(inner, name) if (start := self.name_in(inner)) is not None:
                return f"{start}.{name}"  # as R's columns are named
            case ast.Call(ast.Name("Q"), [ast.Constant(str() as name)], []):
                return name
        return None

    def names_in(self, text: str) -> set[str | None]:
        """All the names in a text, among which are its columns'."""
        return {self.name_in(x) for x in ast.walk(self.tree(text)) if isinstance(x, ast.expr)}

    def category_in(self, node: ast.expr) -> str | None:
        match node:
            case ast.Call(ast.Name("C"), [inner, *_]):
                return self.name_in(inner)
        return None

    def term(self, node: ast.expr) -> Term:
        node = self.plain(node)
        if not isinstance(node, ast.Name) and (name := self.name_in(node)) is not None:
            return super().term(ast.Name(name))
        match node:
            case ast.Call(ast.Name(name), [inner], []) if name in _STATEFUL:
                return self._standardised(name, self.quantity(inner))
            case ast.Call(ast.Name(name)) if name in _SPLINES:
                raise Unreadable(
                    f"{name}() is not offered. Write the terms out, as in x + I(x**2), or "
                    "x + max(x - 50, 0) for a line that bends at 50."
                )
        return super().term(node)

    def _standardised(self, name: str, inner: Term) -> Term:
        """By the known cells, so that no row's holes reach another row."""
        assert self.held is not None
        with np.errstate(all="ignore"):
            known = np.ma.masked_invalid(inner.at(self.held.by_name(self.held.known)))
        centre = float(known.mean()) if known.count() else 0.0
        spread = float(known.std()) if name != "center" and known.count() else 1.0
        self.constants += centre, spread
        return Term("number", lambda x: (inner.at(x) - centre) / (spread or 1), inner.columns)

    def factor(self, text: str) -> Factor:
        with reading():
            match node := self.tree(text):
                case ast.Call(ast.Name("C"), [inner, *coding], []):
                    return self._category(self.term(inner), coding)
                case ast.Call(ast.Name("offset"), [inner], []):
                    term = self.quantity(inner)
                case _:
                    term = self.term(node)
        if term.column is not None and is_yes_or_no(term.column.source):  # as statsmodels has it
            term = self.quantity(term)
        if term.kind in ("level", "truth"):
            return self._category(term, [])
        if term.kind != "number" or not term.columns:
            raise Unreadable(
                f"{text} is no number that varies by row. Turn a date or a duration into a number "
                "of days, as in I((end - start) / days(1))."
            )
        return Factor(term)

    def _category(self, term: Term, coding: list[ast.expr]) -> Factor:
        if term.kind == "truth" and not coding:
            return Factor(self.quantity(term), (False, True))
        if term.kind == "level" and term.column is not None:
            match coding:
                case [] | [ast.Name("Treatment") | ast.Call(ast.Name("Treatment"), [], [])]:
                    return Factor(term, term.column.levels)
                case [
                    ast.Call(ast.Name("Treatment"), [level], [])
                    | ast.Call(ast.Name("Treatment"), [], [ast.keyword("reference", level)])
                ]:
                    place = place_of(term.column, self.term(level).literal)
                    return Factor(term, term.column.levels, place)
        raise Unreadable(
            "C() takes a column whose kernel has levels, and may take its reference level, as in "
            "C(arm, Treatment('placebo'))."
        )
