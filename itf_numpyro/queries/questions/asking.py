"""Some rows' holes under each kept state by itself, so that an answer has a posterior.

A column's law is summed where it can be: that of a category, and that of a regressed number.
Anything else is drawn, under the rules and given an analysis's outcome.
"""

from collections.abc import Collection, Hashable, Iterator

import numpy as np

from itf_numpyro._threads import cached_property
from itf_numpyro.columns.collection import Columns
from itf_numpyro.queries.conditioning.conditioned import Cells, LocalConditioned
from itf_numpyro.queries.conditioning.evidence import evidence
from itf_numpyro.queries.conditioning.obeying import Obeying, Weighted, deduce
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.outcome.weighing import Weighing
from itf_numpyro.queries.questions.mixtures import Mixtures
from itf_numpyro.tables.rules.deduction import allowed_levels, take
from itf_numpyro.tables.rules.rule_set import Rules
from itf_numpyro.tables.rules.scalars import Scalar, Values, scalar


def column_asked(predictive: Predictive, name: Hashable) -> Scalar:
    """A column of numbers, dates or levels that the mixture or an analysis models."""
    record, table = predictive.record, predictive.table
    if isinstance(name, Hashable) and name in [*record.outcomes, *record.outcome_columns]:
        if record.analysis is None:
            raise ValueError(
                f"{name!r} is an outcome of your own model, whose code these queries do not run. "
                "Use numpyro.infer.Predictive(model, mcmc.get_samples())."
            )
        own, levels = table.columns[name], record.outcome_columns[name]
        return Scalar(name, own, "level" if levels else own.kind, levels)
    table.variable_of(name)
    if name not in table.owners or (column := scalar(table, name)) is None:
        raise ValueError(f"{name!r} is not one column of numbers, dates or levels. Name one.")
    return column


def refuse_given(predictive: Predictive, name: Hashable) -> None:
    if name in predictive.record.given:
        raise ValueError(f"Column {name!r} is given, so it is not predicted. Name another.")


def refuse_residuals(predictive: Predictive) -> None:
    if predictive.record.log_likelihoods is not None:
        raise ValueError(
            "The mixture's `obs` in your model depend on its other sites, so its variables are not "
            "the table's columns. Use `predict` and `simulate` with the model's arguments."
        )


def without(outcome: Values, names: Collection[Hashable]) -> Values:
    """The outcome, hidden whole if it has one of these columns."""
    hidden = not outcome.keys().isdisjoint(names)
    return {name: np.full_like(x, np.nan) if hidden else x for name, x in outcome.items()}


def beside_the_point(rules: Rules, name: Hashable, rows: int) -> np.ndarray:
    """(rules, rows): those that neither bear on a column nor define another. A query on every row
    saves much time by waiving them, and the model nearly obeys them anyway."""
    found = [name not in rules.sources(x) and x.expression.formula is None for x in rules.rules]
    return np.repeat(np.array(found, bool)[:, None], rows, 1)


class Asking:
    """Aligned `rows`, with an analysis's `outcome` in them, and the columns that are asked about.

    `waived` is (rules, rows): where a rule is to be ignored.
    """

    def __init__(
        self,
        predictive: Predictive,
        rows: Columns,
        outcome: Values,
        names: Collection[Hashable],
        waived: np.ndarray | None = None,
    ) -> None:
        self.predictive, self.outcome, self.table = predictive, outcome, predictive.table
        self.of_outcome = not outcome.keys().isdisjoint(names)
        held = predictive.record.held.own if outcome else {}
        #: (rows,): where the regression bears on the answer.
        self.weighed = np.full(rows.num_rows, self.of_outcome)
        if not held.keys().isdisjoint(names):
            self.weighed |= ~np.isnan(sum(outcome.values()))
        self.known = deduce(
            predictive, rows, waived, [*names, *(held if self.weighed.any() else ())]
        )

    @cached_property
    def obeying(self) -> Obeying:
        if self.weighed.any():
            return Weighing(self.predictive, self.known, True, self.outcome)
        return Obeying(self.predictive, self.known, True)

    def value(self, name: Hashable) -> np.ndarray:
        """What the rows show of a column, or the rules force on it. It is NaN elsewhere."""
        return self.outcome[name] if name in self.outcome else self.known.values[name]

    def are_summed(self, name: Hashable) -> np.ndarray:
        """(rows,): where `chances` or `mixtures` can give the law of a column's hole.

        They know only of the rules that bear on it.
        """
        known, found = self.known, ~self.weighed & np.isnan(self.value(name))
        if name in self.outcome or name in known.rules.formulas:
            return np.zeros_like(found)
        is_level = known.columns[name].kind == "level"
        for rule, unsettled in zip(known.rules.rules, known.unsettled, strict=True):
            if name in (sources := known.rules.sources(rule)):
                alone = sum(np.isnan(known.values[x]) for x in sources) == 1
                found &= ~unsettled | (is_level & alone)
        return found & (is_level or self.table.owners[name] in self.predictive.local.numbers)

    def _cells(self, name: Hashable) -> Cells:
        return evidence(self.predictive, self.known.evidence().hiding([name]))

    def chances(self, name: Hashable, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of the rows, with a category's probabilities: (rows, states, levels)."""
        if not len(rows):
            return
        known, column = self.known, self.known.columns[name]
        for chunk in self.predictive.given(self._cells(name), rows, True):
            found = chunk.level_chances(self.table.owners[name], len(column.levels)) + 1e-300
            for rule, where in zip(known.rules.rules, known.open[:, chunk.rows], strict=True):
                if column in rule.columns and where.any():
                    own = take(known.values, chunk.rows[where])
                    found[where] *= allowed_levels(rule, column, own)[:, None]
            yield chunk.rows, found / found.sum(2, keepdims=True)

    def mixtures(self, name: Hashable, rows: np.ndarray) -> Iterator[Mixtures]:
        if not len(rows):
            return
        owner, cells, ends = self.table.owners[name], self._cells(name), self.known.ends[name]
        number = owner, self.table.axis_of(name), self.table.margin_of(name)
        for chunk in self.predictive.given(cells, rows, True, [owner]):
            assert isinstance(chunk, LocalConditioned)
            yield Mixtures(self.predictive, cells, chunk, *number, ends[:, chunk.rows])

    def draws(
        self,
        rows: np.ndarray,
        count: int,
        rng: np.random.Generator | None = None,
        means: bool = False,
    ) -> Iterator[Weighted]:
        """`Obeying.by_state`, with draws of an outcome that is asked about, or with its `means`."""
        for found in self.obeying.by_state(rows, count, rng) if len(rows) else ():
            if self.of_outcome:
                assert isinstance(self.obeying, Weighing)
                found.values.update(self.obeying.with_outcome(found, rng)[means])
            yield found
