"""The top concentration α, with the sticks summed out."""

from collections.abc import Callable

from jax import Array

from itf_numpyro.sampler import sticks
from itf_numpyro.sampler.moves.weights._concentration import walk
from itf_numpyro.sampler.state import Chain, Problem


def alpha_given_partition(key: Array, problem: Problem, chain: Chain) -> tuple[Chain, Array]:
    """Update α given the partition alone.

    That ignores the labels' order, so they must be drawn afresh next.
    """
    counts = sticks.count(chain.top_labels, chain.sizes.top)
    return _update(key, problem, chain, sticks.log_likelihood_of_partition, counts)


def alpha_given_labels(key: Array, problem: Problem, chain: Chain) -> tuple[Chain, Array]:
    tails = sticks.tail_sums(sticks.count(chain.top_labels, chain.sizes.top))[None, None]
    return _update(key, problem, chain, sticks.log_likelihood_of_labels, tails)


def _update(
    key: Array, problem: Problem, chain: Chain, likelihood: Callable[..., Array], counts: Array
) -> tuple[Chain, Array]:
    start, used = chain.alpha[None, None], (counts > 0).sum(dtype=float)
    alpha, moves = walk(key, problem.alpha_priors, start, lambda x: likelihood(counts, x), used)
    return chain.replace(alpha=alpha[0, 0]), moves
