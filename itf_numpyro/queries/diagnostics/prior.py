"""States drawn from the prior of a fit's model, for prior predictive checks."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from itf_numpyro.kernels._core import Atoms, Family
from itf_numpyro.kernels._fitted import levels_of
from itf_numpyro.kernels._gaussian.regressed import EFFECT_SCALE, Regressed
from itf_numpyro.kernels._local.parents import fixed_variances, parents_of
from itf_numpyro.model import is_tied
from itf_numpyro.results.record import Record
from itf_numpyro.results.states import States, VariableStates

_STICKS = 32  # the last takes what is left


def from_prior(record: Record, count: int) -> Record:
    """The record with `count` independent prior states, which no rule conditions."""
    assert record.settings is not None
    rng, kernels, variables = np.random.default_rng(0), record.table.kernels, []

    def draws(prior: Distribution | float, *shape: int) -> np.ndarray:
        if isinstance(prior, Distribution):
            return np.asarray(prior.sample(jax.random.key(rng.integers(2**31)), shape))
        return np.full(shape, float(prior))

    def weights(concentrations: np.ndarray) -> np.ndarray:
        sticks = rng.beta(1, np.repeat(np.maximum(concentrations, 1e-6)[..., None], _STICKS, -1))
        sticks[..., -1] = 1
        left = np.cumprod(1 - np.insert(sticks[..., :-1], 0, 0, -1), -1)
        return (sticks * left).astype(np.float32)

    for (name, kernel), prior in zip(kernels.items(), record.settings.beta, strict=True):
        family, beta = (
            kernel.family(),
            draws(prior, count, _STICKS if record.settings.beta_per_cluster else 1),
        )
        atoms, common = _atoms(
            family, jax.random.split(jax.random.key(rng.integers(2**31)), count), beta[:, 0]
        )
        effects = None
        if isinstance(family, Regressed):
            effects = []
            for parent in parents_of(kernel) or ():
                fixed = fixed_variances(kernels, name, parent, family.size)
                scales = EFFECT_SCALE * rng.standard_cauchy((count, 1, family.size))
                noise = rng.normal(size=(count, len(levels_of(kernels[parent])), family.size))
                effects.append((np.where(fixed > 0, fixed**0.5, scales) * noise).astype(np.float32))
        lower = (
            None
            if is_tied(kernel, record.prior)
            else weights(np.broadcast_to(beta, (count, _STICKS)))
        )
        variables.append(
            VariableStates(
                jax.device_get(atoms), lower, None, effects, None, jax.device_get(common)
            )
        )
    top = weights(draws(record.settings.alpha, count))
    states = States(
        np.zeros(count, int), np.arange(count), top, np.zeros((count, 0), int), variables
    )
    return replace(record, states=states, rules={}, sums=None)


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0))
def _atoms(family: Family, key: Array, beta: Array | np.ndarray) -> tuple[Atoms, Atoms | None]:
    keys = iter(jax.random.split(key, 16))
    with jax.default_matmul_precision("highest"):
        shared = family.hyperprior(lambda _, prior: prior.sample(next(keys)))
        family = family.replace(shared=beta if family.follows_beta() else shared)
        common = {name: shared[name] for name in family.common} or None
        return family.sample_prior(next(keys), _STICKS), common
