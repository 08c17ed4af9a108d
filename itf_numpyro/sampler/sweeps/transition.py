"""One step of a chain in either scheme, its redoing in larger buffers, and a chain's start."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from itf_numpyro._numerics import is_traced, random
from itf_numpyro.kernels._shared import Conjugate, abilities
from itf_numpyro.sampler.state import Chain, Effects, Outcome, Problem, Sizes, Stack, fits
from itf_numpyro.sampler.sweeps import blocked, paper

T = TypeVar("T")
INITS = (None, "one", "spread")
SCHEMES = {"blocked": blocked.sweep, "paper": paper.sweep}
SPREAD = 20  # top clusters in a spread start, where the buffer allows
_SEEDS = 6


def check_options(scheme: str, init: str | None) -> None:
    for name, value, known in (("scheme", scheme, tuple(SCHEMES)), ("init", init, INITS)):
        if value not in known:
            raise ValueError(f"{name} must be one of {known}, not {value!r}.")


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


def redo_overflow(
    attempt: Callable[[Sizes], tuple[T, Any]], sizes: Sizes, larger: Callable[..., Sizes | None]
) -> tuple[T, Any, Any]:
    """`attempt`'s result and needs in the first buffers that hold it, and whether any did.

    `larger(sizes, needs)` gives the next buffers to try, or None where there are no more.
    """
    result, needs = attempt(sizes)
    fitted = fits(needs, sizes)
    if (not is_traced(fitted) and fitted) or (grown := larger(sizes, needs)) is None:
        return result, needs, fitted
    if not is_traced(fitted):
        return redo_overflow(attempt, grown, larger)
    # A loop that runs at most once, because under vmap a cond would always run both branches.
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda _: (jnp.array(False), redo_overflow(attempt, grown, larger)),
        (~fitted, (result, needs, fitted)),
    )[1]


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

    top_labels = jnp.where(jnp.arange(problem.num_rows) < problem.num_real, top_labels, -1)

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
            shapes = abilities.atom_shapes(jax.tree.map(lambda x: x[0], family), size)
            atoms.append({k: jnp.ones((stack.size, *x.shape)) for k, x in shapes.items()})
        else:
            atoms.append(jax.vmap(abilities.sample_prior, (0, 0, None))(family, keys, size))
    return Chain(
        key=jax.random.key_data(chain_key),
        step=jnp.int32(0),
        num_warmup=jnp.asarray(num_warmup, jnp.int32),
        alpha=jnp.asarray(alpha, float),
        beta=jnp.repeat(beta[:, None], sizes.top if problem.beta_per_cluster else 1, axis=1),
        top_labels=top_labels,
        labels=labels,
        atoms=tuple(atoms),
        latent=tuple(jax.vmap(abilities.start)(s.family, s.data) for s in problem.stacks),
        shared=tuple(stack.family.shared for stack in problem.stacks),
        effects=tuple(_no_effects(problem, stack) for stack in problem.stacks if stack.regressed),
        sizes=sizes,
    )


def _no_effects(problem: Problem, numbers: Stack) -> tuple[Effects, ...]:
    """Effects that start at zero, with scales wide enough for the first draws to follow the
    data."""
    variables, _, size = numbers.data.low.shape
    shapes = [x.family.base.shape for x in problem.stacks if x.linked_levels]  # type: ignore[attr-defined]
    return tuple(
        Effects(
            jnp.zeros((variables, count, levels, size)), jnp.full((variables, count, size), 0.3)
        )
        for count, _, levels in shapes
    )
