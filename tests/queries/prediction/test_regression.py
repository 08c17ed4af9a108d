"""The default model as a regression: covariates, rows in groups, and ArviZ."""

from functools import cache

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import itf_numpyro as itf
from itf_numpyro.sampler.numpyro.model_sites import ModelSites
from tests.tools.fits import quick_fit
from tests.tools.monte_carlo import LIMIT

LENGTHS = {"num_warmup": 200, "num_samples": 30, "sweeps_per_draw": 4}


@cache
def forked(shuffled=False):
    """y has one mode where x is low, and two where it is high, unless x is then `shuffled`."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 500)
    y = (x > 0) * rng.choice([-2, 2], 500) + 0.4 * rng.normal(size=500)
    table = pd.DataFrame({"x": x, "y": y, "arm": rng.choice([*"ab"], 500)})
    return quick_fit(table.assign(x=rng.permutation(x) if shuffled else x), given=["x"], **LENGTHS)


def test_a_conditional_density_changes_shape_with_its_covariate():
    post, y = forked(), np.linspace(-6, 6, 241)
    low, high = (
        np.exp(post.log_prob(pd.DataFrame({"x": x, "y": y})).to_numpy()) for x in (-1.0, 1.0)
    )
    np.testing.assert_allclose([np.trapezoid(low, y), np.trapezoid(high, y)], 1, atol=0.005)
    assert low[120] > 10 * max(low[80], low[160])
    assert high[120] < min(high[80], high[160]) / 10
    for query in (post.log_prob, post.impute, lambda _: post.simulate(1)):
        with pytest.raises(ValueError, match="conditional on 'x'"):
            query(pd.DataFrame({"y": [0.0]}))
    with pytest.raises(ValueError, match="'x' is given, but is missing in row 1"):
        itf.fit({"x": [0.5, np.nan, 2], "y": [1, 2, 4]}, given=["x"])


def test_the_model_that_fit_ran_can_be_read_by_the_numpyro_sampler():
    statement = ModelSites.of(forked().model).run({})[1]
    assert repr(statement.kernels) == repr(forked().kernels)


@pytest.mark.both_stacks
@pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::FutureWarning", "ignore::DeprecationWarning"
)
def test_arviz_checks_and_compares_the_fit():
    post = forked()
    whole, one = post.to_arviz(), post.to_arviz("y")
    for group in ("observed_data", "posterior_predictive", "prior_predictive"):
        assert set(whole[group].data_vars) == {"y", "arm"}
        assert np.isfinite(whole[group]["y"]).all()
    ranking = az.compare({"shuffled": forked(shuffled=True).to_arviz(), "true": whole})
    assert list(ranking.index) == ["true", "shuffled"]
    # x tells only which half of the table a row is in. Learnt in full, that is worth log 2 a row.
    gain, error = abs(ranking["elpd_diff"].iloc[1]), ranking["dse"].iloc[1]
    assert max(LIMIT * error, 250 * np.log(2)) < gain < 500 * np.log(2) + LIMIT * error
    score = "elpd_loo" if az.__version__ < "1" else "elpd"
    assert getattr(az.loo(whole), score) == pytest.approx(getattr(post.loo(), score), abs=0.5)
    if az.__version__ < "1":
        az.plot_ppc(whole, num_pp_samples=5)
        ranks = [az.loo_pit(data, y="y") for data in (whole, one)]
    else:
        az.plot_ppc_dist(whole, var_names=["y"], num_samples=5)
        ranks = [az.loo_pit(data, var_names=["y"])["y"] for data in (whole, one)]
    plt.close("all")
    for own in ranks:
        assert np.mean(np.abs(np.asarray(own) - 0.5) < 0.25) == pytest.approx(
            0.5, abs=LIMIT * 0.5 / 500**0.5
        )


def test_small_groups_are_shrunk_as_random_intercepts_are_and_a_new_one_gets_the_population():
    rng = np.random.default_rng(0)
    school = np.repeat(np.arange(200), np.tile([1, 4], 100))
    score = rng.normal(size=200)[school] + rng.normal(size=500)
    table = pd.DataFrame({"school": pd.Categorical(school), "score": score})
    post = quick_fit(table, **LENGTHS)
    found = post.predict("score", pd.DataFrame({"school": range(200)}))["mean"] - score.mean()
    means = table.groupby("school", observed=True)["score"].mean().to_numpy() - score.mean()
    for start, size in enumerate((1, 4)):
        # A random intercept keeps n / (n + 1). The variances' own errors move that by about 0.045.
        kept = np.polyfit(means[start::2], found[start::2], 1)[0]
        assert kept == pytest.approx(size / (size + 1), abs=3 * 0.045)
    with pytest.warns(UserWarning, match="never saw"):
        new = post.predict("score", pd.DataFrame({"school": [999]})).iloc[0]
    assert new["mean"] == pytest.approx(score.mean(), abs=LIMIT * score.std() / 200**0.5)
    assert new["sd"] == pytest.approx(score.std(), rel=LIMIT / 500**0.5)
