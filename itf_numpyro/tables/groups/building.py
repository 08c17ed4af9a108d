"""The groups' own table: their columns and their effects, under a default model of its own."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from itf_numpyro.columns import nested
from itf_numpyro.columns.collection import Columns
from itf_numpyro.kernels._fitted import (
    between_groups,
    levels_of,
    minding_tails,
    typical_scores,
    with_drivers_among,
    with_plain_scores,
)
from itf_numpyro.kernels._local.levels import MOST_CHILD_LEVELS
from itf_numpyro.kernels._local.parents import parents_of
from itf_numpyro.limits import check_memory
from itf_numpyro.tables.analysis.factors import FactorReader
from itf_numpyro.tables.choose import choose_kernels, fenced
from itf_numpyro.tables.groups.nesting import Nesting, terms_of
from itf_numpyro.tables.groups.request import Groups
from itf_numpyro.tables.groups.rough import rough
from itf_numpyro.tables.rules.expression import Unreadable, reading
from itf_numpyro.tables.rules.in_force import rules_in_force
from itf_numpyro.tables.table import Table

_FEWEST_ROWS = 5  # of a level whose odds vary by group
_WIDEST = 3.0  # unit of log odds; the rough model overstates those of a rare level


class _Effect(NamedTuple):
    name: str
    centre: float
    unit: float
    start: np.ndarray  # (groups,), in the rows' units


@dataclass(frozen=True)
class Builder:
    asked: Groups
    rows: Columns
    groups: np.ndarray  # each row's
    columns: list[Hashable]  # the groups' own
    guesses: bool = True  # whether 0 and 1 are a yes or no, and orders of numbers are looked for

    @cached_property
    def _scales(self) -> np.ndarray:
        numbers = [self.rows[name].numbers for name in self.asked.slopes]
        return np.array([[x.mean() for x in numbers], [x.std() for x in numbers]])

    @cached_property
    def _terms(self) -> np.ndarray:
        return terms_of(self.rows, tuple(self.asked.slopes), self._scales)

    def _terms_for(self, column: Hashable) -> np.ndarray:
        return self._terms[:, :1] if column in self.asked.slopes else self._terms

    def foretold(self, columns: Sequence[Hashable], scores: np.ndarray) -> np.ndarray:
        """What the other rows of its group foretell of each score. Given those, rows are nearly
        independent, as the fitting of transforms takes them to be."""
        rng, pairs = np.random.default_rng(0), zip(columns, scores.T, strict=True)
        return np.stack([rough(x, self._terms_for(k), self.groups, rng).peers for k, x in pairs], 1)

    def split_rules(self, rules: Sequence[str] | None) -> tuple[Sequence[str] | None, list[str]]:
        """The rules on the rows' columns, and those on the groups'."""
        if not isinstance(rules, Iterable):
            return rules, []
        of_rows, of_groups = list[str](), list[str]()
        own, others = set(map(str, self.columns)), set(map(str, self.rows))
        for text in [rules] if isinstance(rules, str) else rules:
            names = set[str]()
            with suppress(Unreadable, TypeError), reading():  # which the rules' own reading reports
                names = others.intersection(FactorReader(None).names_in(text))
            if names & own and names - own:
                raise ValueError(
                    f"The rule {text[:200]!r} ties the groups' column {min(names & own)!r} to "
                    f"{min(names - own)!r}, which is not theirs. Drop the rule; or leave that "
                    "column out of itf.Groups(columns=...)."
                )
            (of_groups if names & own else of_rows).append(text)
        return of_rows, of_groups

    def nest(
        self,
        table: Table,
        named: Collection[Hashable],
        rules: list[str],
        find_rules: bool,
        earlier: Table | None,
    ) -> Table:
        """The rows' table, with its groups. The `named` variables get no effects."""
        local = [k for k, x in table.kernels.items() if parents_of(x) is not None]
        local = [name for name in local if name not in named]
        variable = next((x for x in local if table.kernels[x].kind == "number"), None)
        for name in (x for x in self.asked.slopes if table.owners.get(x, self) != variable):
            raise ValueError(f"Column {name!r} is not modelled as a number, so it has no slope.")
        if self.asked.slopes and set(table.columns_of(variable)) <= set(self.asked.slopes):
            raise ValueError(
                f"No other number varies within groups, so none has a slope in "
                f"{self.asked.slopes[0]!r}. Leave `slopes` out; or code a yes or no as 1 and 0, "
                "and give it the type 'number'."
            )
        if self.asked.slopes:  # no number may bend a covariate that moves it in turn
            axes = list(map(table.columns_of(variable).index, self.asked.slopes))
            kernel = with_drivers_among(table.kernels[variable], axes)
            table = replace(table, kernels=table.kernels | {variable: kernel})
        rng = np.random.default_rng(0)
        numbers = dict(self._on_numbers(table, variable, rng)) if variable is not None else {}
        categories = [name for name in local if table.kernels[name].kind == "category"]
        levels = {k: x for name in categories for k, x in self._on_levels(table, name, rng)}
        if not (effects := [*numbers.values(), *levels.values()]):
            raise ValueError(
                "No column is left to vary by group. It takes a number or a category that varies "
                "within groups, and whose kernel is left to `fit`."
            )
        labels = nested.numbered(self.rows[self.asked.name])[1]
        check_memory(
            40.0 * len(labels) * (len(effects) + len(self.columns)) ** 2,
            f"Giving {len(effects)} effects to each of {len(labels):,} groups",
            "Leave out some columns or slopes.",
        )
        names = _distinct([x.name for x in effects], list(self.rows))
        columns = nested.collapsed(self.rows, self.columns, self.groups, labels)
        columns = columns.adding(names, np.stack([x.start / x.unit for x in effects], 1))
        own = _table_of_groups(columns, names, earlier and earlier.of_groups, self.guesses)
        searched = [x for x in own.owners if x not in names] if find_rules else []
        nesting = Nesting(
            name=self.asked.name,
            columns=tuple(self.columns),
            rules=rules_in_force(own, rules, searched, self.guesses),
            slopes=tuple(self.asked.slopes),
            scales=self._scales,
            variable=variable,
            numbers=np.array(list(numbers), np.int32).reshape(-1, 2),
            levels=tuple(levels),
            effects=tuple(names),
            centres=np.array([x.centre for x in effects]),
            units=np.array([x.unit for x in effects]),
        )
        return replace(table, nesting=nesting, of_groups=own)

    def _on_numbers(
        self, table: Table, variable: Hashable, rng: np.random.Generator
    ) -> Iterator[tuple[tuple[int, int], _Effect]]:
        scores = typical_scores(table.kernels[variable], table.values(variable))
        suffixes = ["", *(f": {name}" for name in self.asked.slopes)]
        for axis, column in enumerate(table.columns_of(variable)):
            found = rough(scores[:, axis], self._terms_for(column), self.groups, rng)
            for term, (centre, unit) in enumerate(zip(found.centres, found.spreads, strict=True)):
                name = f"{column}[{self.asked.name}{suffixes[term]}]"
                yield (term, axis), _Effect(name, centre * (term > 0), unit, found.draws[:, term])

    def _on_levels(
        self, table: Table, name: Hashable, rng: np.random.Generator
    ) -> Iterator[tuple[tuple[Hashable, int], _Effect]]:
        """Each is on the log odds of a level against the commonest."""
        levels, codes = levels_of(table.kernels[name]), table.encode(name)[0]
        counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=len(levels))
        for level in range(len(levels)) if len(levels) <= MOST_CHILD_LEVELS else ():
            if level != counts.argmax() and counts[level] >= _FEWEST_ROWS:
                share = counts[level] / (counts[level] + counts.max())
                working = ((codes == level) - share) / (share * (1 - share))
                working[~np.isin(codes, [level, int(counts.argmax())])] = np.nan
                found = rough(working, self._terms[:, :1], self.groups, rng)
                title, unit = f"{name}={levels[level]}[{self.asked.name}]", found.spreads[0]
                bounded = min(unit, _WIDEST)
                yield (name, level), _Effect(title, 0, bounded, found.draws[:, 0] * bounded / unit)


def _distinct(names: list[str], taken: list[Hashable]) -> list[Hashable]:
    for name in names:
        while name in taken:
            name += "'"
        taken = [*taken, name]
    return taken[-len(names) :]


def _table_of_groups(
    columns: Columns, effects: list[Hashable], earlier: Table | None, yes_or_no: bool
) -> Table:
    """Its effects have their starting values, and share one covariance matrix with its numbers."""
    chosen = choose_kernels(columns, {}, join=True, local=True, whole=True, yes_or_no=yes_or_no)
    chosen = {name: minding_tails(x) for name, x in chosen.items()}
    table = Table.resolve(fenced(columns, chosen, effects), chosen, earlier)
    table, name = table.vague_where_unseen(()), table.owners[effects[0]]
    axes = list(map(table.columns_of(name).index, effects))
    kernel = between_groups(with_plain_scores(table.kernels[name], axes))
    return replace(table, kernels=table.kernels | {name: kernel})
