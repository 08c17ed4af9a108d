"""The moves of curves and of factors, alone and in a sweep, from exact posterior draws.

Three numbers regress on a category. There are holes in all, and the last is rounded and censored.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from itf_numpyro import kernels
from itf_numpyro.distributions import StickBreaking
from itf_numpyro.kernels._gaussian.curved import terms
from itf_numpyro.kernels._gaussian.regressed import EFFECT_SCALE
from itf_numpyro.results.chain import Effects
from itf_numpyro.sampler.regression.state import State
from itf_numpyro.sampler.regression.steps import draw_common
from tests.sampler.joint import (
    CONCENTRATION,
    SIZES,
    assert_unchanged,
    share_moved,
    statistics,
    summarise,
)
from tests.sampler.test_local_moves import after_four, whole_sweep
from tests.tools.engine import set_up

nan, REPLICATES, DRIVERS = np.nan, 4000, (1, 0)
DATA = {
    "kind": np.array([0, 1, nan, 1, nan, 0]),
    "y": np.array(
        [[0.4, 1.3, 3], [-1.1, nan, 0], [nan, 0.2, 2], [0.5, -1, nan], [nan, nan, 1], [2, 0.7, 0]]
    ),
}
LEARNT = {"transform": True, "hierarchical": True, "parents": ["kind"]}
KERNELS = {
    "curves": kernels.MultivariateNormal(**LEARNT)._with(_drivers=DRIVERS),
    "factors": kernels.MultivariateNormal(**LEARNT, factors=2),
}


def draw_joint(key, kind, problem, blank):
    keys = (jax.random.fold_in(key, index) for index in range(99))
    numbers, category = problem.stacks
    alpha, beta = (CONCENTRATION.sample(next(keys), shape) for shape in ((), (2, 1)))
    weights = StickBreaking(alpha, SIZES.top).sample(next(keys))
    top = dist.Categorical(weights).sample(next(keys), (6,))
    weights = StickBreaking(beta[0].repeat(SIZES.top), SIZES.lower).sample(next(keys))
    labels = dist.Categorical(weights[top]).sample(next(keys))

    shape = (category.family.base * beta[1, 0])[:, None].repeat(SIZES.top, 1)
    logs = jnp.where(shape > 0, jax.random.loggamma(next(keys), shape + (shape == 0)), -1e30)
    levels = jax.random.categorical(next(keys), logs[0, top, 0])
    family = jax.tree.map(lambda x: x[0], numbers.family)
    scales = dist.HalfCauchy(EFFECT_SCALE).sample(next(keys), (1, 1, family.size)).clip(1e-6, 1e3)
    shifts = scales[:, :, None] * jax.random.normal(next(keys), (1, 1, 2, family.size))

    shared = family.hyperprior(lambda _, prior: prior.sample(next(keys)))
    atoms = family.replace(shared=shared).sample_prior(next(keys), SIZES.lower)
    law = dist.MultivariateNormal(atoms["mean"][labels], scale_tril=atoms["scale_tril"][labels])
    residuals, offsets = law.sample(next(keys)), shifts[0, 0, levels]
    if kind == "curves":
        for place, axis in enumerate(DRIVERS):
            later = ~np.isin(range(3), DRIVERS[: place + 1])
            offsets += terms((residuals + offsets)[:, axis]) @ shared["curves"][place] * later
        latent = (scores := residuals + offsets), offsets
    else:
        noise = jnp.sqrt(shared["noise"]) * jax.random.normal(next(keys), (6, 3))
        scores = shared["intercepts"] + (residuals + offsets) @ shared["loadings"].T + noise
        latent = residuals + offsets, offsets, scores

    rounded = np.array([False, False, True])
    low, width = jnp.where(rounded, jnp.floor(scores), scores), 1.0 * (rounded & numbers.data.seen)
    censored = (scores < 0) & (width > 0)
    box = numbers.data._replace(
        low=jnp.where(censored, -1e4, low), width=jnp.where(censored, 1e4, width)
    )
    seen = jnp.where(category.data < 0, -1, levels)
    atoms, latent, shared = jax.tree.map(lambda x: x[None], (atoms, latent, shared))
    return problem.replace(stacks=(numbers.replace(data=box), category.replace(data=seen))), (
        blank.replace(
            key=jax.random.key_data(next(keys)),
            step=jnp.int32(6),  # so that four sweeps take in a round of jumps
            alpha=alpha,
            beta=beta,
            top_labels=top,
            labels=labels[None],
            atoms=(atoms, {"probs": jax.nn.softmax(logs)}),
            latent=(latent, levels[None]),
            shared=(shared, category.family.base),
            effects=((Effects(shifts, scales**2),),),
        )
    )


@cache
def exact_draws(kind):
    chosen = {"kind": kernels.Categorical(centred=True), "y": KERNELS[kind]}
    target = set_up(DATA, chosen, CONCENTRATION, CONCENTRATION)
    problem = jax.device_put(target.problem).replace(design=target.problem.design)
    blank = jax.eval_shape(lambda: target.start(jax.random.key(0), "one", False, 0, SIZES))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank)
    keys = jax.random.split(jax.random.key(0), REPLICATES)
    with jax.numpy_rank_promotion("allow"):
        return jax.jit(lambda x: jax.lax.map(lambda y: draw_joint(y, kind, problem, blank), x))(
            keys
        )


@jax.jit
def measure(problems, chains):
    def one(own):
        problem, chain = own
        (scores, offsets, *more), shared = chain.latent[0], chain.shared[0]
        means = jnp.take_along_axis(chain.atoms[0]["mean"], chain.labels[..., None], 1)
        found = shared | {"latent": scores, "offsets": offsets, "errors": scores - offsets - means}
        if more:
            fitted = shared["intercepts"][:, None] + scores @ shared["loadings"].swapaxes(1, 2)
            found["noises"] = (more[0] - fitted) / jnp.sqrt(shared["noise"])[:, None]
            found["log noise"] = jnp.log(shared["noise"] / shared["noise_rate"][:, None])
            found["over scales"] = shared["loadings"] / jnp.sqrt(shared["strengths"])[:, None]
        else:
            found["over scales"] = shared["curves"] / shared["curve_scales"][:, :, None]
        found = {name: jnp.arcsinh(values) for name, values in found.items()}
        found |= {f"{name} squared": values**2 for name, values in found.items()}
        return statistics(problem, chain) | found | {"levels": chain.latent[1]}

    return jax.lax.map(one, (problems, chains))


def alone(key, problem, chain):
    state = State.read(problem, chain).following(problem, chain)
    expected = [jnp.zeros_like(problem.stacks[0].data.low)]
    return draw_common(key, problem, chain, state, expected)[0].write(problem, chain)


@pytest.mark.long
@pytest.mark.parametrize("move", [alone, whole_sweep])
@pytest.mark.parametrize(
    ("kind", "watched"),
    [("curves", ["curves", "curve_scales"]), ("factors", ["loadings", "noise", "noises"])],
)
def test_the_moves_keep_the_posterior_and_move(kind, watched, move):
    problems, chains = exact_draws(kind)
    moved = after_four(move, problems, chains)
    before, after = (summarise(measure(problems, each)) for each in (chains, moved))
    assert_unchanged(before, after)
    for name in (*watched, "latent"):
        assert share_moved(before[name], after[name]) > 0.5, name
