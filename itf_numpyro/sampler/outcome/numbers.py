"""The free scores of one stack of regressed numbers, given the labels and all parameters."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from itf_numpyro._numerics import PerRow, random
from itf_numpyro.kernels._gaussian.factored import Factored
from itf_numpyro.kernels._gaussian.gaussian import Box
from itf_numpyro.sampler.regression.holes._conditional import conditional_steps, uniforms_needed
from itf_numpyro.sampler.regression.state import Numbers
from itf_numpyro.sampler.state import Stack, over_variables


class Free(NamedTuple):
    """Its arrays are (variables, rows, columns). Under factors, the columns' scores are
    independent normals given those, and else they are the regressed vector itself."""

    data: Box
    holes: Array
    ranges: Array  # the censored cells

    @classmethod
    def of(cls, stack: Stack, numbers: Numbers) -> Self:
        real = (numbers.labels >= 0)[..., None]
        if not isinstance(numbers.family, Factored):
            real &= numbers.family.active[:, None] > 0
        return cls(stack.data, ~stack.data.seen & real, stack.cells[..., 1] < 0)

    @property
    def anywhere(self) -> Array:
        return self.holes | self.ranges

    def pinned(self, numbers: Numbers) -> Box:
        """The data, with each free score as a point that is seen."""
        data, free = self.data, self.anywhere
        low = jnp.where(free, _scores(numbers), data.low)
        return Box(low, jnp.where(free, 0, data.width), data.seen | free)

    def fresh(self, key: Array, numbers: Numbers) -> Numbers:
        """With the holes drawn given the rest of their rows. Those of drivers stand."""
        if isinstance(numbers.family, Factored):
            steps = _noise(key, numbers) - _errors(numbers)
            return self.moved(numbers, jnp.where(self.holes, steps, 0))[0]
        steps = _conditional(key, numbers, self.holes & ~numbers.box.seen)
        pushes = numbers.map(Numbers.times_precision, steps)
        return numbers._replace(scores=numbers.scores + steps, pulls=numbers.pulls + pushes)

    def direction(self, key: Array, numbers: Numbers) -> Array:
        """A normal step with the free scores' covariance, which does not depend on their values."""
        if isinstance(numbers.family, Factored):
            return jnp.where(self.anywhere, _noise(key, numbers), 0)
        still = numbers._replace(pulls=jnp.zeros_like(numbers.pulls))
        return _conditional(key, still, self.anywhere)

    def reach(self, numbers: Numbers, direction: Array) -> tuple[PerRow, PerRow]:
        """The least and the greatest multiple of it that keep each censored cell in its range."""
        bound, low = self.ranges & (direction != 0), self.data.low - _scores(numbers)
        ends = jnp.stack([low, low + self.data.width]) / jnp.where(bound, direction, 1)[None]
        least, most = jnp.minimum(ends.min(0), 0), jnp.maximum(ends.max(0), 0)
        return jnp.where(bound, least, -9).max((0, 2)), jnp.where(bound, most, 9).min((0, 2))

    def moved(self, numbers: Numbers, steps: Array) -> tuple[Numbers, PerRow]:
        """After these steps, with the change in each row's log density."""
        family = numbers.family
        if isinstance(family, Factored):
            change = -steps * (_errors(numbers) + steps / 2) / family.shared["noise"][:, None]
            return numbers._replace(more=(numbers.more[0] + steps,)), change.sum((0, 2))
        scores = numbers.scores + steps
        box = over_variables(type(family).box_of, family, self.data, (scores,))
        after = numbers._replace(scores=scores, box=box)
        bends = after.bends() - numbers.bends()
        pushes = numbers.map(Numbers.times_precision, steps - bends)
        change = -(steps - bends) * (numbers.pulls + pushes / 2)
        after = after._replace(offsets=numbers.offsets + bends, pulls=numbers.pulls + pushes)
        return after, change.sum((0, 2))


def _scores(numbers: Numbers) -> Array:
    return numbers.family.scores_in((numbers.scores, numbers.offsets, *numbers.more))


def _errors(numbers: Numbers) -> Array:
    shared = numbers.family.shared
    means = shared["intercepts"][:, None] + numbers.scores @ shared["loadings"].swapaxes(1, 2)
    return numbers.more[0] - means


def _noise(key: Array, numbers: Numbers) -> Array:
    scales = jnp.sqrt(numbers.family.shared["noise"])[:, None]
    return scales * random.normal(key, numbers.more[0].shape)


def _conditional(key: Array, numbers: Numbers, free: Array) -> Array:
    def steps(own: Numbers, key: Array, free: Array) -> Array:
        uniforms = random.uniform(key, (uniforms_needed(free.shape[1]), len(free)))
        return conditional_steps(uniforms, own.precisions, own.labels, own.pulls, free)

    return numbers.map(steps, random.split(key, len(free)), free)
