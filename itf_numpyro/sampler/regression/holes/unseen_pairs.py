"""The covariance of two numbers that hardly any row shows together, with their holes in tow.

Given the holes, that covariance is known as well as if they were data, so Gibbs steps creep along
it, and all but stop where the partial correlation nears ±1. But a row that lacks one of the two
says nothing of it. So each cluster's partial correlation walks under the prior and the rows that
show both, while every other entry of the covariance stands. In each other row, one hole then
moves so that it keeps its standardised error given the rest of the row.

It serves any normal vector, whether or not that regresses on categories.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import Labels, PerCluster, once, random
from itf_numpyro.kernels._algebra.matrices import diagonal, invert_lower, transpose
from itf_numpyro.kernels._core import Atoms
from itf_numpyro.kernels._core.family import sum_by_label
from itf_numpyro.kernels._gaussian.gaussian import Gaussian
from itf_numpyro.kernels._gaussian.regressed import Regressed, Vectors
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler.state import Problem, over_variables, views

_STEPS = 6  # of each walk
_TURNS = 2  # pairs in a sweep for each coordinate, at most; the rest follow in later sweeps


class _Roots(NamedTuple):
    """Square roots of the clusters' covariances, which keep their digits where columns are nearly
    collinear; and the rows' errors."""

    root: Array  # (clusters, coordinates, coordinates), times its transpose
    inverse: Array
    errors: Vectors


def move_unseen_pairs(key: Array, problem: Problem, chain: Chain) -> Chain:
    stacks, atoms, latent = list(views(problem, chain)), list(chain.atoms), list(chain.latent)
    for design in problem.design.unseen:
        place, view = design.place, stacks[design.place]
        keys = random.split(random.fold_in(key, place), view.stack.size)
        own = view.family, view.atoms, view.data, view.labels, view.stack.data.seen
        atoms[place], steps = over_variables(
            partial(move_variable, chain.step), keys, design.pairs, design.count, *own, in_turn=True
        )
        if isinstance(view.family, Regressed):
            latent[place] = latent[place][0] + steps, latent[place][1]
        else:
            latent[place] += steps
    return chain.replace(atoms=tuple(atoms), latent=tuple(latent))


def move_variable(
    step: Array,
    key: Array,
    pairs: Array,
    count: Array,
    family: Gaussian,
    atoms: Atoms,
    values: Vectors,
    labels: Labels,
    seen: Array,
) -> tuple[Atoms, Vectors]:
    """One variable's new atoms, and the steps of its holes, after the first `count` of `pairs`."""
    means, trils = atoms["mean"], atoms["scale_tril"]
    errors = once(values - means.take(labels, 0, mode="clip"))
    turns = jnp.minimum(count, _TURNS * family.size)

    def visit(turn: Array, roots: _Roots) -> _Roots:
        pair = pairs[(step * turns + turn) % count]
        return _move_pair(random.fold_in(key, turn), pair, family, means, labels, seen, roots)

    moved = lax.fori_loop(jnp.int32(0), turns, visit, _Roots(trils, invert_lower(trils), errors))
    trils = transpose(jnp.linalg.qr(transpose(moved.root), mode="r"))
    trils *= jnp.sign(diagonal(trils))[:, None]
    return atoms | {"scale_tril": trils}, moved.errors - errors


def _move_pair(
    key: Array,
    pair: Array,
    family: Gaussian,
    means: Array,
    labels: Labels,
    seen: Array,
    roots: _Roots,
) -> _Roots:
    # `alone` maps a row's errors to those of each of the two given all other coordinates, and
    # `apart` to those given all but the pair. Both are standardised: (clusters, 2, coordinates).
    columns = transpose(roots.inverse.take(pair, 2))
    lengths = jnp.sqrt((columns**2).sum(2, keepdims=True))
    columns /= lengths
    gaps = ((columns[:, 0] + sign * columns[:, 1]) ** 2 for sign in (-1, 1))
    old = jnp.log(next(gaps).sum(1) / next(gaps).sum(1)) / 2  # Fisher's z of the correlation
    alone, cosh, sinh = columns @ roots.inverse, _wide(jnp.cosh(old)), _wide(jnp.sinh(old))
    apart = once(cosh * alone + sinh * alone[:, ::-1])

    shown, real = seen.take(pair, 1), labels >= 0
    both = jnp.where(shown.all(1), labels, -1)
    new = _walk(key, old, apart, family, means, _in_rows(apart, labels, roots.errors), both)

    # Either one's step, as a linear map of the errors. It is the other that stands.
    change, other = _wide(new), apart[:, ::-1]
    steps = (jnp.tanh(change) * other + alone / jnp.cosh(change) - apart) * cosh / lengths
    steps = once(jnp.where(_wide(jnp.abs(new - old) > 0), steps, 0))
    moving = jnp.stack([~shown[:, 0] & shown[:, 1], ~shown[:, 1]], 1) & real[:, None]
    places = (pair[:, None] == jnp.arange(family.size)[None]).astype(steps.dtype)
    errors = roots.errors + jnp.where(moving, _in_rows(steps, labels, roots.errors), 0) @ places

    # The second one's map takes the old covariance to the new.
    second, own = steps[:, 1:], roots.inverse.take(pair[1:], 2)
    root = roots.root + places[None, 1, :, None] * (second @ roots.root)
    return _Roots(root, roots.inverse - own * second / (1 + second.take(pair[1:], 2)), errors)


def _walk(
    key: Array,
    start: PerCluster,
    apart: Array,
    family: Gaussian,
    means: Array,
    errors: Array,
    labels: Labels,
) -> PerCluster:
    """Fisher's z of each cluster's partial correlation, given the `errors` of the labelled rows.

    The prior's scatter and the cluster's mean enter as further rows do.
    """
    (kappa, dof, scatter), turned = family.base, jnp.array([[1.0, 1.0], [1.0, -1.0]])
    lines = turned[None] @ apart  # to the sum of the two errors, and to their difference
    terms = jnp.concatenate([(errors @ turned) ** 2, jnp.ones((len(errors), 1))], 1)
    sums = sum_by_label(terms, labels, jnp.ones(len(labels)), len(means))
    squares = sums[:, :2] + ((lines @ scatter[None]) * lines).sum(2)
    squares += kappa * (lines * (means - family.centre[None])[:, None]).sum(2) ** 2
    power = dof + family.active.sum() + sums[:, 2]  # with the mean's prior, and the Jacobian

    def log_density(z: PerCluster) -> PerCluster:
        misfit = squares[:, 0] * jnp.exp(-2 * z) + squares[:, 1] * jnp.exp(2 * z)
        return power * jnp.logaddexp(z, -z) - misfit / 8

    return random.walk(key, log_density, start, 2 * lax.rsqrt(power), _STEPS)[0]


def _in_rows(maps: Array, labels: Labels, errors: Vectors) -> Array:
    """(rows, 2): each row's errors under its cluster's two linear maps."""
    return once((maps.take(labels, 0, mode="clip") * errors[:, None]).sum(2))


def _wide(values: PerCluster) -> Array:
    return values[:, None, None]
