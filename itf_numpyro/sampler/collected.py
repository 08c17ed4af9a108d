"""A finished NumPyro run's draws, as scalar traces and kept states."""

from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC

from itf_numpyro.distributions import ITF
from itf_numpyro.model import Statement
from itf_numpyro.sampler.kept import States, VariableStates, is_kept
from itf_numpyro.sampler.slice_gibbs import SliceGibbs, overflow_message


def collect(
    mcmc: MCMC, num_states: int
) -> tuple[Statement, dict[str, Any], dict[str, Any], States]:
    """The mixture's statement, its scalars, its moves' tallies, and evenly spaced states."""
    sampler = getattr(mcmc, "sampler", None)
    if not isinstance(sampler, SliceGibbs):
        raise TypeError("from_mcmc takes an MCMC whose sampler is itf.SliceGibbs.")
    if mcmc.last_state is None:
        raise ValueError("This MCMC has no draws. Call its `run` first.")
    samples, fields = jax.device_get((mcmc.get_samples(True), mcmc.get_extra_fields(True)))
    if np.any(mcmc.last_state.overflow):
        raise ValueError(overflow_message(sampler._sizes.top))
    reading = sampler._bind(mcmc._args, mcmc._kwargs)
    _, statement = reading.run({name: samples[name].mean((0, 1)) for name in reading.others})

    scalars, labels = fields["scalars"], fields["labels"]
    num_chains, num_draws = scalars.alpha.shape
    draws = np.flatnonzero(is_kept(np.arange(num_draws), -(-num_states // num_chains), num_draws))
    draw, chain = np.repeat(draws, num_chains), np.tile(np.arange(num_chains), len(draws))
    top_weights, weights = ITF.factors(samples[statement.site("factors")][chain, draw])
    free = [name for name in statement.kernels if name not in statement.tied]
    families = [kernel.family() for kernel in statement.kernels.values()]
    variables = []
    for name, family in zip(statement.kernels, families, strict=True):
        atoms = {
            k: samples[statement.site(name, "atom", k)][chain, draw] for k in family.atom_shapes(1)
        }
        if name in free:
            index = free.index(name)
            variables.append(
                VariableStates(
                    atoms, np.asarray(weights[:, index]), labels.lower[chain, draw, index]
                )
            )
        else:
            variables.append(VariableStates(atoms))
    states = States(chain, draw, np.asarray(top_weights), labels.top[chain, draw], variables)
    return statement, scalars._asdict(), fields["moves"], states.trimmed(families)
