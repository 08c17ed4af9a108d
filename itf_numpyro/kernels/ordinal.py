"""Ordered levels, as intervals of a latent normal score."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr
from scipy.special import ndtri
from typing_extensions import override

from itf_numpyro._numerics import (
    ByCluster,
    Cells,
    Labels,
    Number,
    Numbers,
    PerCluster,
    is_traced,
    once,
    random,
)
from itf_numpyro._numerics.special import truncated_normal
from itf_numpyro.columns.errors import CellError
from itf_numpyro.kernels._core import Atoms, Conjugate, Site
from itf_numpyro.kernels._core.kernel import Pending
from itf_numpyro.kernels._core.values import Values
from itf_numpyro.kernels._gaussian.gaussian import Gaussian
from itf_numpyro.kernels.categorical import LevelKernel
from itf_numpyro.kernels.normal import Normal

_END = 1e4  # stands for infinity, whose gradients would be NaN


class Ordinal(LevelKernel):
    """An ordered level: the interval between `cuts` that holds a score, which is normal within each
    cluster.

    A cluster's variance is InverseGamma(prior_shape, prior_rate), and its mean is Normal(0,
    variance / prior_kappa).

    :param columns: the name of its column, in a list, if the variable has another name.
    :param levels: the levels, lowest first. Numbers and ordered categoricals can do without.
    :param cuts: the increasing scores that part the levels. By default, a standard normal has the
        column's frequencies between them, after one more row is given to each level.
    :param prior_kappa: a cluster's variance over that of the means.
    :param prior_shape: how alike the clusters' variances are.
    :param prior_rate: their scale.

    >>> kernels = {"size": itf.kernels.Ordinal(levels=["small", "medium", "large"])}
    """

    cuts: Numbers | Pending = None
    prior_kappa: Number = 0.2
    prior_shape: Number = 2.0
    prior_rate: Number = 0.4

    @override
    def __post_init__(self) -> None:
        if isinstance(self.levels, set | frozenset):
            raise TypeError("A set has no order. Give `levels` as a list, from lowest to highest.")
        super().__post_init__()
        self._check_positive("prior_kappa", "prior_shape", "prior_rate")
        if self.cuts is not None and not is_traced(self.cuts):
            cuts = vars(self)["cuts"] = np.asarray(self.cuts, float)
            if cuts.ndim != 1 or not np.all(np.diff([-_END, *cuts, _END]) > 0):
                raise ValueError(f"`cuts` must be increasing normal quantiles, not {cuts}.")

    @override
    def resolve(self, values: Values | None) -> Self:
        kernel = self._with_levels(values)
        size = len(kernel.levels)
        if self.levels is None and not all(isinstance(level, Real) for level in kernel.levels):
            raise CellError(
                "the order of its values is unknown. Give Ordinal(levels=[lowest, ..., highest])."
            )
        if self.cuts is not None and len(self.cuts) != size - 1:
            raise CellError(f"its {size} levels need {size - 1} `cuts`, not {len(self.cuts)}.")
        counts = kernel._counts(values)
        return kernel._filled(cuts=ndtri(counts.cumsum()[:-1] / counts.sum()))

    @override
    def family(self) -> "OrdinalFamily":
        scores = Normal(
            prior_mean=0.0,
            prior_kappa=self.prior_kappa,
            prior_shape=self.prior_shape,
            prior_rate=self.prior_rate,
        )
        edges = (jnp if is_traced(self.cuts) else np).array([-_END, *self.cuts, _END])
        return OrdinalFamily(scores=scores.resolve(None).family(), edges=edges)


class OrdinalFamily(Conjugate):
    """Conjugate given the scores. A row's label is drawn with its score summed out."""

    scores: Gaussian
    edges: Numbers  # (levels + 1,); padding repeats the last

    @override
    def prior(self, site: Site) -> Atoms:
        return self.scores.prior(site)

    @override
    def in_support(self, cells: Cells) -> Array:
        return jnp.isnan(cells) | ((cells >= 0) & (cells < len(self.edges) - 1) & (cells % 1 == 0))

    def _log_probs(self, atoms: Atoms) -> Array:
        """Each level's log probability in each cluster, computed from the tail in which Φ is
        precise."""
        edges = (self.edges[None] - atoms["mean"][:, None]) / jnp.sqrt(atoms["variance"])[:, None]
        low, high = edges[:, :-1], edges[:, 1:]
        ends = jnp.where((low + high > 0)[None], -jnp.stack([high, low]), jnp.stack([low, high]))
        # Φ's gradient overflows far beyond where its value has ceased to matter.
        below, above = log_ndtr(jnp.clip(ends, jnp.array([-200.0, -100.0])[:, None, None], 100))
        return once(above + jnp.log(jnp.maximum(-jnp.expm1(below - above), 1e-30)))

    @override
    def prepare(self, cells: Cells) -> Array:
        return jnp.nan_to_num(cells).astype(jnp.int32)

    @override
    def start(self, data: Array) -> Array:
        edges = jnp.asarray(self.edges)
        low, high = edges[data], edges[data + 1]
        margin = jnp.minimum((high - low) / 2, 0.5)
        return jnp.clip(0.0, low + margin, high - margin)

    @override
    def complete(self, data: Array, latent: Array) -> tuple[Array, Array]:
        return data, latent

    @override
    def log_likelihood(self, atoms: Atoms, data: tuple[Array, Array]) -> ByCluster:
        return jnp.take(self._log_probs(atoms), data[0], axis=1, mode="clip")

    @override
    def log_density(self, atoms: Atoms, cells: Cells) -> ByCluster:
        return jnp.take(self._log_probs(atoms), self.prepare(cells), axis=1, mode="clip")

    @override
    def log_likelihood_of(self, atoms: Atoms, data: tuple[Array, Array], labels: Labels) -> Array:
        return self._log_probs(atoms)[labels, data[0]]

    @override
    def augment(
        self, key: Array, atoms: Atoms, data: Array, labels: Labels, latent: Array
    ) -> Array:
        mean, scale = atoms["mean"][labels], jnp.sqrt(atoms["variance"])[labels]
        low, high = ((jnp.asarray(self.edges)[code] - mean) / scale for code in (data, data + 1))
        drawn = mean + scale * truncated_normal(random.uniform(key, labels.shape), low, high)
        return jnp.where(labels >= 0, drawn, latent)

    @override
    def sample(self, key: Array, atoms: Atoms, labels: Labels, cells: Cells) -> Cells:
        noise = random.normal(key, labels.shape)
        scores = atoms["mean"][labels] + jnp.sqrt(atoms["variance"])[labels] * noise
        drawn = (scores[:, None] > self.edges[None, 1:-1]).sum(1, dtype=cells.dtype)
        return jnp.where(jnp.isnan(cells), drawn, cells)

    @override
    def mean(self, atoms: Atoms, weights: ByCluster, cells: Cells) -> Array:
        return weights.T @ jnp.exp(self._log_probs(atoms))

    @override
    def statistics(
        self, data: tuple[Array, Array], labels: Labels, weights: Array, size: int
    ) -> Array:
        return self.scores.statistics(data[1][:, None], labels, weights, size)

    @override
    def log_marginal(self, statistics: Array) -> PerCluster:
        return self.scores.log_marginal(statistics)

    @override
    def sample_posterior(self, key: Array, statistics: Array) -> Atoms:
        return self.scores.sample_posterior(key, statistics)

    @override
    def estimate(self, statistics: Array) -> Atoms:
        return self.scores.estimate(statistics)

    @override
    def size_class(self) -> Hashable:
        return math.ceil(math.log(len(self.edges), 16))

    @override
    def pad_like(self, others: list[Self]) -> Self:
        extra = max(len(other.edges) for other in others) - len(self.edges)
        return self.replace(edges=jnp.pad(self.edges, (0, extra), constant_values=_END))
