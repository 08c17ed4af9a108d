"""The families that take part in local dependence: numbers that regress on categories, and those
categories, each of which may depend on one other.

A missing category is a parent, so it cannot be summed out in a sweep. Both families therefore
keep a value in every hole, and give every row a label. `sampler/regression/` moves those values.
"""

from collections.abc import Hashable
from typing import Any, Self

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.ops import segment_sum
from jaxtyping import Float

from itf_numpyro._numerics import ByCluster, Cells, Labels, PerCluster, PerRow, afresh, once, random
from itf_numpyro._numerics.special import log_gamma
from itf_numpyro.kernels._shared.family import Atoms, Conjugate, Site
from itf_numpyro.kernels._shared.gaussian import Box, Gaussian
from itf_numpyro.kernels._shared.matrices import invert_lower, log_determinant, pad_to, transpose
from itf_numpyro.kernels._shared.scores import LearntScores

EFFECT_SCALE = 0.1  # of the half-Cauchy prior on τ, the spread of a category's effects on a score
MOST_LINKED_LEVELS = 16  # of a category that has a parent
MOST_CONTEXTS = 8  # levels of that parent

Vectors = Float[Array, "rows coordinates"]


class Regressed(LearntScores):
    """Scores whose mean in a row is its cluster's plus an offset, the sum of its levels' effects.

    The latent values are the completed scores and the offsets. Given them, this is the family of
    `LearntScores` on the residuals.
    """

    # Left free, kappa rises until many overlapping clusters mimic one, and chains crawl along
    # that ridge. Held near 0.1, a cluster has to stand apart to be worth its cost.
    kappa_prior: Any = (50.0, 500.0)

    def observed(self, cells: Cells) -> Array:
        return jnp.ones(len(cells), bool)

    def start(self, data: Box) -> Any:
        return super().start(data), jnp.zeros_like(data.low)

    def complete(self, data: Box, latent: Any) -> Vectors:
        return Gaussian.complete(self, data, latent[0]) - latent[1]

    def given_parents(self, cells: Cells, latent: Any) -> Cells:
        return jnp.stack([cells[..., 0] - latent[1], cells[..., 1]], -1)

    def in_precisions(self, atoms: Atoms) -> tuple[Array, Array, PerCluster]:
        """Each cluster's mean, its precision matrix, and the log determinant of its covariance."""
        mean, tril = self._unpack(atoms)
        root = invert_lower(tril)
        return mean, transpose(root) @ root, log_determinant(tril)

    def size_class(self) -> Hashable:
        return self.scalar, (self.size - 1) // 16


class LinkedLevels(Conjugate):
    """A category with its own probabilities in each top cluster and context: its parent's level.

    They are Dirichlet(β × `base`), with β in `shared`. The latent value and the data of a row
    are one code, context × levels + level. Padding has base 0.
    """

    base: Any  # (contexts, levels)

    @property
    def num_levels(self) -> int:
        return self.base.shape[-1]

    def follows_beta(self) -> bool:
        return True

    def prior(self, site: Site) -> Atoms:
        positive = jnp.maximum(self.base * self.shared, 1e-30)
        return {"probs": site("probs", dist.Dirichlet(positive).to_event(1))}

    def observed(self, cells: Cells) -> Array:
        return jnp.ones(len(cells), bool)

    def prepare(self, cells: Cells) -> Labels:
        return jnp.nan_to_num(cells, nan=-1).astype(jnp.int32)

    def start(self, data: Labels) -> Labels:
        return jnp.where(data < 0, self.base.sum(0).argmax().astype(jnp.int32), data)

    def complete(self, data: Labels, latent: Labels) -> Labels:
        return latent

    def given_parents(self, cells: Cells, latent: Labels) -> Cells:
        return jnp.where(jnp.isnan(cells), cells, latent.astype(cells.dtype))

    def log_probs(self, atoms: Atoms) -> Float[Array, "... clusters codes"]:
        probs = atoms["probs"]
        return once(jnp.log(jnp.maximum(probs.reshape(*probs.shape[:-2], -1), 1e-30)))

    def log_likelihood(self, atoms: Atoms, data: Labels) -> ByCluster:
        return jnp.where(data[None] < 0, 0, jnp.take(self.log_probs(atoms), data, 1, mode="clip"))

    def log_likelihood_of(self, atoms: Atoms, data: Labels, labels: Labels) -> PerRow:
        logs = self.log_probs(atoms)
        return logs.ravel().take(labels * logs.shape[1] + data, mode="clip")

    def sample(self, key: Array, atoms: Atoms, labels: Labels, cells: Cells) -> Cells:
        raise NotImplementedError("A linked category is drawn along with its parent.")

    def mean(self, atoms: Atoms, weights: ByCluster, cells: Cells) -> Array:
        raise NotImplementedError("A linked category is averaged along with its parent.")

    def statistics(self, data: Labels, labels: Labels, weights: PerRow, size: int) -> Array:
        counts = segment_sum(weights, labels * self.base.size + data, size * self.base.size)
        return counts.reshape(size, *self.base.shape)

    def log_marginal(self, statistics: Array) -> PerCluster:
        # The prior is one more cluster, with no rows, and the total one more level.
        shape = (self.base * self.shared)[None] + jnp.pad(statistics, ((1, 0), (0, 0), (0, 0)))
        shape = jnp.concatenate([shape.sum(2, keepdims=True), shape], 2)
        logs = afresh(log_gamma(once(jnp.where(shape > 0, shape, 1))))
        signs = jnp.where(jnp.arange(shape.shape[2]) == 0, -1.0, 1.0)
        return ((logs[1:] - logs[:1]) * signs[None, None]).sum((1, 2))

    def sample_posterior(self, key: Array, statistics: Array) -> Atoms:
        shape = (self.base * self.shared)[None] + statistics
        logs = random.log_gamma_draws(key, jnp.where(shape > 0, shape, jnp.inf))
        logs = jnp.where(shape > 0, logs, -1e30)
        probs = jnp.exp(logs - logs.max(2, keepdims=True))
        return {"probs": probs / probs.sum(2, keepdims=True)}

    def estimate(self, statistics: Array) -> Atoms:
        shape = (self.base * self.shared)[None] + statistics
        return {"probs": shape / jnp.maximum(shape.sum(2, keepdims=True), 1e-30)}

    def size_class(self) -> Hashable:
        return self.num_levels > MOST_LINKED_LEVELS, self.num_levels > 128

    def pad_like(self, others: list[Self]) -> Self:
        """Pad to a common shape that does not depend on the links, so that other links need no
        compiling."""
        levels = max(other.num_levels for other in others)
        contexts = min(levels, MOST_CONTEXTS) if levels <= MOST_LINKED_LEVELS else 1
        return self.replace(base=pad_to(self.base, (contexts, levels)))
