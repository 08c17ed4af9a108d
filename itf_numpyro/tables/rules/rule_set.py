"""A table's rules together: which rows obey them, and which columns their formulas define."""

import graphlib
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from itf_numpyro.columns.collection import Columns
from itf_numpyro.tables.rules.expression import Comparison, Expression, Unreadable, parse
from itf_numpyro.tables.rules.scalars import Scalar, Values, scalar
from itf_numpyro.tables.table import Table


class Rule(NamedTuple):
    text: str
    given: bool  # by the user, and not found in the table
    expression: Expression

    @property
    def columns(self) -> list[Scalar]:
        return sorted(self.expression.condition.columns, key=lambda x: str(x.name))

    def truth(self, values: Values) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(self.expression.condition.at(values), float)


class Rules:
    def __init__(self, table: Table, texts: Mapping[str, bool], strict: bool = False) -> None:
        """A new fit's rules are read `strict`ly. Those of a saved one keep the meaning they had."""
        self.table, self.strict = table, strict
        #: The columns that the rules name.
        self.columns: dict[Hashable, Scalar] = {}
        self.rules = [Rule(text, given, self._parsed(text)) for text, given in texts.items()]
        #: Per column that a formula defines, in an order in which they can be worked out.
        self.formulas = _in_order(self.rules)
        for rule in self.rules:
            self._check_equalities(rule)

    def _parsed(self, text: str) -> Expression:
        try:
            return parse(text, self._lookup, self.strict)
        except Unreadable as error:
            raise ValueError(f"The rule {text[:200]!r} cannot be read: {error}") from None

    def _lookup(self, text: str) -> Scalar:
        name = column_called(text, self.table.columns)
        return self.columns.setdefault(name, self.columns.get(name) or modelled(self.table, name))

    def _check_equalities(self, rule: Rule) -> None:
        """No draw of an unrounded number meets an equality by chance, so it must be solved for."""
        if any(rule.expression.formula is x for x in self.formulas.values()):
            return
        for each in rule.expression.comparisons:
            fine = [x.name for x in each.columns if x.kind != "level" and not x.step]
            if each.signs == (0,) and len(each.columns) > 1 and fine:
                raise ValueError(
                    f"The rule {rule.text!r} cannot be met by chance, since {fine[0]!r} is not "
                    "rounded. Write the equality as a rule of its own, with one column alone on "
                    "its left that no other formula defines: total == a + b."
                )

    def sources(self, rule: Rule) -> set[Hashable]:
        """A rule's columns, and those from which formulas work them out."""
        names = {x.name for x in rule.columns}
        for name, formula in reversed(self.formulas.items()):
            names |= {x.name for x in formula.columns if name in names}
        return names

    def tied(self) -> list[set[Hashable]]:
        """The rules' columns in the smallest sets that no rule straddles."""
        sets: list[set[Hashable]] = []
        for rule in self.rules:
            own = {x.name for x in rule.columns}
            sets = [x for x in sets if not x & own] + [own.union(*(x for x in sets if x & own))]
        return sets

    def columns_in(self, rows: Columns, also: Collection[Hashable]) -> dict[Hashable, Scalar]:
        """The columns that the rules name, those in which these rows have a censored cell, and
        `also`."""
        found = {
            k: scalar(self.table, k)
            for k in self.table.owners
            if k in also or rows[k].censored.any()
        }
        return {k: x for k, x in found.items() if x is not None} | self.columns

    def truths(self, values: Values, rows: int) -> np.ndarray:
        """(rules, rows): 1 where a rule holds, 0 where it fails, and ½ where holes leave it
        open."""
        return np.reshape([rule.truth(values) for rule in self.rules], (len(self.rules), rows))


def column_called(text: str, columns: Iterable[Hashable]) -> Hashable:
    names = {unicodedata.normalize("NFKC", str(x)): x for x in columns}
    names |= {str(x): x for x in columns}
    if text not in names:
        raise Unreadable(
            f"there is no column {text!r}. Put a level in quotes, and an odd name in "
            f"`backticks`. The columns are {list(columns)[:50]}."
        )
    return names[text]


def modelled(table: Table, name: Hashable) -> Scalar:
    """A column that an expression may name."""
    if name not in table.owners:
        raise Unreadable(f"{name!r} is left out of the model. Give it a kernel.")
    if (column := scalar(table, name)) is None:
        raise Unreadable(f"{name!r} holds neither numbers, dates nor levels.")
    return column


def _in_order(rules: list[Rule]) -> dict[Hashable, Comparison]:
    """A second formula for one column, or one that would go in a circle, is only a condition."""
    formulas: dict[Hashable, Comparison] = {}
    order: list[Hashable] = []
    for rule in rules:
        if (formula := rule.expression.formula) is None or formula.left.column is None:
            continue
        tried = {formula.left.column.name: formula} | formulas
        graph = {k: [x.name for x in each.right.columns] for k, each in tried.items()}
        try:
            order, formulas = list(graphlib.TopologicalSorter(graph).static_order()), tried
        except graphlib.CycleError:
            continue
    return {name: formulas[name] for name in order if name in formulas}
