"""A new group's effects under each kept state, given its own columns and its rows.

It is a short Gibbs chain for each pair of a state and a group. Given the rows' clusters and holes,
their likelihood is normal in the effects on numbers; in the effects on levels it is taken as normal
around the mode. The group's own cluster and holes are chosen among some draws with the effects
summed out, and then the effects are drawn.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from itf_numpyro._process import without_blas_threads
from itf_numpyro.columns.collection import Columns
from itf_numpyro.queries.conditioning.conditioned import Cells, Latent, LocalConditioned
from itf_numpyro.queries.conditioning.evidence import encoded
from itf_numpyro.queries.conditioning.groups.effects import GROUPS, InGroups
from itf_numpyro.queries.conditioning.numbers.normals import invert_lower
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.results.placing import Placing
from itf_numpyro.tables.rules.deduction import Deduced

_SWEEPS = 10
_ENTRIES = 2**22  # of the matrices that are held at once
_DRAWN, _MOST_DRAWN = 2**13, 8  # clusters and holes in a sweep: for all pairs, and for one
_WIDE = 0.5  # an interval of scores from which its latent value is drawn
_STRIDE = 1.5  # the longest step towards the mode, in log odds


class _Prior(NamedTuple):
    """Normal laws of the effects, one for each pair."""

    atom: np.ndarray
    mean: np.ndarray


def draw_effects(
    predictive: Predictive, rows: Columns, shown: Columns, rng: np.random.Generator
) -> np.ndarray:
    """(states, groups, effects). The aligned `rows` are labelled by their places in `shown`."""
    chains, states = _Chains(predictive, rows, shown, rng), len(predictive.states)
    size = max(1, _ENTRIES // (states * len(chains.nesting.effects) ** 2))
    with without_blas_threads():
        parts = [
            chains.run(np.arange(start, min(start + size, shown.num_rows)))
            for start in range(0, shown.num_rows, size)
        ]
    return np.concatenate(parts, 1)


def _cells(predictive: Predictive, rows: Columns) -> dict[Hashable, np.ndarray]:
    """With each wide interval as a range, so that a score is drawn in it."""
    rows = predictive.table.with_wild_ranges_closed(rows)
    cells = dict(encoded(predictive, Deduced(predictive.rules, rows).evidence())[0])
    for name, numbers in predictive.local.numbers.items():
        wide = cells[name][..., 1] > _WIDE
        wide[:, numbers.drivers] = False
        cells[name] = np.where(wide[..., None], cells[name] * [1, -1], cells[name])
    return cells


def _drawn(
    predictive: Predictive, cells: Cells, rows: np.ndarray, name: Hashable, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray, Latent]]:
    """In chunks: each pair of a state and one of the rows, and a draw of all that is latent."""
    for chunk in predictive.given(cells, rows, fitted=False):
        assert isinstance(chunk, LocalConditioned)
        row, state = np.divmod(
            np.arange(len(chunk.rows) * len(predictive.states)), len(predictive.states)
        )
        yield state, chunk.rows[row], chunk.draw_latent(rng, name, row, state)


class _Chains:
    """Arrays have an entry for each pair, group by group."""

    def __init__(
        self, predictive: Predictive, rows: Columns, shown: Columns, rng: np.random.Generator
    ) -> None:
        assert predictive.table.nesting is not None
        self.nesting, self.rng, self.states = predictive.table.nesting, rng, len(predictive.states)
        self.upper, self.rows = (
            predictive.of_groups,
            Predictive(predictive.record, predictive.sampling),
        )
        self.variable = self.upper.table.owners[self.nesting.effects[0]]
        self.axes = list(
            map(self.upper.table.columns_of(self.variable).index, self.nesting.effects)
        )
        self.lines = self.upper.local.numbers[self.variable].precisions[:, self.axes].astype(float)
        self.precisions = self.lines[:, :, self.axes]
        self.covariances = np.linalg.inv(self.precisions)
        self.log_peaks = np.linalg.slogdet(self.precisions)[1] / 2
        self._place(np.zeros((self.states * shown.num_rows, len(self.axes))))
        self.cells, self.own_cells = _cells(self.rows, rows), _cells(self.upper, shown)
        self.groups = self.cells[GROUPS][:, 0].astype(int)

    def _place(self, values: np.ndarray) -> None:
        values = self._by_state(values)
        placing = Placing(range(values.shape[1]), values, np.ones(values.shape[1], bool), None)
        self.rows.local.groups = InGroups(self.nesting, placing)

    def _by_state(self, values: np.ndarray) -> np.ndarray:
        own = values.reshape(-1, self.states, values.shape[1]).swapaxes(0, 1)
        return np.ascontiguousarray(own, self.rows.states.top_weights.dtype)

    def run(self, groups: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero((groups[0] <= self.groups) & (self.groups <= groups[-1]))
        cells = {name: x[rows] for name, x in self.cells.items()}
        cells[GROUPS][:, 0] -= groups[0]
        prior, size = self._prior(groups), len(self.axes)
        values = mode = prior.mean
        gradient, information = np.zeros_like(values), np.zeros((len(values), size, size))
        draws = int(np.clip(_DRAWN // len(values), 1, _MOST_DRAWN)) if len(rows) else 0
        for _ in range(_SWEEPS if len(rows) else 1):
            if len(rows):
                gradient, information = self._evidence(cells, values, mode)
            means, roots, total = self._posterior(prior, gradient, information)
            for other in (self._prior(groups) for _ in range(draws)):
                *moments, weight = self._posterior(other, gradient, information)
                total = np.logaddexp(total, weight)
                taken = np.log(self.rng.random(len(total))) < weight - total
                for old, new in zip((*prior, means, roots), (*other, *moments), strict=True):
                    old[taken] = new[taken]
            values = means + np.einsum("nab,na->nb", roots, self.rng.standard_normal(means.shape))
            mode = mode + (means - mode).clip(*np.outer([-1, 1], _STRIDE / self.nesting.units))
        return self._by_state(values)

    def _prior(self, groups: np.ndarray) -> _Prior:
        """Given a draw of each group's cluster and holes, which ignores its rows."""
        numbers, parts = self.upper.local.numbers[self.variable], []
        atoms = numbers.live.cumsum().reshape(numbers.live.shape) - 1
        for state, _, own in _drawn(self.upper, self.own_cells, groups, self.variable, self.rng):
            atom = atoms[state, own.label]
            pulls = np.einsum("nab,nb->na", self.lines[atom], own.errors)
            steps = np.einsum("nab,nb->na", self.covariances[atom], pulls)
            parts.append((atom, own.scores[:, self.axes] - steps))
        return _Prior(*map(np.concatenate, zip(*parts, strict=True)))

    def _posterior(
        self, prior: _Prior, gradient: np.ndarray, information: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its means, the roots of its covariances, and the log of the marginal likelihood."""
        pulls = np.einsum("nab,nb->na", precisions := self.precisions[prior.atom], prior.mean)
        roots = invert_lower(np.linalg.cholesky(precisions + information))
        white = np.einsum("nab,nb->na", roots, pulls + gradient)
        logs = ((white**2).sum(1) - (pulls * prior.mean).sum(1)) / 2 + self.log_peaks[prior.atom]
        logs += np.log(np.einsum("naa->na", roots)).sum(1)
        return np.einsum("nab,na->nb", roots, white), roots, logs

    def _evidence(
        self, cells: Cells, values: np.ndarray, mode: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient at zero and the information of the rows' normal likelihood."""
        self._place(values)
        nesting, (pairs, size), count = self.nesting, values.shape, len(self.nesting.numbers)
        gradient, information = np.zeros((pairs, size)), np.zeros((pairs, size, size))
        rows, logits = np.arange(len(cells[GROUPS])), nesting.in_units(mode)
        for state, row, own in _drawn(self.rows, cells, rows, nesting.variable, self.rng):
            pair = cells[GROUPS][row, 0].astype(int) * self.states + state
            adding = csr_array((np.ones(len(row)), (pair, range(len(row)))), (pairs, len(row)))
            parts = [(np.arange(count), *self._of_numbers(cells, state, row, own))] if count else []
            for name in nesting.tilted:
                parts.append(self._of_levels(name, cells[name][row], state, own, logits[pair]))
            for places, first, second in parts:
                gradient[:, places] += adding @ first
                second = adding @ second.reshape(len(row), -1)
                information[:, places[:, None], places] += second.reshape(pairs, len(places), -1)
        information *= np.outer(nesting.units, nesting.units)
        around = np.c_[values[:, :count], mode[:, count:]]
        return gradient * nesting.units + np.einsum("nab,nb->na", information, around), information

    def _of_numbers(
        self, cells: Cells, state: np.ndarray, row: np.ndarray, own: Latent
    ) -> tuple[np.ndarray, np.ndarray]:
        """Holes keep their errors, as in the sampler."""
        numbers, (term, axis) = (
            self.rows.local.numbers[self.nesting.variable],
            self.nesting.numbers.T,
        )
        seen = ~np.isnan(cells[self.nesting.variable][row, :, 0])
        seen[:, numbers.drivers] = True
        atoms = numbers.live.cumsum().reshape(numbers.live.shape) - 1
        precisions = numbers.precisions[atoms[state, own.label]]
        weights = cells[GROUPS][row[:, None], 1 + term] * seen[:, axis]
        pulls = np.einsum("nab,nb->na", precisions, own.errors)[:, axis]
        squares = precisions[:, axis[:, None], axis] * weights[:, None] * weights[..., None]
        return pulls * weights, squares

    def _of_levels(
        self, name: Hashable, shown: np.ndarray, state: np.ndarray, own: Latent, logits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        local = self.rows.local
        odds = local.probs[name][state, own.top, local.context(name, own.levels)].astype(float)
        places = self.nesting.places_of_levels(name, odds.shape[1])
        odds *= np.exp(logits[:, places])
        levels = np.flatnonzero(places < len(self.axes))
        chances = (odds * (~np.isnan(shown) / odds.sum(1))[:, None])[:, levels]
        squares = chances[..., None] * (np.eye(len(levels)) - chances[:, None])
        return places[levels], (shown[:, None] == levels) - chances, squares
