"""Rows under each kept state, given the cells that they show."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from itf_numpyro._numerics.summing_out import FLOOR, SummedOut, sum_out_labels
from itf_numpyro._threads import cached_property
from itf_numpyro.queries.conditioning.completions import Completions, Uniforms, lack_scores
from itf_numpyro.queries.conditioning.component import Component, choose
from itf_numpyro.queries.conditioning.groups.effects import GROUPS
from itf_numpyro.queries.conditioning.local import Local, draw_labels
from itf_numpyro.queries.conditioning.numbers.cells import typical_scores
from itf_numpyro.queries.conditioning.numbers.regressed import Holes, Levels
from itf_numpyro.queries.conditioning.repeating import Randomness, Repeating, for_variable

#: Per variable, its cells. Under the name of a linked object may stand glimpses of its scores,
#: and under `GROUPS` the rows' groups.
Cells = Mapping[Hashable, np.ndarray]
_ALL = slice(None)
_DRAWN = 32  # completions that one joint draw is chosen among, where they are too many to list


class Latent(NamedTuple):
    """A draw of all that some rows hide. The last three are of one variable of numbers."""

    top: np.ndarray
    levels: Levels
    label: np.ndarray
    scores: np.ndarray
    errors: np.ndarray


@dataclass
class Conditioned:
    """A chunk of rows. Arrays have states first and rows last."""

    components: Mapping[Hashable, Component]
    top_weights: np.ndarray
    rows: np.ndarray
    cells: Cells
    log_densities: dict[Hashable, np.ndarray]
    fitted: bool

    def _summed_out(self, name: Hashable) -> SummedOut:
        return sum_out_labels(self.components[name].weights, self.log_densities[name])

    def log_given_top(self, name: Hashable) -> np.ndarray:
        if self.components[name].tied:
            return self.log_densities[name]
        return self._summed_out(name).log_given_top

    @cached_property
    def log_nonlocal(self) -> np.ndarray:
        """(states, top clusters, rows): the log joint with the variables in `log_densities`."""
        with np.errstate(divide="ignore"):
            total = np.repeat(np.log(self.top_weights)[..., None], len(self.rows), 2)
        for name in self.log_densities:
            total += self.log_given_top(name)
        return total

    @cached_property
    def log_joint(self) -> np.ndarray:
        """(states, top clusters, rows): the log joint with all that a row shows."""
        return self.log_nonlocal

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        """Each row's log likelihood in each state, in the cells' units, with labels and holes
        summed out."""
        return logsumexp(self.log_joint, axis=1).astype(float)

    @cached_property
    def top_probabilities(self) -> np.ndarray:
        """Each row's probability of each top cluster, within each state: (states, top clusters,
        rows)."""
        probabilities = softmax(self.log_joint, axis=1)
        return np.where(probabilities > 1e-15, probabilities, 0)

    @cached_property
    def state_probabilities(self) -> np.ndarray:
        """Each state's weight for each row.

        Weights are equal for a fitted row, which the states have seen.
        """
        if self.fitted:
            return np.full((len(self.top_weights), len(self.rows)), 1 / len(self.top_weights))
        return softmax(self.log_likelihood, axis=0)

    def label_probabilities(self, name: Hashable, among: np.ndarray | slice = _ALL) -> np.ndarray:
        """(states, clusters, rows): the joint probability of a state and a variable's label."""
        component, top = self.components[name], self.top_probabilities[..., among]
        if component.tied:
            within = top
        else:
            density, summed, _ = self._summed_out(name)
            within = density[..., among] * (
                np.swapaxes(component.weights, 1, 2) @ (top / summed[..., among]) + FLOOR
            )
            within /= within.sum(1, keepdims=True)
        return within * self.state_probabilities[:, None, among].astype(within.dtype)

    def mean(self, name: Hashable, among: np.ndarray | slice = _ALL) -> np.ndarray:
        weights = self.label_probabilities(name, among)
        return self.components[name].mean(weights, self.cells[name][among])

    def level_chances(self, name: Hashable, count: int) -> np.ndarray:
        """(rows, states, levels), of a category that no row shows. The states must weigh alike."""
        logs = self.components[name].log_density(np.arange(float(count)))
        chances = self.label_probabilities(name).swapaxes(1, 2) @ np.exp(logs)
        return (chances / chances.sum(2, keepdims=True)).swapaxes(0, 1)

    def log_likelihood_in(self, state: np.ndarray) -> np.ndarray:
        """(rows,): each row's `log_likelihood` in a state of its own."""
        return self.log_likelihood[state, np.arange(len(state))]

    def draw_many(
        self,
        rng: Randomness,
        names: list[Hashable],
        row: np.ndarray,
        state: np.ndarray | None = None,
    ) -> tuple[np.ndarray, dict[Hashable, np.ndarray]]:
        """A state, unless it is given, and a joint draw for each entry of `row`, in which each row
        comes many times."""
        state = draw_labels(rng, self.state_probabilities.T, row) if state is None else state
        top = choose(rng, self.top_probabilities[state, :, row].T)
        return state, self._draw_given_top(rng, names, row, state, top)

    def draw(
        self,
        rng: np.random.Generator,
        names: list[Hashable],
        row: np.ndarray,
        state: np.ndarray,
        alike: int = 1,
    ) -> dict[Hashable, np.ndarray]:
        """One joint draw of these variables' holes for each pair of a row and a state.

        :param alike: each pair comes so many times in succession, and those draws may share one
            sample of its completions.
        """
        top = choose(rng, self.top_probabilities[state, :, row].T)
        return self._draw_given_top(rng, names, row, state, top)

    @property
    def _drawn_apart(self) -> list[Hashable]:
        """The variables that take random numbers of their own."""
        return list(self.components)

    def _draw_label(
        self,
        rng: Randomness,
        name: Hashable,
        state: np.ndarray,
        top: np.ndarray,
        logs: np.ndarray,
    ) -> np.ndarray:
        if self.components[name].tied:
            return top
        with np.errstate(divide="ignore"):
            logs = np.log(self.components[name].weights[state, top]) + logs
        return choose(rng, softmax(logs, axis=1).T)

    def _draw_given_top(
        self,
        rng: Randomness,
        names: list[Hashable],
        row: np.ndarray,
        state: np.ndarray,
        top: np.ndarray,
    ) -> dict[Hashable, np.ndarray]:
        drawn = {}
        for name in names:
            own = for_variable(rng, self._drawn_apart.index(name))
            label = self._draw_label(own, name, state, top, self.log_densities[name][state, :, row])
            drawn[name] = self.components[name].sample(own, state, label, self.cells[name][row])
        return drawn

    def _strata(self, weights: np.ndarray, draws: int) -> np.ndarray:
        totals = weights.cumsum(dtype=float)
        return np.searchsorted(totals, (np.arange(draws) + 0.5) / draws * totals[-1])

    def stratified(
        self, name: Hashable, batches: list[np.ndarray], draws: int
    ) -> Iterator[np.ndarray]:
        """For each batch of rows, a variable's cells in `draws` stratified draws a row."""
        component, chances = self.components[name], self.label_probabilities(name)
        for rows in batches:
            picks = np.concatenate([self._strata(chances[..., row].ravel(), draws) for row in rows])
            cells = np.repeat(self.cells[name][rows], draws, axis=0)
            yield component.sample(Repeating(draws), *np.divmod(picks, chances.shape[1]), cells)


@dataclass
class LocalConditioned(Conditioned):
    """The same under local dependence. `log_densities` has only the variables that take no part."""

    local: Local
    #: (`Local.depth`, states, draws). All rows share them, so no row's answer depends on another.
    uniforms: np.ndarray
    #: For the fitted table's own cells, the levels that the chains had in them: (states, rows).
    known: Levels | None
    #: The variables whose `mean` will be asked for. Knowing them saves a second pass.
    averaged: Collection[Hashable]

    def _complete(
        self,
        state: np.ndarray,
        row: np.ndarray,
        uniforms: Uniforms,
        averaged: Collection[Hashable] = (),
    ) -> Completions:
        if self.log_densities:
            outside = self.log_nonlocal[state, :, row]
        else:
            with np.errstate(divide="ignore"):
                outside = np.log(self.top_weights)[state]
        own = state, row, outside, uniforms, self.known, averaged
        return Completions.of(self.local, self.cells, *own)

    @cached_property
    def completions(self) -> Completions:
        row, state = np.divmod(
            np.arange(len(self.rows) * len(self.top_weights)), len(self.top_weights)
        )
        return self._complete(state, row, self._uniforms_in, self.averaged)

    def _uniforms_in(self, states: np.ndarray) -> np.ndarray:
        own, rng = self.uniforms[:, states], self.local.sampling and self.local.sampling.rng
        return own if rng is None else (own + rng.random((*own.shape[:2], 1))) % 1

    @cached_property
    def log_joint(self) -> np.ndarray:
        logs = self.completions.log_total(self.completions.log_joint)
        return logs.reshape(len(self.rows), *self.top_weights.shape).transpose(1, 2, 0)

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        return self.completions.log_likelihood.reshape(len(self.rows), -1).T

    @cached_property
    def state_probabilities(self) -> np.ndarray:
        found = super().state_probabilities
        if self.local.groups is None:
            return found
        return np.where(self.local.groups.informed(self.cells[GROUPS]), 1 / len(found), found)

    @cached_property
    def _chances(self) -> np.ndarray:
        """The joint probability of each completion and its state, given its row."""
        own = self.completions
        return own.chances * self.state_probabilities[own.state, own.row]

    def label_probabilities(self, name: Hashable, among: np.ndarray | slice = _ALL) -> np.ndarray:
        if name not in self.local.numbers:
            return super().label_probabilities(name, among)
        own, chances = self.completions, self.completions.label_chances(name)
        total = np.zeros((len(self.top_weights), len(self.rows), chances.shape[1]))
        np.add.at(total, (own.state, own.row), chances * self._chances[:, None])
        return total.swapaxes(1, 2)[..., among]

    def mean(self, name: Hashable, among: np.ndarray | slice = _ALL) -> np.ndarray:
        own, count = self.completions, len(self.rows)
        if name in self.local.probs:
            width = self.local.probs[name].shape[3]
            sums = np.bincount(own.row * width + own.levels[name], self._chances, count * width)
            # A level that no completion drew keeps a trace of its overall probability.
            overall = np.einsum("sh,shl->l", self.top_weights, self.local.given_top(name))
            sums = sums.reshape(count, width)
            return np.where(sums > 0, sums, 1e-4 * overall / overall.sum())[among]
        if name not in self.local.numbers:
            return super().mean(name, among)
        holes, scale = own.holes(name), self._chances * np.bincount(own.row)[own.row]
        chances = own.label_chances(name)[holes.row]
        chances *= scale[holes.row, None].astype(chances.dtype)
        row, state = own.row[holes.row], own.state[holes.row]
        numbers = self.local.numbers[name]
        means = numbers.average(holes, row, state, chances, count)
        if lack_scores(self.local, self.cells):
            drawn = own.drawn_scores(name)
            values = numbers.expected(drawn.axis, drawn.means[:, 0], drawn.scales[:, 0])
            np.add.at(means, (own.row[drawn.row], drawn.axis), values * self._chances[drawn.row])
        return means[among]

    def draw(
        self,
        rng: np.random.Generator,
        names: list[Hashable],
        row: np.ndarray,
        state: np.ndarray,
        alike: int = 1,
    ) -> dict[Hashable, np.ndarray]:
        parts, depth = [], len(self.uniforms)
        for part in np.array_split(np.arange(0, len(row), alike), 1 + len(row) // alike // 2048):
            own = self._complete(
                state[part], row[part], lambda x: rng.random((depth, len(x), _DRAWN))
            )
            which = np.stack([own.pick(rng) for _ in range(alike)], 1).ravel()
            parts.append(self._draw_completed(rng, names, own, which))
        return {name: np.concatenate([part[name] for part in parts]) for name in names}

    def draw_latent(
        self, rng: np.random.Generator, name: Hashable, row: np.ndarray, state: np.ndarray
    ) -> Latent:
        """One draw for each pair of a row and a state. If `name` is None, it has no numbers."""
        depth, draws = len(self.uniforms), self.uniforms.shape[2]
        own = self._complete(state, row, lambda x: rng.random((depth, len(x), draws)))
        which = own.pick(rng)
        top, levels = (
            choose(rng, own.top_odds[which].T),
            {k: x[which] for k, x in own.levels.items()},
        )
        if name not in self.local.numbers:
            return Latent(top, levels, *np.zeros((3, len(row), 0)))
        label = self._draw_label(rng, name, state, top, own.log_density(name)[which])
        scores = typical_scores(own.sample(rng, name, which, label))
        errors = scores - own.offsets[name][which] - self.local.numbers[name].means[state, label]
        return Latent(top, levels, label, scores, errors)

    def draw_many(
        self,
        rng: Randomness,
        names: list[Hashable],
        row: np.ndarray,
        state: np.ndarray | None = None,
    ) -> tuple[np.ndarray, dict[Hashable, np.ndarray]]:
        own = self.completions
        among, chances = (own.row, self._chances) if state is None else (own.pair, own.chances)
        row = row if state is None else row * len(self.top_weights) + state
        ends = np.searchsorted(among, np.arange(among[-1] + 2))
        totals = np.r_[0, chances.cumsum()]
        low, high = totals[ends[row]], totals[ends[row + 1]]
        which = np.searchsorted(totals, low + rng.random(len(row)) * (high - low), "right") - 1
        which = np.clip(which, ends[row], ends[row + 1] - 1)
        return own.state[which], self._draw_completed(rng, names, own, which)

    @property
    def _drawn_apart(self) -> list[Hashable]:
        return [*self.local.numbers, *(x for x in self.components if x not in self.local.names)]

    def _draw_completed(
        self, rng: Randomness, names: list[Hashable], own: Completions, which: np.ndarray
    ) -> dict[Hashable, np.ndarray]:
        row, state = own.row[which], own.state[which]
        top = choose(rng, own.top_odds[which].T)
        others = [name for name in names if name not in self.local.names]
        drawn = self._draw_given_top(rng, others, row, state, top)
        drawn |= {k: x[which].astype(float) for k, x in own.levels.items() if k in names}
        for name in (name for name in names if name in self.local.numbers):
            apart = for_variable(rng, self._drawn_apart.index(name))
            label = self._draw_label(apart, name, state, top, own.log_density(name)[which])
            drawn[name] = own.sample(apart, name, which, label)
        return drawn

    def level_chances(self, name: Hashable, count: int) -> np.ndarray:
        if name not in self.local.probs:
            return super().level_chances(name, count)
        own, shape = self.completions, (len(self.rows), len(self.top_weights), count)
        sums = np.bincount(own.pair * count + own.levels[name], own.chances, np.prod(shape))
        return sums.reshape(shape)

    def score_parts(self, name: Hashable, axis: int) -> tuple[Holes, np.ndarray]:
        """A regressed score that is a hole in every row, with an entry for each completion; and the
        probability of each completion and cluster, given its row and its state."""
        own, holes = self.completions, self.completions.holes(name)
        at = np.flatnonzero(holes.axis == axis)
        return Holes(*(x[at] for x in holes)), own.label_chances(name) * own.chances[:, None]

    def log_likelihood_in(self, state: np.ndarray) -> np.ndarray:
        own = self._complete(state, np.arange(len(state)), lambda x: self.uniforms[:, x])
        return own.log_likelihood

    def stratified_scores(self, name: Hashable, axis: int, draws: int) -> np.ndarray:
        """(rows, draws): stratified draws of one regressed score, which is a hole in every row."""
        own = self.completions
        holes, chances = own.holes(name), own.label_chances(name) * self._chances[:, None]
        ends, width = np.searchsorted(own.row, np.arange(len(self.rows) + 1)), chances.shape[1]
        picks = [a * width + self._strata(chances[a:b].ravel(), draws) for a, b in pairwise(ends)]
        which, label = np.divmod(picks, width)
        hole = np.flatnonzero(holes.axis == axis)[which]
        normals = ndtri(Repeating(draws).random(draws))
        return holes.means[hole, label] + holes.scales[hole, label] * normals
