"""The moves under local dependence, alone and as a sweep, from exact posterior draws.

There are holes in the parents and in the numbers, a rounded and censored number, a category with a
parent, a category in a stack of its own, and a number that regresses on only some of them.
"""

from functools import cache, partial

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
from itf_numpyro.sampler.design import GlimpseDesign, PairDesign
from itf_numpyro.sampler.moves.weights.beta import beta_given_labels
from itf_numpyro.sampler.regression import atoms, effects, likelihoods, probabilities
from itf_numpyro.sampler.regression.glimpses import draw_glimpsed
from itf_numpyro.sampler.regression.holes._conditional import (
    MOST,
    conditional_steps,
    uniforms_needed,
)
from itf_numpyro.sampler.regression.holes.holes_together import move_holes_together
from itf_numpyro.sampler.regression.holes.joint_holes import draw_joint_holes
from itf_numpyro.sampler.regression.holes.levels import draw_levels
from itf_numpyro.sampler.regression.holes.unseen_pairs import move_unseen_pairs
from itf_numpyro.sampler.regression.links import draw_link_centres
from itf_numpyro.sampler.regression.scores import draw_scores
from itf_numpyro.sampler.regression.state import State
from itf_numpyro.sampler.state import fits, pinned
from itf_numpyro.sampler.sweeps.transition import transition
from tests.sampler.joint import (
    CONCENTRATION,
    SIZES,
    assert_unchanged,
    share_moved,
    statistics,
    summarise,
)
from tests.sampler.test_moves import row_labels
from tests.tools.engine import set_up
from tests.tools.monte_carlo import assert_mean

nan, REPLICATES = np.nan, 4000
DATA = {
    "root": np.array([0, 1, nan, 2, nan, 1]),
    "child": np.array([1, nan, 0, 1, nan, 0]),
    "wide": np.array([3, 0, 0, nan, 16, 3]),
    "pair": np.array([[0.4, 3], [-1.1, 0], [nan, 2], [0.5, nan], [1.9, 1], [nan, nan]]),
    "other": np.array([[0.3, 1.2], [nan, 0.1], [2.4, 0.7], [-0.5, 0.2], [nan, -1.0], [1.1, 0.6]]),
}
LEARNT = {"transform": True, "hierarchical": True}
KERNELS = {
    "root": kernels.Categorical(centred=True),
    "child": kernels.Categorical(centred=True, parents=["root"]),
    "wide": kernels.Categorical(centred=True, levels=17),
    "pair": kernels.MultivariateNormal(**LEARNT, parents=["root", "child", "wide"]),
    "other": kernels.MultivariateNormal(**LEARNT, parents=["child"])._with(
        _unseen_effects=(("child", 1),)
    ),
}


@pytest.fixture(autouse=True, scope="module")
def _large_effects():
    """Under the real scale most effects are tiny, and a fault in them would not show."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(effects, "EFFECT_SCALE", 0.7)
        yield


def draw_joint(key, target, blank):
    keys, problem = (jax.random.fold_in(key, index) for index in range(99)), target.problem
    numbers = problem.stacks[0]
    alpha, beta = (CONCENTRATION.sample(next(keys), shape) for shape in ((), (5, 1)))
    top = dist.Categorical(StickBreaking(alpha, SIZES.top).sample(next(keys))).sample(
        next(keys), (6,)
    )
    weights = StickBreaking(beta[:2].repeat(SIZES.top, 1), SIZES.lower).sample(next(keys))
    labels = dist.Categorical(weights[:, top]).sample(next(keys))

    stacks, found, drawn, bases, offsets = [], [], [], [], 0
    design = problem.design
    (own,) = design.numbers
    for part, is_parent, fixed in zip(design.categories, own.parents, own.fixed, strict=True):
        lent = (stack := problem.stacks[part.place]).family.lent
        logs = jnp.where(lent > 0, jax.random.loggamma(next(keys), lent + (lent == 0)), -1e30)
        centres = (jax.nn.softmax(logs) * (lent > 0).sum(2, keepdims=True)).clip(1e-12)
        bases.append(base := jnp.where(lent > 0, centres, stack.family.base))
        shape = (base * beta[stack.span, :, None])[:, None].repeat(SIZES.top, 1)
        logs = jnp.where(shape > 0, jax.random.loggamma(next(keys), shape + (shape == 0)), -1e30)
        levels, codes = [], []
        for j, parent in enumerate(part.parents):
            context = 0 if parent < 0 else levels[parent]
            levels.append(jax.random.categorical(next(keys), logs[j, top, context]))
            codes.append(context * base.shape[2] + levels[-1])
        levels = jnp.stack(levels)
        stacks.append(stack.replace(data=jnp.where(stack.data < 0, -1, levels)))
        found.append(({"probs": jax.nn.softmax(logs)}, jnp.stack(codes)))
        scales = dist.HalfCauchy(0.7).sample(next(keys), (2, stack.size, 2)).clip(1e-6, 1e3)
        scales = scales if fixed is None else jnp.where(fixed > 0, fixed**0.5, scales)
        shifts = scales[:, :, None] * jax.random.normal(
            next(keys), (2, stack.size, base.shape[2], 2)
        )
        shifts *= (is_parent[..., None] & (base.sum(1) > 0))[..., None]
        drawn.append(Effects(shifts, scales**2))
        offsets += shifts[:, jnp.arange(stack.size)[:, None], levels].sum(1)

    def draw_numbers(family, key, labels):
        own = iter(jax.random.split(key, 9))
        family = family.replace(shared=family.hyperprior(lambda _, prior: prior.sample(next(own))))
        atoms = family.sample_prior(next(own), SIZES.lower)
        law = dist.MultivariateNormal(atoms["mean"][labels], scale_tril=atoms["scale_tril"][labels])
        return family.shared, atoms, law.sample(next(own))

    own_keys = jax.random.split(next(keys))
    shared, means, residuals = jax.vmap(draw_numbers)(numbers.family, own_keys, labels)
    scores, rounded = residuals + offsets, jnp.array([False, True])
    low, width = jnp.where(rounded, jnp.floor(scores), scores), 1.0 * (rounded & numbers.data.seen)
    censored = (scores < 0) & (width > 0)
    box = numbers.data._replace(
        low=jnp.where(censored, -1e4, low), width=jnp.where(censored, 1e4, width)
    )
    return (
        problem.replace(stacks=(numbers.replace(data=box), *stacks)),
        blank.replace(
            key=jax.random.key_data(next(keys)),
            step=jnp.int32(6),  # so that four sweeps take in a round of jumps
            alpha=alpha,
            beta=beta,
            top_labels=top,
            labels=labels,
            atoms=(means, *(each[0] for each in found)),
            latent=((scores, offsets), *(each[1] for each in found)),
            shared=(shared, *bases),
            effects=(tuple(drawn),),
        ),
    )


@cache
def exact_draws():
    target = set_up(DATA, KERNELS, CONCENTRATION, CONCENTRATION)
    problem = jax.device_put(target.problem).replace(design=target.problem.design)
    target = target._replace(problem=problem)
    blank = jax.eval_shape(lambda: target.start(jax.random.key(0), "one", False, 0, SIZES))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank)
    keys = jax.random.split(jax.random.key(0), REPLICATES)
    return jax.jit(lambda keys: jax.lax.map(lambda x: draw_joint(x, target, blank), keys))(keys)


@jax.jit
def measure(problems, chains):
    def one(own):
        problem, chain = own
        (scores, offsets), small, wide = chain.latent
        means = jnp.take_along_axis(chain.atoms[0]["mean"], chain.labels[..., None], 1)
        shifts, variances = chain.effects[0][0]
        codes = jnp.concatenate([small % 3, wide])
        found = {
            "shifts": jnp.arcsinh(shifts),
            "scales": jnp.log(variances),
            "holes": jnp.arcsinh(scores),
            "errors": jnp.arcsinh(scores - offsets - means),
            "shifts with means": jnp.tanh(offsets) * jnp.tanh(means),
            "probabilities": chain.atoms[1]["probs"][:, chain.top_labels[0]],
            "centres": chain.shared[1],
            "centres at the rows": chain.shared[1][1].ravel()[small[1]],
            "centres with probabilities": chain.shared[1] * chain.atoms[1]["probs"][:, 0],
            "shifts over scales": jnp.tanh(shifts**2 / variances[:, :, None]),
        }
        found |= {f"{name} squared": values**2 for name, values in found.items()}
        found |= {name: jnp.arcsinh(value) for name, value in chain.shared[0].items()}
        levels = {"levels": codes, "shared levels": codes[:, :, None] == codes[:, None]}
        return statistics(problem, chain) | found | levels

    return jax.lax.map(one, (problems, chains))


def whole_sweep(key, problem, chain, scheme="blocked"):
    moved, outcome = transition(problem, chain, scheme)
    return jax.tree.map(lambda a, b: jnp.where(fits(outcome.needs, SIZES), a, b), moved, chain)


def on_state(step):
    def move(key, problem, chain):
        state = State.read(problem, chain).following(problem, chain)
        return step(random.split(key, 3), problem, chain, state).write(problem, chain)

    return move


@on_state
def scores(keys, problem, chain, state):
    return draw_scores(keys[0], state, likelihoods.pick_loose(keys[1], state))[0]


@on_state
def levels(keys, problem, chain, state):
    early = chain.replace(num_warmup=99)  # the effects then stand, and only renew the offsets
    return effects.draw_effects(keys[0], problem, early, draw_levels(keys[1], problem, state)[0])


def loose_labels(key, problem, chain):
    keys, state = random.split(key, 3), State.read(problem, chain)
    loose = likelihoods.pick_loose(keys[0], state)
    chain = row_labels(keys[1], problem, chain, likelihoods.log_likelihoods(problem, state, loose))
    return draw_scores(keys[2], state.following(problem, chain), loose)[0].write(problem, chain)


def scales(key, problem, chain):
    return chain.replace(effects=draw_gammas(key, effects.draw_scales(problem, chain))[0])


def unseen_pairs(key, problem, chain):
    """It is exact for any pair, however many rows show it."""
    pairs = PairDesign(place=0, pairs=jnp.array([[[0, 1]], [[1, 0]]]), count=jnp.ones(2, int))
    return move_unseen_pairs(
        key, problem.replace(design=problem.design.replace(unseen=(pairs,))), chain
    )


def prior_and_atoms(key, problem, chain):
    keys, spreads = random.split(key, 3), atoms.measure_spreads(problem, chain)
    (shared,) = walk(keys[0], atoms.walk_spare_degrees(problem, chain, spreads, True))
    chain = chain.replace(shared=shared)
    return draw_gammas(keys[1], atoms.draw_atoms(keys[2], problem, chain, spreads, True))[0]


def beta_and_probabilities(key, problem, chain):
    keys, counts = random.split(key), sticks.count_all(problem, chain)
    given = probabilities.log_marginals(problem, chain, counts.levels)
    chain = chain.replace(
        beta=walk(keys[0], beta_given_labels(problem, chain, counts, given))[0][0]
    )
    (drawn,) = draw_gammas(keys[1], probabilities.draw_probabilities(problem, chain, counts.levels))
    return chain.replace(atoms=(chain.atoms[0], drawn[1], drawn[2]))


def link_centres(key, problem, chain):
    keys = random.split(key)
    return beta_and_probabilities(keys[0], problem, draw_link_centres(keys[1], problem, chain))


# name: (the move, and each statistic that it must change)
MOVES = {
    "labels, with a loose score summed out": (loose_labels, "clusters"),
    "latent scores": (scores, "holes"),
    "holes in categories": (levels, "levels"),
    "effects": (on_state(lambda keys, *x: effects.draw_effects(keys[0], *x)), "shifts"),
    "their scales": (scales, "scales"),
    "joint holes": (on_state(lambda keys, x, _, y: draw_joint_holes(keys[0], x, y)), "holes"),
    "holes together": (lambda *x: move_holes_together(*x)[0], "levels"),
    "unseen pairs": (unseen_pairs, "holes"),
    "the learnt prior and the atoms": (prior_and_atoms, "spare", "kappa", "scatter", "errors"),
    "beta and the probabilities": (beta_and_probabilities, "beta", "probabilities"),
    "the links' centres": (link_centres, "centres"),
    "the whole sweep": (whole_sweep, "clusters"),
    "the paper's sweep": (partial(whole_sweep, scheme="paper"), "shifts"),
}


def after_four(move, problems, chains):
    def repeated(own):
        key = jax.random.wrap_key_data(own[1].key)
        return jax.lax.fori_loop(0, 4, lambda i, x: move(random.fold_in(key, i), own[0], x), own[1])

    return jax.jit(lambda *own: jax.lax.map(repeated, own))(problems, chains)


@pytest.mark.long
@pytest.mark.parametrize("name", MOVES)
def test_a_move_keeps_the_posterior_and_moves(name):
    (move, *watched), (problems, chains) = MOVES[name], exact_draws()
    moved = after_four(move, problems, chains)
    before, after = (summarise(measure(problems, each)) for each in (chains, moved))
    assert_unchanged(before, after)
    for own in watched:
        assert share_moved(before[own], after[own]) > 0.1, own


@on_state
def glimpsed(keys, problem, chain, state):
    return draw_glimpsed(keys[0], problem, state, [state.numbers[0].scores])[0]


@pytest.mark.long
@pytest.mark.parametrize("move", [glimpsed, whole_sweep])
def test_latent_scores_keep_the_posterior_and_move(move):
    """Three rows show the second pair only through readings: a sharp, a vague and a single one."""
    (problems, chains), rows, rng = exact_draws(), np.array([0, 2, 3]), np.random.default_rng(0)
    loadings = np.array([[[9, 2], [-1, 4]], [[0.5, 0], [0.3, 0.4]], [[2, -1], [0, 0]]])

    def read(chains):
        return np.einsum("rab,nrb->nra", loadings, np.asarray(chains.latent[0][0])[:, 1, rows])

    readings = rng.normal(read(chains))
    covariances = np.linalg.inv(loadings.swapaxes(1, 2) @ loadings + np.eye(2))
    arrays = {"axes": np.arange(2), "rows": rows, "roots": np.linalg.cholesky(covariances)}
    own = GlimpseDesign(
        place=0,
        variable=1,
        means=jnp.asarray(np.einsum("rab,rcb,nrc->nra", covariances, loadings, readings), float),
        **{k: jnp.asarray(np.broadcast_to(x, (REPLICATES, *x.shape))) for k, x in arrays.items()},
    )
    numbers, *others = problems.stacks
    box = type(numbers.data)(
        *(x.at[:, 1, rows].set(y) for x, y in zip(numbers.data, (0, 0, True), strict=True))
    )
    problems = problems.replace(
        stacks=(numbers.replace(data=box), *others), design=problems.design.replace(glimpses=(own,))
    )

    def figures(chains):
        errors = read(chains) - readings
        found = measure(jax.vmap(pinned)(problems, chains), chains)
        return summarise(found | {"noise": errors, "noise squared": errors**2})

    before, after = figures(chains), figures(after_four(move, problems, chains))
    assert_unchanged(before, after)
    assert share_moved(before["noise"], after["noise"]) > 0.5


@pytest.mark.quick
@pytest.mark.parametrize("holes", [[1, 4, 5], list(range(1, 9))])
def test_holes_that_nearly_fix_each_other_move_far_and_keep_their_law(holes):
    rng, rows = np.random.default_rng(0), 20_000
    root = 0.2 * rng.normal(size=(9, 9)) + np.eye(9)
    root[5] = root[4] + 0.01 * rng.normal(size=9)
    before, precision = rng.normal(size=(rows, 9)) @ root.T, np.linalg.inv(root @ root.T)
    missing = np.tile(np.isin(range(9), holes), (rows, 1))
    own = np.stack([np.eye(9), precision]), np.ones(rows, np.int32), before @ precision, missing
    uniforms = random.uniform(jax.random.key(0), (uniforms_needed(9), rows))
    steps = np.asarray(jax.jit(conditional_steps)(uniforms, *own))
    assert ((steps != 0) <= missing).all()
    assert ((steps != 0).sum(1) == min(len(holes), MOST)).all()
    assert steps[:, 4].std() > 0.5
    white = np.linalg.solve(root, (before + steps).T).T
    assert_mean(white, np.zeros(9))
    assert_mean((white[:, :, None] * white[:, None]).reshape(rows, -1), np.eye(9).ravel())
