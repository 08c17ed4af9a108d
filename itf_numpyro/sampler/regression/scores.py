"""The latent score in each hole and each interval, one coordinate at a time."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import Labels, afresh, once, random
from itf_numpyro._numerics.special import truncated_normal
from itf_numpyro.kernels._shared.linked import Vectors
from itf_numpyro.sampler.regression.state import Numbers, State


def draw_scores(key: Array, state: State, first: list[Labels]) -> tuple[State, list[Vectors]]:
    """Redraw each row's coordinates in turn, from its `first` on.

    Also return, per stack, an unbiased estimate of each hole's mean as a standardised value.
    """
    numbers, expected = [], []
    for index, (own, axes) in enumerate(zip(state.numbers, first, strict=True)):
        keys = random.split(random.fold_in(key, index), len(axes))
        scores, pulls, means = own.map(_draw, keys, jnp.maximum(axes, 0))
        numbers.append(own._replace(scores=scores, pulls=pulls))
        expected.append(means)
    return state._replace(numbers=tuple(numbers)), expected


def _draw(numbers: Numbers, key: Array, first: Labels) -> tuple[Vectors, Vectors, Vectors]:
    size = numbers.family.size
    turns, lines = jnp.arange(size, dtype=jnp.int32), numbers.precisions.reshape(-1, size)
    diagonals = jnp.diagonal(numbers.precisions, axis1=1, axis2=2).ravel()

    def wrapped(axes: Array) -> Array:
        return jnp.where(axes < size, axes, axes - size)

    def along(values: Array, axes: Array, axis: int) -> Array:
        return jnp.take_along_axis(values, axes, axis, mode="promise_in_bounds")

    def redraw(pulls: Vectors, inputs: tuple[Array, ...]) -> tuple[Vectors, Any]:
        # A normal given the row's other coordinates, cut to its interval; all as steps from here.
        turn, axes, low, high = inputs
        line = jnp.maximum(numbers.labels, 0) * size + axes
        stiffness = once(diagonals.take(line, mode="clip"))
        centre = once(-along(pulls, axes[:, None], 1)[:, 0] / stiffness)
        uniforms, root = random.uniform(random.fold_in(key, turn), axes.shape), jnp.sqrt(stiffness)
        drawn = (
            centre
            + truncated_normal(uniforms, (low - centre) * root, (high - centre) * root) / root
        )
        step = afresh(jnp.where(numbers.labels < 0, 0, jnp.clip(drawn, low, high)))
        return pulls + lines.take(line, 0, mode="clip") * step[:, None], (step, centre)

    axes = wrapped(turns[:, None] + first[None])
    bounds = once([along(end, axes.T, 1).T for end in once(numbers.room)])
    pulls, found = lax.scan(redraw, numbers.pulls, (turns, axes, *bounds))
    steps, centres = (
        once(along(x, wrapped(turns[:, None] + (size - first)[None]), 0).T) for x in found
    )
    # The mirror image of a draw in its conditional mean is a draw too, and their mean varies less.
    scores, mirrored = once((numbers.scores + steps, numbers.scores + 2 * centres - steps))
    return (
        scores,
        pulls,
        (numbers.family.values_at(scores) + numbers.family.values_at(mirrored)) / 2,
    )
