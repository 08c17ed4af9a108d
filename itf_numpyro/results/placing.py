"""Groups' effects at the kept states."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from itf_numpyro.columns.collection import Columns
from itf_numpyro.results.states import States
from itf_numpyro.tables.table import Table


class Placing(NamedTuple):
    """The groups that rows may name: the fitted ones, or those of some new rows."""

    labels: Sequence[Hashable]
    values: np.ndarray  # (states, groups, effects), as the groups' table has them
    #: (groups,): whose effects were drawn given the very rows that will be asked about.
    informed: np.ndarray
    shown: Columns | None  # the groups' own columns, unless these are the fitted groups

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
