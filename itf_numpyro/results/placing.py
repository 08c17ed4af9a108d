"""Groups' effects at the kept states."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from itf_numpyro.columns.collection import Columns
from itf_numpyro.results.states import States
from itf_numpyro.tables.held import Held
from itf_numpyro.tables.table import Table


class Placing(NamedTuple):
    """The groups that rows may name: the fitted ones, or those of some new rows."""

    labels: Sequence[Hashable]
    values: np.ndarray  # (states, groups, effects), as the groups' table has them
    #: (groups,): whose effects were drawn given the very rows that will be asked about.
    informed: np.ndarray
    shown: Columns | None  # the groups' own columns, unless these are the fitted groups
    #: Where an outcome reads the groups: their held columns, and an analysis's random intercepts in
    #: its predictor's units. Each is (states, groups).
    held: dict[Hashable, np.ndarray] | None = None
    intercepts: np.ndarray | None = None
    #: (groups,): where some are copies that differ in their intercepts alone, the first of each.
    first: np.ndarray | None = None

    def taken(self, index: np.ndarray, axis: int) -> "Placing":
        """With the draws of these states, on axis 0, or of these groups, on axis 1."""
        own = self.values, list((self.held or {}).values()), self.intercepts
        values, held, intercepts = jax.tree.map(lambda x: x.take(index, axis), own)
        held = None if self.held is None else dict(zip(self.held, held, strict=True))
        return self._replace(values=values, held=held, intercepts=intercepts)

    def with_outcome(self, held: Held, states: States, unit: float) -> "Placing":
        """The fitted groups, with what the states' outcome read of them."""
        first, found = np.unique(held.members, return_index=True)[1], {}
        drawn = dict(zip(held.rows, states.held or (), strict=True))
        for name in held.shared:
            found[name] = np.tile(held.by_name(held.known)[name][first], (len(states), 1))
            if name in drawn:
                holes = np.isnan(found[name][0])
                own = held.on_grid(name, drawn[name])
                found[name][:, holes] = own[:, np.searchsorted(held.rows[name], first[holes])]
        if states.outcome is None:
            return self._replace(held=found)
        intercepts = unit * states.outcome["intercepts"][:, : len(first)]
        return self._replace(held=found, intercepts=intercepts)

    @classmethod
    def of_fitted(cls, table: Table, states: States) -> "Placing":
        nesting, groups = table.nesting, table.of_groups_unseen
        assert nesting is not None
        assert states.groups is not None
        name = groups.owners[nesting.effects[0]]
        holes = np.isnan(groups.encode(name)[0][..., 0])
        places = (holes.cumsum() - 1).reshape(holes.shape)
        places = places[:, list(map(groups.columns_of(name).index, nesting.effects))]
        drawn = states.groups.variables[list(groups.kernels).index(name)].holes
        assert drawn is not None
        return cls(
            groups.columns.index.tolist(), drawn[:, places], np.zeros(len(holes), bool), None
        )
