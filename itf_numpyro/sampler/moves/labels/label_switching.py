"""The two label-switching moves at the lower level, with Ψ summed out."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import Lower, random
from itf_numpyro.sampler import sticks
from itf_numpyro.sampler.state import Chain, Problem, rename, take_lower, tally

ROUNDS = 2  # each can raise the largest label by one

#: Each label's cluster, its tail sums, and their term of the labelled likelihood.
Ordering = tuple[Array, Array, Array]
Moves = dict[str, Array]


def switch_labels(key: Array, problem: Problem, chain: Chain) -> tuple[Chain, dict[str, Array]]:
    keys = random.split(key, problem.num_free)
    beta = chain.beta[: problem.num_free, :, None]
    order, moves = jax.vmap(_switch)(keys, sticks.count_lower(chain), beta)
    return reorder(problem, chain, order), {name: x.sum((0, 1)) for name, x in moves.items()}


def reorder(problem: Problem, chain: Chain, order: Array) -> Chain:
    """Variable j's cluster `order[j, k]` takes the label k, with its rows and its atom."""
    chain = take_lower(problem, chain, order)
    return chain.replace(labels=rename(chain.labels, jax.vmap(invert)(order)))


def invert(order: Array) -> Array:
    return jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))


def transposition(size: int, first: Array, second: Array) -> Array:
    labels = jnp.arange(size, dtype=jnp.int32)
    return jnp.where(labels == first, second, jnp.where(labels == second, first, labels))


def pick_two(uniforms: Array, used: Array) -> tuple[Array, Array]:
    """Two different occupied labels, uniformly; the same one twice if there is no other."""
    rank = jnp.where(used, sticks.sums_before(used.astype(float)), -1)
    total = used.sum(dtype=float)
    first = jnp.floor(uniforms[0] * total)
    second = (first + 1 + jnp.floor(uniforms[1] * (total - 1))) % jnp.maximum(total, 1)
    return (rank == first).argmax().astype(jnp.int32), (rank == second).argmax().astype(jnp.int32)


def _switch(key: Array, counts: Lower, beta: Array) -> tuple[Array, dict[str, Array]]:
    counts, tails, beta = counts.T, sticks.tail_sums(counts).T, beta.T  # labels first
    size = len(counts)
    labels = jnp.arange(size, dtype=jnp.int32)

    def log_order(tails: Lower) -> Array:
        return sticks.log_passing(tails, beta).sum(1)

    def one_round(carry: Ordering, inputs: tuple[Array, Array]) -> tuple[Ordering, Moves]:
        (order, tails, logs), (parity, uniforms) = carry, inputs
        # Any two occupied labels. Only the tail sums between them change.
        now = counts[order]
        first, second = pick_two(uniforms[:2], now.sum(1) > 0)
        first, second = jnp.minimum(first, second), jnp.maximum(first, second)
        between = (labels > first) & (labels <= second)
        moved = tails + jnp.where(between[:, None], (now[first] - now[second])[None], 0)
        after = log_order(moved)
        swapped = (first != second) & (jnp.log(uniforms[2]) < (after - logs).sum())
        order = jnp.where(swapped, order[transposition(size, first, second)], order)
        tails, logs = jnp.where(swapped, moved, tails), jnp.where(swapped, after, logs)

        # Neighbours k and k + 1. Only m_≥k+1 changes, so every other pair can move at once.
        partner = jnp.clip(((labels + parity) ^ 1) - parity, 0, size - 1)
        upper = jnp.maximum(labels, partner)
        now, other = counts[order], counts[order[partner]]
        moved = tails + jnp.where((partner < labels)[:, None], other - now, 0)
        after = log_order(moved)
        proposed = (partner != labels) & ((now + other).sum(1) > 0)
        accepted = proposed & (jnp.log(uniforms[3:]) < after - logs)[upper]
        moves = {
            "swap": tally(swapped, first != second),
            "neighbour_swap": tally(accepted, proposed) / 2,
        }
        return (
            jnp.where(accepted, order[partner], order),
            jnp.where(accepted[:, None], moved, tails),
            jnp.where(accepted, after, logs),
        ), moves

    parities = jnp.arange(ROUNDS, dtype=jnp.int32) % 2
    uniforms = random.uniform(key, (ROUNDS, 3 + size))
    (order, _, _), moves = lax.scan(
        one_round, (labels, tails, log_order(tails)), (parities, uniforms)
    )
    return order, moves
