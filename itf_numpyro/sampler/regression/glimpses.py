"""The scores of partly seen objects.

Every other step takes them as seen, at their latent values. This one draws them given the rest of
their rows and the objects' seen values.
"""

import jax.numpy as jnp
from jax import Array

from itf_numpyro._numerics import random
from itf_numpyro.kernels._algebra.matrices import cholesky, invert_lower, transpose
from itf_numpyro.kernels._gaussian.regressed import Vectors
from itf_numpyro.sampler.design import GlimpseDesign
from itf_numpyro.sampler.regression.state import Numbers, State
from itf_numpyro.sampler.state import Problem


def draw_glimpsed(
    key: Array, problem: Problem, state: State, expected: list[Vectors]
) -> tuple[State, list[Vectors]]:
    """The new state, whose boxes are out of date for these scores; and the holes' means."""
    numbers, expected = list(state.numbers), list(expected)
    for index, own in enumerate(problem.design.glimpses):
        stack = problem.design.places.index(own.place)
        numbers[stack], means = _draw(random.fold_in(key, index), own, numbers[stack])
        expected[stack] = expected[stack].at[own.at].set(means)
    return state._replace(numbers=tuple(numbers)), expected


def _draw(key: Array, own: GlimpseDesign, numbers: Numbers) -> tuple[Numbers, Array]:
    """The scores are the glimpse's mean plus its root times a vector, whose precision is near the
    identity however sharp the glimpse is."""
    at, identity = own.at, jnp.eye(len(own.axes))[None]
    lines = numbers.precisions[own.variable][:, own.axes][numbers.labels[own.variable, own.rows]]
    precision, steps = lines[:, :, own.axes], own.means - numbers.scores[at]
    # The standard normal law that the glimpse holds is divided out.
    gradient = (own.means - numbers.pulls[at])[..., None] - precision @ steps[..., None]
    curvature = transpose(own.roots) @ (precision - identity) @ own.roots + identity * (1 + 1e-6)
    root = invert_lower(cholesky(curvature))
    spread = own.roots @ transpose(root)
    steps += (spread @ (transpose(spread) @ gradient))[..., 0]
    means = numbers.scores[at] + steps
    steps += (spread @ random.normal(key, gradient.shape))[..., 0]
    pulls = numbers.pulls.at[own.variable, own.rows].add((steps[:, None] @ lines)[:, 0])
    return numbers._replace(scores=numbers.scores.at[at].add(steps), pulls=pulls), means
