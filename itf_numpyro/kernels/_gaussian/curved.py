"""Regressed numbers, some of which also shift the others along a smooth curve.

Such a number is a *driver*. It reaches every coordinate but itself and the drivers before it, so
the curves shear the normal vector, and their Jacobian is one.
"""

from collections.abc import Hashable
from typing import Self, TypeVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from typing_extensions import override

from itf_numpyro._numerics import Cells, Numbers
from itf_numpyro.kernels._core.family import Data, Shared, Site
from itf_numpyro.kernels._gaussian.gaussian import Box
from itf_numpyro.kernels._gaussian.regressed import Regressed, Vectors
from itf_numpyro.kernels._gaussian.scores import typical

T = TypeVar("T", Array, np.ndarray)
CURVE_SCALE = 0.2  # of the half-Cauchy prior on the spread of a curve's coefficients
MOST_DRIVERS, TERMS = 3, 3
_KNOTS, _SOFTNESS = np.linspace(-1.5, 1.5, 5), 0.6


def _hinges(scores: T) -> T:
    """Softened |score − knot| on a new last axis. They are straight beyond the data."""
    return ((scores[..., None] - _KNOTS[(None,) * scores.ndim]) ** 2 + _SOFTNESS**2) ** 0.5


def _principal_bends() -> tuple[np.ndarray, np.ndarray]:
    """The hinges' principal components over a standard normal score, less their linear parts."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    lines, weights = np.stack([np.ones_like(nodes), nodes]), weights / weights.sum()
    linear = lines * weights @ _hinges(nodes)
    bends = _hinges(nodes) - lines.T @ linear
    variances, axes = np.linalg.eigh(bends.T * weights @ bends)
    axes = (axes * np.sign(axes[0]))[:, ::-1][:, :TERMS] / np.sqrt(variances[-1])
    return axes, linear @ axes


_AXES, _LINEAR = _principal_bends()


def terms(scores: T) -> T:
    """The curves' basis, on a new last axis. Its terms are much like a square, a cube and a fourth
    power. The first has unit variance, and the others less, so that the prior favours one bend."""
    constant, slope = (x[(None,) * scores.ndim] for x in _LINEAR)
    return _hinges(scores) @ _AXES - constant - scores[..., None] * slope


def reach_of(drivers: tuple[int, ...], size: int) -> tuple[np.ndarray, np.ndarray]:
    """`Curved`'s two arrays. Their shape is the same for any number of drivers."""
    picks = np.zeros((MOST_DRIVERS, size))
    picks[range(len(drivers)), drivers] = 1
    return picks, (1 - picks.cumsum(0)) * picks.sum(1, keepdims=True)


class Curved(Regressed):
    """A row's offset also has Σ terms(driver's score) × coefficients, which are in `shared`.

    A rounded driver acts through the middle of its interval. Every step but the curves' own takes
    a driver's hole as seen, at its latent score, since the offset moves with that.
    """

    drivers: Numbers  # (drivers, coordinates): indicators, or zeros in padding
    reach: Numbers  # (drivers, coordinates): 1 where a driver has a curve

    @property
    @override
    def common(self) -> tuple[str, ...]:
        return ("curves",)

    def starting(self) -> Self:
        curves = np.zeros((MOST_DRIVERS, TERMS, self.size))
        more = {"curves": curves, "curve_scales": np.full(self.reach.shape, 0.5)}
        return self.replace(shared=self.shared | more)

    @override
    def hyperprior(self, site: Site) -> Shared:
        prior = dist.HalfCauchy(jnp.full(self.reach.shape, CURVE_SCALE))
        scales = site("curve_scales", prior.to_event(2))
        curves = site("curves", dist.Normal(0, scales[:, None].repeat(TERMS, 1)).to_event(3))
        return super().hyperprior(site) | {"curves": curves, "curve_scales": scales}

    @override
    def hyperparameters(self) -> dict[str, Array]:
        return super().hyperparameters() | {x: self.shared[x] for x in ("curves", "curve_scales")}

    @override
    def box_of(self, data: Box, latent: Data) -> Box:
        held = ~data.seen & (self.drivers.sum(0) > 0)[None]
        return Box(jnp.where(held, latent[0], data.low), data.width, data.seen | held)

    def terms_in(self, box: Box) -> Array:
        """(rows, drivers, terms)"""
        return terms(typical(box.low @ self.drivers.T, box.width @ self.drivers.T))

    @override
    def bend(self, box: Box) -> Vectors:
        curves = self.shared["curves"] * self.reach[:, None]
        return jnp.tensordot(self.terms_in(box), curves, 2)

    @override
    def given_parents(self, cells: Cells, latent: Data) -> Cells:
        held = jnp.isnan(cells) & (self.drivers.sum(0) > 0)[None, :, None]
        points = jnp.stack([latent[0], jnp.zeros_like(latent[0])], -1)
        return super().given_parents(jnp.where(held, points, cells), latent)

    @override
    def size_class(self) -> Hashable:
        return self.size

    @override
    def pad_like(self, others: list[Self]) -> Self:
        return self.with_flags_of(others)
