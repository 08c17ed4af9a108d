"""What the driver compiles: many sweeps of some chains, and a look at where they stand."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro.results.chain import Chain, Sizes
from itf_numpyro.sampler.driver.sharding import keep_in_place
from itf_numpyro.sampler.state import Expected, Moves, Outcome, Problem, fits, resize
from itf_numpyro.sampler.sweeps.snapshot import Scalars, Snapshot, measure, take_snapshot
from itf_numpyro.sampler.sweeps.transition import jump, sweep

T = TypeVar("T")
Arguments = tuple[object, ...]  # of one chain's step, after the problem: pytrees of arrays


def for_each(
    problem: Problem, *chains: Arguments, step: Callable[..., T], **options: Hashable
) -> list[T]:
    """`step(problem, *arguments)` for each chain's arguments, as one batched program."""
    one = partial(step, problem, **options)
    if len(chains) == 1:
        return [one(*chains[0])]
    results = jax.vmap(one)(*jax.tree.map(lambda *x: jnp.stack(x), *chains))
    return [jax.tree.map(lambda x, i=i: x[i], results) for i in range(len(chains))]


def sweep_until(problem: Problem, chain: Chain, last: Array, scheme: str) -> tuple[Chain, Outcome]:
    """Sweep up to step `last`, but stop before a sweep that does not fit.

    The outcome is the last sweep's, with the tallies and the expected values of all added up.
    """

    def unfinished(carry: tuple[Chain, Outcome]) -> Array:
        return (carry[0].step < last) & fits(carry[1].needs, chain.sizes)

    def step(carry: tuple[Chain, Outcome]) -> tuple[Chain, Outcome]:
        moved, outcome = sweep(problem, carry[0], scheme)
        fitted = fits(outcome.needs, chain.sizes)
        moves, expected = jax.tree.map(
            lambda a, b: a + jnp.where(fitted, b, 0), sums(carry[1]), sums(outcome)
        )
        outcome = outcome._replace(moves=moves, expected=expected)
        return lax.cond(fitted, lambda: moved, lambda: carry[0]), outcome

    nothing = jax.tree.map(jnp.zeros_like, sweep.eval_shape(problem, chain, scheme)[1])
    moved, outcome = lax.while_loop(unfinished, step, (chain, nothing))
    moved, whole = keep_in_place(problem, moved, outcome._replace(expected=()))
    return moved, whole._replace(expected=outcome.expected)


def try_jumps(problem: Problem, chain: Chain) -> tuple[Chain, tuple[Array, Moves]]:
    """The chain after its jumps, which is valid only if the buffers meet the needs; and tallies."""
    moved, needs, moves = jump(problem, chain)
    return keep_in_place(problem, moved, (needs, moves))


def sums(outcome: Outcome) -> tuple[Moves, Expected]:
    return outcome.moves, outcome.expected


def resized(problem: Problem, chain: Chain, sizes: Sizes) -> Chain:
    return keep_in_place(problem, resize(problem, chain, sizes), ())[0]


def observe(
    problem: Problem, chain: Chain, logs: tuple[Array, ...], sizes: Sizes
) -> tuple[Snapshot, Scalars]:
    snapshot = take_snapshot(problem, chain, logs, sizes)
    rest = snapshot._replace(chain=None), measure(problem, snapshot)  # type: ignore[arg-type]
    chain, (weights, scalars) = keep_in_place(problem, snapshot.chain, rest)
    return weights._replace(chain=chain), scalars
