"""The kept states' local dependence: categories given their parents, numbers given categories."""

from collections.abc import Hashable, Mapping
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array

from itf_numpyro._numerics.special import LOG_ROOT_TWO_PI
from itf_numpyro.kernels._links import in_order_of_descent, parents_of
from itf_numpyro.queries.component import Component, blocks
from itf_numpyro.results.states import States
from itf_numpyro.tables.table import Table

Levels = Mapping[Hashable, np.ndarray]


@partial(jax.jit, static_argnames="mean")
def _given_moments(
    family: Any, moments: Any, atom: Array, cells: Array, offsets: Array, mean: bool
) -> Array:
    return family.given_moments(moments[0][atom] + offsets, moments[1][atom], cells, mean)


def normal_moments(atoms: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Means, and the Cholesky factors of the covariances, whether of vectors or of numbers."""
    if "variance" in atoms:
        return atoms["mean"][..., None], np.sqrt(atoms["variance"])[..., None, None]
    return atoms["mean"], atoms["scale_tril"]


def draw_labels(rng: np.random.Generator, weights: np.ndarray, given: np.ndarray) -> np.ndarray:
    """For each entry of `given`, a draw from that row of the table `weights`."""
    totals = weights.cumsum(1, dtype=float)
    steps = totals / np.maximum(totals[:, -1:], 1e-300) + np.arange(len(weights))[:, None]
    return (
        np.searchsorted(steps.ravel(), given + rng.random(len(given)), "right") % weights.shape[1]
    )


def draw_scores(rng: np.random.Generator, atoms: Any, state: int, labels: np.ndarray) -> np.ndarray:
    """(rows, coordinates): normal draws from these clusters of one state."""
    means, trils = normal_moments({name: value[state] for name, value in atoms.items()})
    scores = rng.standard_normal((len(labels), means.shape[1]), np.float32)
    for label in np.flatnonzero(np.bincount(labels)):
        rows = np.flatnonzero(labels == label)
        scores[rows] = scores[rows] @ trils[label].T + means[label]
    return scores


class Numbers:
    """One variable of regressed numbers, over all kept states."""

    def __init__(self, component: Component, effects: Levels) -> None:
        self.component, self.effects = component, effects  # each (states, levels, coordinates)
        self.means, self.trils = normal_moments(component.atoms)
        self.size = self.means.shape[2]

    def offsets(self, state: Any, levels: Levels, count: int) -> np.ndarray:
        shifts = (table[state, levels[parent]] for parent, table in self.effects.items())
        return sum(shifts, np.zeros((count, self.size), self.means.dtype))

    @cached_property
    def _moments(self) -> Any:
        """The means and covariances of the atoms in use, padded to one of a few lengths to spare
        compiling."""
        means, trils = self.means[self.component.live], self.trils[self.component.live]
        index = np.arange(max(256, 1 << (len(means) - 1).bit_length())) % len(means)
        return jax.device_put((means[index], (trils @ trils.swapaxes(1, 2))[index]))

    def evaluate(
        self,
        state: np.ndarray,
        label: np.ndarray,
        cells: np.ndarray,
        offsets: np.ndarray,
        which: np.ndarray,
        mean: bool = False,
    ) -> np.ndarray:
        """The log density, or the mean, of each `which` of the rows under a `label`'s atom."""
        live = self.component.live
        atom = (live.cumsum() - 1).reshape(live.shape).astype(np.int32)[state[which], label]
        if mean:
            return self._in_turn(atom, cells, offsets, which, mean)
        logs, points = np.empty(len(atom), offsets.dtype), (cells[..., 1] == 0).all(1)[which]
        logs[points] = self._of_points(atom[points], cells[..., 0] - offsets, which[points])
        logs[~points] = self._in_turn(atom[~points], cells, offsets, which[~points], mean)
        return logs

    @cached_property
    def _whitening(self) -> tuple[np.ndarray, ...]:
        """For each atom in use: its mean, its inverse Cholesky factor, and its density's peak."""
        means, trils = self.means[self.component.live], self.trils[self.component.live]
        peaks = -np.log(np.einsum("kaa->ka", trils)).sum(1) - self.size * LOG_ROOT_TWO_PI
        return means, np.linalg.inv(trils.astype(float)).astype(means.dtype), peaks

    def _of_points(self, atom: np.ndarray, values: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Log densities of rows with no hole or interval. These cost the square of their length,
        where the others cost the cube."""
        logs, order = np.empty(len(atom)), np.argsort(atom, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(atom[order])) + 1) if len(atom) else ():
            mean, root, peak = (x[atom[own[0]]] for x in self._whitening)
            logs[own] = peak - (((values[which[own]] - mean) @ root.T) ** 2).sum(1) / 2
        return logs

    def _in_turn(
        self,
        atom: np.ndarray,
        cells: np.ndarray,
        offsets: np.ndarray,
        which: np.ndarray,
        mean: bool,
    ) -> np.ndarray:
        family = self.component.family
        cells, parts = cells.astype(offsets.dtype), []
        for index, real in blocks(len(atom), int(np.clip(2**19 // self.size**2, 256, 4096))):
            own = atom[index], cells[which[index]], offsets[which[index]]
            parts.append((_given_moments(family, self._moments, *own, mean), real))
        empty = np.zeros((0, self.size) if mean else 0, offsets.dtype)
        return np.concatenate([empty, *(np.asarray(part)[:real] for part, real in parts)])

    @cached_property
    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """The residuals' mean and covariance over all clusters but the smallest."""
        shares = np.einsum("sh,shk->sk", self.component.top_weights, self.component.weights)
        large = shares >= np.minimum(0.01, shares.max(1, keepdims=True))
        means, trils, shares = (
            self.means[large],
            self.trils[large],
            shares[large] / shares[large].sum(),
        )
        centred = means - shares @ means
        within = np.tensordot(shares, trils @ trils.swapaxes(1, 2), 1)
        return shares @ means, within + (centred.T * shares) @ centred


class Links:
    """The linked variables of all kept states. Each category is listed after its parent."""

    def __init__(self, table: Table, states: States, components: Mapping[Hashable, Component]):
        self.names = in_order_of_descent(table.kernels)
        own = dict(zip(table.kernels, states.variables, strict=True))
        #: Per category, (states, top clusters, contexts, levels); and its parent, if it has one.
        self.probs: dict[Hashable, np.ndarray] = {}
        self.parent: dict[Hashable, Hashable] = {}
        self.numbers: dict[Hashable, Numbers] = {}
        for name in self.names:
            parents = parents_of(table.kernels[name]) or ()
            if table.kernels[name].kind == "category":
                self.probs[name] = np.maximum(own[name].atoms["probs"], 1e-30)
                if parents:
                    self.parent[name] = parents[0]
            else:
                effects = dict(zip(parents, own[name].effects or (), strict=True))
                self.numbers[name] = Numbers(components[name], effects)
        #: What each kept state had in the fitted table's holes, if `fit` made them.
        self.holes: dict[Hashable, Any] = {
            x: own[x].holes for x in self.names if own[x].holes is not None
        }

    def context(self, name: Hashable, levels: Levels) -> Any:
        return levels[self.parent[name]] if name in self.parent else 0

    def given_top(self, name: Hashable) -> np.ndarray:
        """(states, top clusters, levels): a category's probabilities, its parent summed out."""
        if name not in self.parent:
            return self.probs[name][:, :, 0]
        return np.einsum("shc,shcl->shl", self.given_top(self.parent[name]), self.probs[name])

    def simulate(
        self, rng: np.random.Generator, state: int, top: np.ndarray
    ) -> tuple[dict[Hashable, np.ndarray], dict[Hashable, np.ndarray]]:
        """New rows in these top clusters of one state: each variable's labels, and its scores.

        A category's label is its level.
        """
        labels: dict[Hashable, np.ndarray] = {}
        for name, probs in self.probs.items():
            given = top * probs.shape[2] + self.context(name, labels)
            labels[name] = draw_labels(rng, probs[state].reshape(-1, probs.shape[3]), given)
        scores = {}
        for name, numbers in self.numbers.items():
            labels[name] = draw_labels(rng, numbers.component.weights[state], top)
            scores[name] = draw_scores(rng, numbers.component.atoms, state, labels[name])
            scores[name] += numbers.offsets(state, labels, len(top))
        return labels, scores


def as_cells(scores: np.ndarray) -> np.ndarray:
    """Scores as intervals of no width."""
    return np.stack([scores, np.zeros_like(scores)], -1).astype(float)


def typical_scores(cells: np.ndarray) -> np.ndarray:
    """A score inside each interval, which may have no end on one side."""
    low, width = cells[..., 0], np.abs(cells[..., 1])
    inset = np.minimum(width / 2, 0.5)
    return np.clip(0, low + inset, low + width - inset)


def unknown(cells: np.ndarray) -> np.ndarray:
    """(rows, coordinates): where intervals of scores stand for holes or for ranges."""
    return ~(cells[..., 1] >= 0)
