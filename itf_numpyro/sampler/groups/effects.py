"""Each group's effects, given its rows and given the rest of its own row in the groups' table.

A hole among the rows' numbers moves with the effects, and keeps its error. Were it to stand, the
visits after a patient dropped out would hold that patient's slope in place.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_sum
from jaxtyping import Float

from itf_numpyro._numerics import Labels, add_up, once, random
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler.design import GroupDesign
from itf_numpyro.sampler.groups.tilts import as_counts
from itf_numpyro.sampler.regression.holes._conditional import draw_given_precision
from itf_numpyro.sampler.regression.holes._levels import Relatives
from itf_numpyro.sampler.regression.holes._visiting import Rows
from itf_numpyro.sampler.regression.holes.holes_together import with_offsets
from itf_numpyro.sampler.regression.state import Numbers, State
from itf_numpyro.sampler.state import Moves, Problem, of_groups, tally

_NEWTON = 3  # steps towards a tilt's mode
_WIDTH = 0.6  # of a logistic proposal, whose standard deviation is then 1.09 times the target's


class Evidence(NamedTuple):
    """The rows' log likelihood of steps in the effects, which are in the groups' table's units.

    For the effects on numbers it is gradient · s − s · information · s / 2, and for each of the
    others counts × s − expected × (exp(unit × s) − 1) / unit.
    """

    gradient: Float[Array, "on_numbers groups"]
    information: Float[Array, "on_numbers on_numbers groups"]
    counts: Float[Array, "on_levels groups"]
    expected: Float[Array, "on_levels groups"]
    units: Float[Array, "on_levels 1"]

    @classmethod
    def of(cls, key: Array, design: GroupDesign, rows: State, count: int) -> Self:
        size = len(design.targets)
        gradient, information = jnp.zeros((0, count)), jnp.zeros((0, 0, count))
        if design.numbers is not None:
            own = variable_of(rows.numbers[design.numbers[0]], design.numbers[1])
            gradient, information = _of_numbers(design, own, count)
        counts = expected = jnp.zeros((0, count))
        units = design.units[size:, None]
        if design.categories is not None:
            categories = rows.categories[design.categories]
            assert categories.tilts is not None
            counts, expected = as_counts(key, categories, rows.top_labels, design.cells)
            expected *= jnp.exp(categories.tilts[design.cells[:, 0], :, design.cells[:, 1]])
        return cls(*once((gradient, information, counts * units, expected * units)), units)

    def after(self, steps: Float[Array, "effects groups"]) -> tuple[Self, Array]:
        """The evidence as seen from there, and each group's gain in log likelihood."""
        first, rest = jnp.split(steps, [len(self.gradient)])
        gradient = self.gradient - (self.information * first[None]).sum(1)
        rise = self.expected * jnp.expm1(self.units * rest)
        gain = (first * (self.gradient + gradient)).sum(0) / 2
        gain += (self.counts * rest - rise / self.units).sum(0)
        return self._replace(gradient=gradient, expected=self.expected + rise), gain


_Carry = tuple[Numbers, Evidence, Labels, Array]


def variable_of(numbers: Numbers, variable: int) -> Numbers:
    return jax.tree.map(lambda x: x[variable], numbers)  # type: ignore[no-any-return]


def _of_numbers(design: GroupDesign, own: Numbers, count: int) -> tuple[Array, Array]:
    (term, axis), size = design.targets.T, own.family.size
    members, seen = jnp.where(own.labels < 0, -1, design.members), own.box.seen.astype(float)
    pairs = once((design.terms[:, :, None] * design.terms[:, None]).reshape(len(seen), -1, 1))

    def by_group(inputs: tuple[Array, Array]) -> Array:
        lines, shown = inputs
        row = once(lines.take(own.labels, 0, mode="clip") * seen * shown[:, None])
        return segment_sum((pairs * row[:, None]).reshape(len(row), -1), members, count)

    terms, units = design.terms.shape[1], design.units[: len(term), None]
    squares = lax.map(by_group, (own.precisions.swapaxes(0, 1), seen.T))
    squares = once(squares.swapaxes(1, 2).reshape(-1, count))
    places = ((axis[:, None] * terms + term[:, None]) * terms + term[None]) * size + axis[None]
    pulls = (design.terms[..., None] * (own.pulls * seen)[:, None]).reshape(len(seen), -1)
    sums = once(segment_sum(pulls, members, count).T)
    return (
        sums.take(term * size + axis, 0, mode="clip") * units,
        squares.take(places, 0, mode="clip") * units[None] * units[:, None],
    )


def _state(problem: Problem, chain: Chain) -> State:
    """Holes that an outcome reads count as seen."""
    state = State.read(problem, chain).following(problem, chain)
    if problem.holding is None:
        return state
    boxes = (x._replace(box=x.box._replace(seen=jnp.ones_like(x.box.seen))) for x in state.numbers)
    return state._replace(numbers=tuple(boxes))


def draw_group_effects(key: Array, problem: Problem, chain: Chain) -> tuple[Chain, Moves]:
    design, (upper, own), keys = (
        problem.design.groups,
        of_groups(problem, chain),
        random.split(key, 4),
    )
    assert design is not None
    rows, groups, moves = _state(problem, chain), _state(upper, own), {}
    evidence = Evidence.of(keys[0], design, rows, upper.num_rows)
    if groups.categories and upper.holding is None:
        groups, evidence, moves["levels"] = move_levels(keys[1], design, groups, evidence)
        groups = with_offsets(groups)
    numbers = variable_of(groups.numbers[0], 0)
    if design.numbers is not None:
        numbers = draw_on_numbers(keys[2], design, numbers, evidence)
    if design.categories is not None:
        numbers, moves["tilts"] = move_tilts(keys[3], design, numbers, evidence)
    groups = groups._replace(numbers=(groups.numbers[0]._replace(scores=numbers.scores[None]),))
    chain = chain.replace(groups=groups.write(upper, own))
    return following_groups(problem, rows, numbers.scores).write(problem, chain), moves


def following_groups(problem: Problem, rows: State, scores: Array, holes: bool = True) -> State:
    """The rows under the effects in the groups' `scores`, with their `holes` moved along. The
    pulls are left out of date."""
    design = problem.design.groups
    assert design is not None
    moved = rows.in_groups(problem, design.effects(scores))
    if design.numbers is None:
        return moved
    numbers, old = list(moved.numbers), rows.numbers[index := design.numbers[0]]
    steps = jax.tree.map(jnp.subtract, numbers[index].lifts, old.lifts)
    scores = old.scores + jnp.where(old.box.seen, 0, steps * holes)
    numbers[index] = numbers[index]._replace(scores=scores, offsets=old.offsets + steps)
    return moved._replace(numbers=tuple(numbers))


def _stepped(numbers: Numbers, axes: Array, steps: Array) -> Numbers:
    """After steps, (axes, groups), in some coordinates."""
    steps = jnp.where(numbers.labels[:, None] < 0, 0, steps.T) @ jax.nn.one_hot(
        axes, numbers.family.size
    )
    pulls = numbers.pulls + numbers.times_precision(steps)
    return numbers._replace(scores=numbers.scores + steps, pulls=pulls)


def draw_on_numbers(
    key: Array, design: GroupDesign, numbers: Numbers, evidence: Evidence
) -> Numbers:
    """All of a group's effects on numbers at once, with the holes in its own numbers."""
    size, more = len(design.targets), len(design.others)
    axes = jnp.concatenate([design.axes[:size], design.others])
    free = jnp.pad(~numbers.box.seen.T[design.others], ((size, 0), (0, 0)), constant_values=True)
    prior = once(jnp.moveaxis(numbers.precisions[:, axes[:, None], axes[None]], 0, 2))
    matrix = prior.take(numbers.labels, 2, mode="clip")
    matrix += jnp.pad(evidence.information, ((0, more), (0, more), (0, 0)))
    matrix = jnp.where(free[None] & free[:, None], matrix, jnp.eye(len(axes))[..., None])
    right = jnp.pad(evidence.gradient, ((0, more), (0, 0))) - numbers.pulls.T[axes]
    steps = draw_given_precision(random.uniform(key, right.shape), *once((matrix, right)))
    return _stepped(numbers, axes, jnp.where(free, steps, 0))


def move_tilts(
    key: Array, design: GroupDesign, numbers: Numbers, evidence: Evidence
) -> tuple[Numbers, Array]:
    """One effect on a level at a time, by a proposal that does not depend on its present value."""
    labels, real = jnp.maximum(numbers.labels, 0), numbers.labels >= 0

    def one(pulls: Array, inputs: Any) -> tuple[Array, Any]:
        axis, counts, expected, unit, (uniform, test) = inputs
        line = numbers.precisions[:, axis]
        stiffness = once(line[:, axis].take(labels, mode="clip"))
        centre = -pulls[:, axis] / stiffness

        def rise(step: Array) -> Array:
            return expected * jnp.exp(jnp.minimum(unit * step, 60))

        def newton(_: Array, mode: Array) -> Array:
            slope = counts - rise(mode) - stiffness * (mode - centre)
            return mode + jnp.clip(slope / (stiffness + unit * rise(mode)), -1 / unit, 1 / unit)

        weight = jnp.where(expected > 0, unit * (counts + unit / 2), 0)
        alone = jnp.log((counts + unit / 2) / jnp.maximum(expected, 1e-30)) / unit
        start = (weight * alone + stiffness * centre) / (weight + stiffness)
        mode = lax.fori_loop(0, _NEWTON, newton, start)
        scale = _WIDTH * lax.rsqrt(stiffness + unit * rise(mode))

        def log_weight(step: Array) -> Array:
            far = jnp.abs(step - mode) / scale
            target = counts * step - rise(step) / unit - stiffness * (step - centre) ** 2 / 2
            return target + far + 2 * jnp.log1p(jnp.exp(-far))

        step = mode + scale * (jnp.log(uniform) - jnp.log1p(-uniform))
        passed = real & (jnp.log(test) < log_weight(step) - log_weight(0 * step))
        step = once(jnp.where(passed, step, 0))
        return pulls + line.take(labels, 0, mode="clip") * step[:, None], (step, passed)

    axes, uniforms = (
        design.axes[len(design.targets) :],
        random.uniform(key, (len(design.cells), 2, len(real))),
    )
    inputs: Any = axes, *evidence[2:], uniforms
    pulls, moved = lax.scan(one, numbers.pulls, inputs)
    steps, passed = moved
    scores = numbers.scores + steps.T @ jax.nn.one_hot(axes, numbers.family.size)
    return numbers._replace(scores=scores, pulls=pulls), tally(
        passed, jnp.broadcast_to(real, passed.shape)
    )


def move_levels(
    key: Array, design: GroupDesign, groups: State, evidence: Evidence
) -> tuple[State, Evidence, Array]:
    """A missing level of a group's own, which takes the effects along as far as it shifts them.

    Where it nearly fixes an effect, neither could move alone. The offsets are left out of date.
    """
    (stack,), stacks, moves = groups.numbers, list(groups.categories), jnp.zeros(2)
    numbers = variable_of(stack, 0)
    for index, categories in enumerate(groups.categories):
        step = partial(_move_level, random.fold_in(key, index), design, groups, index)
        start = numbers, evidence, categories.levels, moves
        numbers, evidence, levels, moves = lax.fori_loop(0, len(categories.levels), step, start)
        stacks[index] = categories._replace(levels=levels)
    stack = stack._replace(scores=numbers.scores[None], pulls=numbers.pulls[None])
    return State((stack,), tuple(stacks), groups.top_labels), evidence, moves


def _move_level(
    key: Array, design: GroupDesign, groups: State, index: int, j: Array, carry: _Carry
) -> _Carry:
    """Category j of one stack. The proposal is its conditional given the other categories."""
    (numbers, evidence, levels, moves), categories = carry, groups.categories[index]
    picks, top = jax.nn.one_hot(design.axes, numbers.family.size), jnp.maximum(groups.top_labels, 0)
    uniforms = random.uniform(random.fold_in(key, j), (2, len(top)))
    logs = Relatives.of(categories).scores(j, Rows(None, len(top)), top, levels)
    drawn, shifts = (
        random.choose_by_logs(uniforms[0], once(logs.T)),
        numbers.effects[index].shifts[j],
    )
    shifts = once(shifts.take(drawn, 0, mode="clip") - shifts.take(levels[j], 0, mode="clip"))
    steps = picks @ shifts.T
    errors = steps.T @ picks - shifts
    pushes, (moved, gain) = numbers.times_precision(errors), evidence.after(steps)
    gain -= add_up((errors * (numbers.pulls + pushes / 2)).T)
    proposed = categories.holes[j] & (numbers.labels >= 0) & (drawn != levels[j])
    passed = once(proposed & (jnp.log(uniforms[1]) < gain))
    return (
        numbers._replace(
            scores=numbers.scores + jnp.where(passed[:, None], shifts + errors, 0),
            pulls=numbers.pulls + jnp.where(passed[:, None], pushes, 0),
        ),
        evidence._replace(
            gradient=jnp.where(passed[None], moved.gradient, evidence.gradient),
            expected=jnp.where(passed[None], moved.expected, evidence.expected),
        ),
        levels.at[j].set(jnp.where(passed, drawn, levels[j])),
        moves + tally(passed, proposed),
    )
