"""The default model as a regression: covariates, rows in groups, linked objects, and ArviZ."""

from functools import cache

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import itf_numpyro as itf
from itf_numpyro import kernels
from itf_numpyro.columns.collection import Columns
from itf_numpyro.sampler.numpyro.model_sites import ModelSites
from itf_numpyro.tables.embeddings import with_scores
from tests.queries.by_hand import given_clusters
from tests.tools.fits import quick_fit
from tests.tools.monte_carlo import LIMIT

LENGTHS = {"num_warmup": 200, "num_samples": 30, "sweeps_per_draw": 4}
GRID = np.linspace(0, 1, 20)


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


def objects(kind, first, second, rng):
    """Objects that vary smoothly with two hidden numbers."""
    waves = (
        first[:, None] * np.sin(6 * GRID)
        + second[:, None] * GRID
        + 0.05 * rng.normal(size=(len(first), 20))
    )
    if kind == "Document":
        return [
            {f"w{k}": int(n) for k, n in enumerate(rng.poisson(30 * np.exp(x / 3)))} for x in waves
        ]
    if kind == "Shape":
        return list((1 + waves[..., None] / 20) * np.c_[np.cos(6 * GRID), np.sin(6 * GRID)])
    return list(waves.reshape(-1, 4, 5) if kind == "Image" else waves)


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["Curve", "Image", "Shape", "Autoregressive", "Document"])
def test_scores_carry_a_smooth_relation_and_give_the_object_back(kind):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 200))
    frame = pd.DataFrame({"thing": objects(kind, first, second, rng), "target": second})
    columns, named, embeddings = with_scores(
        Columns.of(frame), {"thing": getattr(kernels, kind)(linked=True)}, {}
    )
    own = embeddings["thing"]
    scores = columns.frame[list(own.names)].to_numpy()
    assert named == {"thing": None}
    assert np.linalg.lstsq(np.c_[scores, np.ones(200)], second)[1] / 200 < 0.3
    for generator in (None, rng):
        again = own.scores(own.objects(scores, [None] * 200, generator))
        assert np.corrcoef(again[:, 0], scores[:, 0])[0, 1] > 0.9


@pytest.mark.quick
@pytest.mark.parametrize("kernel", [kernels.Curve, kernels.Autoregressive])
def test_a_short_object_shows_no_more_scores_than_it_has_values(kernel):
    cells = list(np.random.default_rng(0).normal(size=(60, 10)).cumsum(1))
    cells[:4] = None, cells[1][:1], cells[2][:2], np.r_[cells[3][:3], [np.nan] * 7]
    frame = with_scores(Columns.of(pd.DataFrame({"x": cells})), {"x": kernel(linked=4)}, {})[
        0
    ].frame
    shown = frame.drop(columns="x").notna().to_numpy()
    np.testing.assert_array_equal(shown, np.arange(4) < np.r_[0, 1, 2, 3, [4] * 56][:, None])


def visits(rng, levels, slopes):
    """Lines with noise, each seen at one to four whole times, unsorted and with repeats."""
    times = [rng.integers(0, 6, rng.integers(1, 5)) for _ in levels]
    lines = zip(levels, slopes, times, strict=True)
    return np.fromiter((pd.Series(rng.normal(a + b * t, 0.2), t) for a, b, t in lines), object)


@pytest.mark.quick
def test_sparse_curves_get_no_score_that_no_row_shows():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, 150))
    columns = Columns.of(pd.DataFrame({"x": x, "w": w, "c": visits(rng, x, w / 2)}))
    assert with_scores(columns, {"c": kernels.Curve(linked=True)}, {})[0].frame.count().min() >= 5
    with pytest.raises(ValueError, match=r"'c'.*over 4 values.*Lower `linked`"):
        with_scores(columns, {"c": kernels.Curve(linked=5)}, {})


def test_a_predicted_curves_spread_keeps_its_times():
    rng, clusters = np.random.default_rng(0), np.arange(40) % 2
    frame = pd.DataFrame({"c": visits(rng, 3.0 * clusters, np.ones(40))})
    found = given_clusters(frame, {"c": kernels.Curve()}, clusters).predict("c", frame[:1]).iloc[0]
    for figure in found:
        np.testing.assert_allclose(figure[:, 0], np.linspace(0, 5, 20), atol=1e-5)
    assert (found["sd"][:, 1] > 0.5).all()


def test_a_linked_curve_predicts_is_predicted_and_is_saved(tmp_path):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 500))
    curves = objects("Curve", first, second, rng)
    partly = np.where(GRID < 0.7, curves[1], np.nan)
    table = pd.DataFrame(
        {"curve": [None, partly, *curves[2:]], "y": second, "arm": rng.choice([*"ab"], 500)}
    )
    quick_fit(table, {"curve": kernels.Curve(linked=2)}, **LENGTHS).save(tmp_path / "fit.nc")
    post = itf.load(tmp_path / "fit.nc")
    new = pd.DataFrame({"curve": objects("Curve", first[:50], -second[:50], rng)})
    assert np.std(post.predict("y", new)["mean"] + second[:50]) < 0.1
    for filled in (post.impute(), post.imputations(1)[0], post.simulate(2)):
        assert list(filled) == list(table)
        assert np.isfinite(np.stack(filled["curve"])).all()
    np.testing.assert_allclose(post.impute()["curve"][1], curves[1], atol=0.25)
    found = post.predict("curve", pd.DataFrame({"y": [2.0]})).iloc[0]
    assert (np.abs(found["mean"] - 2 * GRID) < 0.05 + LIMIT * found["sd"] / 100**0.5).all()
    assert post.dependence(["curve", "y"]).query("b == 'y'")["dependent"].any()
