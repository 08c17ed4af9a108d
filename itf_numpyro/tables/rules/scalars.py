"""The columns that rules can speak of, each as one float a row."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from itf_numpyro.columns import times
from itf_numpyro.columns.column import Column, places_among
from itf_numpyro.kernels import Ordinal
from itf_numpyro.kernels._fitted import levels_of, period_of, takes_ranges
from itf_numpyro.kernels._transforms.margins import centre_and_scale, find_grid, tidy
from itf_numpyro.tables.table import Table

#: Per column: numbers, times in seconds, or positions among a category's levels. NaN is unknown.
Values = dict[Hashable, np.ndarray]


@dataclass(frozen=True)
class Scalar:
    name: Hashable
    source: Column  # the fitted one
    kind: str  # "number", "time", "span" or "level"
    levels: tuple[Hashable, ...] = ()
    ordered: bool = False
    centre: float = 0.0
    spread: float = 1.0
    step: float = 0.0  # of the grid that its values lie on
    origin: float = 0.0
    least: float = -np.inf  # that the model allows
    takes_ranges: bool = False
    period: float | None = None  # of an angle

    @property
    def whole(self) -> bool:
        return self.step >= 1 and self.step % 1 == self.origin % 1 == 0

    @property
    def precision(self) -> float:
        return self.source.precision

    @property
    def identity(self) -> str:
        """All that an expression reads of it, besides its values."""
        how = self.source.convention
        return repr((self.name, self.kind, self.levels, self.ordered, self.precision, how.style))

    def rounded(self, values: np.ndarray) -> np.ndarray:
        """As they will be written: firsts of the month, say, or with the decimals of a text."""
        return values if self.kind == "level" else self.source.rounded(values)

    def near(self, values: np.ndarray, centre: np.ndarray | float) -> np.ndarray:
        """The values, or for angles their equals within half a turn of `centre`."""
        if not self.period:
            return values
        return centre + (values - centre + self.period / 2) % self.period - self.period / 2

    def in_utc(self, values: np.ndarray) -> np.ndarray:
        return times.to_utc(values, self.source.convention.clock)

    def snapped(self, values: np.ndarray) -> np.ndarray:
        """On the grid, where they are off it by rounding error alone."""
        if not self.step:
            return values
        steps = np.round((values - self.origin) / self.step)
        near = tidy(self.origin + self.step * steps, self.step, self.origin)
        return np.where(np.abs(near - values) < 1e-3 * self.step, near, values)

    def read(self, cells: Column | np.ndarray) -> np.ndarray:
        """A column of rows, or values as a kernel gives them."""
        if self.kind == "level":
            return places_among(self.levels, cells.objects if isinstance(cells, Column) else cells)
        return np.array(cells.numbers if isinstance(cells, Column) else cells, float)

    def written(self, values: np.ndarray) -> np.ndarray:
        """As its kernel takes them."""
        if self.kind != "level":
            return values
        levels = np.fromiter([*self.levels, None], object)
        return levels[np.nan_to_num(values, nan=-1).astype(int)]


def scalar(table: Table, name: Hashable) -> Scalar | None:
    """None for a column of objects."""
    kernel, column = table.kernel_of(name), table.columns[name]
    if kernel.kind == "category":
        ordered = isinstance(kernel, Ordinal) or column.ordered
        return Scalar(name, column, "level", levels_of(kernel), ordered)
    if kernel.kind != "number" or column.kind not in ("number", "time", "span"):
        return None
    seen = column.numbers[~column.holes]
    (centre, spread), least = centre_and_scale(seen), -np.inf
    if takes_ranges(kernel):
        margin = table.margin_of(name)
        step, origin, least = margin.step, margin.origin, 0.0 if margin.edge > -np.inf else -np.inf
    else:
        step, origin = find_grid(seen)
    return Scalar(
        name,
        column,
        column.kind,
        centre=centre,
        spread=spread,
        step=step,
        origin=origin,
        least=least,
        takes_ranges=takes_ranges(kernel),
        period=period_of(kernel),
    )


def on_other_clocks(columns: Iterable[Scalar]) -> bool:
    """Whether some of these dates are counted on a local clock, and others on another or in UTC."""
    return len({str(x.source.convention.clock) for x in columns if x.source.is_zoned}) > 1
