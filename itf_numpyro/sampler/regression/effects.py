"""The categories' effects B on the numbers, their ridge with the means, and their scales τ."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_sum

from itf_numpyro._numerics import Labels, once, random
from itf_numpyro._numerics.together import Gammas
from itf_numpyro.kernels._algebra.matrices import cholesky, invert_lower
from itf_numpyro.kernels._core.family import occupied
from itf_numpyro.kernels._gaussian.regressed import EFFECT_SCALE, Regressed, Vectors
from itf_numpyro.kernels._local.levels import MOST_CHILD_LEVELS, LocalLevels
from itf_numpyro.results.chain import Chain, Effects
from itf_numpyro.sampler.regression.state import Categories, Numbers, State
from itf_numpyro.sampler.state import Problem, known_as

_Carry = tuple[Array, Vectors, Vectors]  # the slides' sum, the pulls and the offsets


def _first_step(chain: Chain) -> Array:
    """Clusters get a head start in the warm-up. Effects that came first would take the credit for
    any partition that a category only roughly follows, and no move gives it back."""
    return jnp.minimum(chain.num_warmup >> 2, 15)


def draw_effects(key: Array, problem: Problem, chain: Chain, state: State) -> State:
    """Draw the effects a category at a time, and work out the offsets afresh."""
    numbers, begun = [], chain.step >= _first_step(chain)
    for design, own in zip(problem.design.numbers, state.numbers, strict=True):
        own, effects = own._replace(offsets=own.bends()), []
        for index, categories in enumerate(state.categories):
            keys = random.split(
                random.fold_in(random.fold_in(key, design.place), index), len(own.labels)
            )
            before, is_parent = own.effects[index], design.parents[index] & begun
            means, pulls, offsets, shifts = own.map(
                partial(_draw, categories), keys, before, is_parent
            )
            own = own._replace(means=means, pulls=pulls, offsets=offsets)
            effects.append(before._replace(shifts=shifts))
        numbers.append(own._replace(effects=tuple(effects)))
    return state._replace(numbers=tuple(numbers))


def _draw(
    categories: Categories, numbers: Numbers, key: Array, effects: Effects, is_parent: Array
) -> tuple[Array, ...]:
    (count, width, size), labels = effects.shifts.shape, numbers.labels
    clusters, exists = len(numbers.means), categories.exists
    used = numbers.family.base.kappa * occupied(labels, clusters).astype(float)
    precisions = once(jnp.where(used[:, None, None] > 0, numbers.precisions, 0))
    live = (exists & is_parent[:, None]).astype(float)[..., None] * numbers.family.active[
        None, None
    ]

    # A level has precision Σ_c n_lc Σ_c⁻¹ + diag(τ⁻²). The slide along the ridge, which adds s to
    # every level and takes it from every occupied mean, is one more: κ Σ_c Σ_c⁻¹ + L diag(τ⁻²).
    cells = once(jnp.where(labels[None] < 0, -1, categories.levels * clusters + labels[None]))
    counts = lax.map(lambda x: segment_sum(jnp.ones(len(x)), x, width * clusters), cells)
    weights = [counts.reshape(count, width, -1), jnp.broadcast_to(used, (count, 1, clusters))]
    from_data = jnp.tensordot(jnp.concatenate(weights, 1), precisions, 1)
    number = exists.sum(1, keepdims=True, dtype=float)
    times = jnp.where(jnp.arange(width + 1)[None] == width, number, 1)
    ridge = times[..., None] / effects.variances[:, None]
    ridge = ridge[..., None] + 1e-6 * from_data  # its own rounding error
    roots = invert_lower(cholesky(from_data + ridge * jnp.eye(size)[None, None]))

    def draw(root: Array, gradient: Array, noise: Array) -> Array:
        whitened = (root * gradient[..., None, :]).sum(-1) + noise
        return (root * whitened[..., None]).sum(-2)

    def one_category(carry: _Carry, inputs: tuple[Array, ...]) -> tuple[_Carry, Array]:
        slid, pulls, offsets = carry
        levels, cells, shifts, variances, root, noise, live = inputs
        gradient = _sum_by_level(pulls, jnp.where(labels < 0, -1, levels), width)
        step = once(draw(root[:-1], gradient - shifts / variances[None], noise[:-1]) * live)
        pushes = (step @ lines).reshape(-1, size)
        pulls -= pushes.take(cells, 0, mode="clip")
        shifts += step
        gradient = drift - (stiffness * slid[None]).sum(1) - shifts.sum(0) / variances
        slide = once(draw(root[-1], gradient, noise[-1]) * live[0])
        shifts = once(shifts + slide[None] * live)
        return (slid + slide, pulls, offsets + shifts.take(levels, 0, mode="clip")), shifts

    lines, stiffness = once((precisions.swapaxes(0, 1).reshape(size, -1), from_data[0, -1]))
    drift = lines @ (used[:, None] * numbers.means).ravel()
    noise = random.normal(key, (count, width + 1, size))
    inputs = categories.levels, cells, *effects, roots, noise, live
    start = jnp.zeros(size), numbers.pulls, numbers.offsets
    (slid, *moved), shifts = lax.scan(one_category, start, inputs)
    return numbers.means - jnp.where(used[:, None] > 0, slid[None], 0), *moved, shifts


def _sum_by_level(values: Vectors, levels: Labels, width: int) -> Array:
    if width <= MOST_CHILD_LEVELS < values.shape[1]:  # then a product is quicker
        return jax.nn.one_hot(levels, width, axis=0) @ values
    return segment_sum(values, levels, width)


def draw_scales(problem: Problem, chain: Chain) -> Gammas[tuple[tuple[Effects, ...], ...]]:
    """The effects with new τ², through the half-Cauchy's inverse-gamma mixture (Makalic and
    Schmidt 2016)."""

    def concentrations(
        numbers: Regressed, categories: LocalLevels, is_parent: Array
    ) -> tuple[Array, Array]:
        levels = (categories.base[:, 0] > 0).sum(1, dtype=float)
        live = jnp.where(is_parent, levels[None], 0)[..., None] * numbers.active[:, None]
        return jnp.ones_like(live), (live + 1) / 2

    def finish(effects: Effects, fixed: Array | None, logs: tuple[Array, Array]) -> Effects:
        rates = jnp.exp(logs[0]) / (EFFECT_SCALE**-2 + 1 / effects.variances)
        drawn = jnp.clip((rates + (effects.shifts**2).sum(2) / 2) / jnp.exp(logs[1]), 1e-12, 1e6)
        # They wait for the effects. One that sank meanwhile would hold many levels near zero.
        waiting = chain.step <= _first_step(chain)
        drawn = jnp.where(waiting, effects.variances, drawn)
        if fixed is not None:
            drawn = jnp.where(fixed > 0, fixed, drawn)
        return effects._replace(variances=drawn)

    families = [stack.family for stack in problem.stacks]
    wanted = tuple(
        tuple(
            concentrations(
                known_as(Regressed, families[numbers.place]),
                known_as(LocalLevels, families[categories.place]),
                is_parent,
            )
            for categories, is_parent in zip(
                problem.design.categories, numbers.parents, strict=True
            )
        )
        for numbers in problem.design.numbers
    )
    each = partial(jax.tree.map, finish, is_leaf=lambda node: isinstance(node, Effects))
    fixed = tuple(numbers.fixed for numbers in problem.design.numbers)
    return Gammas(wanted, partial(each, chain.effects, fixed))
