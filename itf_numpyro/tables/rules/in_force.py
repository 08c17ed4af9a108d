"""A fit's rules: those given, checked against the table, and those found in it."""

from collections.abc import Collection, Hashable, Iterable

import numpy as np

from itf_numpyro.tables.rules.deduction import Deduced
from itf_numpyro.tables.rules.finding import find_rules
from itf_numpyro.tables.rules.rule_set import Rules
from itf_numpyro.tables.table import Table


def searchable(table: Table, named: Collection[Hashable]) -> list[Hashable]:
    """The columns to look for rules in: those whose kernels `fit` chose, but no object's scores."""
    scores = table.scores
    return [x for x, name in table.owners.items() if name not in named and x not in scores]


def rules_in_force(
    table: Table, given: Iterable[str] | None, searched: Collection[Hashable], orders: bool = True
) -> dict[str, bool]:
    """{text: whether it was given}. Rules are looked for among the `searched` columns, and
    include `orders` between numbers."""
    texts = [given] if isinstance(given, str) else [] if given is None else given
    texts = list(texts) if isinstance(texts, Iterable) else [texts]
    if not all(isinstance(text, str) for text in texts):
        raise TypeError(
            f"`rules` takes a list of texts, such as ['0 <= age <= 120'], not {given!r}."
        )
    rules = dict.fromkeys(texts, True)
    own = Deduced(Rules(table, rules, strict=True), table.columns)
    if own.unmet.any():
        index, row = np.argwhere(own.unmet)[0]
        raise ValueError(
            f"{own.trouble(index, row)} In all, {own.unmet[index].sum():,} of the rows do. Correct "
            "them or make the wrong cells missing, or change the rule."
        )
    for text in find_rules(table, searched, orders):
        if text not in rules and _adds_to(table, rules, text):
            rules[text] = False
    found = Deduced(Rules(table, rules), table.columns)
    return {
        k: x
        for (k, x), unmet in zip(rules.items(), found.unmet, strict=True)
        if x or not unmet.any()
    }


def _adds_to(table: Table, rules: dict[str, bool], text: str) -> bool:
    """Whether a found rule can stand. The user's own bounds or formula on its columns come
    first."""
    given = Rules(table, {k: x for k, x in rules.items() if x}).rules
    try:
        (new,) = Rules(table, {text: False}).rules
        if new.expression.formula is not None:
            Rules(table, rules | {text: False})
    except ValueError:
        return False
    replaceable = len(new.columns) == 1 or new.expression.formula is not None
    return not (replaceable and any(rule.columns == new.columns for rule in given))
