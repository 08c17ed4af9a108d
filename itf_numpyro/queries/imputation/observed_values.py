"""Drawn numbers, moved onto values that the table shows.

A draw's rank under the model's marginal law picks the value of that rank in the completed table,
and then the nearest observed value. Both are laws of all rows, so holes whose values are high
for a reason stay high.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from itf_numpyro.columns import writing
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.wild import are_wild
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.imputation import filling
from itf_numpyro.queries.imputation.simulation import simulate
from itf_numpyro.tables.rules.rule_set import Rules
from itf_numpyro.tables.rules.scalars import Values, scalar

_SIMULATED = 2**13  # rows that show the model's marginal laws


class _Map(NamedTuple):
    """Each array ascends."""

    modelled: np.ndarray
    completed: np.ndarray
    observed: np.ndarray

    def at(self, values: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """`uniforms` break the ties among rounded draws."""
        first, last = (np.searchsorted(self.modelled, values, x) for x in ("left", "right"))
        shares = (first + uniforms * (last - first + 1)) / (len(self.modelled) + 1)
        return self.nearest(self.completed[(shares * len(self.completed)).astype(int)])

    def nearest(self, values: np.ndarray) -> np.ndarray:
        below, above = self.neighbours(values)
        return np.where(values - below <= above - values, below, above)

    def neighbours(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The observed values on either side."""
        places = (
            np.searchsorted(self.observed, values, "right") - 1,
            np.searchsorted(self.observed, values),
        )
        return self.observed.take(places[0], mode="clip"), self.observed.take(
            places[1], mode="clip"
        )


class ObservedValues:
    def __init__(self, predictive: Predictive) -> None:
        self.predictive, table = predictive, predictive.table
        record, rng = predictive.record, np.random.default_rng(0)
        tables = [table, *([table.of_groups_unseen] if table.nesting else [])]
        columns = (scalar(x, name) for x in tables for name in x.shown if name in x.owners)
        names = [x.name for x in columns if x and not x.levels and x.name in table.columns]
        names += [name for name, levels in record.outcome_columns.items() if not levels]
        completed = modelled = next(filling.completed(predictive, 1, None, None, rng))
        if not predictive.networks:  # which has no new rows
            count, given = max(_SIMULATED, table.num_rows * bool(record.given)), list(record.given)
            shown = table.columns.frame[given].reset_index(drop=True)[: None if given else 1]
            modelled = table.read(simulate(predictive, count, shown, rng))
        self.maps = {}
        for name in names:
            own, whole = table.columns[name], completed[name].numbers
            tame = ~are_wild(own, own)
            # Nothing was observed beyond a limit of detection, so draws there stand in.
            drawn = np.sort((modelled if name in modelled else completed)[name].numbers)
            self.maps[name] = _Map(
                drawn, np.sort(whole[tame]), np.unique(whole[tame & ~own.missing])
            )

    def moved(self, drawn: pd.DataFrame, before: Columns, rng: np.random.Generator) -> pd.DataFrame:
        """`drawn` completes the rows `before`, which may lack columns. A censored cell stays."""
        table = self.predictive.table
        rows, everywhere = table.read(drawn), np.ones(len(drawn), bool)
        holes = {
            x: before[x].missing if x in before else everywhere for x in self.maps if x in rows
        }
        values = {name: rows[name].numbers for name in holes}
        found = {}
        for name, where in holes.items():
            if name in table.group_columns:  # whose rows must go on sharing their value
                assert table.nesting is not None
                groups = pd.factorize(
                    drawn.get(table.nesting.name, pd.Series(np.nan, drawn.index))
                )[0]
                holes[name] = where & ~np.isin(groups, groups[~where & (groups >= 0)])
                moved = self.maps[name].nearest(values[name])
            else:
                moved = self.maps[name].at(values[name], rng.random(len(drawn)))
            found[name] = np.where(holes[name], moved, values[name])
        found |= self._obeying(self.predictive.rules, rows, found, holes)
        if table.nesting is not None:
            found |= self._obeying(self.predictive.of_groups.rules, rows, found, holes)
        result = drawn.copy()
        for name, where in holes.items():
            if (changed := where & (found[name] != values[name])).any():
                own = writing.filled(
                    rows[name].hiding(everywhere), found[name], table.columns[name], exact=True
                )
                cells = drawn[name].to_numpy(object, copy=True)
                cells[changed] = own.as_given.to_numpy(object)[changed]
                result[name] = pd.Series(cells, drawn.index).astype(drawn[name].dtype)
        return result

    def _obeying(
        self, rules: Rules, rows: Columns, moved: Values, holes: dict[Hashable, np.ndarray]
    ) -> Values:
        """The rules' columns. Where moving them all breaks a rule, each in turn takes the first
        value that breaks none: its own, or an observed one beside its draw, or else the draw."""
        blank = np.full(rows.num_rows, np.nan)
        start = {k: x.read(rows[k]) if k in rows else blank for k, x in rules.columns.items()}
        names = [name for name in start if name in moved]
        if not names:
            return {}
        least = rules.truths(start, rows.num_rows)

        def tried(values: Values, changes: Values) -> tuple[Values, np.ndarray]:
            """With the changes made in the rows that can take them."""
            new = values | changes
            for name in (x for x in rules.formulas if x in holes):
                with np.errstate(all="ignore"):
                    own = rules.formulas[name].right.at(new)
                new[name] = np.where(holes[name] & np.isfinite(own), own, values[name])
            fine = np.asarray((rules.truths(new, rows.num_rows) >= least).all(0))
            return {k: np.where(fine, x, values[k]) for k, x in new.items()}, fine

        values, done = tried(start, {name: moved[name] for name in names})
        for name in names:
            left = holes[name] & ~done
            for own in (moved[name], *self.maps[name].neighbours(start[name])):
                values, fine = tried(values, {name: np.where(left, own, values[name])})
                left &= ~fine
        return {name: values[name] for name in names}
