"""One step of a chain, in either scheme, and its start."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from itf_numpyro import _random as random
from itf_numpyro.kernels.family import Conjugate
from itf_numpyro.sampler import blocked
from itf_numpyro.sampler.paper import sweep as paper
from itf_numpyro.sampler.state import Chain, Outcome, Problem, Sizes

SCHEMES = {"blocked": blocked.sweep, "paper": paper.sweep}
SPREAD = 20  # top clusters in a spread start, where the buffer allows
_SEEDS = 6


@partial(jax.jit, static_argnames="scheme")
def transition(problem: Problem, chain: Chain, scheme: str) -> tuple[Chain, Outcome]:
    """A sweep. Its draws depend on the chain's key and step alone, so it can be redone."""
    # A TPU's default would round the counts and the weights to eight bits.
    with jax.default_matmul_precision("highest"):
        key = jax.random.fold_in(
            jax.random.wrap_key_data(chain.key, impl="threefry2x32"), chain.step
        )
        moved, outcome = SCHEMES[scheme](key, problem, chain)
    return moved.replace(step=chain.step + 1), outcome


@partial(jax.jit, static_argnames="sizes")
def start_chain(
    key: Array,
    problem: Problem,
    alpha: Array,
    beta: Array,
    spread: Array,
    num_warmup: Array,
    sizes: Sizes,
) -> Chain:
    """Rows all in one top cluster or, with `spread`, dealt at random over many."""
    chain_key, top_key, lower_key, atom_key = random.split(random.adopt(key), 4)
    number = jnp.where(spread, min(SPREAD, sizes.top // 3), 1).astype(float)
    top_labels = (random.uniform(top_key, (problem.num_rows,)) * number).astype(jnp.int32)

    # Each variable's rows start in a few groups. Under a spread start these follow the top
    # clusters, which then differ enough to compete for rows before they are merged.
    groups = min(_SEEDS, sizes.lower // 2)
    uniforms = random.uniform(lower_key, (problem.num_free, max(problem.num_rows, SPREAD)))
    uniforms = jnp.where(spread, uniforms[:, top_labels], uniforms[:, : problem.num_rows])
    labels = jnp.where(problem.free_observed, (uniforms * groups).astype(jnp.int32), -1)

    atoms = []
    for stack in problem.stacks:
        size = sizes.top if stack.tied else sizes.lower
        family = stack.family
        keys = random.split(random.fold_in(atom_key, stack.start), stack.size)
        if isinstance(family, Conjugate):  # drawn from the labels before they are first read
            atoms.append(
                jax.vmap(
                    lambda f, size=size: {
                        k: jnp.ones(x.shape) for k, x in f.atom_shapes(size).items()
                    }
                )(family)
            )
        else:
            atoms.append(jax.vmap(type(family).sample_prior, (0, 0, None))(family, keys, size))
    return Chain(
        key=jax.random.key_data(chain_key),
        step=jnp.int32(0),
        num_warmup=jnp.asarray(num_warmup, jnp.int32),
        alpha=jnp.asarray(alpha, float),
        beta=jnp.repeat(beta[:, None], sizes.top if problem.beta_per_cluster else 1, axis=1),
        top_labels=top_labels,
        labels=labels,
        atoms=tuple(atoms),
        latent=tuple(jax.vmap(type(s.family).start)(s.family, s.data) for s in problem.stacks),
        shared=tuple(stack.family.shared for stack in problem.stacks),
        sizes=sizes,
    )
