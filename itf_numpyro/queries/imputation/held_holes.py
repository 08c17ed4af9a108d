"""The holes of rows that have an outcome, which informs them."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from itf_numpyro.columns import writing
from itf_numpyro.columns.collection import Columns
from itf_numpyro.queries.conditioning.obeying import Variables, columns_of, put_columns
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.imputation.holes import Holes
from itf_numpyro.queries.outcome import drawn
from itf_numpyro.queries.outcome.weighing import Weighing
from itf_numpyro.results.record import Record
from itf_numpyro.tables.rules.deduction import Deduced
from itf_numpyro.tables.rules.scalars import Values


def has_outcome(predictive: Predictive, new: Columns | None) -> bool:
    """Whether these rows, or the fitted ones, have an outcome that the fit can read."""
    if new is None:
        return predictive.states.held is not None
    analysis = predictive.record.analysis
    return analysis is not None and any(name in new for name in analysis.response.columns)


class HeldHoles(Holes):
    """Its `Variables` also have the outcome's columns. Holes that no chain holds, such as those of
    a document, are drawn as they would be without an outcome."""

    def __init__(
        self, predictive: Predictive, known: Deduced, shown: Columns | None, given: Columns
    ) -> None:
        record, table = predictive.record, predictive.table
        self.known, self.held = known, record.held.own
        latent = {name for name, _ in table.latent_scores.values()}
        rest = [x for x, name in table.owners.items() if x not in self.held or name in latent]
        super().__init__(predictive, shown, rest)
        self.outcome = record.analysis.response.read(given) if record.analysis else {}

    @property
    def kept(self) -> bool:
        return False

    def _weighing(self, predictive: Predictive) -> Weighing:
        return Weighing(predictive, self.known, False, self.outcome)

    @cached_property
    def _typical(self) -> drawn.Draws:
        if self.fitted:
            return drawn.of_fitted(self.predictive, np.random.default_rng(0))
        return drawn.over_all_states(self._weighing(self.predictive))

    def _with(self, variables: Variables, found: drawn.Draws, parts: Values) -> Variables:
        """The variables, with these values in the holes of which `found` has the rows."""
        values = {name: self.known.values[name].copy() for name in self.held}
        for name, own in columns_of(self.table, variables, self.held).items():
            values[name] = np.where(np.isnan(values[name]), own, values[name])
        for name, (rows, *_) in found.items():
            values.setdefault(name, np.zeros(self.known.rows.num_rows))[rows] = parts[name]
        variables = variables | {k: x for k, x in values.items() if k not in self.held}
        owners = {self.table.owners[x] for x in self.held if np.isnan(self.known.shown[x]).any()}
        held = {name: values[name] for name in self.held if self.table.owners[name] in owners}
        put_columns(self.table, variables, self.held, held)
        return variables

    def means(self) -> Variables:
        parts, record = {}, self.predictive.record
        for name, own in self._typical.items():
            held = name in self.held
            levels = self.held[name].levels if held else record.outcome_columns[name]
            if levels and (held or own.means is None):
                parts[name] = np.argmax([(own.draws == x).sum(0) for x in range(len(levels))], 0)
            else:  # an analysis's probability is rounded to the likelier level
                parts[name] = own.draws.mean(0) if own.means is None else own.means
        return self._with(super().means(), self._typical, parts | self._over_all_sweeps())

    def _over_all_sweeps(self) -> Values:
        """Those means of the columns whose holes have neither ranges nor rules."""
        summed = self._summed({self.table.owners[x] for x in self._typical if x in self.held})
        parts = {k: [self.table.kernels[k].decode_mean(x)] for k, x in summed.items() if len(x)}
        plain = {
            name: column
            for name, column in self.held.items()
            if name in self._typical
            and not self.known.censored[name].any()
            and name not in self.known.rules.columns
        }
        found = columns_of(self.table, self._in_all_rows(parts), plain)
        return {name: x[self._typical[name].rows] for name, x in found.items()}

    def some(self, most: int) -> Iterable[Variables]:
        count = min((len(x.draws) for x in self._typical.values()), default=1)
        places = np.unique(np.linspace(0, count - 1, most).astype(int))
        return (self._in_draw({}, self._typical, place) for place in places)

    def _in_draw(self, variables: Variables, found: drawn.Draws, place: int) -> Variables:
        return self._with(variables, found, {k: x.draws[place] for k, x in found.items()})

    def draws(self, rng: np.random.Generator, selected: Predictive, count: int) -> list[Variables]:
        rest = super().draws(rng, selected, count) if self.gaps else [{} for _ in range(count)]
        every = selected.select(np.arange(count) % len(selected.states))
        found = (
            drawn.of_fitted(every, rng)
            if self.fitted
            else drawn.in_each_state(self._weighing(every), rng)
        )
        return [self._in_draw(own, found, place) for place, own in enumerate(rest)]


def with_outcome(record: Record, rows: Columns, values: Values) -> Columns:
    """The rows, with these values in the holes of the outcome's columns."""
    found = []
    for name, own in ((k, x) for k, x in values.items() if k in rows):
        column, fitted = rows[name], record.table.columns[name]
        if levels := record.outcome_columns[name]:
            own = np.fromiter(levels, object)[own.round().astype(int)]
        found.append(writing.filled(column, own, fitted, levels=bool(levels)))
    return rows.replacing(found)
