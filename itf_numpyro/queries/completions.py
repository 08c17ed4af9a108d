"""The sum over a row's missing categories, on which its numbers and other categories depend.

A *completion* gives each of them a level. Where there are few, all are listed and the sum is
exact. Elsewhere they are drawn by importance sampling. The proposal is the categories' exact
posterior, with a rough factor for each level in place of the numbers' likelihood; so a row with no
observed number has no Monte Carlo error in its density.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from itf_numpyro._numerics.mixing import FLOOR, SummedOut, sum_out_labels
from itf_numpyro.queries.component import choose
from itf_numpyro.queries.links import Levels, Links, as_cells, typical_scores, unknown

MOST_LISTED = 48
_DOUBT = 0.02  # the share of a level's rough factor that is flat


def count_completions(links: Links, cells: Levels, rows: int) -> np.ndarray:
    sizes = (np.where(np.isnan(cells[k]), x.shape[3], 1.0) for k, x in links.probs.items())
    return np.prod([np.ones(rows), *sizes], axis=0)


def rough_factors(links: Links, cells: Levels, wanted: np.ndarray) -> dict[Hashable, np.ndarray]:
    """Per category, (rows, levels): how well each level suits the numbers of the `wanted` rows.

    It is a linear discriminant, with the row's other missing categories as further noise.
    """
    missing = {name: np.isnan(cells[name]) for name in links.probs}
    logs = {k: np.zeros((len(wanted), x.shape[3])) for k, x in links.probs.items()}
    for name, numbers in links.numbers.items():
        (centre, covariance), seen = numbers.pooled, ~np.isnan(cells[name][..., 0])
        errors = np.nan_to_num(typical_scores(cells[name])) - centre
        noise, parts = np.tile(covariance.astype(float), (len(wanted), 1, 1)), {}
        for parent, effects in numbers.effects.items():
            shares = np.einsum("sh,shl->l", numbers.component.top_weights, links.given_top(parent))
            shares, shifts = shares / shares.sum(), effects.mean(0, dtype=float)
            known = shifts[np.nan_to_num(cells[parent]).astype(int)]
            errors -= np.where(missing[parent][:, None], shares @ shifts, known)
            shifts = shifts - shares @ shifts
            parts[parent] = shifts, (shifts.T * shares) @ shifts
            noise[missing[parent]] += parts[parent][1]
        for parent, (shifts, spread) in parts.items():
            rows = np.flatnonzero(missing[parent] & wanted)
            both = seen[rows, :, None] & seen[rows, None]
            own = np.where(both, noise[rows] - spread, np.eye(numbers.size))
            pulls = np.linalg.solve(own, shifts.T * seen[rows, :, None])
            logs[parent][rows] += (pulls * (errors[rows, :, None] - shifts.T / 2)).sum(1)
    return {k: softmax(x, axis=1) + _DOUBT / x.shape[1] for k, x in logs.items()}


@dataclass
class Completions:
    """Completions of some pairs of a state and a row. Those of one pair lie together."""

    links: Links
    cells: Levels
    pair: np.ndarray  # (completions,), as are the next four
    state: np.ndarray
    row: np.ndarray
    levels: Levels
    #: (completions, top clusters): the log weight with all but the regressed numbers.
    log_rest: np.ndarray

    @classmethod
    def of(
        cls,
        links: Links,
        cells: Levels,
        state: np.ndarray,
        row: np.ndarray,
        outside: np.ndarray,
        uniforms: Any,
        known: Levels | None = None,
    ) -> "Completions":
        """:param outside: (pairs, top clusters), the log probability of all that is not linked.
        :param uniforms: gives (categories + 1, pairs, draws) from the sampled pairs' states.
        :param known: per category, (states, rows), levels that take the place of sampling.
        """
        counts = count_completions(links, cells, len(next(iter(cells.values()))))
        many = counts > MOST_LISTED
        sampled = np.flatnonzero(many[row])
        draws = uniforms(state[sampled]) if known is None and len(sampled) else np.zeros((0, 0, 1))
        sizes = np.where(many, draws.shape[2], counts).astype(int)[row]
        pair = np.repeat(np.arange(len(row)), sizes)
        rest, drawn = np.arange(len(pair)) - (sizes.cumsum() - sizes)[pair], many[row][pair]
        states, rows, levels = state[pair], row[pair], {}
        for name, probs in links.probs.items():
            given = cells[name][rows]
            rest, digit = np.divmod(rest, np.where(np.isnan(given), probs.shape[3], 1))
            levels[name] = np.where(np.isnan(given), digit, given).astype(int)
            if known is not None:
                levels[name][drawn] = known[name][states[drawn], rows[drawn]]
        if draws.size:
            factors = rough_factors(links, cells, many)
            own = state[sampled], row[sampled], outside[sampled]
            proposed, log_weights = _propose(links, cells, factors, *own, draws)
            for name in levels:
                levels[name][drawn] = proposed[name].ravel()
        logs = outside[pair]
        for name, probs in links.probs.items():
            logs += np.log(probs[states, :, links.context(name, levels), levels[name]])
        if draws.size:
            correction = log_weights.ravel() - logsumexp(logs[drawn], axis=1)
            logs[drawn] += correction[:, None].astype(logs.dtype)
        return cls(links, cells, pair, states, rows, levels, logs)

    @cached_property
    def offsets(self) -> dict[Hashable, np.ndarray]:
        own = self.state, self.levels, len(self.pair)
        return {name: numbers.offsets(*own) for name, numbers in self.links.numbers.items()}

    @cached_property
    def log_densities(self) -> dict[Hashable, np.ndarray]:
        """For each numeric variable, its log density under each completion and cluster."""
        found = {}
        for name, numbers in self.links.numbers.items():
            live, cells = numbers.component.live[self.state], self.cells[name][self.row]
            logs = np.where(live, 0, -np.inf).astype(self.log_rest.dtype)
            which, label = np.nonzero(live & ~np.isnan(cells).all((1, 2))[:, None])
            own = numbers.evaluate(self.state, label, cells, self.offsets[name], which)
            logs[which, label] = np.maximum(own, -1e30)
            found[name] = logs
        return found

    def summed_out(self, name: Hashable) -> SummedOut:
        """A numeric variable's density with its label summed out.

        Each completion counts as one row.
        """
        weights = self.links.numbers[name].component.weights[self.state]
        return sum_out_labels(weights, self.log_densities[name][..., None])

    @cached_property
    def log_joint(self) -> np.ndarray:
        """(completions, top clusters). Over a pair's completions, it sums to the row's density."""
        return sum(
            (self.summed_out(x).log_given_top[..., 0] for x in self.log_densities), self.log_rest
        )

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
        logs = logsumexp(self.log_joint, axis=1).astype(float)
        return np.exp(logs - self.log_total(logs)[self.pair])

    def pick(self, rng: np.random.Generator) -> np.ndarray:
        """One completion of each pair, drawn by its probability."""
        with np.errstate(divide="ignore"):
            race = np.log(self.chances) + rng.gumbel(size=len(self.pair))
        return np.lexsort((-race, self.pair))[self._starts]

    def label_chances(self, name: Hashable) -> np.ndarray:
        """(completions, clusters): the probability of each label of a variable of numbers."""
        density, summed, _ = self.summed_out(name)
        weights = self.links.numbers[name].component.weights[self.state]
        odds = (softmax(self.log_joint, axis=1)[:, None] / summed.swapaxes(1, 2)) @ weights
        odds = density[..., 0] * (odds[:, 0] + FLOOR)
        return odds / odds.sum(1, keepdims=True)

    def sample(
        self, rng: np.random.Generator, name: Hashable, which: np.ndarray, label: np.ndarray
    ) -> np.ndarray:
        """The cells of these completions' rows, with holes drawn from these labels' atoms."""
        cells, shift = self.cells[name][self.row[which]], as_cells(self.offsets[name][which])
        component = self.links.numbers[name].component
        drawn = component.sample(rng, self.state[which], label, cells - shift) + shift
        return np.where(unknown(cells)[..., None], drawn, cells)


def _propose(
    links: Links,
    cells: Levels,
    factors: Levels,
    state: np.ndarray,
    row: np.ndarray,
    outside: np.ndarray,
    uniforms: np.ndarray,
) -> tuple[dict[Hashable, np.ndarray], np.ndarray]:
    """Levels (pairs, draws), and the logs of their weights times their categories' probability."""
    below: dict[Hashable, Any] = {}  # per category, its descendants' evidence for each level
    log_top = outside.astype(float)
    for name, probs in reversed(links.probs.items()):
        given, own = cells[name][row], below.get(name)
        holes, level = np.flatnonzero(np.isnan(given)), np.nan_to_num(given).astype(int)
        message = probs[state, :, :, level].astype(float)
        evidence = factors[name][row[holes], None]
        if own is not None:
            message *= own[np.arange(len(row)), :, level, None]
            evidence = evidence * own[holes]
        message[holes] = (probs[state[holes]] * evidence[:, :, None]).sum(3)
        below[name] = holes, np.broadcast_to(evidence, (len(holes), *probs.shape[1::2]))
        peak = np.maximum(message.max(2, keepdims=True), 1e-300)
        log_top += np.log(peak[..., 0])
        if name in links.parent:
            below[links.parent[name]] = below.get(links.parent[name], 1) * message / peak
    log_total = logsumexp(log_top, axis=1, keepdims=True)
    top = choose(uniforms[-1], np.exp(log_top - log_total).T[..., None])
    levels: dict[Hashable, np.ndarray] = {}
    log_weights = log_total - np.full(top.shape, np.log(top.shape[1]))
    for (name, probs), own in zip(links.probs.items(), uniforms, strict=False):
        holes, evidence = below[name]
        context = np.broadcast_to(links.context(name, levels), top.shape)[holes]
        odds = (
            probs[state[holes, None], top[holes], context]
            * evidence[np.arange(len(holes))[:, None], top[holes]]
        )
        levels[name] = np.repeat(np.nan_to_num(cells[name][row, None]).astype(int), top.shape[1], 1)
        levels[name][holes] = choose(own[holes], np.moveaxis(odds, 2, 0))
        log_weights[holes] -= np.log(factors[name][row[holes, None], levels[name][holes]])
    return levels, log_weights
