"""An analysis's random intercepts: their moves, and that of their standard deviation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.ops import segment_sum
from jaxtyping import Float, Int

from itf_numpyro._numerics import PerRow, Pytree, random

PerGroup = Float[Array, " groups"]
#: From what the intercepts add to the rows' predictors, to terms of the log likelihood.
Terms = Callable[[PerRow], PerRow]
SPREAD_SCALE = 1.0  # of the half-Cauchy prior on their standard deviation, in the outcome's units
_WIDTH, _STRIDE = 0.6, 2.0  # of a logistic proposal; and its longest step of Newton's


class Intercepts(Pytree):
    members: Int[Array, " rows"]
    real: PerGroup  # 1, or 0 in padding

    def in_rows(self, values: Array) -> Array:
        return values.take(self.members, -1, mode="clip")

    def sums(self, values: Array) -> Array:
        """Over each group's rows, which are the last axis."""
        return segment_sum(values.T, self.members, len(self.real)).T

    def moved(self, key: Array, terms: Terms, values: PerGroup, spread: Array) -> PerGroup:
        """A Metropolis step for each, around a step of Newton's. A term is one row's."""

        def at(own: PerGroup) -> tuple[PerRow, PerGroup, PerGroup]:
            slopes = jax.grad(lambda x: terms(x).sum())
            rows = self.in_rows(own)
            first, second = jax.jvp(slopes, (rows,), (jnp.ones_like(rows),))
            stiffness = jnp.maximum(-self.sums(second), 0) + spread**-2
            step = (self.sums(first) - own / spread**2) / stiffness
            return terms(rows), own + step.clip(-_STRIDE, _STRIDE), _WIDTH / jnp.sqrt(stiffness)

        def log_proposal(own: PerGroup, centre: PerGroup, scale: PerGroup) -> PerGroup:
            return jax.scipy.stats.logistic.logpdf(own, centre, scale)

        (uniforms, test), (before, *there) = random.uniform(key, (2, len(values))), at(values)
        proposed = there[0] + there[1] * (jnp.log(uniforms) - jnp.log1p(-uniforms))
        after, *back = at(proposed)
        logs = self.sums(after - before) + (values**2 - proposed**2) / (2 * spread**2)
        logs += log_proposal(values, *back) - log_proposal(proposed, *there)
        return jnp.where(jnp.log(test) < logs, proposed, values) * self.real

    def rescaled(
        self, key: Array, terms: Terms, values: PerGroup, spread: Array
    ) -> tuple[PerGroup, Array]:
        """A walk of their standard deviation given them, and then one that takes them along. The
        first mixes where the rows say much of each intercept, and the second where they say little
        (Yu and Meng 2011)."""
        keys, count = random.split(key), self.real.sum()

        def prior(log: Array) -> Array:
            return log - jnp.log1p(jnp.exp(2 * log) / SPREAD_SCALE**2)

        def centred(log: Array) -> Array:
            return prior(log) - count * log - values @ values * jnp.exp(-2 * log) / 2

        start = random.walk(keys[0], centred, jnp.log(spread), 1.7 / jnp.sqrt(count))[0]
        rows = self.in_rows(values)
        before = terms(rows)

        def standardised(log: Array) -> Array:
            return prior(log) + (terms(rows * jnp.exp(log - start)) - before).sum()

        end = random.walk(keys[1], standardised, start, jnp.minimum(4 / jnp.sqrt(count), 1))[0]
        return values * jnp.exp(end - start), jnp.exp(end)
