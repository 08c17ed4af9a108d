"""A gentle curve is found, and keeps holes that lie towards one end of it from being biased."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, log_likelihood
from scipy.special import expit, logsumexp
from statsmodels.formula.api import ols

import itf_numpyro as itf
from benchmarks.hard.pooled import line
from benchmarks.hard.unrelated import three_things
from benchmarks.real_tables import hide
from itf_numpyro.kernels._fitted import drivers_of
from itf_numpyro.kernels._transforms.drivers import find_drivers
from tests.tools.fits import quick_fit, unstarted

ROWS = 500


def drawn(seed, bend):
    rng = np.random.default_rng(seed)
    x, z, noise = rng.normal(size=(3, ROWS))
    return rng, np.c_[0.3 * x + bend * (x**2 - 1) + noise, x, z]


def drivers(scores):
    return find_drivers(scores / np.nanstd(scores, 0), np.zeros((ROWS, 0)))


@pytest.mark.quick
def test_a_gentle_curve_has_a_driver_and_a_line_or_a_strong_curve_has_none():
    assert sum(drivers(drawn(seed, 0.25)[1])[:1] == (1,) for seed in range(20)) >= 18
    assert sum(drivers(drawn(seed, 0)[1]) == () for seed in range(40)) >= 28  # 0.05 for each of 3
    assert 1 not in drivers(drawn(0, 2)[1])


@pytest.mark.quick
def test_a_number_that_foretells_holes_is_a_driver_though_the_relation_is_straight():
    rng, scores = drawn(1, 0)
    assert drivers(scores) == ()
    scores[rng.random(ROWS) < expit(scores[:, 1]), 0] = np.nan
    assert drivers(scores) == (1,)


@cache
def tables():
    rng, values = drawn(0, 0.3)
    whole = pd.DataFrame(values, columns=["y", "x", "z"])
    return whole, whole.assign(y=whole["y"].mask(rng.random(ROWS) < expit(2 * whole["x"])))


@pytest.mark.long
def test_the_curve_reaches_the_holes_and_is_saved(tmp_path):
    whole, shown = tables()
    with pytest.warns(UserWarning, match="far outside"):
        post = quick_fit(shown, num_warmup=200, num_samples=100, sweeps_per_draw=4)
    x = whole["x"][far := shown["y"].isna() & (whole["x"] > 1)]
    truth = (0.3 * x + 0.3 * (x**2 - 1)).mean()
    seen = shown.dropna()
    line = np.polyval(np.polyfit(seen["x"], seen["y"], 1), x).mean()
    means = [table["y"][far].mean() for table in post.imputations(40, seed=0)]
    assert abs(np.mean(means) - truth) < min(2 * np.std(means), abs(line - truth) / 2)
    assert post.impute(shown)["y"][far].mean() == pytest.approx(
        post.impute()["y"][far].mean(), abs=0.1
    )
    post.save(tmp_path / "fit.nc")
    new = shown.head(20).assign(x=np.nan)
    pd.testing.assert_frame_equal(itf.load(tmp_path / "fit.nc").impute(new), post.impute(new))


@pytest.mark.parametrize("kind", ["curves", "factors"])
def test_numpyro_scores_the_rows_as_the_posterior_does(kind):
    options = {"transform": True, "hierarchical": True, "parents": []}
    kernel = itf.kernels.MultivariateNormal(**options, factors=2 if kind == "factors" else None)
    kernel, values = kernel._with(_drivers=(1,) * (kind == "curves")), tables()[1].to_numpy()[:40]

    def model():
        itf.mixture("m", 1.0, 0.2, {"v": kernel}, {"v": values})

    mcmc = MCMC(itf.SliceGibbs(model), num_warmup=20, num_samples=8, progress_bar=False)
    mcmc.run(jax.random.key(0))
    logs, post = log_likelihood(model, mcmc.get_samples())["m"], itf.from_mcmc(mcmc)
    np.testing.assert_allclose(logs.sum(1), mcmc.get_samples()["m.total_log_likelihood"], atol=0.02)
    ours = post.log_prob(pd.DataFrame({"v": list(values)}))
    np.testing.assert_allclose(ours, logsumexp(logs, 0) - np.log(8), atol=2e-3)


def test_a_wave_is_left_to_the_clusters():
    table = three_things(0, 1300)[["t", "wave"]]
    assert not any(map(drivers_of, unstarted(hide(table)).table.kernels.values()))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*outside the rows")
def test_a_line_goes_on_through_holes_that_lie_all_on_one_side():
    table = line(np.random.default_rng(0), lambda x: x > 0)
    post = quick_fit(table, num_chains=8, num_warmup=300, sweeps_per_draw=8)
    slope = itf.pool([ols("y ~ x", x).fit() for x in post.imputations(20, seed=0)]).loc["x"]
    assert slope["low"] < 2 < slope["high"] < slope["low"] + 0.5
    assert slope["estimate"] == pytest.approx(ols("y ~ x", table).fit().params["x"], abs=0.06)
    assert post.predict("y", pd.DataFrame({"x": [3.0]}))["mean"][0] == pytest.approx(6, abs=0.5)


def test_holes_beyond_the_rows_shown_get_a_curve_only_if_those_show_one():
    def cut(seed, bend):
        scores = drawn(seed, bend)[1][:, :2] @ [[1, 0], [1.7, 1]]
        scores[scores[:, 1] > 0.5, 0] = np.nan
        return drivers(scores)

    assert sum(cut(seed, 0) == () for seed in range(20)) >= 17
    assert sum(cut(seed, 0.4) == (1,) for seed in range(20)) >= 17
