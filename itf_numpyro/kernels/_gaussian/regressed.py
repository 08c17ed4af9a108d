"""The family of numbers that regress on categories, under local dependence.

It keeps a score in every hole, and gives every row a label. `sampler/regression/` moves the scores.
"""

from collections.abc import Hashable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from typing_extensions import override

from itf_numpyro._numerics import Cells, PerCluster
from itf_numpyro.kernels._algebra.matrices import invert_lower, log_determinant, transpose
from itf_numpyro.kernels._core.family import Atoms, Data
from itf_numpyro.kernels._gaussian.gaussian import Box, Gaussian
from itf_numpyro.kernels._gaussian.scores import LearntScores

EFFECT_SCALE = 0.1  # of the half-Cauchy prior on τ, the spread of a category's effects on a score

Vectors = Float[Array, "rows coordinates"]


class Regressed(LearntScores):
    """Scores whose mean in a row is its cluster's plus an offset, the sum of its levels' effects.

    The latent values are the completed scores and the offsets. Given them, this is the family of
    `LearntScores` on the residuals.
    """

    # Left free, kappa rises until many overlapping clusters mimic one, and chains crawl along
    # that ridge. Held near 0.1, a cluster has to stand apart to be worth its cost.
    kappa_prior: tuple[float, float] = (50.0, 500.0)

    @override
    def observed(self, cells: Cells) -> Array:
        return jnp.ones(len(cells), bool)

    @override
    def start(self, data: Box) -> Data:
        return super().start(data), jnp.zeros_like(data.low)

    @override
    def complete(self, data: Box, latent: Data) -> Vectors:
        return Gaussian.complete(self, data, latent[0]) - latent[1]

    @override
    def given_parents(self, cells: Cells, latent: Data) -> Cells:
        return self.less_offsets(cells, latent[1])

    def less_offsets(self, cells: Cells, offsets: Vectors) -> Cells:
        return jnp.stack([cells[..., 0] - offsets, cells[..., 1]], -1)

    def box_of(self, data: Box, latent: Data) -> Box:
        """What the steps that all such families share are to take as known of each vector."""
        return data

    def bend(self, box: Box) -> Vectors:
        """The part of each row's offset that does not come from its levels."""
        return jnp.zeros_like(box.low)

    def scores_in(self, latent: Data) -> Array:
        """The columns' completed scores."""
        return latent[0]

    def in_precisions(self, atoms: Atoms) -> tuple[Array, Array, PerCluster]:
        """Each cluster's mean, its precision matrix, and the log determinant of its covariance."""
        mean, tril = self._unpack(atoms)
        root = invert_lower(tril)
        return mean, transpose(root) @ root, log_determinant(tril)

    @override
    def size_class(self) -> Hashable:
        return self.scalar, (self.size - 1) // 16
