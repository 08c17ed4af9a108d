"""The holes by which a fit's imputations are judged: their means in each chain, and traces."""

from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from itf_numpyro._numerics import agreement
from itf_numpyro.kernels._fitted import margins_of, takes_ranges
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.diagnostics.errors import Means, lag_of
from itf_numpyro.queries.outcome.law import held_in_states

WATCHED = 256  # rows, cells or pairs of rows
#: The least posterior variance that an error is measured against, so that a hole which is nearly
#: certain does not count for a difference that nobody could see. A number's is in units of its
#: column's variance, and a category's is summed over its levels' indicators.
LEAST_VARIANCE = {"number": 0.01, "object": 0.0, "category": 0.05}


class Drawn(NamedTuple):
    """Draws of the holes in one column, or in a variable whose columns cannot be taken apart."""

    values: np.ndarray  # (copies, states, holes); levels are numbered
    kind: str
    unit: float = 1.0  # about the column's standard deviation

    def in_parts(self) -> np.ndarray:
        """(copies, states, holes, parts): standardised values, or indicators of the levels."""
        if self.kind == "category":
            return self.values[..., None] == np.unique(self.values)
        return self.values[..., None] / self.unit


class Traces(NamedTuple):
    """Each column's mean and spread over its holes, and some single holes: (chains, draws, ...).

    Levels have no order. A category's mean is the share of its holes at the level that they take
    most often. A single hole says whether it is away from its own commonest level, and the spread
    is the share of holes that are.
    """

    columns: list[str]
    mean: np.ndarray
    spread: np.ndarray
    cell: np.ndarray


class Watched:
    def __init__(self, predictive: Predictive) -> None:
        self.predictive, self.table = predictive, predictive.table
        self.gaps = {name: self._gaps(name, x) for name, x in predictive.fitted_cells.items()}
        self.holed = [name for name, x in self.gaps.items() if x.any()]

    @cached_property
    def traces(self) -> Traces:
        kept = self.holed and set(self.holed) <= self.predictive.local.holes.keys()
        drawn = self._kept if kept else self._drawn
        found = [_summaries(x.values[0], x.kind) for x in drawn.values()]
        each, rng = -(-WATCHED // max(len(found), 1)), np.random.default_rng(0)
        traces = (
            [mean for mean, _, _ in found],
            [spread for _, spread, _ in found],
            [x[:, rng.permutation(x.shape[1])[:each]] for _, _, x in found],
        )
        states = self.predictive.states
        stacked = (np.hstack([np.zeros((len(states), 0)), *parts]) for parts in traces)
        return Traces(
            list(map(str, drawn)), *(agreement.by_chain(x, states.chain) for x in stacked)
        )

    @cached_property
    def _with_sums(self) -> dict[Hashable, int]:
        """The place of each variable whose holes several chains summed, in the warm-up too."""
        record = self.predictive.record
        if not (record.sums and record.warm_sums) or len(record.trace["alpha"]) == 1:
            return {}
        places = enumerate(zip(self.table.kernels, record.sums, strict=False))
        return {name: i for i, (name, x) in places if x is not None and name in self.holed}

    @property
    def all_summed(self) -> bool:
        return bool(self.holed) and len(self._with_sums) == len(self.holed)

    def means(self) -> Iterator[tuple[Hashable, Means]]:
        """Each column's holes: from the sums over all sweeps where `impute` reads those, and else
        from the kept states."""
        for name, index in self._with_sums.items():
            yield from self._summed(index, name)
        if self.all_summed:
            return
        chain = self.predictive.states.chain
        for column, drawn in self._drawn.items():
            if self.table.variable_of(column) not in self._with_sums:
                traces = np.stack([agreement.by_chain(x, chain) for x in drawn.in_parts()])
                yield column, _floored(Means.of(traces), drawn.kind)

    def count(self, column: Hashable) -> int:
        """A column's weight among the others: its holes, where an object's count once a row."""
        name = self.table.variable_of(column)
        gaps = self.gaps[name]
        own = (
            gaps[:, self.table.columns_of(name).index(column)] if self._apart(name) else gaps.any(1)
        )
        return max(int(own.sum()), 1)

    def _summed(self, index: int, name: Hashable) -> Iterator[tuple[Hashable, Means]]:
        record, kind = self.predictive.record, self.table.kernels[name].kind
        assert record.settings is not None
        assert record.sums is not None
        assert record.warm_sums is not None
        warm, sweeps = (
            record.settings.num_warmup,
            record.num_draws * record.settings.sweeps_per_draw,
        )
        lag = lag_of(range(warm - record.warm_sweeps, warm), range(warm, warm + sweeps))
        for column, own in self._places(name, self.gaps[name]).items():
            counted = np.atleast_3d(record.sums[index][:, own]) / sweeps
            earlier = np.atleast_3d(record.warm_sums[index][:, own]) / record.warm_sweeps
            if kind == "category":
                variance = 1 - (counted.mean(0) ** 2).sum(1)
            else:
                values = self._kept[column].in_parts()[0, ..., 0]
                variance = values.var(0, ddof=min(1, len(values) - 1))
            yield column, _floored(Means(counted[None], earlier[None], lag, variance), kind)

    @cached_property
    def _kept(self) -> dict[Hashable, Drawn]:
        """What the kept states have in the holes."""
        holes = self.predictive.local.holes
        return self._by_column({k: x[None] for k, x in holes.items() if k in self.holed}, self.gaps)

    @property
    def _drawn(self) -> dict[Hashable, Drawn]:
        held = {self.table.owners[column] for column in self._held}
        return self._held if held and held >= set(self.holed) else self._fresh | self._held

    @cached_property
    def _held(self) -> dict[Hashable, Drawn]:
        """Where an outcome reads the holes, what the kept states have in some of them."""
        record, rng, found = self.predictive.record, np.random.default_rng(0), {}
        for name, own in held_in_states(record).items() if self.predictive.states.held else ():
            if name in record.held.shared:  # the groups' table is watched apart
                continue
            column, some = record.held.columns[name], rng.permutation(own.shape[1])[:WATCHED]
            kind = "category" if column.kind == "level" else "number"
            found[name] = Drawn(own[None, :, some], kind, column.spread)
        return found

    @cached_property
    def _fresh(self) -> dict[Hashable, Drawn]:
        """Copies in pairs from each state, for a sample of rows: the more the fewer those are. A
        whole table gets holes to draw."""
        predictive, rng = self.predictive, np.random.default_rng(0)
        rows, cells = self._sample(rng)
        gaps = {name: self._gaps(name, x[rows]) for name, x in cells.items()}
        holed, count = [name for name, x in gaps.items() if x.any()], len(predictive.states)
        parts: dict[Hashable, list[np.ndarray]] = {name: [] for name in holed}
        entries = count * sum(x.size for x in gaps.values())
        copies = 2 * int(np.clip(2**17 // max(entries, 1), 1, 16))
        cells |= predictive.fitted_context
        for chunk in predictive.given(cells, rows, fitted=True) if holed else ():
            shape = copies, count, len(chunk.rows)
            _, state, row = np.indices(shape).reshape(3, -1)
            for name, own in chunk.draw(rng, holed, row, state).items():
                parts[name].append(self._entries(name, own).reshape(*shape, -1))
        drawn = {name: np.concatenate(x, 2)[:, :, gaps[name]] for name, x in parts.items()}
        objects = [name for name in drawn if self.table.kernels[name].kind == "object"]
        return self._by_column(drawn | {k: np.nan_to_num(drawn[k]) for k in objects}, gaps)

    def _sample(self, rng: np.random.Generator) -> tuple[np.ndarray, dict[Hashable, np.ndarray]]:
        table, cells = self.table, dict(self.predictive.fitted_cells)
        width = max(1, sum(x[0].size for x in cells.values()))
        holed = np.any([self.gaps[name].any(1) for name in self.holed], 0)
        rows = rng.permutation(np.flatnonzero(holed) if self.holed else table.num_rows)
        rows = rows[: max(16, min(WATCHED, 2**13 // width))]
        if not self.holed and (count := len(table.owners)):
            hidden, taken = rng.integers(count, size=len(rows)), table.columns.take(rows)
            masked = taken.replacing(
                taken[x].hiding(hidden == k) for k, x in enumerate(table.owners)
            )
            cells = {k: _with_rows(x, rows, table.encode(k, masked)[0]) for k, x in cells.items()}
        return rows, cells

    def _by_column(
        self, drawn: dict[Hashable, np.ndarray], gaps: dict[Hashable, np.ndarray]
    ) -> dict[Hashable, Drawn]:
        found = {}
        for name, values in drawn.items():
            kernel = self.table.kernels[name]
            margins = dict(zip(self.table.columns_of(name), margins_of(kernel), strict=False))
            for column, own in self._places(name, gaps[name]).items():
                found[column] = Drawn(values[:, :, own].astype(float), kernel.kind)
                if (margin := margins.get(column)) is not None:
                    # How far a score lies beyond the edge of its column changes no answer.
                    own = margin.inverse(found[column].values)
                    found[column] = Drawn(own, kernel.kind, margin.scale)
        return found

    def _apart(self, name: Hashable) -> bool:
        return len(self.table.columns_of(name)) == self.gaps[name].shape[1]

    def _places(self, name: Hashable, gaps: np.ndarray) -> dict[Hashable, np.ndarray]:
        """Which of a variable's holes each column has, if any."""
        axis, columns = np.nonzero(gaps)[1], self.table.columns_of(name)
        if not self._apart(name):
            return {name: np.arange(len(axis))}
        return {columns[i]: np.flatnonzero(axis == i) for i in np.unique(axis)}

    def _entries(self, name: Hashable, cells: np.ndarray) -> np.ndarray:
        """The cells as a matrix with a row for each row. An interval counts as its lower end."""
        scores = takes_ranges(self.table.kernels[name])
        return cells[..., 0] if scores else cells.reshape(len(cells), -1)

    def _gaps(self, name: Hashable, cells: np.ndarray) -> np.ndarray:
        gaps = np.isnan(self._entries(name, cells))
        if self.table.kernels[name].kind == "object":  # whose padding is NaN too
            return gaps & ~self.predictive.components[name].observed(cells)[:, None]
        return gaps


def _floored(means: Means, kind: str) -> Means:
    return means._replace(variance=np.maximum(means.variance, LEAST_VARIANCE[kind]))


def _with_rows(cells: np.ndarray, rows: np.ndarray, own: np.ndarray) -> np.ndarray:
    """`cells`, with these rows holding `own`, whose objects may have less padding."""
    cells = cells.copy()
    cells[rows] = np.nan
    place: tuple[np.ndarray | slice, ...] = (rows, *map(slice, own.shape[1:]))
    cells[place] = own
    return cells


def _at_commonest(levels: np.ndarray) -> np.ndarray:
    """Whether each entry has the commonest level of its column. Among equals, that is the first to
    appear, so that the levels' numbers do not matter."""
    counts = np.zeros(levels.shape, int)
    for level in np.unique(levels):
        counts += (same := levels == level) * same.sum(0)
    return levels == np.take_along_axis(levels, counts.argmax(0)[None], 0)


def _summaries(values: np.ndarray, kind: str) -> tuple[np.ndarray, ...]:
    """From a column's (states, holes), its parts of `Traces`."""
    if kind != "category":
        return values.mean(1, keepdims=True), values.std(1, keepdims=True), values
    usual, away = _at_commonest(values.reshape(-1, 1)), 1.0 - _at_commonest(values)
    return usual.reshape(values.shape).mean(1, keepdims=True), away.mean(1, keepdims=True), away
