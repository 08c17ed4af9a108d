"""A slice step for each row's free numbers, along a random line (Neal 2003).

Fresh proposals are nearly all refused where the outcome says far more of a hole than the rest of
its row does. This step shrinks until it fits. It also moves censored cells and drivers' holes.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import PerRow, random
from itf_numpyro.sampler.outcome.numbers import Free
from itf_numpyro.sampler.outcome.values import Weighed
from itf_numpyro.sampler.state import Problem

_WIDTH = 3.0  # of the first bracket, in the scores' standard deviations given the rest of the row
_MOST_TRIES = 16
# The share of the rows that may be left where they stand. The way back from any result takes each
# row as many tries as the way there, so a rule that counts tries keeps the move reversible.
_LEFT = 0.2


class _Search(NamedTuple):
    tries: Array
    rows: Weighed
    low: PerRow
    high: PerRow
    pending: Array


def along_lines(key: Array, problem: Problem, rows: Weighed, free: list[Free]) -> Weighed:
    if not free:
        return rows
    keys, stacks = random.split(key, 3), list(zip(free, rows.state.numbers, strict=True))
    lines = [x.direction(random.fold_in(keys[0], k), y) for k, (x, y) in enumerate(stacks)]
    least, most = zip(
        *(x.reach(y, z) for (x, y), z in zip(stacks, lines, strict=True)), strict=True
    )
    offset, height = random.uniform(keys[1], (2, problem.num_rows))
    moving = reduce(jnp.logical_or, (x.anywhere.any((0, 2)) for x in free))

    def attempt(search: _Search) -> _Search:
        tries, found, low, high, pending = search
        amount = low + (high - low) * random.uniform(random.fold_in(keys[2], tries), low.shape)
        steps = (amount[None, :, None] * x for x in lines)
        each = (x.moved(y, z) for (x, y), z in zip(stacks, steps, strict=True))
        numbers, changes = zip(*each, strict=True)
        proposed = rows.at(problem, rows.state._replace(numbers=numbers))
        inside = pending & (jnp.log(height) < proposed.logs - rows.logs + sum(changes))
        ends = jnp.where(amount < 0, amount, low), jnp.where(amount < 0, high, amount)
        return _Search(tries + 1, found.taking(inside, proposed), *ends, pending & ~inside)

    def unfinished(search: _Search) -> Array:
        return (search.tries < _MOST_TRIES) & (search.pending.sum() > _LEFT * moving.sum())

    low, high = reduce(jnp.maximum, least, -_WIDTH * offset), _WIDTH * (1 - offset)
    start = _Search(jnp.int32(0), rows, low, reduce(jnp.minimum, most, high), moving)
    return lax.while_loop(unfinished, attempt, start).rows
