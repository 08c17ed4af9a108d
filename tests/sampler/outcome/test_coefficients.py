"""The moves of an analysis's own parameters, against quadrature."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import itf_numpyro as itf
from itf_numpyro._numerics import random
from itf_numpyro.sampler.outcome.building import linear
from tests.tools.fits import unstarted
from tests.tools.monte_carlo import assert_mean, batch_means

pytestmark = pytest.mark.long
ROWS, nan = 24, np.nan
RNG = np.random.default_rng(0)
X, Z = RNG.normal(size=(2, ROWS))
EXPOSURE = RNG.uniform(1, 3, ROWS)
TIMES = np.ceil(4 * RNG.exponential(size=ROWS) / np.exp(0.7 * X + 0.5 * Z))  # with ties
EVENTS = RNG.random(ROWS) < 0.7


def draws(table, analysis, count=6000):
    record = unstarted(table, analysis=analysis)
    likelihood, values = linear(record.analysis, record.held, ROWS), record.held.known

    def step(parameters, turn):
        key = random.hash_in(random.adopt(jax.random.key(0)), turn)
        return 2 * (likelihood.update(key, parameters, values, turn < 100)[0],)

    found = jax.lax.scan(step, likelihood.start(), np.arange(100 + count))[1]
    return record.analysis, jax.tree.map(lambda x: np.asarray(x[100:]), found)


def grid(reach=5):
    axis = np.linspace(-reach, reach, 301)
    return np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)


def assert_moments(drawn, points, logs):
    weights = special.softmax(logs)
    assert_mean(
        batch_means([np.c_[drawn, drawn**2]]), weights @ np.c_[points, points**2], slack=1e-3
    )


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_generalised_linear_model_with_an_offset_and_a_hole_in_its_outcome(family):
    rng, points, offset = np.random.default_rng(1), grid(), np.log(EXPOSURE)
    law = {
        "binomial": lambda x: stats.bernoulli(special.expit(x + offset)),
        "poisson": lambda x: stats.poisson(np.exp(x + offset)),
    }[family]
    y = np.where(np.arange(ROWS) == 3, nan, law(X - 0.5).rvs(random_state=rng))
    table = pd.DataFrame({"y": y, "x": X, "time": EXPOSURE})
    analysis, found = draws(table, itf.Analysis("y ~ x + offset(np.log(time))", family))
    design, seen = np.c_[np.ones(ROWS), X], ~np.isnan(y)
    # The prior: the predictor's departure from its centre has a mean square of 2.5² a term.
    departures = ((points @ design.T - analysis.centre)[:, seen] ** 2).mean(1)
    logs = law(points @ design.T).logpmf(y)[:, seen].sum(1) - departures / 2.5**2 / 2
    drawn = analysis.in_units(found["own"]["coefficients"], 1.0)["coefficients"]
    assert_moments(drawn, points, logs)


def test_cox_with_ties_its_baseline_hazard_and_a_column_outside_the_formula():
    times = np.where(np.arange(ROWS) == 3, nan, TIMES)
    table = pd.DataFrame({"t": times, "d": EVENTS, "x": X, "z": Z})
    analysis, found = draws(table, itf.Analysis("t ~ x", event="d"))
    seen, points = ~np.isnan(times), grid(3)
    x, time, event = (X[seen] - X[seen].mean()) / X[seen].std(), times[seen], EVENTS[seen]
    z = analysis.others.at(np.array([X, Z]))[0, seen]

    def partial_likelihood(predictors):
        at_risk = np.exp(predictors) @ (time[:, None] >= time[None])
        return (predictors - np.log(at_risk))[:, event].sum(1), at_risk

    def whitened(fit):
        return (
            fit["coefficients"] * np.r_[np.sign(analysis.whitening[0]), 1][: fit["pilot"].shape[1]]
        )

    prior = stats.norm.logpdf(points[:, 0], scale=2.5)
    logs, _ = partial_likelihood(points[:, :1] * x)
    assert_moments(whitened(found["own"]), points[:, :1], logs + prior)
    logs, at_risk = partial_likelihood(points @ [x, z])
    logs += prior + stats.cauchy.logpdf(points[:, 1], scale=0.5)
    assert_moments(whitened(found["wider"]), points, logs)
    hazards = special.softmax(logs) @ (event / at_risk) @ (time[:, None] <= time[None])
    assert_mean(batch_means([found["hazards"][:, seen]]), hazards, slack=1e-3)
