"""The factors of many numbers, their loadings and noise, and the numbers' latent scores.

Holes are summed out of every step but the last, which draws them.
"""

import jax.numpy as jnp
from jax import Array

from itf_numpyro._numerics import once, random
from itf_numpyro._numerics.special import truncated_normal
from itf_numpyro.kernels._algebra.matrices import cholesky, invert_lower
from itf_numpyro.kernels._core import Shared
from itf_numpyro.kernels._gaussian.factored import STRENGTH_RATE, ByColumn, Factored, products
from itf_numpyro.kernels._gaussian.gaussian import Box
from itf_numpyro.kernels._gaussian.regressed import Vectors
from itf_numpyro.sampler.regression.state import Numbers
from itf_numpyro.sampler.state import known_as


def draw_factors(numbers: Numbers, key: Array, data: Box) -> tuple[Numbers, ByColumn]:
    """One variable after these steps, with its pulls out of date; and an unbiased estimate of each
    hole's mean as a standardised value."""
    keys, family = random.split(key, 4), known_as(Factored, numbers.family)
    (scores,), seen = numbers.more, data.seen.astype(float)
    factors = _factors(keys[0], numbers, scores, seen)
    shared, means = _parameters(keys[1], keys[2], family.shared, factors, scores, seen)

    scale = jnp.sqrt(shared["noise"])[None]
    low = jnp.where(data.seen, data.low, -2e15)
    high = jnp.where(data.seen, data.low + data.width, 1e15)
    uniforms = random.uniform(keys[3], means.shape)
    noise = scale * truncated_normal(uniforms, (low - means) / scale, (high - means) / scale)
    scores = once(jnp.clip(means + noise, low, high))
    moved = numbers._replace(family=family.replace(shared=shared), scores=factors, more=(scores,))
    return moved, (family.values_at(scores) + family.values_at(2 * means - scores)) / 2


def _normals(key: Array, precisions: Array, pulls: Array) -> Array:
    """Vectors of these precisions, whose means times those are the `pulls`."""
    ridge = 1 + 1e-6 * jnp.eye(pulls.shape[1])[None]  # their own rounding error
    roots = invert_lower(cholesky(precisions * ridge))
    white = (roots * pulls[:, None]).sum(2) + random.normal(key, pulls.shape)
    return once((roots * white[..., None]).sum(1))


def _factors(key: Array, numbers: Numbers, scores: ByColumn, seen: ByColumn) -> Vectors:
    """Drawn as steps from their prior mean."""
    shared = numbers.family.shared
    centres, loadings = numbers.scores - numbers.errors, shared["loadings"]
    prior = numbers.precisions.take(numbers.labels, 0, mode="clip")
    weights = seen / shared["noise"][None]
    errors = scores - shared["intercepts"][None] - centres @ loadings.T
    precisions = prior + (weights @ products(loadings)).reshape(prior.shape)
    return centres + _normals(key, precisions, (weights * errors) @ loadings)


def _parameters(
    normal_key: Array,
    gamma_key: Array,
    shared: Shared,
    factors: Vectors,
    scores: ByColumn,
    seen: ByColumn,
) -> tuple[Shared, ByColumn]:
    """Each column's regression on the factors, then the priors' scales; and the scores' means."""
    design = jnp.concatenate([jnp.ones((len(factors), 1)), factors], 1)
    (count, size), weights = (seen.shape[1], design.shape[1]), seen / shared["noise"][None]
    prior = jnp.diag(jnp.concatenate([jnp.ones(1), 1 / shared["strengths"]]))
    precisions = prior[None] + (weights.T @ products(design)).reshape(count, size, size)
    # As steps from here, so that the ridge does not shrink them.
    before = jnp.concatenate([shared["intercepts"][:, None], shared["loadings"]], 1)
    pulls = (weights * (scores - design @ before.T)).T @ design - before @ prior
    slopes = before + _normals(normal_key, precisions, pulls)
    means = once(design @ slopes.T)

    shapes = [seen.sum(0) / 2, jnp.full(size - 1, count / 2), jnp.full(1, float(count))]
    gammas = jnp.exp(random.log_gamma_draws(gamma_key, 1 + jnp.concatenate(shapes)))
    noise = (shared["noise_rate"] + (seen * (scores - means) ** 2).sum(0) / 2) / gammas[:count]
    noise = jnp.maximum(noise, 1e-6)
    return shared | {
        "intercepts": slopes[:, 0],
        "loadings": slopes[:, 1:],
        "noise": noise,
        "strengths": (STRENGTH_RATE + (slopes[:, 1:] ** 2).sum(0) / 2) / gammas[count:-1],
        "noise_rate": gammas[-1] / (1 + (1 / noise).sum()),
    }, means
