"""Whole chains with an outcome, against enumeration and quadrature on a few rows."""

from functools import cache
from itertools import product

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC
from scipy.special import gammaln

import itf_numpyro as itf
from itf_numpyro.queries.outcome.law import held_in_states
from tests.sampler.test_exact_regression import KERNELS
from tests.tools import exact_regression as exact
from tests.tools.exact import partitions
from tests.tools.fits import quick_fit
from tests.tools.monte_carlo import LIMIT, assert_mean, batch_means

pytestmark = pytest.mark.long
nan = np.nan

# The default model in a user's own. One row lacks a level, and another a level and a number.

Y, NOISE = np.array([-0.2, 0.9, nan, 2.1, 2.4]), 0.5


def covariate(root, child, number):
    return number * (1 + (root == 1)) + child


def likelihood(root, child, number):
    """Of Y = slope × covariate + noise, with its standard normal slope summed out."""
    terms = [
        covariate(root if row == 4 else exact.ROOT[row], child if row == 1 else exact.CHILD[row], x)
        for row, x in enumerate([*exact.NUMBERS[:4, 1], number])
    ]
    pairs = [(x / NOISE, y / NOISE) for x, y in zip(terms, Y, strict=True) if not np.isnan(y)]
    precision = 1 + sum(x**2 for x, _ in pairs)
    return np.exp(sum(x * y for x, y in pairs) ** 2 / precision / 2) / np.sqrt(precision)


def own_model(y):
    first, second = exact.NUMBERS.T
    table = {"first": first, "second": second, "root": exact.ROOT, "child": exact.CHILD}
    numbers = KERNELS["numbers"]._with(columns=("first", "second")).resolve(exact.NUMBERS)
    betas = {name: dist.Gamma(*x) for name, x in zip(KERNELS, exact.BETAS, strict=True)}
    x = itf.filled(
        "x", table, KERNELS | {"numbers": numbers}, alpha=dist.Gamma(*exact.ALPHA), beta=betas
    )
    mean = numpyro.sample("slope", dist.Normal()) * covariate(x["root"], x["child"], x["second"])
    numpyro.sample("y", dist.Normal(mean, NOISE), obs=y)


@cache
def own_draws():
    sampler = itf.SliceGibbs(own_model, max_clusters=16)
    mcmc = MCMC(sampler, num_warmup=500, num_samples=20_000, thinning=5, progress_bar=False)
    mcmc.run(jax.random.key(0), Y)
    found = jax.device_get(mcmc.get_samples())
    score = (found["x.second.holes"] - np.nanmean(exact.NUMBERS[:, 1])) / np.nanstd(
        exact.NUMBERS[:, 1]
    )
    drawn = {
        "root": found["x.root.holes"] == np.arange(3),
        "child": found["x.child.holes"] == np.arange(2),
        "number": score[:, 0],
        "bounded_number": np.tanh(score) ** [1, 2],
        "alpha": found["x.alpha"],
        "num_top_clusters": found["x.num_top_clusters"],
    }
    return {name: batch_means([x]) for name, x in drawn.items()}


def faults(truth):
    found = set()
    for name, batches in own_draws().items():
        error = np.sqrt(sum(x.var(0, ddof=1) / len(x) for x in (batches, truth[name])))
        assert error.max() < 0.04, f"{name} is too uncertain to show a fault: {error}"
        if not (np.abs(batches.mean(0) - truth[name].mean(0)) <= LIMIT * error).all():
            found.add(name)
    return found


def test_filled_matches_the_joint_posterior_of_the_default_model_and_an_outcome():
    assert faults(exact.replicates(outcome=likelihood)) == set()


def test_the_posterior_without_the_outcome_is_told_apart():
    assert {"root", "child", "number"} <= faults(exact.replicates())


# An analysis on named kernels, under a rule. Holes: a number, a level, and both in one row.

TABLE = pd.DataFrame(
    {
        "x": [-0.83, 0.21, 1.37, 0.66, -0.38, nan, 0.94, nan],
        "c": [0, 0, 1, 1, 1, 0, nan, nan],
        "y": [-1.4, 0.9, 3.3, 1.1, 0.8, 1.9, 0.2, -0.9],
    }
)
KAPPA, SHAPE, RATE, LEAST = 0.5, 3.0, 1.5, -1.0
GRID = np.arange(LEAST + 0.04, 7, 0.08)


def mixture_prior(x, c):
    """Of the completed columns, under a Dirichlet process with α = 1 and uniform Dirichlets."""

    @cache
    def block(rows):
        count, total = len(rows), sum(x[i] for i in rows)
        ones, shape = sum(c[i] for i in rows), SHAPE + len(rows) / 2
        rate = RATE + (sum(x[i] ** 2 for i in rows) - total**2 / (KAPPA + count)) / 2
        logs = gammaln(shape) - gammaln(SHAPE) + SHAPE * np.log(RATE) - shape * np.log(rate)
        logs += gammaln(1 + ones) + gammaln(1 + count - ones) - gammaln(2 + count) + gammaln(count)
        return np.exp(logs) * np.sqrt(KAPPA / (KAPPA + count))

    each = ([block(tuple(own)) for own in blocks] for blocks in partitions(list(range(len(x)))))
    return sum(np.prod(np.broadcast_arrays(1.0, *own), 0) for own in each)


def enumerated(whitening):
    """The posterior means of both numbers, both levels, the slope and σ."""
    first, second = np.meshgrid(GRID, GRID, indexing="ij")
    y, noises = TABLE["y"].to_numpy(), np.exp(np.linspace(-3.5, 2, 56))
    outcome, total, sums = (y - y.mean()) / y.std(), 0, np.zeros(6)
    for one, other in product(range(2), repeat=2):
        x = [*TABLE["x"][:5], first, TABLE["x"][6], second]
        c = [*TABLE["c"][:6], one, other]
        rows = [
            np.stack(np.broadcast_arrays(1.0, b, a, first)[:3], -1)
            for a, b in zip(x, c, strict=True)
        ]
        left, sizes, right = np.linalg.svd(2.5 * np.stack(rows, 2) @ whitening, full_matrices=False)
        along, prior = outcome @ left, mixture_prior(x, c)
        for noise in noises:
            variances, rest = sizes**2 + noise**2, outcome @ outcome - (along**2).sum(2) + 1e-6
            logs = -(along**2 / variances + np.log(variances)).sum(2) / 2 - rest / noise**2 / 2
            weights = prior * np.exp(logs) / noise ** (len(y) - 3 + 1)
            slope = 2.5 * y.std() * (right @ whitening[2] * along * sizes / variances).sum(2)
            parts = first, second, one, other, slope, np.log(noise * y.std())
            total, sums = total + weights.sum(), sums + [(weights * x).sum() for x in parts]
    return sums / total


def test_an_analysis_matches_its_posterior_with_holes_in_numbers_and_levels_under_a_rule():
    kernels = {
        "x": itf.kernels.Normal(
            prior_mean=0.0, prior_kappa=KAPPA, prior_shape=SHAPE, prior_rate=RATE
        ),
        "c": itf.kernels.Categorical(levels=2, prior_concentration=1.0),
    }
    lengths = {"num_warmup": 200, "num_samples": 1600, "sweeps_per_draw": 4, "num_states": 3200}
    options = {"prior": "dpm", "alpha": 1.0, "rules": [f"x > {LEAST}"], **lengths}
    record = quick_fit(TABLE, kernels, analysis="y ~ c + x", **options)._record
    holes, order = held_in_states(record), np.argsort(record.states.chain, kind="stable")
    drawn = np.c_[holes["x"], holes["c"]][order].reshape(2, -1, 4)
    sites = record.sites["coefficients"][..., 2:], np.log(record.sites["sigma"])[..., None]
    batches, truth = (
        batch_means(np.concatenate([drawn, *sites], 2)),
        enumerated(record.analysis.whitening),
    )
    assert holes["x"].min() > LEAST
    assert batches.std(0).max() / 8 < 0.03
    assert_mean(batches, truth, slack=2e-3)
