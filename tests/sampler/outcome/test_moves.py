"""The moves of held holes, from exact posterior draws, under curves and under factors.

There are holes in numbers, in drivers and in a category, and censored cells.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from itf_numpyro.sampler.holding import Holding, Likelihood, Source
from itf_numpyro.sampler.outcome import fresh
from itf_numpyro.sampler.outcome.lines import along_lines
from itf_numpyro.sampler.outcome.numbers import Free
from itf_numpyro.sampler.outcome.values import Weighed, start_filling
from itf_numpyro.sampler.regression.holes.holes_together import with_offsets
from itf_numpyro.sampler.regression.state import State
from tests.sampler import test_common_moves as common
from tests.sampler.joint import assert_unchanged, share_moved, summarise
from tests.sampler.test_local_moves import after_four, whole_sweep

pytestmark = pytest.mark.long
NOISE = 0.15


def signal(values):
    first, second, third, level = jnp.tanh(values / 2)
    return first * (1 + 2 * level) + second - third + level


class Outcome(Likelihood):
    y: jax.Array
    weight: jax.Array

    def by_row(self, parameters, values):
        return -self.weight * ((self.y - signal(values)) / NOISE) ** 2 / 2


def source(place, columns, holes):
    ones = jnp.ones((len(columns), 1))
    return Source(
        place=place,
        columns=jnp.array(columns),
        variables=jnp.zeros(len(columns), int),
        axes=jnp.arange(len(columns)),
        holes=holes,
        tables=None,
        affine=jnp.stack([0 * ones, ones]),
        grids=jnp.stack([0 * ones, 0 * ones, ones]),
        support=jnp.stack([-jnp.inf * ones, jnp.inf * ones]),
        ends=None,
        spreads=ones,
    )


def with_outcome(problem, chain):
    (numbers, category), box = problem.stacks, problem.stacks[0].data
    censored = box.width > 1
    numbers = numbers.replace(cells=numbers.cells.at[..., 1].set(-1.0 * censored))
    sources = source(0, [0, 1, 2], (~box.seen | censored)[0].T), source(1, [3], category.data < 0)
    known = jnp.concatenate([box.low[0].T, category.data])
    holding = Holding(likelihood=Outcome(y=0, weight=0), known=known, sources=sources, gaps=())
    design = problem.design.replace(unseen=())
    problem = problem.replace(stacks=(numbers, category), design=design, holding=holding)
    chain = chain.replace(filling=start_filling(problem, chain))
    noise = jax.random.normal(jax.random.fold_in(jax.random.wrap_key_data(chain.key), 1), (6,))
    outcome = Outcome(y=signal(chain.filling.values) + NOISE * noise, weight=1.0)
    return problem.replace(holding=holding.replace(likelihood=outcome)), chain


@cache
def exact_draws(kind):
    return jax.jit(jax.vmap(with_outcome))(*common.exact_draws(kind))


def measure(problems, chains):
    values, y = chains.filling.values, problems.holding.likelihood.y
    errors = jnp.tanh((y - jax.vmap(signal)(values)) / NOISE / 2)
    more = {"values": jnp.tanh(values), "errors of y": errors, "misfit": errors**2}
    return summarise(common.measure(problems, chains) | more | {"all": (errors**2).mean(1)})


def on_rows(step):
    def move(key, problem, chain):
        state = State.read(problem, chain).following(problem, chain)
        free = [Free.of(problem.stacks[0], state.numbers[0])]
        rows = step(key, problem, Weighed.of(problem, chain, state, {}), free)
        return with_offsets(rows.state).write(problem, chain).replace(filling=rows.filling)

    return move


MOVES = {
    "fresh": on_rows(lambda *x: fresh.given_labels(*x)[0]),
    "lines": on_rows(along_lines),
    "together": lambda *x: fresh.holes_together(*x)[0],
    "sweep": whole_sweep,
}


@pytest.mark.parametrize(
    ("kind", "name"),
    [*(("curves", name) for name in MOVES), ("factors", "lines"), ("factors", "sweep")],
)
def test_a_move_keeps_the_joint_posterior_and_moves(kind, name):
    problems, chains = exact_draws(kind)
    moved = after_four(MOVES[name], problems, chains)
    before, after = (measure(problems, each) for each in (chains, moved))
    assert_unchanged(before, after)
    assert share_moved(before["values"], after["values"]) > 0.1
    again = jax.vmap(start_filling)(problems, moved).values
    np.testing.assert_allclose(moved.filling.values, again, rtol=1e-5, atol=1e-5)


def test_a_move_that_ignores_the_outcome_is_told_apart():
    problems, chains = exact_draws("curves")
    outcome = problems.holding.likelihood
    deaf = problems.holding.replace(likelihood=outcome.replace(weight=0.8 * outcome.weight))
    moved = after_four(MOVES["lines"], problems.replace(holding=deaf), chains)
    with pytest.raises(AssertionError, match=r"misfit|all"):
        assert_unchanged(measure(problems, chains), measure(problems, moved))
