"""The moves that belong to the kernels: atoms, latent values and shared parameters."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from itf_numpyro._numerics import once, random
from itf_numpyro.kernels._shared import abilities
from itf_numpyro.sampler.state import Chain, Problem, View, views


def _each(move: Callable[..., Any], key: Array, view: View, data: Any, *more: Any) -> Any:
    keys = random.split(random.fold_in(key, view.stack.start), view.stack.size)
    return jax.vmap(move)(view.family, keys, view.atoms, data, view.labels, *more)


def update_atoms(key: Array, problem: Problem, chain: Chain) -> Chain:
    atoms = (_each(type(v.family).update, key, v, v.data) for v in views(problem, chain))
    return chain.replace(atoms=once(tuple(atoms)))


def update_latent(key: Array, problem: Problem, chain: Chain) -> Chain:
    pairs = zip(views(problem, chain), chain.latent, strict=True)
    latent = (_each(abilities.augment, key, v, v.stack.data, old) for v, old in pairs)
    return chain.replace(latent=tuple(latent))


def update_shared(key: Array, problem: Problem, chain: Chain) -> Chain:
    shared = (_each(abilities.learn, key, v, v.data) for v in views(problem, chain))
    return chain.replace(shared=tuple(shared))
