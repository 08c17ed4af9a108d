"""The sum over a row's missing categories, on which its numbers and other categories depend.

A *completion* gives each of them a level. Where there are few, all are listed and the sum is
exact. Elsewhere they are drawn by importance sampling. The proposal is the categories' exact
posterior, with a rough factor for each level in place of the numbers' likelihood; so a row with no
observed number has no Monte Carlo error in its density. A missing number that drives a curve is
drawn too, from nearly what it would be were the relations straight, and so are the scores of a
partly seen object.
"""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from itf_numpyro._numerics.summing_out import FLOOR
from itf_numpyro._process import without_blas_threads
from itf_numpyro._threads import cached_property
from itf_numpyro.queries.conditioning.groups.effects import GROUPS
from itf_numpyro.queries.conditioning.local import Local
from itf_numpyro.queries.conditioning.numbers.cells import unknown
from itf_numpyro.queries.conditioning.numbers.glimpsed import balanced
from itf_numpyro.queries.conditioning.numbers.patterns import split_by
from itf_numpyro.queries.conditioning.numbers.proposed_drivers import LOGISTIC, STUDENT, Proposal
from itf_numpyro.queries.conditioning.numbers.regressed import Holes, Levels, Numbers
from itf_numpyro.queries.conditioning.proposed_levels import propose_levels, rough_factors
from itf_numpyro.queries.conditioning.repeating import Randomness

#: From some pairs' states to their uniforms: (`Local.depth`, pairs, draws).
Uniforms = Callable[[np.ndarray], np.ndarray]
MOST_LISTED = 48
SCORE_DRAWS = 4  # of an object's latent scores, for each listed completion
_FEWEST_COPIES = 4  # the same, of its drivers


def count_completions(local: Local, cells: Levels, rows: int) -> np.ndarray:
    sizes = (np.where(np.isnan(cells[k]), x.shape[3], 1.0) for k, x in local.probs.items())
    return np.prod([np.ones(rows), *sizes], axis=0)


def are_many(local: Local, counts: np.ndarray) -> np.ndarray:
    """Where so many completions are drawn, and not listed."""
    return counts > ((local.sampling and local.sampling.most_listed) or MOST_LISTED)


def lacks_driver(numbers: Numbers, cells: np.ndarray) -> np.ndarray:
    return np.asarray(unknown(cells[:, numbers.drivers]).any(1))


def lack_scores(local: Local, cells: Levels) -> dict[Hashable, np.ndarray]:
    """Per object that `cells` has glimpses of, the rows in which its scores are latent."""
    glimpsed = {k: x for k, x in local.glimpsed.items() if k in cells}
    return {k: x.are_latent(cells[x.variable], cells[k]) for k, x in glimpsed.items()}


def are_sampled(local: Local, cells: Levels, rows: int) -> np.ndarray:
    """The rows whose completions have Monte Carlo error."""
    drivers = (lacks_driver(numbers, cells[name]) for name, numbers in local.curved.items())
    many = are_many(local, count_completions(local, cells, rows))
    return np.any([many, *drivers, *lack_scores(local, cells).values()], axis=0)


def count_copies(local: Local, listed: np.ndarray, draws: int) -> np.ndarray:
    """How often drivers are drawn for each of so many listed completions, with so many uniforms."""
    budget = draws if local.sampling else _FEWEST_COPIES * MOST_LISTED
    return np.minimum(np.maximum(budget // listed, _FEWEST_COPIES), draws)


@dataclass
class Completions:
    """Completions of some pairs of a state and a row. Those of one pair lie together."""

    local: Local
    cells: Levels
    pair: np.ndarray  # (completions,), as are the next four
    state: np.ndarray
    row: np.ndarray
    levels: Levels
    #: (completions, top clusters): the log weight with all but the regressed numbers.
    log_rest: np.ndarray
    #: The variables whose `holes` will be asked for, which are then found along with the densities.
    averaged: Collection[Hashable]
    #: Per variable with drawn drivers or scores: cells with those, and each completion's place.
    driven: Mapping[Hashable, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        local: Local,
        cells: Levels,
        state: np.ndarray,
        row: np.ndarray,
        outside: np.ndarray,
        uniforms: Uniforms,
        known: Levels | None = None,
        averaged: Collection[Hashable] = (),
    ) -> "Completions":
        """:param outside: (pairs, top clusters), the log probability of all that is not local.
        :param uniforms: asked only for the pairs whose completions are sampled.
        :param known: per category, (states, rows), levels that take the place of sampling.
        """
        counts = count_completions(local, cells, len(next(iter(cells.values()))))
        many = are_many(local, counts)
        sampled = np.flatnonzero(many[row])
        draws = (
            uniforms(state[sampled])[-1 - len(local.probs) :]
            if known is None and len(sampled)
            else np.zeros((0, 0, 1))
        )
        sizes = np.where(many, draws.shape[2], counts).astype(int)[row]
        pair = np.repeat(np.arange(len(row)), sizes)
        rest, drawn = np.arange(len(pair)) - (sizes.cumsum() - sizes)[pair], many[row][pair]
        states, rows, levels = state[pair], row[pair], {}
        for name, probs in local.probs.items():
            given = cells[name][rows]
            rest, digit = np.divmod(rest, np.where(np.isnan(given), probs.shape[3], 1))
            levels[name] = np.where(np.isnan(given), digit, given).astype(int)
            if known is not None:
                levels[name][drawn] = known[name][states[drawn], rows[drawn]]
        if draws.size:
            factors = rough_factors(local, cells, many)
            own = state[sampled], row[sampled], outside[sampled]
            proposed, log_weights = propose_levels(local, cells, factors, *own, draws)
            for name in levels:
                levels[name][drawn] = proposed[name].ravel()
        logs = outside[pair]
        for name in local.probs:
            logs += local.log_probs(name, states, levels)
        if draws.size:
            odds, peak = _scaled(logs[drawn])
            logs[drawn] += (log_weights.ravel() - np.log(_total(odds)) - peak)[:, None]
        if local.groups is not None:
            logs += local.log_tilting(states, levels, cells[GROUPS][rows])
        found = cls(local, cells, pair, states, rows, levels, logs, averaged)
        found, which = found.with_scores(uniforms, drawn & (known is None))
        return found.with_drivers(uniforms, (drawn & (known is None))[which])

    def taken(self, which: np.ndarray) -> "Completions":
        arrays = {k: getattr(self, k)[which] for k in ("pair", "state", "row", "log_rest")}
        driven = {k: (cells, source[which]) for k, (cells, source) in self.driven.items()}
        levels = {k: x[which] for k, x in self.levels.items()}
        return replace(self, levels=levels, driven=driven, **arrays)

    def copied(self, copies: np.ndarray) -> tuple["Completions", np.ndarray]:
        """So many copies of each completion, which share its weight; and what each one copies."""
        which = np.repeat(np.arange(len(copies)), copies)
        found = self.taken(which)
        found.log_rest -= np.log(copies[which, None])
        return found, which

    def turns(self, draws: int) -> np.ndarray:
        """Which of its pair's uniforms each completion takes."""
        return (np.arange(len(self.pair)) - np.searchsorted(self.pair, self.pair)) % draws

    def put(self, name: Hashable, at: np.ndarray, cells: np.ndarray, logs: np.ndarray) -> None:
        """Give some completions cells of their own, and weigh them."""
        before, source = self.cells_of(name)
        source = source.copy()
        source[at] = len(before) + np.arange(len(at))
        self.driven = {**self.driven, name: (np.concatenate([before, cells]), source)}
        self.log_rest[at] += logs[:, None]

    def with_scores(
        self, uniforms: Uniforms, sampled: np.ndarray
    ) -> tuple["Completions", np.ndarray]:
        """As `with_drivers`, for latent scores; and the completion that each new one replaces."""
        local = self.local
        lacks = {k: x[self.row] for k, x in lack_scores(local, self.cells).items()}
        if not (lacking := np.any([np.zeros_like(sampled), *lacks.values()], 0)).any():
            return self, np.arange(len(sampled))
        found, which = self.copied(np.where(lacking & ~sampled, SCORE_DRAWS, 1))
        pairs = np.unique(self.pair[lacking])
        draws = uniforms(self.state[self._starts[pairs]])
        draws = draws[sum(len(x.drivers) for x in local.curved.values()) :]
        place, turn = np.searchsorted(pairs, found.pair), found.turns(draws.shape[2])
        for column, glimpsed in local.glimpsed.items():
            own, draws = np.split(draws, [1 + len(glimpsed.axes)])
            if column not in lacks or not len(at := np.flatnonzero(lacks[column][which])):
                continue
            name, some = glimpsed.variable, found.taken(at)
            cells, source = some.cells_of(name)
            drawn = glimpsed.propose(
                balanced(own[:, place[at], turn[at] // 4], turn[at]),
                cells[source],
                self.cells[column],
                some.row,
                some.state,
                some.offsets[name],
                some.times(_scaled(some.log_rest)[0], glimpsed.numbers.component.weights),
            )
            found.put(name, at, *drawn)
        return found, which

    def with_drivers(self, uniforms: Uniforms, sampled: np.ndarray) -> "Completions":
        """With each completion that lacks a driver replaced by some that have drawn it.

        :param sampled: the completions whose levels were drawn. Each of those stays one.
        """
        curved = self.local.curved
        drivers = [(name, axis) for name, numbers in curved.items() for axis in numbers.drivers]
        lacks = [unknown(self.cells[name])[self.row, axis] for name, axis in drivers]
        if not (lacking := np.any([np.zeros_like(sampled), *lacks], 0)).any():
            return self
        pairs = np.unique(self.pair[lacking])
        draws = uniforms(self.state[self._starts[pairs]])
        copies = count_copies(self.local, np.bincount(self.pair), draws.shape[2])[self.pair]
        found, which = self.copied(np.where(lacking & ~sampled, copies, 1))
        place, turn = np.searchsorted(pairs, found.pair), found.turns(draws.shape[2])
        # Each driver is drawn given the earlier ones. Until then, a completion's copies are alike.
        differs = np.diff(which, prepend=-1) > 0
        for (name, axis), lacked, own in zip(drivers, lacks, draws, strict=False):
            if len(at := np.flatnonzero(lacked[which])):
                proposal = found.taken(at[differs[at]]).proposal(name, axis)
                cells, source = found.cells_of(name)
                cells, row = cells[source[at]], differs[at].cumsum() - 1
                cells[:, axis], logs = proposal.draw(own[place[at], turn[at]], row)
                found.put(name, at, cells, logs)
                differs[at] = True
        return found

    def proposal(self, name: Hashable, axis: int) -> Proposal:
        """For a driver that all these completions lack. It is a hole here, whatever its range."""
        cells, source = self.cells_of(name)
        used, source = np.unique(source, return_inverse=True)
        unconfined = cells[used]
        own, unconfined[:, axis] = unconfined[source, axis], np.nan
        straight = replace(
            self, driven={**self.driven, name: (unconfined, source)}, averaged=[name]
        )
        holes = Holes(*(x[straight.holes(name).axis == axis] for x in straight.holes(name)))
        shape = STUDENT if self.local.sampling is None else LOGISTIC
        return Proposal(shape, own, holes, straight.label_chances(name))

    def cells_of(self, name: Hashable) -> tuple[np.ndarray, np.ndarray]:
        return self.driven.get(name, (self.cells[name], self.row))

    @cached_property
    def offsets(self) -> dict[Hashable, np.ndarray]:
        own, groups, found = (self.state, self.levels, len(self.pair)), self.local.groups, {}
        for name, numbers in self.local.numbers.items():
            found[name] = numbers.offsets(*own) + numbers.bend(self.state, *self.cells_of(name))
            if groups is not None:
                cells = self.cells[GROUPS][self.row]
                found[name] += groups.lifts(name, numbers.size, self.state, cells)
        return found

    def _given(self, name: Hashable, with_holes: bool) -> tuple[np.ndarray, Holes]:
        own = *self.cells_of(name), self.state, self.offsets[name]
        return self.local.numbers[name].given(*own, with_holes)

    @cached_property
    def _numbers(self) -> dict[Hashable, tuple[np.ndarray, Holes]]:
        return {name: self._given(name, name in self.averaged) for name in self.local.numbers}

    def log_density(self, name: Hashable) -> np.ndarray:
        """(completions, clusters), of a numeric variable."""
        return self._numbers[name][0]

    def holes(self, name: Hashable) -> Holes:
        """A numeric variable's holes, whose rows are the completions."""
        return (self._numbers[name] if name in self.averaged else self._given(name, True))[1]

    def drawn_scores(self, name: Hashable) -> Holes:
        """A numeric variable's latent scores, as holes that have one value in all clusters."""
        cells, source = self.cells_of(name)
        lacked = np.isnan(self.cells[name][..., 0])[self.row]
        row, axis = np.nonzero(lacked & (cells[..., 1] == 0)[source])
        scores = cells[source[row], axis, :1]
        return Holes(row, axis, scores, np.zeros_like(scores))

    @cached_property
    def _by_state(self) -> list[np.ndarray]:
        return split_by(self.state)

    def times(self, vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Each completion's vector times its state's matrix."""
        found = np.empty((len(vectors), matrices.shape[2]), vectors.dtype)
        with without_blas_threads():
            for own in self._by_state:
                found[own] = vectors.take(own, 0) @ matrices[self.state[own[0]]]
        return found

    @cached_property
    def _summed_out(self) -> dict[Hashable, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Per numeric variable, its density in each cluster and in each top cluster, both over
        each completion's largest; and the log of that."""
        found = {}
        for name, numbers in self.local.numbers.items():
            density, peak = _scaled(self.log_density(name))
            summed = self.times(density, numbers.component.weights.swapaxes(1, 2))
            found[name] = density, np.maximum(summed, FLOOR, out=summed), peak
        return found

    @property
    def log_joint(self) -> np.ndarray:
        """(completions, top clusters). Over a pair's completions, it sums to the row's density."""
        total = self.log_rest.copy()
        for _, summed, peak in self._summed_out.values():
            total += np.log(summed)
            total += peak[:, None]
        return total

    @cached_property
    def _joint(self) -> tuple[np.ndarray, np.ndarray]:
        odds, peak = _scaled(self.log_joint)
        return odds, np.log(_total(odds), dtype=float) + peak

    @property
    def top_odds(self) -> np.ndarray:
        """(completions, top clusters): `log_joint` as odds, of which the largest is one."""
        return self._joint[0]

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        """(pairs,)"""
        return self.log_total(self._joint[1])

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.pair, prepend=-1))

    def log_total(self, logs: np.ndarray) -> np.ndarray:
        """The log of the sum over each pair's completions."""
        peak = np.maximum(np.maximum.reduceat(logs, self._starts), -1e35)
        with np.errstate(divide="ignore"):
            return np.log(np.add.reduceat(np.exp(logs - peak[self.pair]), self._starts)) + peak

    @cached_property
    def chances(self) -> np.ndarray:
        """(completions,): each one's probability within its pair."""
        return np.exp(self._joint[1] - self.log_likelihood[self.pair])

    def pick(self, rng: np.random.Generator) -> np.ndarray:
        """One completion of each pair, drawn by its probability."""
        with np.errstate(divide="ignore"):
            race = np.log(self.chances) + rng.gumbel(size=len(self.pair))
        return np.lexsort((-race, self.pair))[self._starts]

    def label_chances(self, name: Hashable) -> np.ndarray:
        """(completions, clusters): the probability of each label of a variable of numbers."""
        density, summed, _ = self._summed_out[name]
        odds = self.times(self.top_odds / summed, self.local.numbers[name].component.weights)
        odds += FLOOR
        odds *= density
        odds /= _total(odds)[:, None]
        return odds

    def sample(
        self, rng: Randomness, name: Hashable, which: np.ndarray, label: np.ndarray
    ) -> np.ndarray:
        """The cells of these completions' rows, with holes drawn from these labels' atoms."""
        cells, source = self.cells_of(name)
        rows, source = np.unique(source[which], return_inverse=True)
        own = cells[rows], source, self.state[which], label, self.offsets[name][which]
        return self.local.numbers[name].draw(rng, *own)


def _scaled(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exponentials of each row over its largest, and the log of that.

    Those too small to matter are zero, since denormal numbers are slow.
    """
    peak = logs[np.arange(len(logs)), logs.argmax(1)].clip(min=-1e30)  # quicker than `max`
    odds = logs - peak[:, None]
    matters = odds > -50
    np.exp(np.maximum(odds, -50, out=odds), out=odds)
    odds *= matters
    return odds, peak


def _total(odds: np.ndarray) -> np.ndarray:
    """Each row's sum. Over a short axis, this is far quicker than `sum`."""
    return np.einsum("nk->n", odds)
