"""Random-walk Metropolis for α or β, on the unconstrained scale, under any prior."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import biject_to

from itf_numpyro._numerics.together import Walker
from itf_numpyro.sampler.state import Prior, tally

SMALLEST = 1e-30


def walker(
    priors: tuple[Prior, ...],
    values: Array,
    log_likelihood: Callable[[Array], Array],
    information: Array,
) -> Walker[tuple[Array, Array]]:
    """Moves `values` (copies, places), independent given the labels, where they have a prior, and
    tallies the moves.

    `information` is about the precision of a value's log. It must not depend on the values.
    """
    if not priors:
        return Walker(jnp.zeros(0), jnp.zeros_like, jnp.zeros(0), lambda *_: (values, jnp.zeros(2)))
    transforms = [biject_to(prior.distribution.support) for prior in priors]
    # The walk takes the values prior by prior. `back` leads from those and the old ones to the new.
    moving, widths = np.concatenate([x.places for x in priors]), [len(x.places) for x in priors]
    back = len(moving) + np.arange(values.shape[1])
    back[moving] = np.arange(len(moving))

    def constrain(free: Array) -> tuple[Array, Array]:
        constrained, logs = [], []
        for prior, transform, x in zip(priors, transforms, lax.split(free, widths, 1), strict=True):
            constrained.append(y := transform(x))
            term = prior.distribution.log_prob(y) + transform.log_abs_det_jacobian(x, y)
            logs.append(jnp.where(y < SMALLEST, -jnp.inf, term))
        return _columns(jnp.concatenate([*constrained, values], 1), back), jnp.concatenate(logs, 1)

    def log_density(free: Array) -> Array:
        value, log_prior = constrain(free)
        return log_prior + _columns(log_likelihood(value), moving)

    pairs = zip(priors, transforms, strict=True)
    free = jnp.concatenate([to.inv(_columns(values, prior.places)) for prior, to in pairs], 1)
    scale = 2.4 / jnp.sqrt(1 + _columns(jnp.broadcast_to(information, values.shape), moving))
    return Walker(
        jnp.clip(free, -60, 60),
        log_density,
        scale,
        lambda x, rates: (constrain(x)[0], tally(rates)),
    )


def _columns(values: Array, index: np.ndarray) -> Array:
    """`values[:, index]`, as a slice where it is one."""
    if (np.diff(index) == 1).all():
        return lax.slice_in_dim(values, int(index[0]), int(index[-1]) + 1, axis=1)
    return values.take(index, 1, mode="clip")
