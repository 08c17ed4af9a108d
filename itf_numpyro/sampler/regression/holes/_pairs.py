"""What the numbers say of a category's level and its parent's, with two of their holes summed out.

With e a row's errors and P its cluster's precision, summing out holes H adds |u|² / 2 to the log
density, where u is (Pe)_H in units that make P_HH the identity. The effects of the two levels enter
u as a sum, so one table for each level serves every pair.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from itf_numpyro._numerics import Labels, add_up, once
from itf_numpyro._numerics.fusion import pick
from itf_numpyro.kernels._algebra.matrices import diagonal
from itf_numpyro.sampler.regression.holes._levels import Shifts
from itf_numpyro.sampler.regression.holes._visiting import Rows
from itf_numpyro.sampler.regression.state import Categories, Numbers

_OPEN = 10.0  # the width from which an interval of scores is as good as open on one side

ByPair = Float[Array, "contexts levels rows"]
ByRow = Float[Array, "rows variables coordinates"]
Two = tuple[Array, Array]  # the parent's, and the category's


class _Holes(NamedTuple):
    """Two coordinates of each row and variable, with the Cholesky factor of their precision."""

    axes: Int[Array, "rows variables 2"]
    lines: Int[Array, "rows variables 2"]  # of the flattened precision matrices
    scales: Float[Array, "rows variables 2"]  # one over the pivots' roots, or 0 if it is no hole
    slope: Float[Array, "rows variables 1"]

    @classmethod
    def of(cls, held: ByRow, precisions: Array, clusters: Array) -> Self:
        """The two coordinates that are `held` the most, where that is at all."""
        size = held.shape[2]
        # With the coordinate in its last bits, a maximum says where it is. `argmax` is far slower.
        mask = (1 << size.bit_length()) - 1
        bits = lax.bitcast_convert_type(held.astype(jnp.float32), jnp.int32)
        keys = once(bits & ~mask | jnp.arange(size, dtype=jnp.int32)[None, None])
        first = once(keys.max(2, keepdims=True))
        chosen = jnp.concatenate([first, jnp.where(keys < first, keys, 0).max(2, keepdims=True)], 2)
        axes, free = once((chosen & mask, chosen > mask))
        lines = clusters[..., None] * size + axes
        own = jnp.where(free, precisions.ravel().take(lines * size + axes, mode="clip"), jnp.inf)
        cross = precisions.ravel().take(lines[..., :1] * size + axes[..., 1:], mode="clip")
        slope = cross / own[..., :1]
        pivot = jnp.maximum(own[..., 1:] - slope * cross, 1e-6 * own[..., 1:])
        return cls(
            *once((axes, lines, lax.rsqrt(jnp.concatenate([own[..., :1], pivot], 2)), slope))
        )

    def take(self, vectors: ByRow) -> Array:
        return jnp.take_along_axis(vectors, self.axes, 2, mode="promise_in_bounds")

    def whiten(self, pulls: Float[Array, "rows variables 2 levels"]) -> Array:
        """The same in the holes' own units, as (levels, variables × 2, rows)."""
        second = jnp.arange(2)[None, None, :, None] * self.slope[..., None] * pulls[:, :, :1]
        white = once((pulls - second) * self.scales[..., None])
        return once(white.reshape(len(white), -1, white.shape[3]).T)

    def steps(self, white: Float[Array, "variables_by_2 rows"]) -> Array:
        """The steps of the two scores that add this much to their whitened pulls."""
        steps = white.T.reshape(self.scales.shape) * self.scales
        return once(steps - (1 - jnp.arange(2))[None, None] * self.slope * steps[..., 1:])


class Pairs(NamedTuple):
    """The tables for one stack of numbers and one of categories."""

    shifts: Shifts
    precisions: Float[Array, "variables clusters coordinates coordinates"]
    #: B·PB / 2, where B is the sum of the two effects.
    costs: Float[Array, "categories variables clusters contexts levels"]
    pushes: Float[Array, "categories variables clusters coordinates levels"]
    variances: Float[Array, "categories variables coordinates"]  # of the effects, over the levels
    low: ByRow  # the ends of what is known of each score
    high: ByRow
    stiffness: ByRow  # each score's precision in its row's cluster, or 0 where it cannot move far

    @classmethod
    def of(cls, numbers: Numbers, stack: int, categories: Categories) -> Self:
        shifts, contexts = Shifts.of(numbers, stack), categories.log_probs.shape[2]
        parents = jnp.maximum(categories.parents, 0)
        above = shifts.effects[parents, :, :contexts]
        costs = jnp.einsum("jvca,jvkla->jvkcl", above, shifts.pushes)
        costs += shifts.costs[parents, :, :, :contexts, None] + shifts.costs[:, :, :, None]
        variances = shifts.effects.var(2, where=categories.exists[:, None, :, None])
        box, labels = numbers.box, jnp.maximum(numbers.labels, 0)[..., None]
        free = (~box.seen | (box.width > _OPEN)) & (numbers.family.active > 0)[:, None]
        by_row = (
            jnp.where(box.seen, box.low, -jnp.inf),
            jnp.where(box.seen, box.low + box.width, jnp.inf),
            free * jnp.take_along_axis(diagonal(numbers.precisions), labels, 1, mode="clip"),
        )
        tables = costs, shifts.pushes.swapaxes(3, 4), variances, *(x.swapaxes(0, 1) for x in by_row)
        return cls(shifts, numbers.precisions, *once(tables))

    def visit(
        self, pair: Two, rows: Rows, both: Array, present: Two, scores: ByRow, pulls: ByRow
    ) -> "Visit":
        """:param pair: the two categories' places.
        :param both: the rows in which the parent is missing too.
        """
        (_, variables, clusters, size, width), contexts = self.pushes.shape, self.costs.shape[3]
        lines = self.shifts.lines(pair[0], rows), self.shifts.lines(pair[1], rows)
        bare = once(pulls + sum(map(self.shifts.push, lines, present)))
        above, own = (jnp.einsum("nva,vla->nl", bare, self.shifts.effects[x]) for x in pair)
        costs = self.costs.reshape(-1, contexts, width).take(lines[1], 0, mode="clip")
        logs = above[:, :contexts, None] + own[:, None] - add_up(costs.swapaxes(0, 1))

        held = both[:, None, None] * self.variances[pair[0]][None] + self.variances[pair[1]][None]
        within = lines[1] % (variables * clusters)
        holes = _Holes.of(held * rows.take(self.stiffness), self.precisions, within)
        above, own = (
            self.pushes.reshape(-1, width).take(x[..., None] * size + holes.axes, 0, mode="clip")
            for x in lines
        )
        white = (
            holes.whiten(-above[..., :contexts]),
            holes.whiten(holes.take(bare)[..., None] - own),
        )
        return Visit(self, rows, lines, holes, scores, bare, white, logs)


class Visit(NamedTuple):
    """Some rows' numbers, for every pair of levels."""

    pairs: Pairs
    rows: Rows
    lines: Two
    holes: _Holes
    scores: ByRow
    bare: ByRow  # the pulls, with the two categories' effects taken out of the errors
    white: Two  # the terms of u, by level
    log_densities: Float[Array, "rows contexts levels"]  # with the holes where they are

    def relief(self) -> ByPair:
        """What summing out the holes adds to those."""
        above, own = (x.swapaxes(0, 1) for x in self.white)
        return add_up((above[:, :, None] + own[:, None]) ** 2) / 2

    def moved(self, present: Two, drawn: Two) -> tuple[tuple[ByRow, ByRow], Array]:
        """The scores and pulls at other levels, and whether each row's scores keep their limits."""
        pairs, holes, size = self.pairs, self.holes, self.scores.shape[2]

        def at(levels: tuple[Labels, Labels]) -> Array:
            return pick(self.white[0], levels[0]) + pick(self.white[1], levels[1])

        steps = holes.steps(at(present) - at(drawn))
        scores, pulls = self.scores, self.bare - sum(map(pairs.shifts.push, self.lines, drawn))
        for k in range(2):
            step, line = steps[..., k, None], holes.lines[..., k]
            scores += jnp.where(jnp.arange(size)[None, None] == holes.axes[..., k, None], step, 0)
            pulls += pairs.precisions.reshape(-1, size).take(line, 0, mode="clip") * step
        low, high = (holes.take(self.rows.take(x)) for x in (pairs.low, pairs.high))
        ends = holes.take(self.scores) + steps
        return (scores, pulls), ((steps == 0) | ((ends >= low) & (ends <= high))).all((1, 2))
