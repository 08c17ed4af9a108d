"""Random intercepts against quadrature, and groups' holes under an outcome against reweighting."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC
from scipy import special, stats

import itf_numpyro as itf
from itf_numpyro._numerics import random
from itf_numpyro.sampler.outcome.building import linear
from tests.tools.fits import quick_fit, unstarted
from tests.tools.monte_carlo import LIMIT, assert_mean, batch_means

pytestmark = pytest.mark.long
GROUPS, nan = np.repeat(np.arange(6), [1, 3, 4, 4, 5, 7]), np.nan
RNG = np.random.default_rng(0)
X = RNG.normal(size=24) + RNG.normal(size=6)[GROUPS]
LIFTS = 1.5 * RNG.normal(size=6)[GROUPS]
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def draws(table, analysis):
    record = unstarted(table, analysis=analysis, groups="g")
    likelihood, values = linear(record.analysis, record.held, 24, 8), record.held.known

    def step(parameters, turn):
        key = random.hash_in(random.adopt(jax.random.key(0)), turn)
        return 2 * (likelihood.update(key, parameters, values, turn < 100)[0],)

    found = jax.lax.scan(step, likelihood.start(), np.arange(20_100))[1]["own"]
    return record.analysis, jax.tree.map(lambda x: np.asarray(x[100:]), found)


def log_prior(slope, spread):
    """Of a whitened slope and of the log of the spread."""
    return stats.norm.logpdf(slope, scale=2.5) + stats.halfcauchy.logpdf(spread) + np.log(spread)


def assert_moments(found, points, logs):
    drawn = np.c_[found["coefficients"], np.log(found["spread"]), np.log(found["noise"])]
    drawn, weights = drawn[:, : points.shape[1]], special.softmax(logs)
    expected = weights @ np.c_[points, points**2]
    assert_mean(batch_means([np.c_[drawn, drawn**2]]), expected, slack=2e-3)


def grid(*axes):
    return np.stack(np.meshgrid(*(np.linspace(*x) for x in axes)), -1).reshape(-1, len(axes))


def test_a_linear_mixed_model():
    y = X + LIFTS + np.random.default_rng(1).normal(size=24)
    analysis, found = draws(pd.DataFrame({"g": GROUPS, "y": y, "x": X}), "y ~ 0 + x")
    points = grid((-2, 2, 80), (-9, 2, 80), (-2.5, 0.5, 60))
    spread, noise = np.exp(points[:, 1:].T)
    errors = y / analysis.unit - points[:, :1] * X * analysis.whitening[0, 0]
    members = np.arange(6) == GROUPS[:, None]
    totals = noise[:, None] ** 2 + members.sum(0) * spread[:, None] ** 2
    squares = (errors**2).sum(1) - spread**2 * ((errors @ members) ** 2 / totals).sum(1)
    logs = -squares / noise**2 / 2 - np.log(totals).sum(1) / 2 - (24 - 6 + 1) * np.log(noise)
    assert_moments(found, points, logs + log_prior(points[:, 0], spread))


def test_a_logistic_mixed_model():
    y = np.random.default_rng(1).random(24) < special.expit(X + LIFTS)
    analysis, found = draws(pd.DataFrame({"g": GROUPS, "y": y, "x": X}), "y ~ 0 + x")
    points = grid((-9, 9, 90), (-8, 4, 90))
    spread, fixed = np.exp(points[:, 1]), points[:, :1] * X * analysis.whitening[0, 0]
    predictors = fixed[None] + (NODES[:, None] * spread)[..., None]
    by_group = special.log_expit(predictors * (2 * y - 1)) @ (np.arange(6) == GROUPS[:, None])
    logs = special.logsumexp(by_group, 0, WEIGHTS[:, None, None]).sum(1)
    assert_moments(found, points, logs + log_prior(points[:, 0], spread))


TABLE = pd.DataFrame(
    {
        "g": GROUPS,
        "x": np.where(np.arange(24) == 2, nan, X),
        "w": np.array([0.31, nan, -1.17, 0.83, 1.52, -0.44])[GROUPS],
        "k": np.array(["a", "b", None, "a", "b", "a"])[GROUPS],
    }
)
Y, NOISE = np.where(GROUPS == 2, 1.0, X - 0.5), 1.8


def mean_of_y(x, w, is_b):
    return x * (1 + w / 4) + w - is_b


def test_the_holes_of_groups_and_of_rows_answer_to_an_outcome():
    """Without the outcome the chain is exact, by the tests of its moves."""

    def model():
        x = itf.filled("x", TABLE, groups="g")
        mean = mean_of_y(x["x"], x["w"], x["k"] == x.code("k", "b"))
        numpyro.sample("y", dist.Normal(mean, NOISE), obs=Y)

    mcmc = MCMC(
        itf.SliceGibbs(model), num_warmup=300, num_samples=8000, thinning=4, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    tables = itf.from_mcmc(mcmc, num_states=100).imputations(3, seed=0)
    assert all(x.groupby("g")[["w", "k"]].nunique().eq(1).all(axis=None) for x in tables)
    holes = [np.asarray(mcmc.get_samples()[f"x.{name}.holes"]) for name in "xwk"]
    assert all(not np.ptp(own, axis=1).any() for own in holes)
    drawn = batch_means([np.tanh(np.stack([own[:, 0] for own in holes], 1))], 32)

    lengths = {"num_warmup": 300, "num_samples": 1500, "sweeps_per_draw": 4, "num_states": 3000}
    plain = quick_fit(TABLE, groups="g", **lengths).long_form(3000, seed=0)[24:]
    x, w, is_b = (
        np.array(x, float).reshape(-1, 24) for x in (plain["x"], plain["w"], plain["k"] == "b")
    )
    weights = special.softmax(stats.norm.logpdf(Y, mean_of_y(x, w, is_b), NOISE).sum(1))
    values = np.tanh(np.c_[x[:, 2], w[:, 1], is_b[:, 4]])
    expected = weights @ values
    error = np.sqrt(drawn.var(0, ddof=1) / len(drawn) + weights**2 @ (values - expected) ** 2)
    assert (np.abs(drawn.mean(0) - expected) < LIMIT * error).all()
    assert (np.abs(values.mean(0) - expected) > LIMIT * error)[1:].all()
