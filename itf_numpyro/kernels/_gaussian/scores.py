"""The Gaussian family on transformed columns, whose atoms learn a common scale."""

from functools import partial
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from typing_extensions import override

from itf_numpyro._numerics import Cells, Labels, Numbers, once, random, static
from itf_numpyro._numerics.special import log_gamma
from itf_numpyro._numerics.together import Gammas, draw_gammas
from itf_numpyro.kernels._algebra.matrices import (
    bartlett,
    bartlett_concentrations,
    cholesky,
    diagonal,
    invert_lower,
    log_determinant,
    pad_identity,
    pad_to,
    transpose,
)
from itf_numpyro.kernels._core.family import Atoms, Data, Shared, Site, num_clusters, occupied
from itf_numpyro.kernels._gaussian.gaussian import Base, Box, Gaussian

T = TypeVar("T", Array, np.ndarray)
SCORE_GRID = np.linspace(-8, 8, 1025)
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(10)
_LEAST_SPARE = 2.0  # degrees of freedom beyond the length, so that a new row has a variance


def typical(low: T, width: T) -> T:
    """A score inside each interval, which may have no end on one side."""
    inset = (width / 2).clip(max=0.5)
    return (low + inset).clip(min=0).clip(max=low + width - inset)  # type: ignore[return-value]


class Spread(NamedTuple):
    """All that a learnt prior reads of the atoms: sums over the occupied clusters."""

    clusters: Array
    precision: Array
    log_determinant: Array  # of the precisions
    distance: Array  # the means' squared Mahalanobis distances from zero


class Scores(Gaussian):
    """Cells are intervals of scores, (coordinates, 2): the low end and the width.

    A negative width marks a range whose value is unknown, and is drawn as a hole's is.

    The prior's scatter is `shared`, a Wishart draw with mean `scatter`. Through it a small
    cluster borrows the correlations and the spread that the others show.
    """

    table: Numbers  # (coordinates, grid): the standardised value at each score of SCORE_GRID
    extra_dof: float = 3.0  # of that Wishart prior, beyond the length
    ranged: bool = static(default=False)  # the column had censored cells
    extended: bool = static(default=False)  # the table goes on linearly below its first score too

    @property
    @override
    def cell_shape(self) -> tuple[int, ...]:
        return self.size, 2

    @property
    @override
    def base(self) -> Base:
        return Base(self.kappa, self.dof, self.shared)

    @override
    def hyperprior(self, site: Site) -> Shared:
        dof = self.active.sum() + self.extra_dof
        return site("shared", dist.Wishart(dof, scale_matrix=self.scatter / dof))

    @override
    def hyperparameters(self) -> dict[str, Array]:
        return {"shared": self.shared[: self.size, : self.size]}

    @override
    def prepare(self, cells: Cells) -> Box:
        known = jnp.nan_to_num(cells)
        return Box(known[..., 0], jnp.abs(known[..., 1]), ~jnp.isnan(cells[..., 0]))

    @override
    def start(self, data: Box) -> Data:
        if super().start(data) is None:
            return None
        return typical(data.low, data.width)

    @override
    def learn(self, key: Array, atoms: Atoms, data: Array, labels: Labels) -> Shared:
        spread, (gamma_key, normal_key) = self.spread(atoms, labels), random.split(key)
        log_gammas = random.log_gamma_draws(gamma_key, self._scatter_concentrations(spread))
        return self._scatter_from(normal_key, spread, log_gammas)

    def spread(self, atoms: Atoms, labels: Labels) -> Spread:
        (means, trils), used = self._unpack(atoms), occupied(labels, num_clusters(atoms))
        roots = jnp.where(used[:, None, None], invert_lower(trils) * self.active[None, :, None], 0)
        return Spread(
            used.sum(dtype=float),
            jnp.einsum("kab,kac->bc", roots, roots),
            -jnp.where(used, log_determinant(trils), 0).sum(),
            (jnp.where(used[:, None], (roots * means[:, None]).sum(2), 0) ** 2).sum(),
        )

    def _scatter_concentrations(self, spread: Spread) -> Array:
        dof = self.active.sum() + self.extra_dof + spread.clusters * self.base.dof
        return bartlett_concentrations(dof[None], self.active)

    def _scatter_from(self, key: Array, spread: Spread, log_gammas: Array) -> Array:
        """The scatter, from its Wishart conditional."""
        dof, precision = (
            self.active.sum() + self.extra_dof,
            spread.precision * self.base.dof / self.dof,
        )
        ridge = dof / diagonal(self.scatter) + 1e-6 * diagonal(precision)
        root = invert_lower(cholesky(precision + jnp.diag(ridge)))
        factor = bartlett(key, log_gammas, self.active)[0] @ root
        inside = self.active[:, None] * self.active[None] > 0
        return jnp.where(inside, transpose(factor) @ factor, jnp.eye(self.size))

    @override
    def _log_density_in_turn(self, mean: Array, covariance: Array, box: Box) -> Array:
        """A range is far from normal, so each row's cells are taken from the narrowest up."""
        if self.ranged and self.size > 1:
            order = box.width.argsort(1)
            box = Box(*(jnp.take_along_axis(x, order, 1) for x in box))
            mean, covariance = mean[order.T, 0], covariance[order.T[:, None], order.T[None], 0]
        return super()._log_density_in_turn(mean, covariance, box)

    @override
    def sample(self, key: Array, atoms: Atoms, labels: Labels, cells: Cells) -> Cells:
        drawn = self._draw(key, atoms, labels, self.prepare(cells))
        return jnp.where(jnp.isnan(cells), jnp.stack([drawn, jnp.zeros_like(drawn)], -1), cells)

    def values_at(self, scores: Array) -> Array:
        """The standardised values of scores, whose last axis is the coordinate."""
        table, step = jnp.asarray(self.table).ravel(), np.diff(SCORE_GRID)[0].item()
        place = (scores - SCORE_GRID[0].item()) / step
        left = jnp.clip(jnp.floor(place), 0, len(SCORE_GRID) - 2)
        index = once(
            left.astype(int)
            + len(SCORE_GRID) * lax.broadcasted_iota(int, left.shape, left.ndim - 1)
        )
        low, high = once([x.take(index, mode="clip") for x in (table[:-1], table[1:])])
        return low + (place - left if self.extended else jnp.maximum(place - left, 0)) * (
            high - low
        )

    @override
    def _expected(self, mean: Array, variance: Array) -> Array:
        """Gauss-Hermite quadrature of the inverse transform."""
        middle, spread = once((mean.T, jnp.sqrt(jnp.maximum(variance.T, 0))))

        def add(total: Array, node: Array) -> tuple[Array, None]:
            return total + node[1] * self.values_at(middle + node[0] * spread), None

        nodes = jnp.asarray(np.stack([_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum()], 1))
        return lax.scan(add, jnp.zeros_like(middle), nodes)[0].T

    def with_flags_of(self, others: list[Self]) -> Self:
        """With the static fields that all of a stack must share."""
        ranged, extended = any(x.ranged for x in others), all(x.extended for x in others)
        return self.replace(ranged=ranged, extended=extended)

    @override
    def pad_like(self, others: list[Self]) -> Self:
        padded = super().pad_like(others).with_flags_of(others)
        return padded.replace(
            table=pad_to(self.table, (padded.size, len(SCORE_GRID))),
            shared=jax.tree.map(
                lambda x: pad_identity(x, padded.size) if jnp.ndim(x) else x, self.shared
            ),
        )


class LearntScores(Scores):
    """The whole prior is learnt: `shared` holds its scatter, its kappa and its spare degrees.

    The scatter in use grows with the degrees of freedom, which thus say how alike the clusters'
    covariances are, and not how large.
    """

    # The shapes and rates of their Gamma priors.
    kappa_prior: tuple[float, float] = (1.0, 2.0)
    spare_prior: tuple[float, float] = (2.0, 0.15)

    @property
    @override
    def base(self) -> Base:
        dof = self.active.sum() + _LEAST_SPARE + self.shared["spare"]
        scale = jnp.where(self.active > 0, dof / self.dof, 1)
        return Base(self.shared["kappa"], dof, self.shared["scatter"] * scale[None])

    @override
    def hyperprior(self, site: Site) -> Shared:
        return {
            "scatter": super().hyperprior(site),
            "kappa": site("kappa", dist.Gamma(*self.kappa_prior)),
            "spare": site("spare_dof", dist.Gamma(*self.spare_prior)),
        }

    @override
    def hyperparameters(self) -> dict[str, Array]:
        return {
            "shared": self.shared["scatter"][: self.size, : self.size],
            "kappa": self.shared["kappa"],
            "spare_dof": self.shared["spare"],
        }

    @override
    def learn(self, key: Array, atoms: Atoms, data: Array, labels: Labels) -> Shared:
        spread, (walk_key, gamma_key, normal_key) = self.spread(atoms, labels), random.split(key, 3)
        density = partial(self.log_density_of_spare, spread.clusters, self.likeness(spread))
        start, scale = jnp.log(self.shared["spare"]), self.step_of_spare(spread.clusters)
        spare = jnp.exp(random.walk(walk_key, density, start, scale)[0])
        family = self.replace(shared=self.shared | {"spare": spare})
        finish = partial(family.prior_from, normal_key, spread)
        return draw_gammas(gamma_key, Gammas(family.prior_concentrations(spread), finish))[0]

    def likeness(self, spread: Spread) -> Array:
        """Σ log det − trace of scatter × precision: how alike the clusters' covariances are."""
        scatter = self.shared["scatter"]
        # Its own rounding error keeps the scatter of collinear columns definite.
        tril = cholesky(scatter * (1 + 1e-6 * jnp.eye(self.size)))
        logs = spread.log_determinant + spread.clusters * log_determinant(tril)
        return once(logs - (scatter * spread.precision).sum() / self.dof)

    def log_density_of_spare(self, count: Array, likeness: Array, log_spare: Array) -> Array:
        """Of the log of the spare degrees of freedom, given `count` atoms and the scatter."""
        size, spare, (shape, rate) = self.active.sum(), jnp.exp(log_spare), self.spare_prior
        dof = size + _LEAST_SPARE + spare
        halves = (dof - jnp.arange(float(self.size)) * self.active) / 2
        each = size * dof / 2 * jnp.log(dof / (2 * self.dof))
        each -= (log_gamma(halves) * self.active).sum()
        return shape * log_spare - rate * spare + count * each + dof * likeness / 2

    def step_of_spare(self, count: Array) -> Array:
        size = self.active.sum()
        return 2.4 * lax.rsqrt(self.spare_prior[0] + count * size * (size + 1) / 8)

    def prior_concentrations(self, spread: Spread) -> tuple[Array, Array]:
        """Those of the Gamma variates that `prior_from` takes."""
        of_kappa = self.kappa_prior[0] + spread.clusters * self.active.sum() / 2
        return self._scatter_concentrations(spread), of_kappa

    def prior_from(
        self, key: Array, spread: Spread, log_gammas: tuple[Array, Array]
    ) -> dict[str, Array]:
        """`shared`, with the scatter and kappa from their conditionals."""
        kappa = jnp.exp(log_gammas[1]) / (self.kappa_prior[1] + spread.distance / 2)
        scatter = self._scatter_from(key, spread, log_gammas[0])
        return self.shared | {"scatter": scatter, "kappa": kappa}
