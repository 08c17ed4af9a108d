"""The holes of the groups' own columns, which get one value in each group."""

from collections.abc import Callable, Hashable, Iterator

import numpy as np
import pandas as pd

from itf_numpyro.columns import nested, writing
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.frames import TableLike
from itf_numpyro.queries.conditioning.groups.effects import GROUPS
from itf_numpyro.queries.conditioning.predictive import Predictive

#: One completion of some rows of the groups' table, under a distribution of one state.
Complete = Callable[[Predictive, TableLike], Columns]
_STATES, _COPIES = 48, 8  # behind a mean


class GroupColumns:
    """Those of the groups that the aligned `rows` are in."""

    def __init__(self, predictive: Predictive, rows: Columns, complete: Complete) -> None:
        assert predictive.local.groups is not None
        self.upper, self._complete = predictive.of_groups, complete
        self.placing, self.nesting = (
            predictive.local.groups.placing,
            predictive.local.groups.nesting,
        )
        self.groups = predictive.local.groups.cells(rows)[GROUPS][:, 0].astype(int)
        self.shown = self.placing.shown or self.upper.table.columns.only(self.nesting.columns)
        self.names = [x for x in self.shown if x in self.upper.table.owners]
        holes = [np.zeros(self.shown.num_rows, bool), *(self.shown[x].holes for x in self.names)]
        self.holed = np.flatnonzero(np.any(holes, 0))

    @property
    def are_kept(self) -> bool:
        """Whether the chains have drawn every hole, together with the effects."""
        censored = any(self.shown[x].censored.any() for x in self.names)
        local = set(self.upper.local.holes) >= {self.upper.table.owners[x] for x in self.names}
        return self.placing.shown is None and local and not censored

    def drawn(self, state: int, copies: int = 1) -> Columns:
        """Copies of the `holed` groups, completed given their effects in one state."""
        which = np.tile(self.holed, copies)
        known = self.shown.only(self.names).take(which, range(len(which)))
        known = known.adding(self.nesting.effects, self.placing.values[state, which].astype(float))
        return self._complete(self.upper.select(np.array([state])), known.frame)

    def draws(self) -> Iterator[Columns]:
        return (self.drawn(state, _COPIES) for state in self.upper.states.spread(_STATES))

    def typical(self) -> Columns:
        """The `holed` groups, with means and modes."""
        draws, known, found = list(self.draws()), self.shown.take(self.holed), []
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
        for name in self.names if completed is not None else ():
            own = slice(None) if completed.num_rows == self.shown.num_rows else self.holed
            holes = self.shown[name].holes[own]
            values[name][own] = np.where(holes, completed[name].objects, values[name][own])
        return nested.spread(rows, values, self.groups, self.upper.table.columns)
