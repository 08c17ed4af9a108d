"""The moves that join rows to their groups, alone and as a sweep, from exact posterior draws.

The rows have a random intercept on two numbers, a random slope, and two categories that vary by
group, of which one is the other's parent. The groups have a number and a category of their own.
Every kind of cell has holes.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from itf_numpyro import kernels
from itf_numpyro._numerics import random
from itf_numpyro._numerics.together import draw_gammas, walk
from itf_numpyro.distributions import StickBreaking
from itf_numpyro.results.chain import Effects
from itf_numpyro.sampler import sticks
from itf_numpyro.sampler.design import GroupDesign
from itf_numpyro.sampler.groups import tilts
from itf_numpyro.sampler.groups.effects import draw_group_effects
from itf_numpyro.sampler.groups.slopes import shear_slopes
from itf_numpyro.sampler.moves.weights.beta import beta_given_labels
from itf_numpyro.sampler.regression import probabilities
from itf_numpyro.sampler.regression.holes.holes_together import move_holes_together
from itf_numpyro.sampler.state import of_groups
from tests.sampler.joint import (
    CONCENTRATION,
    SIZES,
    assert_unchanged,
    share_moved,
    statistics,
    summarise,
)
from tests.sampler.test_local_moves import LEARNT, after_four, levels, loose_labels, whole_sweep
from tests.tools.engine import set_up

nan, REPLICATES = np.nan, 4000
MEMBERS = np.array([0, 0, 0, 0, 1, 1, 1, 2], np.int32)
TERMS = np.c_[np.ones(8), [-1.2, -0.3, 0.4, 1.5, -1, 0.2, 0.9, 0.5]]
ROWS = {
    "root": np.array([0, 1, nan, 2, nan, 1, 0, 2]),
    "child": np.array([1, nan, 0, 1, nan, 0, 0, 1]),
    "numbers": np.c_[[0.4, -1.1, nan, nan, 1.9, 0.2, nan, 0.7], [3.3, 0.1, 2, 1, nan, 0, nan, 1.4]],
}
GROUPS = {
    "kind": np.array([nan, 1, 0]),
    "numbers": np.c_[[0.3, nan, 1.2], np.random.default_rng(0).normal(size=(3, 6))],
}
NONE = 6  # the number of effects


def _kernels(*categories):
    parents = [[], *([x] for x in categories)]
    found = {
        name: kernels.Categorical(centred=True, parents=own)
        for name, own in zip(categories, parents, strict=False)
    }
    size = 2 if len(categories) > 1 else 7
    fixed = tuple((name, axis) for name in categories for axis in range(size))
    numbers = kernels.MultivariateNormal(**LEARNT, parents=categories)
    return found | {"numbers": numbers._with(_unseen_effects=fixed)}


DESIGN = GroupDesign(
    place=0,
    axes=np.array([3, 1, 2, 4, 6, 5], np.int32),
    others=np.array([0], np.int32),
    centres=np.array([0, 0, 0.3, 0, 0, 0], np.float32),
    units=np.array([0.9, 0.5, 0.7, 1.1, 0.8, 1.3], np.float32),
    members=MEMBERS,
    terms=TERMS.astype(np.float32),
    numbers=(0, 0),
    targets=np.array([[0, 0], [0, 1], [1, 0]], np.int32),
    by_axis=np.array([[0, 1], [2, NONE]], np.int32),
    covariates=np.array([1], np.int32),
    categories=0,
    cells=np.array([[0, 1], [0, 2], [1, 0]], np.int32),
    by_level=np.array([[NONE, 3, 4], [5, NONE, NONE]], np.int32),
)


def draw_table(key, problem, blank, lifts=0.0, odds=None):
    """One table and its chain from the prior. `odds` are logs, (categories, rows, levels)."""
    keys = (jax.random.fold_in(key, index) for index in range(99))
    (numbers, stack), (design,), (part,) = (
        problem.stacks,
        problem.design.numbers,
        problem.design.categories,
    )
    alpha, beta = (CONCENTRATION.sample(next(keys), x) for x in ((), (1 + stack.size, 1)))
    weights = StickBreaking(alpha, SIZES.top).sample(next(keys))
    top = dist.Categorical(weights).sample(next(keys), (problem.num_rows,))
    weights = StickBreaking(beta[:1].repeat(SIZES.top, 1), SIZES.lower).sample(next(keys))
    labels = dist.Categorical(weights[:, top]).sample(next(keys))

    def log_dirichlet(shape):
        return jnp.where(shape > 0, jax.random.loggamma(next(keys), shape + (shape == 0)), -1e30)

    base, shared = stack.family.base, stack.family.shared
    if (lent := stack.family.lent) is not None:
        centres = jax.nn.softmax(log_dirichlet(lent)) * (lent > 0).sum(2, keepdims=True)
        base = shared = jnp.where(lent > 0, centres.clip(1e-12), base)
    logs = jax.nn.log_softmax(
        log_dirichlet((base * beta[1:, :, None])[:, None].repeat(SIZES.top, 1))
    )
    found, codes = [], []
    for j, parent in enumerate(part.parents):
        context = 0 if parent < 0 else found[parent]
        own = logs[j, top, context] + (0 if odds is None else odds[j])
        found.append(jax.random.categorical(next(keys), own))
        codes.append(context * base.shape[2] + found[-1])
    found, (variances,) = jnp.stack(found), design.fixed
    shifts = jax.random.normal(next(keys), (1, stack.size, base.shape[2], variances.shape[2]))
    shifts *= variances[:, :, None] ** 0.5 * (base.sum(1) > 0)[None, ..., None]
    offsets = shifts[:, jnp.arange(stack.size)[:, None], found].sum(1) + lifts

    family = jax.tree.map(lambda x: x[0], numbers.family)
    family = family.replace(shared=family.hyperprior(lambda _, prior: prior.sample(next(keys))))
    atoms = family.sample_prior(next(keys), SIZES.lower)
    law = dist.MultivariateNormal(atoms["mean"][labels], scale_tril=atoms["scale_tril"][labels])
    scores = law.sample(next(keys)) + offsets
    atoms, learnt = jax.tree.map(lambda x: x[None], (atoms, family.shared))
    stacks = (
        numbers.replace(data=numbers.data._replace(low=scores, width=0 * scores)),
        stack.replace(data=jnp.where(stack.data < 0, -1, found)),
    )
    return problem.replace(stacks=stacks), blank.replace(
        key=jax.random.key_data(next(keys)),
        step=jnp.int32(6),  # so that four sweeps take in a round of jumps
        alpha=alpha,
        beta=beta,
        top_labels=top,
        labels=labels,
        atoms=(atoms, {"probs": jnp.exp(logs)}),
        latent=((scores, offsets), jnp.stack(codes)),
        shared=(learnt, shared),
        effects=((Effects(shifts, jnp.asarray(variances, float)),),),
    )


def effects_of(chain):
    """What the groups add to the rows' numbers and to their log odds, written out by hand."""
    own = DESIGN.centres + DESIGN.units * chain.latent[0][0][0][:, DESIGN.axes]
    first, second, slope, one, two, child = own[MEMBERS].T
    lifts = jnp.stack([first + slope * TERMS[:, 1], second], 1)[None]
    zero = 0 * one
    return lifts, jnp.stack([jnp.stack([zero, one, two], 1), jnp.stack([child, zero, zero], 1)])


@cache
def exact_draws():
    def level(data, *categories):
        target = set_up(data, _kernels(*categories), CONCENTRATION, CONCENTRATION)
        blank = jax.eval_shape(lambda: target.start(jax.random.key(0), "one", False, 0, SIZES))
        problem = jax.device_put(target.problem).replace(design=target.problem.design)
        return problem, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank)

    rows, groups = level(ROWS, "root", "child"), level(GROUPS, "kind")
    (numbers, kind), design = groups[0].stacks, groups[0].design.in_all_rows()
    stacks = (
        numbers,
        kind.replace(data=0 * kind.data - 1),
    )  # a level that is shown would hold the rest
    groups = groups[0].replace(stacks=stacks, design=design), groups[1]

    def draw(key):
        keys = jax.random.split(key)
        upper, theirs = draw_table(keys[0], *groups)
        problem, chain = draw_table(keys[1], *rows, *effects_of(theirs))
        design = problem.design.replace(groups=DESIGN)
        return problem.replace(design=design, groups=upper), chain.replace(groups=theirs)

    keys = jax.random.split(jax.random.key(0), REPLICATES)
    return jax.jit(lambda keys: jax.lax.map(draw, keys))(keys)


def _of_table(problem, chain):
    (scores, offsets), codes = chain.latent
    atoms = jax.tree.map(lambda x: x[0, chain.labels[0]], chain.atoms[0])
    errors = (scores - offsets)[0] - atoms["mean"]
    white = jax.scipy.linalg.solve_triangular(atoms["scale_tril"], errors[..., None], lower=True)
    found = {
        "scores": jnp.arcsinh(scores),
        "errors": white.clip(-6, 6),
        "means": jnp.arcsinh(atoms["mean"][:1]),
        "roots": jnp.arcsinh(atoms["scale_tril"][0]),
        "probabilities": chain.atoms[1]["probs"][:, chain.top_labels[0]],
    }
    found |= {f"{name} squared": values**2 for name, values in found.items()}
    return statistics(problem, chain) | found | {"levels": codes}


@jax.jit
def measure(problems, chains):
    def one(own):
        problem, chain = own
        (lifts, odds), codes = effects_of(chain.groups), chain.latent[1]
        probs = chain.atoms[1]["probs"][jnp.arange(2)[:, None], chain.top_labels, codes // 3]
        probs = probs * jnp.exp(odds)
        misses = jax.nn.one_hot(codes % 3, 3) - probs / probs.sum(2, keepdims=True)
        shifts = chain.effects[0][0].shifts[:, jnp.arange(2)[:, None], codes % 3].sum(1)
        found = {
            "misses": misses,
            "misses squared": misses**2,
            "misses with tilts": misses * jnp.tanh(odds),
            "centres": chain.shared[1],
            "centres at the rows": chain.shared[1][1].ravel()[codes[1]],
            "stale offsets": jnp.abs(chain.latent[0][1] - shifts - lifts).max() > 1e-2,
        }
        theirs = _of_table(*of_groups(problem, chain))
        return _of_table(problem, chain) | found | {f"groups' {k}": x for k, x in theirs.items()}

    return jax.lax.map(one, (problems, chains))


def beta_centres_and_probabilities(key, problem, chain):
    keys, counts = random.split(key, 4), sticks.count_all(problem, chain)
    rates = tilts.draw_rates(keys[0], problem, chain)
    given = probabilities.log_marginals(problem, chain, counts.levels, rates)
    (beta, _), step = walk(keys[1], beta_given_labels(problem, chain, counts, given))[0], chain.step
    chain = tilts.move_link_centres(
        keys[2], problem, chain.replace(beta=beta, step=0 * step), rates
    )
    waiting = probabilities.draw_probabilities(problem, chain, counts.levels, rates)
    return chain.replace(atoms=(chain.atoms[0], draw_gammas(keys[3], waiting)[0][1]), step=step)


# name: (the move, and each statistic that it must change)
MOVES = {
    "the effects": (
        lambda *x: draw_group_effects(*x)[0],
        *("groups' scores", "groups' levels", "scores", "misses"),
    ),
    "the shear": (shear_slopes, "roots", "groups' means"),
    "tilted probabilities": (beta_centres_and_probabilities, "beta", "centres", "probabilities"),
    "labels": (loose_labels, "clusters"),
    "holes in categories": (levels, "levels"),
    "holes together": (lambda *x: move_holes_together(*x)[0], "levels"),
    "the whole sweep": (whole_sweep, "clusters", "groups' labels"),
}


@pytest.mark.long
@pytest.mark.parametrize("name", MOVES)
def test_a_move_keeps_the_posterior_and_moves(name):
    (move, *watched), (problems, chains) = MOVES[name], exact_draws()
    moved = after_four(move, problems, chains)
    before, after = (summarise(measure(problems, each)) for each in (chains, moved))
    assert after["stale offsets"].mean() < 0.002
    assert_unchanged(before, after)
    for own in watched:
        assert share_moved(before[own], after[own]) > 0.05, own
