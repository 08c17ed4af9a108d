"""The latent score in each hole and each interval, one coordinate at a time."""

import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import Labels, afresh, once, random
from itf_numpyro._numerics.special import truncated_normal
from itf_numpyro.kernels._algebra.matrices import diagonal
from itf_numpyro.kernels._gaussian.regressed import Vectors
from itf_numpyro.sampler.regression.state import Numbers, State

_Two = tuple[Array, Array]


def draw_scores(key: Array, state: State, first: list[Labels]) -> tuple[State, list[Vectors]]:
    """Redraw each row's `first` coordinate, and then all of them in turn.

    Also return, per stack, an unbiased estimate of each hole's mean as a standardised value.
    """
    numbers, expected = [], []
    for index, (own, axes) in enumerate(zip(state.numbers, first, strict=True)):
        keys = random.split(random.fold_in(key, index), len(axes))
        scores, pulls, means = own.map(_draw, keys, jnp.maximum(axes, 0))
        numbers.append(own._replace(scores=scores, pulls=pulls))
        expected.append(means)
    return state._replace(numbers=tuple(numbers)), expected


def draw_loose(key: Array, state: State, loose: list[Labels]) -> State:
    """Redraw each row's `loose` coordinate alone. The pulls are left out of date."""

    def draw(numbers: Numbers, axes: Labels, uniforms: Array) -> Vectors:
        at, labels = jnp.maximum(axes, 0), jnp.maximum(numbers.labels, 0)
        stiffness = once(diagonal(numbers.precisions)[labels, at])
        pull, low, high = once([_along(x, at) for x in (numbers.pulls, *numbers.room)])
        step = afresh(_cut(uniforms, -pull / stiffness, stiffness, low, high))
        chosen = (axes[:, None] == jnp.arange(numbers.family.size)[None]) & (numbers.labels >= 0)[
            :, None
        ]
        return numbers.scores + jnp.where(chosen, step[:, None], 0)

    numbers = (
        own._replace(scores=own.map(draw, x, random.uniform(random.fold_in(key, index), x.shape)))
        for index, (own, x) in enumerate(zip(state.numbers, loose, strict=True))
    )
    return state._replace(numbers=tuple(numbers))


def _along(values: Array, axes: Array) -> Array:
    return jnp.take_along_axis(values, axes[:, None], 1, mode="promise_in_bounds")[:, 0]


def _cut(uniforms: Array, centre: Array, stiffness: Array, low: Array, high: Array) -> Array:
    """Draws of a normal that is cut to an interval."""
    root = jnp.sqrt(stiffness)
    drawn = (
        centre + truncated_normal(uniforms, (low - centre) * root, (high - centre) * root) / root
    )
    return jnp.clip(drawn, low, high)


def _draw(numbers: Numbers, key: Array, first: Labels) -> tuple[Vectors, Vectors, Vectors]:
    size = numbers.family.size
    turns, lines = jnp.arange(size + 1, dtype=jnp.int32), numbers.precisions.reshape(-1, size)
    diagonals = diagonal(numbers.precisions).ravel()

    def redraw(carry: _Two, inputs: tuple[Array, ...]) -> tuple[_Two, _Two]:
        # A normal given the row's other coordinates, cut to its interval; all as steps from here.
        (pulls, opening), (turn, low, high) = carry, inputs
        axes = jnp.where(turn == 0, first, turn - 1)
        taken = jnp.where(axes == first, opening, 0)  # the bounds are from before that step
        low, high = low - taken, high - taken
        line = jnp.maximum(numbers.labels, 0) * size + axes
        stiffness = once(diagonals.take(line, mode="clip"))
        centre = once(-_along(pulls, axes) / stiffness)
        uniforms = random.uniform(random.fold_in(key, turn), axes.shape)
        step = afresh(
            jnp.where(numbers.labels < 0, 0, _cut(uniforms, centre, stiffness, low, high))
        )
        pulls += lines.take(line, 0, mode="clip") * step[:, None]
        return (pulls, jnp.where(turn == 0, step, opening)), (step, 2 * centre - step)

    bounds = once(
        [jnp.concatenate([_along(end, first)[None], end.T]) for end in once(numbers.room)]
    )
    start = numbers.pulls, jnp.zeros(first.shape)
    (pulls, opening), steps = lax.scan(redraw, start, (turns, *bounds))
    opened = numbers.scores + jnp.where(first[:, None] == turns[None, :-1], opening[:, None], 0)
    # The mirror image of a draw in its conditional mean is a draw too, and their mean varies less.
    scores, mirrored = once([opened + x[1:].T for x in steps])
    return (
        scores,
        pulls,
        (numbers.family.values_at(scores) + numbers.family.values_at(mirrored)) / 2,
    )
