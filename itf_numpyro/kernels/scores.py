"""The Gaussian family on transformed columns, whose atoms learn a common scale."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from itf_numpyro.kernels.family import Atoms, num_clusters, occupied
from itf_numpyro.kernels.gaussian import Box, Gaussian
from itf_numpyro.kernels.matrices import bartlett, cholesky, invert_lower, transpose

SCORE_GRID = np.linspace(-8, 8, 1025)
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(10)
_EXTRA_DOF = 3.0


class Scores(Gaussian):
    """Cells are intervals of scores, (coordinates, 2): the low end and the width.

    The prior's scatter is `shared`, a Wishart draw with mean `scatter`. Through it a small
    cluster borrows the correlations and the spread that the others show.
    """

    table: Any  # (coordinates, grid): the standardised value at each score of SCORE_GRID

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return self.size, 2

    @property
    def prior_scatter(self) -> Array:
        return self.shared

    def hyperprior(self) -> dist.Distribution:
        dof = self.active.sum() + _EXTRA_DOF
        return dist.Wishart(dof, scale_matrix=self.scatter / dof)

    def prepare(self, cells: Array) -> Box:
        known = jnp.nan_to_num(cells)
        return Box(known[..., 0], known[..., 1], ~jnp.isnan(cells[..., 0]))

    def start(self, data: Box) -> Array | None:
        if super().start(data) is None:
            return None
        # Near the top of an interval that has no lower end.
        return data.low + data.width - jnp.minimum(data.width / 2, 0.5)

    def learn(self, key: Array, atoms: Atoms, data: Array, labels: Array, warming: Array) -> Array:
        used = occupied(labels, num_clusters(atoms))
        root = jnp.where(used[:, None, None], invert_lower(self._unpack(atoms)[1]), 0)
        dof = self.active.sum() + _EXTRA_DOF
        rate = jnp.einsum("kab,kac->bc", root, root)
        rate += jnp.diag(dof / jnp.diagonal(self.scatter) + 1e-6 * jnp.diagonal(rate))
        dof += self.dof * used.sum(dtype=float)
        factor = bartlett(key, dof[None], self.active)[0] @ invert_lower(cholesky(rate))
        inside = self.active[:, None] * self.active[None] > 0
        return jnp.where(inside, transpose(factor) @ factor, jnp.eye(self.size))

    def sample(self, key: Array, atoms: Atoms, labels: Array, cells: Array) -> Array:
        drawn = self._draw(key, atoms, labels, self.prepare(cells))
        return jnp.where(jnp.isnan(cells), jnp.stack([drawn, jnp.zeros_like(drawn)], -1), cells)

    def _expected(self, mean: Array, variance: Array) -> Array:
        """Gauss-Hermite quadrature of the inverse transform."""
        spread = jnp.sqrt(jnp.maximum(variance, 0))
        table = jnp.asarray(self.table)

        def add(total: Array, node: Array) -> tuple[Array, None]:
            place = (mean + node[0] * spread - SCORE_GRID[0].item()) / np.diff(SCORE_GRID)[0].item()
            left = jnp.clip(jnp.floor(place), 0, len(SCORE_GRID) - 2)
            low, high = (jnp.take_along_axis(table, left.astype(int) + i, 1) for i in (0, 1))
            return total + node[1] * (low + jnp.maximum(place - left, 0) * (high - low)), None

        nodes = jnp.asarray(np.stack([_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum()], 1))
        return lax.scan(add, jnp.zeros_like(mean), nodes)[0]

    def pad_like(self, others: list[Self]) -> Self:
        padded = super().pad_like(others)
        return padded.replace(table=jnp.pad(self.table, ((0, padded.size - self.size), (0, 0))))
