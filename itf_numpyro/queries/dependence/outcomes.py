"""Any column as a few outcomes, the same in every state, so that its laws are small tables.

A category's outcomes are its levels, and a normal coordinate's are narrow bins. Other values are
stood for by draws from the predictive distribution, and a network's labels by its nodes.
"""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
from scipy import special

from itf_numpyro.kernels._fitted import levels_of
from itf_numpyro.kernels._gaussian.gaussian import Gaussian
from itf_numpyro.queries.conditioning.evidence import empty_cells
from itf_numpyro.queries.conditioning.numbers.regressed import normal_moments
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.dependence import bivariate

_BINS = 64
_POINTS = 256
_LEVELS = 500
_DRAWS = 8192
#: Quantiles that crowd into the tails, where small clusters lie.
_QUANTILES = np.sin(np.linspace(0, np.pi / 2, _BINS + 1)) ** 2


class Outcomes:
    """The outcomes of one variable. `axis` is a column's place in it, or 0 if it is not split."""

    def __init__(self, predictive: Predictive, name: Hashable) -> None:
        self.predictive, self.name = predictive, name
        self.component, self.kernel = predictive.components[name], predictive.table.kernels[name]
        #: (states, clusters)
        self.shares = normalised(
            (self.component.top_weights[:, None] @ self.component.weights)[:, 0]
        )

    @classmethod
    def of(cls, predictive: Predictive, name: Hashable) -> "Outcomes":
        family, columns = predictive.components[name].family, predictive.table.columns_of(name)
        binned = isinstance(family, Gaussian) and family.size == len(columns)
        return (Bins if binned else Outcomes)(predictive, name)

    def given_top(self, axis: int) -> np.ndarray:
        """Each outcome's probability in each top cluster: (states, top clusters, outcomes)."""
        return normalised(self.component.weights @ self.given_cluster(axis))

    def given_cluster(self, axis: int) -> np.ndarray:
        """Each outcome's probability in each cluster: (states, clusters, outcomes)."""
        if self.component.relational:
            return self._nodes()
        if self.kernel.kind == "category":
            return self._levels()
        return self._objects() if self.component.family.cell_shape else self._numbers()

    def draw(self, rng: np.random.Generator, state: np.ndarray, label: np.ndarray) -> np.ndarray:
        return self.component.sample(rng, state, label, np.repeat(self._empty, len(state), axis=0))

    @cached_property
    def _empty(self) -> np.ndarray:
        return empty_cells(self.predictive, self.name, 1)

    def _stratified(self, count: int) -> np.ndarray:
        cumulative = self.shares.T.cumsum(dtype=float)
        picks = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
        label, state = np.divmod(picks, len(self.shares))
        return self.draw(np.random.default_rng(0), state, label)

    def _log_density(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells' log density under each atom, (states, clusters, rows), and under each state,
        (states, 1, rows)."""
        logs = np.maximum(self.component.log_density(cells), -1e30).astype(float)
        log_shares = np.log(np.maximum(self.shares, 1e-30))[..., None]
        return logs, special.logsumexp(logs + log_shares, axis=1, keepdims=True)

    def _levels(self) -> np.ndarray:
        codes = np.arange(float(len(levels_of(self.kernel))))
        probs = np.exp(self.component.log_density(codes))
        if len(codes) <= _LEVELS:
            return probs
        order = np.argsort(-np.einsum("sk,skl->l", self.shares, probs), kind="stable")
        return np.add.reduceat(probs[..., order], np.arange(_LEVELS), axis=2)

    def _numbers(self) -> np.ndarray:
        draws = self._stratified(_DRAWS)
        if len(points := np.unique(draws)) <= _POINTS:  # a count, whose support this covers
            return special.softmax(self._log_density(points)[0], axis=2)
        middles = (_QUANTILES[1:] + _QUANTILES[:-1]) / 2
        logs, marginal = self._log_density(np.quantile(draws, middles, method="inverted_cdf"))
        spacing = np.log(np.diff(_QUANTILES)) - special.logsumexp(marginal, axis=0)
        return special.softmax(logs + spacing, axis=2)

    def _objects(self) -> np.ndarray:
        # Over the state's own marginal: in many dimensions, two states' densities are far apart.
        logs, marginal = self._log_density(self._stratified(_POINTS))
        return special.softmax(logs - marginal, axis=2)

    def _nodes(self) -> np.ndarray:
        """A cluster is spread evenly over its nodes, which undoes the switching of labels."""
        labels = self.component.labels
        nodes = np.random.default_rng(0).permutation(labels.shape[1])[:_LEVELS]
        holds = labels[:, None, nodes] == np.arange(self.shares.shape[1])[:, None]
        return normalised(np.concatenate([holds, ~holds.any(2, keepdims=True)], axis=2))


class Bins(Outcomes):
    """Normal coordinates, cut at their quantiles but never inside a rounded value's interval."""

    def draw(self, rng: np.random.Generator, state: np.ndarray, label: np.ndarray) -> np.ndarray:
        values = self.kernel.decode(super().draw(rng, state, label))
        return np.asarray(self.kernel.encode(values))

    @cached_property
    def edges(self) -> list[np.ndarray]:
        box = self.component.family.prepare(self._stratified(_DRAWS))
        edges = []
        for ends in np.asarray(box.low + box.width, float).T:
            if len(inner := np.unique(ends)) >= _BINS:
                inner = np.unique(np.quantile(ends, _QUANTILES[1:-1], method="inverted_cdf"))
            edges.append(np.r_[-np.inf, inner, np.inf])
        return edges

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, tril = (x.astype(float) for x in normal_moments(self.component.atoms))
        return mean, tril @ np.swapaxes(tril, 2, 3)

    def _standard_edges(self, axis: int) -> np.ndarray:
        mean, covariance = self._moments
        scale = np.sqrt(covariance[..., axis, axis, None])
        return np.clip((self.edges[axis] - mean[..., axis, None]) / scale, -30, 30)

    def given_cluster(self, axis: int) -> np.ndarray:
        return np.diff(special.ndtr(self._standard_edges(axis)))

    def joint(self, first: int, second: int) -> np.ndarray:
        """(states, bins, bins), in either order, for two coordinates."""
        first, second = sorted((first, second), key=lambda axis: -len(self.edges[axis]))
        covariance = self._moments[1]
        variances = covariance[..., first, first] * covariance[..., second, second]
        correlation = covariance[..., first, second] / np.sqrt(variances)
        edges = [self._standard_edges(axis) for axis in (first, second)]
        padded = [np.pad(x, [(0, 0), (0, 0), (0, _BINS + 1 - x.shape[2])], "edge") for x in edges]
        cuts = (bivariate.Cut.at(x).on_device() for x in padded)
        tables = bivariate.cells(self.shares, correlation, *cuts).astype(float)
        return tables[:, : edges[0].shape[2] - 1, : edges[1].shape[2] - 1]


def normalised(weights: np.ndarray) -> np.ndarray:
    """The weights in float64, scaled to sum to one along the last axis. All zeros stay zeros."""
    weights = weights.astype(float)
    return weights / np.maximum(weights.sum(-1, keepdims=True), 1e-300)
