"""Information between two regressed numbers, by sums over clusters and the categories' levels.

The states and the bins are those of the simulation, to which this is the limit. It is much quicker
as long as the joint levels, here *strata*, are few.
"""

import math
from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.dependence import bivariate
from itf_numpyro.queries.dependence import simulated_information as simulated
from itf_numpyro.queries.dependence.information import Information
from itf_numpyro.queries.dependence.outcomes import normalised
from itf_numpyro.queries.dependence.simulated_information import Place

_MOST_STRATA = 8
#: Of the second column's variance given the first's bin, the share that may be due to the bin's
#: width, as a root mean square. `bivariate.cells` takes that part as normal too.
_BLUR = 0.1


def is_quick(predictive: Predictive) -> bool:
    local = predictive.local
    return not local.curved and math.prod(x.shape[3] for x in local.probs.values()) <= _MOST_STRATA


class _Bins(NamedTuple):
    """One coordinate's bins."""

    cut: bivariate.Cut  # in each part, on the device
    given_top: np.ndarray  # their probabilities: (states, top clusters × strata, bins)
    variance: np.ndarray  # (states, parts): the mean variance within them, in standard units


class _Variable:
    """One variable in the chosen states. A *part* is a cluster in a stratum."""

    def __init__(self, summed: "Summed", name: Hashable, axes: Sequence[int]) -> None:
        self.predictive, self.name, states = summed.predictive, name, summed.states
        numbers, count = self.predictive.local.numbers[name], len(states)
        clusters = slice(np.nonzero(numbers.live[states])[1].max() + 1)
        self.weights = normalised(numbers.component.weights[states, :, clusters])
        #: (states, parts)
        self.shares = (self.weights.swapaxes(1, 2) @ summed.weights).reshape(count, -1)
        offsets = numbers.offsets(*summed.strata, len(summed.strata[0]))
        means, self.scales, roots = numbers.margins(states, clusters)
        #: (states, clusters, strata, coordinates)
        self.means = means[:, :, None] + offsets.reshape(count, 1, -1, numbers.size)
        #: (coordinates, states, clusters, ...): the product of two is their correlation.
        self.roots = np.ascontiguousarray(np.moveaxis(roots / self.scales[..., None], 2, 0))
        self.bins = {axis: self._bins(axis) for axis in axes}

    def _bins(self, axis: int) -> _Bins:
        inner = simulated.edges_of(self.predictive, self.name, axis)
        edges = np.r_[-np.inf, inner, [np.inf] * (simulated.BINS - len(inner))]
        standard = (edges - self.means[..., axis, None]) / self.scales[..., axis, None, None]
        cut = bivariate.Cut.at(standard.reshape(*self.shares.shape, -1))
        given_top = self.weights @ cut.mass.reshape(*self.means.shape[:2], -1)
        return _Bins(
            cut.on_device(),
            given_top.reshape(len(given_top), -1, simulated.BINS).astype(np.float32),
            np.vecdot(cut.mass, cut.variance),
        )

    def joint(self, *axes: int) -> np.ndarray | None:
        """(states, bins, bins), in either order; or None if the bins are too wide for the two
        coordinates' correlation."""
        order = sorted(axes, key=lambda x: (np.vdot(self.bins[x].variance, self.shares), x))
        first, second = (self.bins[x] for x in order)
        correlation = np.vecdot(*(self.roots[x] for x in axes)).repeat(self.means.shape[2], 1)
        due = correlation**2 * first.variance
        blur = due / (np.maximum(1 - correlation**2, 1e-12) + due)
        if np.vdot(blur**2, self.shares) > _BLUR**2 * len(blur):
            return None
        return bivariate.cells(self.shares, correlation, first.cut, second.cut)


class Summed:
    def __init__(self, predictive: Predictive, places: Collection[Place]) -> None:
        self.predictive, self.states = predictive, simulated.states_of(predictive)
        local = predictive.local
        state, *codes = np.indices([len(self.states), *(x.shape[3] for x in local.probs.values())])
        #: Each stratum of each state: its state, and its levels.
        self.strata = (
            self.states[state.ravel()],
            dict(zip(local.probs, map(np.ravel, codes), strict=True)),
        )
        top = normalised(predictive.states.top_weights[self.strata[0]])
        joint = top * np.exp(sum(local.log_probs(name, *self.strata) for name in local.probs))
        #: (states, top clusters, strata)
        self.weights = joint.reshape(len(self.states), -1, top.shape[1]).swapaxes(1, 2)
        self._scaled = np.float32(simulated.BINS**2 * self.weights).reshape(len(self.states), -1, 1)
        self._variables = {
            name: _Variable(self, name, [axis for own, axis in places if own == name])
            for name in dict.fromkeys(name for name, _ in places)
        }

    def mutual(self, first: Place, second: Place) -> Information | None:
        """Two columns' information, or None where it is better simulated."""
        own, other = self._variables[first[0]], self._variables[second[0]]
        if own is other:
            tables = own.joint(first[1], second[1])
            return None if tables is None else _of_tables(tables * simulated.BINS**2)
        weighted = own.bins[first[1]].given_top * self._scaled
        return _of_tables(weighted.swapaxes(1, 2) @ other.bins[second[1]].given_top)


def _of_tables(tables: np.ndarray) -> Information:
    """`information.of_joint`, in much less time, of tables whose cells have a mean of one.

    Their logs are then near zero, where float32 rounds them least.
    """
    flat, means = (
        tables.reshape(len(tables), -1),
        np.full(simulated.BINS, 1 / simulated.BINS, tables.dtype),
    )
    flat += 1e-20
    margins = means @ tables, (tables.reshape(-1, len(means)) @ means).reshape(len(tables), -1)

    def divergence(joint: np.ndarray, *margins: np.ndarray) -> np.ndarray:
        whole, first, second = (np.vecdot(x, np.log(x)) / x.shape[-1] for x in (joint, *margins))
        total = margins[0].mean(-1, dtype=float)
        return np.maximum((whole - first - second) / total + np.log(total), 0)

    each = np.full(len(tables), 1 / len(tables), tables.dtype)
    pooled = divergence(*(each @ x for x in (flat, *margins)))
    return Information(divergence(flat, *margins), float(pooled))
