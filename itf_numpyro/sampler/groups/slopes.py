"""The ridge between the groups' mean slope and the slope that the rows' covariances imply.

A step adds a vector s to every group's slopes in one covariate. It takes as much from the rows'
clusters, by a shear along that covariate's score, whose Jacobian is one. The rows see only how the
score differs from the covariate, and the log posterior of s is quadratic.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.ops import segment_sum

from itf_numpyro._numerics import random
from itf_numpyro.kernels._algebra.matrices import cholesky, invert_lower, transpose
from itf_numpyro.kernels._core.family import occupied
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler.groups.effects import following_groups, variable_of
from itf_numpyro.sampler.regression.state import State
from itf_numpyro.sampler.state import Problem, of_groups


def shear_slopes(key: Array, problem: Problem, chain: Chain) -> Chain:
    assert problem.design.groups is not None
    for slope in range(len(problem.design.groups.covariates)):
        chain = _shear(random.fold_in(key, slope), problem, chain, slope)
    return chain


def _shear(key: Array, problem: Problem, chain: Chain, slope: int) -> Chain:
    design, (upper, own) = problem.design.groups, of_groups(problem, chain)
    assert design is not None
    assert design.numbers is not None
    rows, groups, (index, variable) = (
        State.read(problem, chain),
        State.read(upper, own),
        design.numbers,
    )
    below, above = variable_of(rows.numbers[index], variable), variable_of(groups.numbers[0], 0)
    (clusters, size), places = below.means.shape, design.by_axis[1 + slope]
    along = jax.nn.one_hot(design.covariates[slope], size)
    # From s to steps of the groups' numbers.
    picks = jax.nn.one_hot(design.axes, above.family.size) / design.units[:, None]
    picks = jax.nn.one_hot(places, len(design.axes)) @ picks

    gaps = below.residuals @ along - design.terms[:, 1 + slope]
    sums = segment_sum(jnp.c_[below.errors, gaps] * gaps[:, None], below.labels, clusters)
    scatter, used = below.family.base.scatter @ along, occupied(below.labels, clusters)
    precisions = jnp.where(used[:, None, None], below.precisions, 0)
    gradient = -jnp.einsum("kab,kb->a", precisions, sums[:, :-1] + scatter[None])
    curvature = jnp.tensordot(sums[:, -1] + scatter @ along, precisions, 1)
    theirs = occupied(above.labels, len(above.means))
    precisions = above.family.base.kappa * jnp.where(theirs[:, None, None], above.precisions, 0)
    gradient -= picks @ jnp.einsum("kab,kb->a", precisions, above.means)
    curvature += picks @ precisions.sum(0) @ picks.T

    live = places < len(design.axes)
    curvature = jnp.where(live[None] & live[:, None], curvature, jnp.eye(size))
    root = invert_lower(cholesky(curvature * (1 + 1e-6 * jnp.eye(size))))
    step = jnp.where(live, (root @ gradient + random.normal(key, (size,))) @ root, 0)

    above = groups.numbers[0]._replace(
        scores=(above.scores + (step @ picks)[None])[None],
        means=(above.means + jnp.where(theirs[:, None], (step @ picks)[None], 0))[None],
    )
    chain = chain.replace(groups=groups._replace(numbers=(above,)).write(upper, own))
    chain = following_groups(problem, rows, above.scores[0], holes=False).write(problem, chain)
    atoms, place = list(chain.atoms), problem.design.numbers[index].place
    shear = jnp.eye(size) - step[:, None] * along[None]
    factors = shear[None] @ atoms[place]["scale_tril"][variable]
    trils = cholesky(factors @ transpose(factors) * (1 + 1e-6 * jnp.eye(size))[None])
    moved = {"mean": below.means @ shear.T, "scale_tril": trils}
    atoms[place] = {
        name: x.at[variable].set(
            jnp.where(used.reshape(-1, *[1] * (x.ndim - 2)), moved[name], x[variable])
        )
        for name, x in atoms[place].items()
    }
    return chain.replace(atoms=tuple(atoms))
