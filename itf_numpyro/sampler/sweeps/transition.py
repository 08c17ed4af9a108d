"""One step of a chain in either scheme, its redoing in larger buffers, and a chain's start."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from itf_numpyro._numerics import is_traced, random
from itf_numpyro.kernels._core import Conjugate
from itf_numpyro.results.chain import Chain, Sizes
from itf_numpyro.sampler.outcome.values import start_filling
from itf_numpyro.sampler.regression.state import no_effects
from itf_numpyro.sampler.state import Moves, Outcome, Problem, fits
from itf_numpyro.sampler.sweeps import blocked, paper

T = TypeVar("T")
Needs = TypeVar("Needs", bound=Array | np.ndarray)
INITS = (None, "one", "spread")
SCHEMES = {"blocked": blocked.core, "paper": paper.sweep}
SPREAD = 20  # top clusters in a spread start, where the buffer allows
_SEEDS = 6
_MANY_ROWS, _REGIONS = 10_000, 24


def check_options(scheme: str, init: str | None) -> None:
    for name, value, known in (("scheme", scheme, tuple(SCHEMES)), ("init", init, INITS)):
        if value not in known:
            raise ValueError(f"{name} must be one of {known}, not {value!r}.")


@contextmanager
def _unrounded() -> Iterator[None]:
    """Unlike JAX's own context, this can decorate a function that several threads call."""
    with jax.default_matmul_precision("highest"):
        yield


def _key(chain: Chain, part: int) -> Array:
    """A step's draws depend on the chain's key and step alone, so the step can be redone."""
    key = jax.random.wrap_key_data(chain.key, impl="threefry2x32")
    return random.fold_in(random.hash_in(key, chain.step), part)


def period(problem: Problem, scheme: str) -> int | None:
    """Every how many steps `jump` must precede `sweep`; or None if a sweep is the whole step."""
    return every if scheme == "blocked" and (every := blocked.period(problem)) > 1 else None


@jax.jit
def jump(problem: Problem, chain: Chain) -> tuple[Chain, Array, Moves]:
    """The blocked scheme's jumps: the chain, the buffers that it needed, and the tallies."""
    # A TPU's default would round the counts and the weights to eight bits.
    with jax.default_matmul_precision("highest"):
        return blocked.jumps(_key(chain, 0), problem, chain)


@partial(jax.jit, static_argnames="scheme")
def sweep(problem: Problem, chain: Chain, scheme: str) -> tuple[Chain, Outcome]:
    """A step, less any jumps that have a `period`."""
    if scheme == "blocked" and period(problem, scheme) is None:
        return _after(jump(problem, chain), partial(_sweep, problem, scheme=scheme))
    return _sweep(problem, chain, scheme)


@partial(jax.jit, static_argnames="scheme")
def transition(problem: Problem, chain: Chain, scheme: str) -> tuple[Chain, Outcome]:
    """A whole step as one program."""
    if (every := period(problem, scheme)) is None:
        return sweep(problem, chain, scheme)
    needs, moves = jax.tree.map(jnp.zeros_like, jump.eval_shape(problem, chain)[1:])
    jumped = _at_most_once(
        chain.step % every == 0, lambda: jump(problem, chain), (chain, needs, moves)
    )
    return _after(jumped, partial(sweep, problem, scheme=scheme))


def _sweep(problem: Problem, chain: Chain, scheme: str) -> tuple[Chain, Outcome]:
    with jax.default_matmul_precision("highest"):
        moved, outcome = SCHEMES[scheme](_key(chain, 1), problem, chain)
    return moved.replace(step=chain.step + 1), outcome


def _after(
    jumped: tuple[Chain, Array, Moves], go_on: Callable[[Chain], tuple[Chain, Outcome]]
) -> tuple[Chain, Outcome]:
    chain, needs, moves = jumped
    chain, outcome = go_on(chain)
    return chain, outcome._replace(
        needs=jnp.maximum(needs, outcome.needs), moves=moves | outcome.moves
    )


def _at_most_once(due: Array, work: Callable[[], T], otherwise: T) -> T:
    """A loop, because under vmap a cond would always run both branches."""
    return jax.lax.while_loop(
        lambda x: x[0], lambda _: (jnp.array(False), work()), (due, otherwise)
    )[1]


def redo_overflow(
    attempt: Callable[[Sizes], tuple[T, Needs]],
    sizes: Sizes,
    larger: Callable[[Sizes, Needs], Sizes | None],
) -> tuple[T, Needs, Array]:
    """`attempt`'s result and needs in the first buffers that hold it, and whether any did.

    `larger(sizes, needs)` gives the next buffers to try, or None where there are no more.
    """
    result, needs = attempt(sizes)
    fitted = fits(needs, sizes)
    if (not is_traced(fitted) and fitted) or (grown := larger(sizes, needs)) is None:
        return result, needs, fitted
    if not is_traced(fitted):
        return redo_overflow(attempt, grown, larger)
    again = partial(redo_overflow, attempt, grown, larger)
    return _at_most_once(~fitted, again, (result, needs, fitted))


def starts_in_regions(problem: Problem) -> bool:
    """Many rows support dozens of clusters, and a short run would not grow them from a few."""
    return bool(problem.design.numbers) and problem.num_rows >= _MANY_ROWS


def _regions(key: Array, problem: Problem, scores: Array, count: int) -> Array:
    """(variables, rows): the nearest of some random rows, by scores (variables, rows, ...)."""
    seeds = scores[:, (random.uniform(key, (count,)) * problem.num_real).astype(jnp.int32)]
    nearness = 2 * scores @ seeds.swapaxes(1, 2) - (seeds**2).sum(2)[:, None]
    return nearness.argmax(2).astype(jnp.int32)


@partial(jax.jit, static_argnames="sizes")
@_unrounded()
def start_chain(
    key: Array,
    problem: Problem,
    alpha: Array,
    beta: Array,
    spread: Array,
    num_warmup: Array,
    sizes: Sizes,
) -> Chain:
    """Rows all in one top cluster or, with `spread`, dealt over many: at random, or by regions
    of their numbers."""
    chain_key, top_key, lower_key, atom_key = random.split(random.adopt(key), 4)
    number = jnp.where(spread, min(SPREAD, sizes.top // 3), 1).astype(float)
    top_labels = (random.uniform(top_key, (problem.num_rows,)) * number).astype(jnp.int32)

    top_labels = jnp.where(jnp.arange(problem.num_rows) < problem.num_real, top_labels, -1)

    # Each variable's rows start in a few clusters. Under a spread start these follow the top
    # clusters, which then differ enough to compete for rows before they are merged.
    seeds = min(_SEEDS, sizes.lower // 2)
    uniforms = random.uniform(lower_key, (problem.num_free, max(problem.num_rows, SPREAD)))
    uniforms = jnp.where(spread, uniforms[:, top_labels], uniforms[:, : problem.num_rows])
    labels = jnp.where(problem.free_observed, (uniforms * seeds).astype(jnp.int32), -1)

    latent = tuple(jax.vmap(type(s.family).start)(s.family, s.data) for s in problem.stacks)
    if starts_in_regions(problem):
        count = min(_REGIONS, 3 * min(sizes) // 8)
        for place in (design.place for design in problem.design.numbers):
            span = problem.stacks[place].span
            regions = _regions(random.fold_in(lower_key, place), problem, latent[place][0], count)
            labels = labels.at[span].set(
                jnp.where(spread & (labels[span] >= 0), regions, labels[span])
            )
        top_labels = jnp.where(spread, labels[span.start], top_labels)

    atoms = []
    for stack in problem.stacks:
        size = sizes.top if stack.tied else sizes.lower
        family = stack.family
        keys = random.split(random.fold_in(atom_key, stack.start), stack.size)
        if isinstance(family, Conjugate):  # drawn from the labels before they are first read
            shapes = jax.tree.map(lambda x: x[0], family).atom_shapes(size)
            atoms.append({k: jnp.ones((stack.size, *x.shape)) for k, x in shapes.items()})
        else:
            atoms.append(jax.vmap(type(family).sample_prior, (0, 0, None))(family, keys, size))
    chain = Chain(
        key=jax.random.key_data(chain_key),
        step=jnp.int32(0),
        num_warmup=jnp.asarray(num_warmup, jnp.int32),
        alpha=jnp.asarray(alpha, float),
        beta=jnp.repeat(beta[:, None], sizes.top if problem.beta_per_cluster else 1, axis=1),
        top_labels=top_labels,
        labels=labels,
        atoms=tuple(atoms),
        latent=latent,
        shared=tuple(stack.family.shared for stack in problem.stacks),
        effects=no_effects(problem),
        sizes=sizes,
    )
    return chain.replace(filling=start_filling(problem, chain)) if problem.holding else chain
