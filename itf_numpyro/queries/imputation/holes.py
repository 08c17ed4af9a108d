"""The model's means and draws for a table's holes, before any rule is applied."""

from collections.abc import Collection, Hashable, Iterable

import numpy as np

from itf_numpyro._threads import streamed
from itf_numpyro.columns.collection import Columns
from itf_numpyro.kernels._core.values import Values
from itf_numpyro.kernels._fitted import takes_ranges
from itf_numpyro.queries.conditioning.conditioned import Conditioned
from itf_numpyro.queries.conditioning.evidence import evidence
from itf_numpyro.queries.conditioning.numbers.cells import as_cells, unknown
from itf_numpyro.queries.conditioning.obeying import Variables
from itf_numpyro.queries.conditioning.predictive import Predictive

_BATCH = 2**16  # rows drawn at once


class Holes:
    """The holes of the fitted table, or of aligned `rows`, in the variables that have a
    `wanted` column."""

    def __init__(
        self, predictive: Predictive, rows: Columns | None, wanted: Collection[Hashable]
    ) -> None:
        self.predictive, self.table, self.fitted = predictive, predictive.table, rows is None
        self.cells = predictive.fitted_cells if rows is None else evidence(predictive, rows)
        names = [x for x in self.table.kernels if set(self.table.columns_of(x)) & set(wanted)]
        #: Per variable with anything missing, its rows that have.
        self.gaps = {k: x for k in names if k in self.cells and (x := self._gaps(k)).any()}

    def _gaps(self, name: Hashable) -> np.ndarray:
        cells = self.cells[name]
        if takes_ranges(self.table.kernels[name]):
            return np.asarray(unknown(cells).any(1))
        return np.asarray(np.isnan(cells).any(tuple(range(1, cells.ndim))))

    def _rows(self, names: Collection[Hashable]) -> np.ndarray:
        return np.flatnonzero(np.any([self.gaps[name] for name in names], axis=0))

    def _laid_out(self, name: Hashable, values: np.ndarray) -> np.ndarray:
        """What the chains kept for a local variable's holes, in its rows with gaps."""
        if (cells := self.cells[name][self._gaps(name)]).ndim == 1:
            return values
        laid_out = np.zeros(cells.shape[:2])
        laid_out[np.isnan(cells[..., 0])] = values
        return laid_out

    def _in_all_rows(self, parts: dict[Hashable, list[Values]]) -> Variables:
        variables = {}
        for name, pieces in parts.items():
            own = np.concatenate(pieces)
            hole = None if own.dtype == object else np.nan
            variables[name] = np.full((len(self.cells[name]), *own.shape[1:]), hole, own.dtype)
            variables[name][self._gaps(name)] = own
        return variables

    def means(self) -> Variables:
        """Each hole's mean, or its mode in a category.

        The entries of observed cells are arbitrary.
        """
        summed = self._summed(self.gaps)
        parts: dict[Hashable, list[Values]] = {name: [] for name in self.gaps}
        for name, means in summed.items():
            parts[name].append(self.table.kernels[name].decode_mean(self._as_shown(name, means)))
        rest = [name for name in parts if name not in summed]

        def in_chunk(chunk: Conditioned) -> dict[Hashable, np.ndarray]:
            gaps = {name: self.gaps[name][chunk.rows] for name in rest}
            return {name: chunk.mean(name, among) for name, among in gaps.items() if among.any()}

        chunks = self.predictive.given(self.cells, self._rows(rest), self.fitted, rest)
        for found in streamed(in_chunk, chunks):
            for name, means in found.items():
                parts[name].append(self.table.kernels[name].decode_mean(means))
        return self._in_all_rows(parts)

    def _summed(self, names: Collection[Hashable]) -> dict[Hashable, np.ndarray]:
        """The averages over every sweep, of those of these variables that have them."""
        record = self.predictive.record
        if not (self.fitted and record.sums and record.settings):
            return {}
        sweeps = record.num_draws * record.settings.sweeps_per_draw
        return {
            name: self._laid_out(name, sums.mean(0) / sweeps)
            for name, sums in zip(self.table.kernels, record.sums, strict=False)
            if sums is not None and name in names
        }

    def _as_shown(self, name: Hashable, means: np.ndarray) -> np.ndarray:
        """The sweeps' means, worked out afresh where they rest on clusters of too few rows."""
        if (shown := self.predictive.components[name].shown) is None:
            return means
        astray, places = shown.astray(means, self.gaps[name]), self.gaps[name].cumsum() - 1
        for chunk in self.predictive.given(self.cells, np.flatnonzero(astray.any(1)), True, [name]):
            own = places[chunk.rows]
            means[own] = np.where(astray[chunk.rows], chunk.mean(name), means[own])
        return means

    @property
    def kept(self) -> bool:
        """Whether each state holds a draw of every hole."""
        return self.fitted and self.gaps.keys() <= self.predictive.local.holes.keys()

    def some(self, most: int) -> Iterable[Variables]:
        """At most so many draws that cost nothing, since the chains have made them."""
        return map(self.in_state, self.predictive.states.spread(most)) if self.kept else []

    def in_state(self, state: int) -> Variables:
        parts = {}
        for name in self.gaps:
            cells = self._laid_out(name, self.predictive.local.holes[name][state])
            parts[name] = [
                self.table.kernels[name].decode(as_cells(cells) if cells.ndim > 1 else cells)
            ]
        return self._in_all_rows(parts)

    def draws(self, rng: np.random.Generator, selected: Predictive, count: int) -> list[Variables]:
        """`count` draws, under the `selected` states in turn."""
        parts: list[dict[Hashable, list[Values]]] = [
            {name: [] for name in self.gaps} for _ in range(count)
        ]
        cells = selected.fitted_cells if self.fitted else self.cells
        for chunk in selected.given(cells, self._rows(self.gaps), self.fitted):
            names = [name for name, gaps in self.gaps.items() if gaps[chunk.rows].any()]
            size = len(chunk.rows)
            for which in np.array_split(np.arange(count), min(count, 1 + count * size // _BATCH)):
                row, state = (
                    np.tile(np.arange(size), len(which)),
                    np.repeat(which % len(selected.states), size),
                )
                for name, drawn in chunk.draw(rng, names, row, state).items():
                    wanted = np.tile(self.gaps[name][chunk.rows], len(which))
                    values = self.table.kernels[name].decode(drawn[wanted])
                    for index, own in zip(which, np.split(values, len(which)), strict=True):
                        parts[index][name].append(own)
        return list(map(self._in_all_rows, parts))
