"""What rows' groups add to their numbers, and to the log odds of their levels."""

from collections.abc import Hashable
from enum import Enum
from functools import cached_property

import numpy as np

from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import places_among
from itf_numpyro.results.placing import Placing
from itf_numpyro.tables.groups.nesting import Nesting


class _Key(Enum):
    GROUPS = 0


#: Among cells, the key of an array with each row's group, and then its terms.
GROUPS = _Key.GROUPS


class InGroups:
    """Its methods take an entry of `state` and a line of those cells for each row."""

    def __init__(self, nesting: Nesting, placing: Placing) -> None:
        self.nesting, self.placing = nesting, placing

    def cells(self, rows: Columns) -> dict[Hashable, np.ndarray]:
        groups = places_among(self.placing.labels, rows[self.nesting.name].objects)
        assert not np.isnan(groups).any()
        return {GROUPS: np.c_[groups, self.nesting.terms(rows)]}

    @cached_property
    def _effects(self) -> np.ndarray:
        return self.nesting.in_units(self.placing.values)

    def _at(self, state: np.ndarray | int, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
        _, groups, width = self._effects.shape
        lines = (state * groups + cells[:, 0].astype(np.intp)) * width
        return self._effects.take(np.add.outer(lines, places))

    def lifts(
        self, name: Hashable, size: int, state: np.ndarray | int, cells: np.ndarray
    ) -> np.ndarray | float:
        """(rows, size): what they add to a variable's scores."""
        if name != self.nesting.variable:
            return 0.0
        own = self._at(state, cells, self.nesting.places_of_numbers(size))
        return np.einsum("nta,nt->na", own, cells[:, 1:].astype(own.dtype))

    def odds(
        self, name: Hashable, size: int, state: np.ndarray | int, cells: np.ndarray
    ) -> np.ndarray:
        """(rows, size): what they multiply a category's probabilities by, up to a factor."""
        return np.exp(self._at(state, cells, self.nesting.places_of_levels(name, size)))

    def informed(self, cells: np.ndarray) -> np.ndarray:
        return self.placing.informed[cells[:, 0].astype(np.intp)]
