"""The two label-switching moves at the lower level, with Ψ summed out."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro import _random as random
from itf_numpyro.sampler import sticks
from itf_numpyro.sampler.state import Chain, Problem, rename, take_lower, tally

ROUNDS = 2  # each can raise the largest label by one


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


def _switch(key: Array, counts: Array, beta: Array) -> tuple[Array, dict[str, Array]]:
    size = counts.shape[1]
    labels = jnp.arange(size, dtype=jnp.int32)

    def log_order(counts: Array) -> Array:
        return sticks.log_passing(sticks.tail_sums(counts), beta).sum(0)

    def one_round(order: Array, inputs: tuple[Array, Array]) -> tuple[Array, dict[str, Array]]:
        parity, uniforms = inputs
        # Any two occupied labels.
        now = counts[:, order]
        first, second = pick_two(uniforms[:2], now.sum(0) > 0)
        swap = transposition(size, first, second)
        before, after = jax.vmap(log_order)(jnp.stack([now, now[:, swap]]))
        swapped = (first != second) & (jnp.log(uniforms[2]) < (after - before).sum())
        order = jnp.where(swapped, order[swap], order)

        # Neighbours k and k + 1. Only m_≥k+1 changes, so every other pair can move at once.
        now, before = counts[:, order], jnp.where(swapped, after, before)
        partner = jnp.clip(((labels + parity) ^ 1) - parity, 0, size - 1)
        upper = jnp.maximum(labels, partner)
        gain = (log_order(now[:, partner]) - before)[upper]
        proposed = (partner != labels) & ((now + now[:, partner]).sum(0) > 0)
        accepted = proposed & (jnp.log(uniforms[3:][upper]) < gain)
        moves = {
            "swap": tally(swapped, first != second),
            "neighbour_swap": tally(accepted, proposed) / 2,
        }
        return jnp.where(accepted, order[partner], order), moves

    parities = jnp.arange(ROUNDS, dtype=jnp.int32) % 2
    return lax.scan(one_round, labels, (parities, random.uniform(key, (ROUNDS, 3 + size))))
