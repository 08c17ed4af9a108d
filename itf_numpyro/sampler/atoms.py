"""The moves that belong to the kernels: atoms, latent values and shared parameters."""

import jax
from jax import Array

from itf_numpyro import _random as random
from itf_numpyro._fusion import once
from itf_numpyro.sampler.state import Chain, Problem, View, views


def _keys(key: Array, view: View) -> Array:
    return random.split(random.fold_in(key, view.stack.start), view.stack.size)


def update_atoms(key: Array, problem: Problem, chain: Chain) -> Chain:
    atoms = [
        jax.vmap(type(v.family).update)(v.family, _keys(key, v), v.atoms, v.data, v.labels)
        for v in views(problem, chain)
    ]
    return chain.replace(atoms=once(tuple(atoms)))


def update_latent(key: Array, problem: Problem, chain: Chain) -> Chain:
    latent = [
        jax.vmap(type(v.family).augment)(
            v.family, _keys(key, v), v.atoms, v.stack.data, v.labels, old
        )
        for v, old in zip(views(problem, chain), chain.latent, strict=True)
    ]
    return chain.replace(latent=tuple(latent))


def update_shared(key: Array, problem: Problem, chain: Chain) -> Chain:
    warming = chain.step < chain.num_warmup
    shared = [
        jax.vmap(type(v.family).learn, (0, 0, 0, 0, 0, None))(
            v.family, _keys(key, v), v.atoms, v.data, v.labels, warming
        )
        for v in views(problem, chain)
    ]
    return chain.replace(shared=tuple(shared))
