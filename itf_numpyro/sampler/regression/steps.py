"""The regression's steps that follow the labels, in their order."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from itf_numpyro._numerics import Labels, random
from itf_numpyro.kernels._gaussian.curved import Curved
from itf_numpyro.kernels._gaussian.factored import Factored
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler.regression.curves import draw_curves
from itf_numpyro.sampler.regression.effects import draw_effects
from itf_numpyro.sampler.regression.factors import draw_factors
from itf_numpyro.sampler.regression.glimpses import draw_glimpsed
from itf_numpyro.sampler.regression.holes.joint_holes import draw_joint_holes
from itf_numpyro.sampler.regression.holes.levels import draw_levels
from itf_numpyro.sampler.regression.scores import draw_scores
from itf_numpyro.sampler.regression.state import State
from itf_numpyro.sampler.state import Expected, Problem


def follow_labels(
    key: Array, problem: Problem, chain: Chain, state: State, loose: list[Labels]
) -> tuple[Chain, Expected]:
    """The chain with new scores, levels and effects; and what `Outcome.expected` holds.

    `loose` has the coordinate of each row that the label step summed out, or −1.
    """
    keys = random.split(key, 6)
    state, means = draw_scores(keys[0], state.following(problem, chain), loose)
    state, chances = draw_levels(keys[1], problem, state)
    state = draw_effects(keys[2], problem, chain, state)
    state, means = draw_common(keys[4], problem, chain, state, means)
    state, means = draw_glimpsed(keys[5], problem, state, means)
    state = draw_joint_holes(keys[3], problem, state)
    return state.write(problem, chain), by_stack(problem, means, chances)


def by_stack(problem: Problem, means: list[Array], chances: list[Array]) -> Expected:
    expected = dict(zip(problem.design.places, (*means, *chances), strict=True))
    return tuple(map(expected.get, range(len(problem.stacks))))


def draw_common(
    key: Array, problem: Problem, chain: Chain, state: State, expected: list[Array]
) -> tuple[State, list[Array]]:
    """The curves or the factors of each stack that has them, and the holes' means after that."""
    numbers, expected = list(state.numbers), list(expected)
    for index, (design, own) in enumerate(zip(problem.design.numbers, state.numbers, strict=True)):
        keys = random.split(random.fold_in(key, index), len(own.labels))
        data = problem.stacks[design.place].data
        if isinstance(own.family, Factored):
            numbers[index], expected[index] = own.map(draw_factors, keys, data)
        elif isinstance(own.family, Curved):
            # Holes start at their column's mean. A curve would bend to that, and keep them there.
            begun = chain.step >= chain.num_warmup // 3
            numbers[index] = own.map(partial(draw_curves, begun), keys, data)
            drawn = numbers[index].map(lambda x: x.family.values_at(x.scores))
            expected[index] = jnp.where(own.box.seen, drawn, expected[index])
    return state._replace(numbers=tuple(numbers)), expected
