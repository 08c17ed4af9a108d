"""The holes of the groups' own columns, which get one value in each group."""

from collections.abc import Callable, Collection, Hashable, Mapping

import numpy as np
import pandas as pd

from itf_numpyro.columns import nested, writing
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.frames import TableLike
from itf_numpyro.queries.conditioning.evidence import aligned
from itf_numpyro.queries.conditioning.groups.effects import GROUPS
from itf_numpyro.queries.conditioning.obeying import Obeying, columns_of, deduce
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.tables.rules.scalars import Values, scalar

#: One completion of some rows of the groups' table, under a distribution of one state.
Complete = Callable[[Predictive, TableLike], Columns]
STATES, _COPIES = 48, 8  # behind a mean


class GroupColumns:
    """Those of the groups that the aligned `rows` are in. A `shift` moves what an outcome held."""

    def __init__(
        self, predictive: Predictive, rows: Columns, shift: Mapping[Hashable, float] | None = None
    ) -> None:
        assert predictive.local.groups is not None
        self.upper, self.shift = predictive.of_groups, shift or {}
        self.placing, self.nesting = (
            predictive.local.groups.placing,
            predictive.local.groups.nesting,
        )
        self.groups = predictive.local.groups.cells(rows)[GROUPS][:, 0].astype(int)
        self.shown = self.placing.shown or self.upper.table.columns.only(self.nesting.columns)
        self.names = [x for x in self.shown if x in self.upper.table.owners]
        holes = [np.zeros(self.shown.num_rows, bool), *(self.shown[x].holes for x in self.names)]
        first = np.arange(self.shown.num_rows) if self.placing.first is None else self.placing.first
        self.groups, self.holed = first[self.groups], np.unique(first[np.any(holes, 0)])

    @property
    def are_kept(self) -> bool:
        """Whether the chains have drawn every hole, together with the effects."""
        censored = any(self.shown[x].censored.any() for x in self.names)
        local = set(self.upper.local.holes) >= {self.upper.table.owners[x] for x in self.names}
        return (
            self.placing.shown is None and local and not censored and bool(self.upper.record.sums)
        )

    def drawn(self, complete: Complete, state: int, copies: int = 1) -> Columns:
        """Copies of the `holed` groups, completed given their effects in one state."""
        return complete(*self.in_state(state, np.tile(self.holed, copies)))

    def in_state(self, state: int, groups: np.ndarray) -> tuple[Predictive, pd.DataFrame]:
        """One state of the groups' table, and these groups as new rows that show their effects."""
        known = self.shown.only(self.names).take(groups, range(len(groups)))
        for name, drawn in (self.placing.held or {}).items():  # given an outcome too
            if (column := scalar(self.upper.table, name)) is not None:
                shown = column.read(known[name])
                own = drawn[state, groups] + self.shift.get(name, 0) * known[name].missing
                own = np.where(np.isnan(shown), own, shown)
                known = (
                    known if np.isnan(own).any() else known.with_values({name: column.written(own)})
                )
        known = known.adding(self.nesting.effects, self.placing.values[state, groups].astype(float))
        return self.upper.select(np.array([state])), known.frame

    def draws(
        self,
        names: Collection[Hashable],
        state: int,
        groups: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> Values:
        """(groups, count) for each name: what these groups show, or else draws in one state."""
        upper, frame = self.in_state(state, groups)
        known = deduce(upper, aligned(upper, frame), also=names)
        row = np.arange(len(groups)).repeat(count)
        drawn = Obeying(upper, known, fitted=False).draw(rng, (), row)
        values = columns_of(upper.table, drawn, known.columns)
        return {name: values[name].reshape(-1, count) for name in names}

    def typical(self, complete: Complete) -> Columns:
        """The `holed` groups, with means and modes."""
        draws = [self.drawn(complete, x, _COPIES) for x in self.upper.states.spread(STATES)]
        known, found = self.shown.take(self.holed), []
        for name in self.names:
            levels = self.upper.table.kernel_of(name).kind != "number"
            values = np.concatenate([x[name].objects if levels else x[name].numbers for x in draws])
            values = values.reshape(-1, len(self.holed))
            own = pd.DataFrame(values).mode().iloc[0].to_numpy(object) if levels else values.mean(0)
            found.append(writing.filled(known[name], own, self.upper.table.columns[name], levels))
        return known.replacing(found)

    def filling(self, rows: Columns, completed: Columns | None) -> Columns:
        """The rows, given all groups or the `holed` ones as they were `completed`."""
        values: dict[Hashable, np.ndarray] = {x: self.shown[x].objects.copy() for x in self.shown}
        for name in self.names:
            if completed is None:
                break
            own = slice(None) if completed.num_rows == self.shown.num_rows else self.holed
            holes = self.shown[name].holes[own]
            values[name][own] = np.where(holes, completed[name].objects, values[name][own])
        return nested.spread(rows, values, self.groups, self.upper.table.columns)
