"""Categories that vary by group: a row's level l has probability π_l a_l / Z, with its group's a.

Z = Σ π_l a_l spoils conjugacy, and an exponential variable φ of rate Z in each row restores it
(Caron and Doucet 2012). Write π as Gamma variates over their sum T, which is drawn from its prior.
Given the φ, the variates are Gamma again, of rate 1 + Σ φ a_l / T; and given π, each log a_l has
the likelihood of a Poisson count.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_max, segment_sum
from jaxtyping import Float

from itf_numpyro._numerics import Labels, once, random
from itf_numpyro.kernels._local.levels import LocalLevels
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler.regression.links import centres_of
from itf_numpyro.sampler.regression.state import Categories, State
from itf_numpyro.sampler.state import Problem, known_as

#: By the place of a stack, the logs of those rates: (categories, top clusters, contexts, levels).
Rates = Mapping[int, Array]
ByLevel = Float[Array, "categories rows levels"]
_PERIOD = 8  # sweeps, from one move of the links' centres to the next


def _augmented(key: Array, own: Categories, top: Labels) -> tuple[Labels, ByLevel, ByLevel]:
    """Each row's line among the top clusters and contexts, and its φπ and its φa."""
    assert own.tilts is not None
    assert own.members is not None
    (count, _, contexts, width), real = own.log_probs.shape, top[None] >= 0
    lines = once(jnp.where(real, top[None] * contexts + own.codes // width, -1))
    table = once(jnp.exp(own.log_probs).reshape(count, -1, width))
    probs = jax.vmap(lambda x, at: x.take(at, 0, mode="clip"))(table, lines)
    odds = once(jnp.exp(own.tilts)).take(own.members, 1, mode="clip")
    waits = -jnp.log(random.uniform(key, lines.shape)) / (probs * odds).sum(2)
    waits = once(jnp.where(real, waits, 0))[..., None]
    return lines, waits * probs, waits * odds


def _sums(values: ByLevel, places: Labels, size: int) -> Array:
    return lax.map(lambda own: segment_sum(own[0], own[1], size), (values, places))


def draw_rates(key: Array, problem: Problem, chain: Chain) -> Rates:
    if (groups := problem.design.groups) is None or groups.categories is None:
        return {}
    place, keys = problem.design.categories[groups.categories].place, random.split(key)
    own = State.read(problem, chain).categories[groups.categories]
    _, clusters, contexts, _ = own.log_probs.shape
    lines, _, exposed = _augmented(keys[0], own, chain.top_labels)
    sums = _sums(exposed, lines, clusters * contexts).reshape(own.log_probs.shape)
    totals = own.family.base.sum(2) * own.family.shared[:, None]
    totals = random.log_gamma_draws(keys[1], jnp.where(sums[..., 0] > 0, totals[:, None], jnp.inf))
    return {place: once(jax.nn.softplus(jnp.log(sums) - totals[..., None]))}


def relabelled(rates: Rates, old: Labels, new: Labels) -> Rates:
    """The rates of the same clusters, under new top labels."""

    def moved(own: Array) -> Array:
        source = segment_max(old, new, own.shape[1])
        return jnp.where(source[None, :, None, None] < 0, 0, own.take(source, 1, mode="clip"))

    return {place: once(moved(own)) for place, own in rates.items()}


def move_link_centres(key: Array, problem: Problem, chain: Chain, rates: Rates) -> Chain:
    """Their draw without groups is a proposal here, which each context judges by its rates."""
    if not rates:
        return chain
    ((place, own),), keys = rates.items(), random.split(key)
    stack, shared = problem.stacks[place], list(chain.shared)
    if known_as(LocalLevels, stack.family).lent is None:
        return chain

    def move(old: Array) -> Array:
        new = centres_of(keys[0], problem, chain, place)
        costs = ((new - old) * own.sum(1)).sum(2) * chain.beta[stack.span, :1]
        passed = jnp.log(random.uniform(keys[1], costs.shape)) < -costs
        return jnp.where(passed[..., None], new, old)

    due = lax.rem(chain.step, jnp.int32(_PERIOD)) == 0
    shared[place] = lax.cond(due, move, lambda old: old, shared[place])
    return chain.replace(shared=tuple(shared))


def as_counts(key: Array, own: Categories, top: Labels, cells: Array) -> tuple[Array, Array]:
    """(cells, groups): the n and the s of each tilt v, whose log likelihood is n v − s exp(v)."""
    assert own.tilts is not None
    assert own.members is not None
    lines, exposed, _ = _augmented(key, own, top)
    both = jnp.concatenate([jax.nn.one_hot(own.levels, own.width), exposed], 2)
    sums = once(_sums(both, jnp.where(lines < 0, -1, own.members[None]), own.tilts.shape[1]))
    category, level = cells.T
    return sums[category, :, level], sums[category, :, level + own.width]
