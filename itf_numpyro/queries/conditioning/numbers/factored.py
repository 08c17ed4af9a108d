"""Numbers with factors over all kept states. No matrix here has the columns on both axes."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri
from typing_extensions import override

from itf_numpyro.kernels._gaussian.factored import Factored, Posterior
from itf_numpyro.queries.conditioning.component import Component, blocks
from itf_numpyro.queries.conditioning.numbers import drawing, normals
from itf_numpyro.queries.conditioning.numbers.cells import as_cells, typical_scores, unknown
from itf_numpyro.queries.conditioning.numbers.patterns import split_by
from itf_numpyro.queries.conditioning.numbers.regressed import Common, Holes, Levels, Numbers, Rough
from itf_numpyro.queries.conditioning.repeating import Randomness

_ROWS = 64  # in one call of the compiled code


class _Found(NamedTuple):
    """Rows under each cluster of one state. The clusters come first."""

    posterior: Posterior
    moments: tuple[Array, Array] | None  # as `Factored.moments` gives them


@partial(jax.jit, static_argnames="with_moments")
def _condition(
    family: Factored,
    pooled: tuple[Array, Array],
    atoms: tuple[Array, Array],
    count: Array,
    cells: Array,
    with_moments: bool,
) -> _Found:
    """Under the first `count` atoms."""

    def one(cluster: Array) -> _Found:
        posterior = family.given(sites, *(x[cluster] for x in atoms))
        return _Found(posterior, family.moments(posterior, sites) if with_moments else None)

    def fill(cluster: Array, found: _Found) -> _Found:
        return jax.tree.map(lambda x, own: x.at[cluster].set(own), found, one(cluster))

    with jax.default_matmul_precision("highest"):
        sites = family.sites(family.prepare(cells), *pooled)
        shapes = jax.eval_shape(one, count)
        nothing = jax.tree.map(lambda x: jnp.zeros((len(atoms[0]), *x.shape)), shapes)
        return jax.lax.fori_loop(0, count, fill, nothing)


class FactoredNumbers(Numbers):
    """`means` and `trils` are the factors'. The effects and the offsets are the columns'."""

    def __init__(self, component: Component, effects: Levels, common: Common) -> None:
        self.intercepts, self.loadings, self.noise = (common[x] for x in component.family.common)
        self._on_factors, self._common = effects, common
        turned = self.loadings.swapaxes(1, 2)
        super().__init__(component, {name: x @ turned for name, x in effects.items()})
        self.size = self.noise.shape[1]

    @cached_property
    def _pooled_by_state(self) -> tuple[np.ndarray, np.ndarray]:
        """The factors' mean and Cholesky factor over all clusters but the smallest."""
        means, covariances = zip(*(self.pooled_in([x]) for x in range(len(self.live))), strict=True)
        roots = np.linalg.cholesky(np.array(covariances, float))
        return np.array(means), roots.astype(self.means.dtype)

    def _conditioned(
        self,
        cells: np.ndarray,
        source: np.ndarray,
        state: np.ndarray,
        offsets: np.ndarray,
        with_moments: bool,
    ) -> Iterator[tuple[np.ndarray, int, _Found]]:
        """Blocks of rows that share a state: their places, that state, and what is found."""
        for places in split_by(state):
            at = state[places[0]]
            family = self.component.family.replace(
                shared={name: x[at] for name, x in self._common.items()}
            )
            pooled, atoms = (
                tuple(x[at] for x in own)
                for own in (self._pooled_by_state, (self.means, self.trils))
            )
            count = np.int32(np.flatnonzero(self.live[at]).max() + 1)
            for index, real in blocks(len(places), _ROWS):
                own = cells[source[places[index]]].astype(self.means.dtype)
                own[..., 0] -= offsets[places[index]]
                found = jax.device_get(_condition(family, pooled, atoms, count, own, with_moments))
                yield places[index[:real]], at, found

    @override
    def given(
        self,
        cells: np.ndarray,
        source: np.ndarray,
        state: np.ndarray,
        offsets: np.ndarray,
        with_holes: bool,
    ) -> tuple[np.ndarray, Holes]:
        logs = np.empty((len(source), self.live.shape[1]), offsets.dtype)
        wanted = (unknown(cells) & with_holes)[source]
        row, axis = np.nonzero(wanted)
        means, variances = np.zeros((2, len(row), logs.shape[1]), offsets.dtype)
        first = np.searchsorted(row, np.arange(len(source)))
        own = cells, source, state, offsets
        for places, at, found in self._conditioned(*own, with_moments=with_holes):
            density = np.maximum(found.posterior.log_density.T[: len(places)], -1e30)
            logs[places] = np.where(self.live[at], density, -np.inf)
            if found.moments is not None:
                rows, axes = np.nonzero(wanted[places])
                holes = first[places[rows]] + np.arange(len(rows)) - np.searchsorted(rows, rows)
                means[holes], variances[holes] = (x[:, rows, axes].T for x in found.moments)
        means += (self.intercepts[state[row], axis] + offsets[row, axis])[:, None]
        scales = np.sqrt(variances + self.noise[state[row], axis, None])
        ranges = np.flatnonzero(cells[source[row], axis, 1] < 0)
        low, width = cells[source[row[ranges]], axis[ranges]].T[..., None]
        standard = (low - means[ranges]) / scales[ranges], -width / scales[ranges]
        _, shifts, left = normals.on_interval(*standard)
        means[ranges] += shifts * scales[ranges]
        scales[ranges] *= np.sqrt(left)
        return logs, Holes(row, axis, means, scales)

    @override
    def draw(
        self,
        rng: Randomness,
        cells: np.ndarray,
        source: np.ndarray,
        state: np.ndarray,
        label: np.ndarray,
        offsets: np.ndarray,
    ) -> np.ndarray:
        drawn, size = cells[source], self.means.shape[2]
        uniforms = rng.random((size + self.size, len(source))).T.clip(1e-12, 1 - 1e-12)
        own = cells, source, state, offsets
        for places, at, found in self._conditioned(*own, with_moments=False):
            which, before = (label[places], np.arange(len(places))), drawn[places]
            noise = np.einsum(
                "nab,nb->na", found.posterior.roots[which], ndtri(uniforms[places, :size])
            )
            means = (found.posterior.means[which] + noise) @ self.loadings[at].T
            means += self.intercepts[at] + offsets[places]
            scale, ranges = np.sqrt(self.noise[at]), before[..., 1] < 0
            noise, low = ndtri(shares := uniforms[places, size:]), (before[..., 0] - means) / scale
            ends = low[ranges], (low - before[..., 1] / scale)[ranges]
            noise[ranges] = drawing.truncated(shares[ranges], *ends)
            drawn[places] = np.where(
                unknown(before)[..., None], as_cells(means + scale * noise), before
            )
        return drawn

    @override
    def simulate(
        self, rng: np.random.Generator, state: int, labels: np.ndarray, levels: Levels
    ) -> np.ndarray:
        scores = drawing.in_clusters(rng, self.means[state], self.trils[state], labels)
        noise = rng.standard_normal((len(labels), self.size), np.float32)
        scores = scores @ self.loadings[state].T + noise * np.sqrt(self.noise[state])
        return scores + self.intercepts[state] + self.offsets(state, levels, len(labels))

    @override
    def margins(self, states: np.ndarray, clusters: slice) -> tuple[np.ndarray, ...]:
        loadings = self.loadings[states, None]
        means = (loadings @ self.means[states, clusters, :, None])[..., 0]
        roots = loadings @ self.trils[states, clusters]
        scales = np.sqrt((roots**2).sum(3) + self.noise[states, None])
        return means + self.intercepts[states, None], scales, roots

    @override
    def rough(self, cells: np.ndarray) -> Rough:
        """The factors' least squares estimates in one state, with their errors as further noise."""
        loadings, weights = self.loadings[0].astype(float), ~np.isnan(cells[..., 0]) / self.noise[0]
        errors = np.nan_to_num(typical_scores(cells) - self.intercepts[0])
        precisions = np.einsum("nj,ja,jb->nab", weights, loadings, loadings, optimize=True)
        noise = np.linalg.inv(precisions + 1e-4 * np.eye(loadings.shape[1]))
        factors = np.einsum("nab,nb->na", noise, (weights * errors) @ loadings)
        centre, covariance = self.pooled_in([0])
        effects = {name: x[0].astype(float) for name, x in self._on_factors.items()}
        return Rough(factors - centre, np.ones(factors.shape, bool), noise + covariance, effects)
