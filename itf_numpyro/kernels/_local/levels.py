"""The family of a category that takes part in local dependence. It may depend on one other.

A missing category is a parent, so it cannot be summed out in a sweep. The family therefore keeps
a level in every hole, and gives every row a label. `sampler/regression/` moves those levels.
"""

from collections.abc import Hashable
from typing import Self

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.ops import segment_sum
from jaxtyping import Float
from typing_extensions import override

from itf_numpyro._numerics import ByCluster, Cells, Labels, PerCluster, PerRow, afresh, once, random
from itf_numpyro._numerics.special import log_gamma
from itf_numpyro.kernels._algebra.matrices import pad_to
from itf_numpyro.kernels._core.family import Atoms, Conjugate, Shared, Site

LENT = 2.0  # rows lent to each line of a cross-table, spread as the whole column is
MOST_CHILD_LEVELS = 16  # of a category that has a parent
MOST_CONTEXTS = 8  # levels of that parent


class LocalLevels(Conjugate):
    """A category with its own probabilities in each top cluster and context: its parent's level.

    They are Dirichlet(β × `base`), with β in `shared`. The latent value and the data of a row
    are one code, context × levels + level. Padding has base 0.

    A context's `base` is the number of levels times its centre. Where the centre is learnt, it is
    Dirichlet(`lent`), and a chain keeps its present `base` as its `shared`.
    """

    base: Array  # (contexts, levels); NumPy's until the stack is built
    lent: Array | None = None  # (contexts, levels); 0 where the centre is fixed

    @property
    def num_levels(self) -> int:
        return self.base.shape[-1]

    @override
    def follows_beta(self) -> bool:
        return True

    @override
    def at_beta(self, beta: Array, shared: Shared) -> Self:
        return self.replace(shared=beta, base=self.base if self.lent is None else shared)

    def with_centres(self, key: Array, counts: Array) -> Array:
        """`base`, with each learnt centre drawn given these counts."""
        assert self.lent is not None
        learnt = self.lent > 0
        logs = random.log_gamma_draws(key, jnp.where(learnt, self.lent + counts, 1))
        centres = jax.nn.softmax(jnp.where(learnt, logs, -1e30), axis=1)
        levels = learnt.sum(1, keepdims=True, dtype=float)
        return jnp.where(learnt, jnp.maximum(centres * levels, 1e-12), self.base)

    @override
    def sample_prior(self, key: Array, size: int) -> Atoms:
        if self.lent is None:
            return super().sample_prior(key, size)
        base = self.with_centres(jax.random.fold_in(key, 0), jnp.zeros(self.base.shape))
        return self.replace(base=base, lent=None).sample_prior(key, size)

    @override
    def prior(self, site: Site) -> Atoms:
        positive = jnp.maximum(self.base * self.shared, 1e-30)
        return {"probs": site("probs", dist.Dirichlet(positive).to_event(1))}

    @override
    def observed(self, cells: Cells) -> Array:
        return jnp.ones(len(cells), bool)

    @override
    def prepare(self, cells: Cells) -> Labels:
        return jnp.nan_to_num(cells, nan=-1).astype(jnp.int32)

    @override
    def start(self, data: Labels) -> Labels:
        return jnp.where(data < 0, self.base.sum(0).argmax().astype(jnp.int32), data)

    @override
    def complete(self, data: Labels, latent: Labels) -> Labels:
        return latent

    @override
    def given_parents(self, cells: Cells, latent: Labels) -> Cells:
        return jnp.where(jnp.isnan(cells), cells, latent.astype(cells.dtype))

    def log_probs(self, atoms: Atoms) -> Float[Array, "... clusters codes"]:
        probs = atoms["probs"]
        return once(jnp.log(jnp.maximum(probs.reshape(*probs.shape[:-2], -1), 1e-30)))

    @override
    def log_likelihood(self, atoms: Atoms, data: Labels) -> ByCluster:
        return jnp.where(data[None] < 0, 0, jnp.take(self.log_probs(atoms), data, 1, mode="clip"))

    @override
    def log_likelihood_of(self, atoms: Atoms, data: Labels, labels: Labels) -> PerRow:
        logs = self.log_probs(atoms)
        return logs.ravel().take(labels * logs.shape[1] + data, mode="clip")

    @override
    def sample(self, key: Array, atoms: Atoms, labels: Labels, cells: Cells) -> Cells:
        raise NotImplementedError("A local category is drawn along with its parent.")

    @override
    def mean(self, atoms: Atoms, weights: ByCluster, cells: Cells) -> Array:
        raise NotImplementedError("A local category is averaged along with its parent.")

    @override
    def statistics(self, data: Labels, labels: Labels, weights: PerRow, size: int) -> Array:
        counts = segment_sum(weights, labels * self.base.size + data, size * self.base.size)
        return counts.reshape(size, *self.base.shape)

    @override
    def log_marginal(self, statistics: Array) -> PerCluster:
        # The prior is one more cluster, with no rows, and the total one more level.
        shape = (self.base * self.shared)[None] + jnp.pad(statistics, ((1, 0), (0, 0), (0, 0)))
        shape = jnp.concatenate([shape.sum(2, keepdims=True), shape], 2)
        logs = afresh(log_gamma(once(jnp.where(shape > 0, shape, 1))))
        signs = jnp.where(jnp.arange(shape.shape[2]) == 0, -1.0, 1.0)
        return ((logs[1:] - logs[:1]) * signs[None, None]).sum((1, 2))

    @override
    def sample_posterior(self, key: Array, statistics: Array) -> Atoms:
        shape = (self.base * self.shared)[None] + statistics
        logs = random.log_gamma_draws(key, jnp.where(shape > 0, shape, jnp.inf))
        logs = jnp.where(shape > 0, logs, -1e30)
        probs = jnp.exp(logs - logs.max(2, keepdims=True))
        return {"probs": probs / probs.sum(2, keepdims=True)}

    @override
    def estimate(self, statistics: Array) -> Atoms:
        shape = (self.base * self.shared)[None] + statistics
        return {"probs": shape / jnp.maximum(shape.sum(2, keepdims=True), 1e-30)}

    @override
    def size_class(self) -> Hashable:
        return self.num_levels > MOST_CHILD_LEVELS, self.num_levels > 128

    @override
    def pad_like(self, others: list[Self]) -> Self:
        """Pad to a common shape that does not depend on the parents, so that other parents need
        no compiling."""
        levels = max(other.num_levels for other in others)
        contexts = min(levels, MOST_CONTEXTS) if levels <= MOST_CHILD_LEVELS else 1
        base = pad_to(self.base, (contexts, levels))
        if all(other.lent is None for other in others):
            return self.replace(base=base)
        lent = 0 * base if self.lent is None else pad_to(self.lent, (contexts, levels))
        return self.replace(base=base, shared=base, lent=lent)
