"""The posterior predictive distribution of rows, from the kept states."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from functools import cached_property, partial

import numpy as np

from itf_numpyro.columns.collection import Columns
from itf_numpyro.kernels._fitted import long_tails_of, margins_of, takes_ranges
from itf_numpyro.queries.conditioning.completions import (
    SCORE_DRAWS,
    are_many,
    count_completions,
    count_copies,
    lack_scores,
    lacks_driver,
)
from itf_numpyro.queries.conditioning.component import ROWS, Component
from itf_numpyro.queries.conditioning.conditioned import Cells, Conditioned, LocalConditioned
from itf_numpyro.queries.conditioning.local import Local, Sampling
from itf_numpyro.queries.conditioning.numbers.cells import unknown
from itf_numpyro.queries.conditioning.numbers.glimpsed import laid_out
from itf_numpyro.queries.conditioning.shown import Shown
from itf_numpyro.queries.conditioning.transformed import Transformed
from itf_numpyro.results.record import Record
from itf_numpyro.tables.embeddings import Glimpses
from itf_numpyro.tables.rules.rule_set import Rules

_FEW_STATES = 48
_COMPLETIONS = 2048  # drawn for a row over all states, where they are too many to list


class Predictive:
    def __init__(self, record: Record, sampling: Sampling | None = None) -> None:
        if (states := record.states) is None:
            raise ValueError("This run stopped before it kept any state. Finish it with `resume`.")
        table = self.table = record.table
        self.record, self.states, self.prior = record, states, record.prior
        self.sampling = sampling
        self.components = {
            name: (Transformed if takes_ranges(kernel) else Component)(kernel.family(), states, own)
            for (name, kernel), own in zip(table.kernels.items(), states.variables, strict=True)
        }
        for name, each in self.components.items():
            if (long := long_tails_of(table.kernels[name])).any():
                margins, encode = margins_of(table.kernels[name]), partial(table.encode, name)
                each.shown = Shown(each.labels, each.live.shape[1], long, margins, encode)
        self.networks = [name for name, each in self.components.items() if each.relational]
        self.local = Local(table, states, self.components, record.placing, sampling)

    @cached_property
    def typical_cells(self) -> dict[Hashable, np.ndarray]:
        """The fitted cells, with each latent score at its mean given its object alone."""
        names = (name for name in self.components if name not in self.networks)
        return {name: self.table.encode(name)[0] for name in names}

    @cached_property
    def fitted_cells(self) -> dict[Hashable, np.ndarray]:
        rows, glimpses = self.table.fitted_glimpses
        names = {self.table.latent_scores[column][0] for column in glimpses}
        return self.typical_cells | {name: self.table.encode(name, rows)[0] for name in names}

    @cached_property
    def fitted_context(self) -> dict[Hashable, np.ndarray]:
        """What `given` adds to `fitted_cells`."""
        return self.context(*self.table.fitted_glimpses)

    def context(
        self, rows: Columns, glimpses: Mapping[Hashable, Glimpses]
    ) -> dict[Hashable, np.ndarray]:
        """The cells that are no variable's: glimpses of latent scores, and the rows' groups."""
        found = {column: laid_out(x, rows.num_rows) for column, x in glimpses.items()}
        return found | (self.local.groups.cells(rows) if self.local.groups else {})

    @cached_property
    def of_groups(self) -> "Predictive":
        record = self.record.of_groups
        assert record is not None
        return Predictive(record)

    @cached_property
    def rules(self) -> Rules:
        return Rules(self.table, self.record.rules)

    @cached_property
    def on_few_states(self) -> "Predictive":
        """This distribution on fewer states, for queries that draw many times from each row."""
        few = self.states.spread(_FEW_STATES)
        return self if len(few) == len(self.states) else self.select(few)

    def observed(self, name: Hashable) -> np.ndarray:
        """Whether each fitted row shows anything of a variable."""
        cells = self.typical_cells[name]
        if name in self.local.names:
            return ~np.isnan(cells).reshape(len(cells), -1).all(1)
        return self.components[name].observed(cells)

    def select(self, states: np.ndarray) -> "Predictive":
        return Predictive(self.record.at_states(states), self.sampling)

    def thinned(self, most: int, sampling: Sampling, replicas: int = 1) -> "Predictive":
        """On at most so many states, which number a power of two. Each comes `replicas` times in a
        row, and the replicas differ by Monte Carlo error alone."""
        count = 2 ** (min(most, len(self.states)).bit_length() - 1)
        places = np.sort(self.states.spread(count)).repeat(replicas)
        return Predictive(self.record.at_states(places), sampling)

    def given(
        self, cells: Cells, rows: np.ndarray, fitted: bool, averaged: Collection[Hashable] = ()
    ) -> Iterator[Conditioned]:
        """These rows of `cells`, a chunk at a time, each conditioned on what it shows.

        It saves time to name the variables that will be `averaged`.
        """
        local, states = self.local, self.states
        plain = [name for name in cells if name in self.components and name not in local.names]
        known = None
        if cells is vars(self).get("fitted_cells"):
            known, cells = self._known_levels(), {**cells, **self.fitted_context}
        for chunk in self._chunks(cells, rows):
            own = {name: values[chunk] for name, values in cells.items()}
            logs = {name: self.components[name].log_density(own[name]) for name in plain}
            logs |= {
                name: self.components[name].log_indicator(chunk) for name in self.networks if fitted
            }
            parts = self.components, states.top_weights, chunk, own, logs, fitted
            if not local.names:
                yield Conditioned(*parts)
                continue
            levels = None if known is None else {k: x[:, chunk] for k, x in known.items()}
            yield LocalConditioned(*parts, local, self._uniforms, levels, averaged)

    def _chunks(self, cells: Cells, rows: np.ndarray) -> list[np.ndarray]:
        tops = self.states.top_weights.size
        plain = (x for name, x in self.components.items() if name not in self.local.names)
        per_row = sum(each.live.size for each in plain) + 4 * tops
        if not self.local.names:
            size = ROWS * int(np.clip(2**26 // (per_row * ROWS), 1, 16))
            return [rows[start : start + size] for start in range(0, len(rows), size)]
        counts = count_completions(
            self.local, {k: cells[k][rows] for k in self.local.probs}, len(rows)
        )
        draws, copies = self._uniforms.shape[2], np.ones(len(rows))
        for lacking in lack_scores(self.local, cells).values():
            copies[lacking[rows]] = 2 * SCORE_DRAWS
        for name, curved in self.local.curved.items():
            lacking = lacks_driver(curved, cells[name][rows])
            copies[lacking] = 1 + count_copies(self.local, counts[lacking], draws)
        counts = np.where(are_many(self.local, counts), draws, counts * copies)
        # Numbers held for each completion: by top cluster, by cluster, and by cluster and hole.
        held = np.full(len(rows), (3 + len(self.local.numbers)) * tops)
        for name, numbers in self.local.numbers.items():
            holes = unknown(cells[name][rows]).sum(1)
            held += numbers.live.size * (3 + 3 * holes) + 2 * len(self.states) * numbers.size
        work = (per_row + counts * held).cumsum() // 2**25
        return np.split(rows, np.flatnonzero(np.diff(work)) + 1) if len(rows) else []

    @cached_property
    def _uniforms(self) -> np.ndarray:
        """The uniforms behind sampled completions: a Latin hypercube, from a fixed seed."""
        rng, count = np.random.default_rng(0), len(self.states)
        if self.sampling is not None:  # each state's are spread evenly by themselves
            shape = self.local.depth, count, self.sampling.draws
            strata = rng.permuted(np.broadcast_to(np.arange(shape[2]), shape), axis=2)
            return (strata + rng.random(shape)) / shape[2]
        draws = int(np.clip(_COMPLETIONS // count, 4, 64))
        if sum(numbers.size for numbers in self.local.numbers.values()) > 24:  # each is dear
            draws = max(4, draws // 4)
        strata = np.tile(np.arange(count * draws), (self.local.depth, 1))
        spread = rng.permuted(strata, axis=1) + rng.random(strata.shape)
        return spread.reshape(-1, count, draws) / (count * draws)

    def _known_levels(self) -> dict[Hashable, np.ndarray] | None:
        """Per local category, (states, rows): the fitted levels, and the chains' in the holes."""
        if not self.local.holes or self.local.probs.keys() - self.local.holes.keys():
            return None
        known = {}
        for name in self.local.probs:
            cells = self.fitted_cells[name]
            known[name] = np.tile(np.nan_to_num(cells).astype(np.int16), (len(self.states), 1))
            known[name][:, np.isnan(cells)] = self.local.holes[name]
        return known
