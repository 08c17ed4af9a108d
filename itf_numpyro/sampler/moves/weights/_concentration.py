"""Random-walk Metropolis for α or β, on the unconstrained scale, under any prior."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to

from itf_numpyro._numerics import random
from itf_numpyro.sampler.state import Prior, tally

SMALLEST = 1e-30


def walk(
    key: Array,
    priors: tuple[Prior, ...],
    values: Array,
    log_likelihood: Callable[[Array], Array],
    information: Array,
) -> tuple[Array, Array]:
    """Move `values` (copies, places), independent given the labels, where they have a prior.

    `information` is about the precision of a value's log. It must not depend on the values.
    """
    if not priors:
        return values, jnp.zeros(2)
    transforms = [biject_to(prior.distribution.support) for prior in priors]

    def constrain(free: Array) -> tuple[Array, Array]:
        value, log_prior = values, jnp.zeros_like(values)
        for prior, transform in zip(priors, transforms, strict=True):
            x = free[:, prior.places]
            y = transform(x)
            term = prior.distribution.log_prob(y) + transform.log_abs_det_jacobian(x, y)
            value = value.at[:, prior.places].set(y)
            log_prior = log_prior.at[:, prior.places].set(jnp.where(y < SMALLEST, -jnp.inf, term))
        return value, log_prior

    def log_density(free: Array) -> Array:
        value, log_prior = constrain(free)
        return log_prior + log_likelihood(value)

    free = jnp.zeros_like(values)
    for prior, transform in zip(priors, transforms, strict=True):
        free = free.at[:, prior.places].set(transform.inv(values[:, prior.places]))
    scale = 2.4 / jnp.sqrt(1 + information)
    free, rates = random.walk(key, log_density, jnp.clip(free, -60, 60), scale)
    return constrain(free)[0], tally(rates[:, np.concatenate([p.places for p in priors])])
