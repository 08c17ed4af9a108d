"""How a fitted table's rows lie in groups, and what each of a group's effects does to its rows."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from itf_numpyro.columns.collection import Columns


@dataclass(frozen=True)
class Nesting:
    """Saved fits hold these fields.

    An *effect* is a column of the groups' table. It adds its centre plus its unit times its value
    to a number's score, to that score's slope, or to the log odds of a level, in its group's rows.
    """

    name: Hashable
    columns: tuple[Hashable, ...]  # the groups' own
    rules: dict[str, bool]  # on those
    slopes: tuple[Hashable, ...]
    scales: np.ndarray  # (2, slopes): the mean and the standard deviation of each
    #: The rows' variable of numbers; and for each of the first effects, its term and its axis.
    variable: Hashable | None
    numbers: np.ndarray
    #: For each of the other effects, its category and the place of its level.
    levels: tuple[tuple[Hashable, int], ...]
    effects: tuple[Hashable, ...]
    centres: np.ndarray
    units: np.ndarray

    def terms(self, rows: Columns) -> np.ndarray:
        return terms_of(rows, self.slopes, self.scales)

    def in_units(self, values: np.ndarray) -> np.ndarray:
        """Effects, on their last axis, from their values in the groups' table. A zero comes after
        them, for the places that have no effect."""
        own = self.centres.astype(values.dtype) + self.units.astype(values.dtype) * values
        return np.concatenate([own, np.zeros_like(own[..., :1])], -1)

    def places_of_numbers(self, size: int) -> np.ndarray:
        """(terms, size): each one's place among the effects, or their number if it has none."""
        found = np.full((1 + len(self.slopes), size), len(self.effects), np.int32)
        found[*self.numbers.T] = range(len(self.numbers))
        return found

    def places_of_levels(self, category: Hashable, size: int) -> np.ndarray:
        """(size,): likewise for a category's levels."""
        found = np.full(size, len(self.effects), np.int32)
        for place, (name, level) in enumerate(self.levels, len(self.numbers)):
            if name == category:
                found[level] = place
        return found

    @property
    def tilted(self) -> list[Hashable]:
        """The categories that vary by group."""
        return list(dict.fromkeys(name for name, _ in self.levels))


def terms_of(rows: Columns, slopes: tuple[Hashable, ...], scales: np.ndarray) -> np.ndarray:
    """(rows, terms): a one, and each of the slopes' columns, standardised."""
    own = ((rows[x].numbers - mean) / sd for x, mean, sd in zip(slopes, *scales, strict=True))
    return np.stack([np.ones(rows.num_rows), *own], 1)
