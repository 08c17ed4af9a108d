"""Many numbers that a few latent factors explain: score = intercept + loadings × factors + noise.

The factors are the regressed vector. So the clusters and the categories' effects are theirs, and
the loadings and the noise are common to all clusters (Baek, McLachlan and Flack 2010). Nothing
here costs more than the number of columns times the square of the number of factors.
"""

from collections.abc import Hashable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jaxtyping import Float
from typing_extensions import override

from itf_numpyro._numerics import ByCluster, Cells, Labels, PerRow, once
from itf_numpyro._numerics.special import LOG_ROOT_TWO_PI, normal_interval
from itf_numpyro.kernels._algebra.matrices import cholesky, invert_lower, log_determinant, transpose
from itf_numpyro.kernels._core.family import Atoms, Data, Shared, Site
from itf_numpyro.kernels._gaussian.gaussian import Box
from itf_numpyro.kernels._gaussian.regressed import Regressed, Vectors
from itf_numpyro.kernels._gaussian.scores import typical

STRENGTH_RATE = (
    0.01  # of the inverse-gamma prior, of shape 1, on the variance of a factor's loadings
)
_OWN = "intercepts", "loadings", "noise", "strengths", "noise_rate"
_PASSES, _DAMPING = 5, 0.7  # of expectation propagation
_NARROW = 0.5  # an interval's width over the noise's, below which it is a point with further noise

ByColumn = Float[Array, "rows columns"]


class Sites(NamedTuple):
    """Each cell's likelihood, as that of a normal observation of loadings × factors."""

    values: ByColumn
    precisions: ByColumn  # 0 in a hole
    log_constant: PerRow  # with the normals' own


class Posterior(NamedTuple):
    """Rows' factors in one cluster."""

    log_density: PerRow
    means: Vectors
    roots: Float[Array, "rows factors factors"]  # times their transposes, the covariances


def products(vectors: Array) -> Array:
    """Each row's outer product, flat. Weighted sums of them are then one matrix product."""
    return (vectors[:, :, None] * vectors[:, None]).reshape(len(vectors), -1)


class Factored(Regressed):
    """`size` counts the factors. The latent values end with the columns' completed scores.

    A factor's loadings are Normal(0, its strength), which lets one that is not needed fade. The
    noise's variances are InverseGamma(1, noise_rate), and that rate is Exponential(1).
    """

    @property
    @override
    def cell_shape(self) -> tuple[int, ...]:
        return len(self.table), 2

    @property
    @override
    def common(self) -> tuple[str, ...]:
        return _OWN[:3]

    @property
    @override
    def clusters_at_once(self) -> int:
        return 6

    def starting(self, loadings: np.ndarray) -> Self:
        noise = np.maximum(1 - (loadings**2).sum(1), 0.05)
        own = np.zeros(len(noise)), loadings, noise, np.ones(self.size), 0.1
        return self.replace(shared=self.shared | dict(zip(_OWN, own, strict=True)))

    @override
    def hyperprior(self, site: Site) -> Shared:
        ones = jnp.ones(len(self.table))
        rate = site("noise_rate", dist.Exponential(1.0))
        strengths = site("strengths", dist.InverseGamma(self.active, STRENGTH_RATE).to_event(1))
        spread = ones[:, None] * jnp.sqrt(strengths)[None]
        return super().hyperprior(site) | {
            "intercepts": site("intercepts", dist.Normal(0, ones).to_event(1)),
            "loadings": site("loadings", dist.Normal(0, spread).to_event(2)),
            "noise": site("noise", dist.InverseGamma(ones, rate).to_event(1)),
            "strengths": strengths,
            "noise_rate": rate,
        }

    @override
    def hyperparameters(self) -> dict[str, Array]:
        return super().hyperparameters() | {name: self.shared[name] for name in _OWN}

    @override
    def start(self, data: Box) -> Data:
        scores = typical(data.low, data.width)
        sites = Sites(scores, data.seen / self.shared["noise"][None], jnp.zeros(len(scores)))
        factors = self.given(sites, jnp.zeros(self.size), jnp.eye(self.size)).means
        return factors, jnp.zeros_like(factors), scores

    @override
    def box_of(self, data: Box, latent: Data) -> Box:
        return Box(latent[0], jnp.zeros_like(latent[0]), jnp.ones(latent[0].shape, bool))

    @override
    def complete(self, data: Box, latent: Data) -> Vectors:
        return latent[0] - latent[1]

    @override
    def scores_in(self, latent: Data) -> Array:
        return latent[2]

    @override
    def less_offsets(self, cells: Cells, offsets: Vectors) -> Cells:
        return super().less_offsets(cells, offsets @ self.shared["loadings"].T)

    # With the factors summed out.

    def given(self, sites: Sites, mean: Array, tril: Array) -> Posterior:
        """Under factors of this mean and this Cholesky factor."""
        loadings, size = self.shared["loadings"], self.size
        white, errors = loadings @ tril, sites.values - (loadings @ mean)[None]
        precisions = (sites.precisions @ products(white)).reshape(-1, size, size)
        roots = invert_lower(cholesky(precisions + (1 + 1e-6 * precisions) * jnp.eye(size)[None]))
        pulls = (roots * ((sites.precisions * errors) @ white)[:, None]).sum(2)
        steps = once((roots * pulls[..., None]).sum(1))
        # From the residuals, since a difference of two large squares would lose its digits.
        squares = (sites.precisions * (errors - steps @ white.T) ** 2).sum(1) + (steps**2).sum(1)
        return Posterior(
            sites.log_constant + (log_determinant(roots) - squares) / 2,
            mean[None] + steps @ tril.T,
            tril[None] @ transpose(roots),
        )

    def moments(self, posterior: Posterior, sites: Sites) -> tuple[ByColumn, ByColumn]:
        """The mean and variance of loadings × factors in each cell, given the row's other cells."""
        loadings, roots = self.shared["loadings"], posterior.roots
        means = posterior.means @ loadings.T
        variances = (roots @ transpose(roots)).reshape(len(roots), -1) @ products(loadings).T
        variances = jnp.maximum(variances, 0)
        variances /= jnp.maximum(1 - variances * sites.precisions, 1e-4)
        return means + variances * sites.precisions * (means - sites.values), variances

    def sites(self, box: Box, mean: Array, tril: Array) -> Sites:
        """They are exact for points. Those of wide intervals come from expectation propagation
        under factors of these moments, and then serve for every cluster."""
        low, noise = box.low - self.shared["intercepts"][None], self.shared["noise"][None]
        wide = box.seen & (box.width**2 > _NARROW**2 * noise)
        blurred = noise + jnp.minimum(box.width, 2) ** 2 / 12
        values = typical(box.low, box.width) - self.shared["intercepts"][None]

        def finished(values: ByColumn, precisions: ByColumn, heights: ByColumn) -> Sites:
            logs = jnp.log(jnp.where(box.seen, precisions, 1)) / 2 - LOG_ROOT_TWO_PI + heights
            return Sites(values, precisions, jnp.where(box.seen, logs, 0).sum(1))

        def refine(turn: Array, sites: Sites) -> Sites:
            centre, variance = once(self.moments(self.given(sites, mean, tril), sites))
            scale = jnp.sqrt(variance + noise)
            logs, shift, left = once(normal_interval((low - centre) / scale, box.width / scale))
            left, share = jnp.clip(left, 0, 0.999), jnp.where(turn == 0, 1, _DAMPING) * wide
            new = share * (1 - left) / (noise + left * variance)
            precisions = (1 - share) * sites.precisions + new
            step = centre + shift * scale / (1 - left) - sites.values
            values = sites.values + jnp.where(wide, new / precisions * step, 0)
            total = variance + 1 / jnp.where(wide, precisions, 1)
            logs += ((values - centre) ** 2 / total + jnp.log(total / scale**2)) / 2
            return finished(values, precisions, jnp.where(wide, logs + LOG_ROOT_TWO_PI, 0))

        first = finished(values, box.seen / blurred, jnp.zeros_like(values))
        return lax.fori_loop(jnp.int32(0), jnp.int32(_PASSES) * wide.any(), refine, first)

    @override
    def log_density(self, atoms: Atoms, cells: Cells) -> ByCluster:
        """The first cluster, which is the largest in a kept state, fits the sites."""
        means, trils = self._unpack(atoms)
        sites = self.sites(self.prepare(cells), means[0], trils[0])
        return lax.map(lambda own: self.given(sites, *own).log_density, (means, trils))

    @override
    def sample(self, key: Array, atoms: Atoms, labels: Labels, cells: Cells) -> Cells:
        raise NotImplementedError("Numbers with factors are drawn along with their parents.")

    @override
    def mean(self, atoms: Atoms, weights: ByCluster, cells: Cells) -> Array:
        raise NotImplementedError("Numbers with factors are averaged along with their parents.")

    @override
    def size_class(self) -> Hashable:
        return self.size, len(self.table)

    @override
    def pad_like(self, others: list[Self]) -> Self:
        return self.with_flags_of(others)
