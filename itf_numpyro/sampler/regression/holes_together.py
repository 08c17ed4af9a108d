"""A row's missing levels and its missing numbers, moved together.

Where a category nearly fixes a number or another category, and both are missing, each holds the
other in place. So new levels are proposed for a few of a row's holes at once, and its missing
numbers move as their mean given the rest of the row does. So do those that are only known to lie
beyond a limit. The proposal is symmetric, and a shift has no Jacobian.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import Labels, PerRow, once, random
from itf_numpyro.kernels._shared.linked import Vectors
from itf_numpyro.sampler.regression._conditional import conditional_steps, uniforms_needed
from itf_numpyro.sampler.regression.state import Categories, Numbers, State
from itf_numpyro.sampler.state import Chain, Moves, Problem, tally

_OPEN = 10.0  # the width from which an interval of scores is as good as open on one side


def move_holes_together(key: Array, problem: Problem, chain: Chain) -> tuple[Chain, Moves]:
    if not problem.design.categories:
        return chain, {}
    state = State.read(problem, chain).following(problem, chain)
    keys = (random.fold_in(key, index) for index in range(99))
    share = jnp.minimum(0.8, 1.5 / sum(x.holes.sum(0, dtype=float) for x in state.categories))
    proposals = [_propose(next(keys), own, share) for own in state.categories]
    pairs = list(zip(state.categories, proposals, strict=True))
    changed = jnp.concatenate([new.levels != old.levels for old, new in pairs]).any(0)
    gain = sum(
        _log_probs(new, state.top_labels) - _log_probs(old, state.top_labels) for old, new in pairs
    )

    moved = []
    for own in state.numbers:
        own_keys = random.split(next(keys), len(own.labels))
        scores, offsets, gains = own.map(partial(_follow, [x.levels for x in proposals]), own_keys)
        moved.append((scores, offsets))
        gain += gains.sum(0)

    proposed = changed & (state.top_labels >= 0)
    accepted = once(proposed & (jnp.log(random.uniform(next(keys), changed.shape)) < gain))

    def keep(new: Vectors, old: Vectors) -> Vectors:
        return jnp.where(accepted[None, :, None], new, old)

    numbers = tuple(
        own._replace(scores=keep(scores, own.scores), offsets=keep(offsets, own.offsets))
        for own, (scores, offsets) in zip(state.numbers, moved, strict=True)
    )
    categories = tuple(
        old._replace(levels=once(jnp.where(accepted[None], new.levels, old.levels)))
        for old, new in pairs
    )
    state = State(numbers, categories, state.top_labels)
    return state.write(problem, chain), {"holes": tally(accepted, proposed)}


def _propose(key: Array, categories: Categories, share: PerRow) -> Categories:
    """Each hole takes a uniformly drawn level with probability `share`."""
    toss = random.uniform(key, categories.levels.shape) / share[None]  # uniform, where below 1
    drawn = (toss * categories.exists.sum(1, keepdims=True, dtype=float)).astype(jnp.int32)
    levels = jnp.where(categories.holes & (toss < 1), drawn, categories.levels)
    return categories._replace(levels=once(levels))


def _log_probs(categories: Categories, top_labels: Labels) -> PerRow:
    logs = categories.log_probs
    index = jnp.maximum(top_labels, 0)[None] * logs[0, 0].size + categories.codes
    return jax.vmap(partial(jnp.take, mode="clip"))(logs.reshape(len(logs), -1), index).sum(0)


def _follow(levels: list[Labels], numbers: Numbers, key: Array) -> tuple[Vectors, Vectors, PerRow]:
    """The scores and offsets at other levels, and each row's gain in log density.

    Going back to the present levels would undo the scores' move.
    """

    def add(offsets: Vectors, category: tuple[Array, Labels]) -> tuple[Vectors, None]:
        return offsets + category[0].take(category[1], 0, mode="clip"), None

    offsets, box = jnp.zeros_like(numbers.offsets), numbers.box
    for effects, own in zip(numbers.effects, levels, strict=True):
        offsets = lax.scan(add, offsets, (effects.shifts, own))[0]
    shifts = offsets - numbers.offsets
    change = jnp.where(box.seen, -shifts, 0)  # in the errors, were the holes to follow their offset
    free = (~box.seen | (box.width > _OPEN)) & (numbers.family.active > 0)[None]
    uniforms = random.uniform(key, (uniforms_needed(free.shape[1]), len(free)))
    pulls = numbers.times_precision(change)
    steps = once(
        conditional_steps(uniforms, numbers.precisions, numbers.labels, pulls, free, False)
    )

    # The steps minimise the change's squared distance, which leaves this of it.
    gain = -((change + steps) * numbers.pulls + change * pulls / 2 + steps * pulls / 2).sum(1)
    steps += jnp.where(box.seen, 0, shifts)
    low, high = numbers.room
    inside = ((steps == 0) | ((steps >= low) & (steps <= high))).all(1)
    return numbers.scores + steps, offsets, jnp.where(inside, gain, -jnp.inf)
