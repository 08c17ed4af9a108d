"""The outcome's columns as the numbers that a family models."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np

from itf_numpyro._warnings import warn
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import Column, places_among
from itf_numpyro.columns.errors import CellError, naming
from itf_numpyro.kernels._transforms.margins import find_grid, tidy
from itf_numpyro.kernels.categorical import in_order
from itf_numpyro.tables.analysis.formula import Formula
from itf_numpyro.tables.analysis.request import Analysis

_INVERSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log": np.exp,
    "log1p": np.expm1,
    "log2": np.exp2,
    "log10": lambda x: 10.0**x,
    "sqrt": lambda x: np.maximum(x, 0) ** 2,
}
_YES_OR_NO = ({"0", "1"}, {"0.0", "1.0"}, {"false", "true"}, {"no", "yes"}, {"n", "y"})


@dataclass(frozen=True)
class Response:
    """Saved fits hold these fields."""

    family: str
    name: Hashable
    transform: str | None = None
    event: Hashable | None = None
    #: The two values of a binomial outcome or of the event; the second counts as 1.
    levels: tuple[Hashable, ...] = ()
    step: float = 0.0  # of the grid that a normal outcome lies on
    origin: float = 0.0

    @classmethod
    def of(cls, analysis: Analysis, formula: Formula, columns: Columns) -> Self:
        name, event, column = formula.outcome, analysis.event, columns[formula.outcome]
        if event is not None and (event not in columns or event == name):
            raise ValueError(f"event={event!r} must be another column of {list(columns)[:50]}.")
        with naming([name], columns.index):
            if column.holes.all() or column.holds_arrays:
                raise CellError("it is the outcome, and has no observed number or level.")
            family = analysis.family or _family_of(column, event, formula.transform)
            if formula.transform and family != "normal":
                raise CellError(f"a {family} outcome takes no {formula.transform}(). Drop that.")
            levels = _two_values(column) if family == "binomial" else ()
        if event is not None:
            with naming([event], columns.index):
                levels = _of_event(columns[event])
        found = cls(family, name, formula.transform, event, levels)
        known = found.read(columns)
        if family == "normal":
            step, origin = find_grid(known[name][~np.isnan(known[name])])
            return cls(family, name, formula.transform, step=step, origin=origin)
        return found

    @property
    def columns(self) -> list[Hashable]:
        return [self.name] if self.event is None else [self.name, self.event]

    def levels_of(self, name: Hashable) -> tuple[Hashable, ...]:
        return self.levels if name == self.columns[-1] else ()

    def read(self, rows: Columns) -> dict[Hashable, np.ndarray]:
        """Each of its columns, checked: the data's numbers, or 0 and 1. NaN is a hole."""
        found = {}
        for name in self.columns:
            with naming([name], rows.index):
                absent = name not in rows or rows[name].missing.all()
                found[name] = np.full(rows.num_rows, np.nan) if absent else self._read(rows[name])
        return found

    def _read(self, column: Column) -> np.ndarray:
        def refuse(wrong: np.ndarray, message: str) -> None:
            if (wrong := wrong & ~column.missing).any():
                raise CellError(f"{column.shown(wrong.argmax())} {message}", int(wrong.argmax()))

        refuse(column.censored, 'is censored. Among outcomes, only family="cox" has censoring.')
        if levels := self.levels_of(column.name):
            places = places_among(levels, column.objects)
            refuse(np.isnan(places), f"is neither of the two values {list(levels)}. Correct it.")
            return places
        if column.kind not in ("number", "span" if self.family == "cox" else "number"):
            raise CellError(f"a {self.family} outcome must hold numbers. Convert it.")
        values = np.array(column.numbers)
        refuse(np.isinf(values), "is not finite. Correct it, or make it a hole.")
        refuse(~np.isfinite(self.modelled(values)), f"has no {self.transform}. Model it otherwise.")
        if self.family == "poisson":
            refuse((values < 0) | (values % 1 > 0), 'is no count. Use family="normal".')
        if self.family == "cox":
            refuse(values < 0, "is a negative time. Correct it, or make it a hole.")
        return values

    def modelled(self, values: np.ndarray) -> np.ndarray:
        """The outcome on the scale of the regression."""
        with np.errstate(all="ignore"):
            return values if self.transform is None else getattr(np, self.transform)(values)

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        """Of `modelled`, for a density in the data's units."""
        if self.transform is None:
            return np.zeros(len(values))
        step = 1e-6 * np.abs(values) + 1e-12
        return np.log((self.modelled(values + step) - self.modelled(values)) / step)

    def restored(self, modelled: np.ndarray) -> np.ndarray:
        return modelled if self.transform is None else _INVERSES[self.transform](modelled)

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """Drawn values, rounded as the column is; but never to one that has no transform."""
        if not self.step:
            return values
        steps = np.round((values - self.origin) / self.step)
        near = tidy(self.origin + self.step * steps, self.step, self.origin)
        return np.where(np.isfinite(self.modelled(near)), near, near + self.step)


def _family_of(column: Column, event: Hashable | None, transform: str | None) -> str:
    if event is not None:
        return "cox"
    if column.kind == "other" or column.levels:
        return "binomial"
    if not transform and set(column.numbers[~column.holes]) == {0, 1}:
        warn(
            f"The outcome {column.name!r} holds only 0 and 1, and gets a linear regression. For a "
            'logistic one, give family="binomial". To silence this, give family="normal".'
        )
    return "normal"


def _values_of(column: Column) -> tuple[Hashable, ...]:
    seen = set(column.objects[~column.holes].tolist())
    return tuple(x for x in column.levels if x in seen) if column.levels else in_order(seen)


def _two_values(column: Column) -> tuple[Hashable, ...]:
    if len(values := _values_of(column)) != 2:
        raise CellError(
            f"a binomial outcome needs two values, and it has {len(values):,}, such as "
            f"{list(values[:5])}. Recode it as 0 and 1, or name another family."
        )
    return values


def _of_event(column: Column) -> tuple[Hashable, ...]:
    """Only a plain yes or no says which value is the event."""
    values = () if column.holds_arrays else _values_of(column)
    if values == (1,):
        return type(values[0])(0), *values  # type: ignore[call-arg]
    if {str(x).lower() for x in values} not in _YES_OR_NO:
        raise CellError(
            f"an event is 1 or True where it was seen, and 0 or False where it was not, and this "
            f"column has {list(values[:5])}. Recode it so, with at least one event."
        )
    return tuple(sorted(values, key=lambda x: str(x).lower()))
