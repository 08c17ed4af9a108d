"""The questions under rules, censoring, curves, groups and an analysis."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.queries.imputation.test_rules import LIMIT, assert_obeys, post, whole_table
from tests.tools.fits import quick_fit
from tests.tools.grouped import INTERCEPTS, NOISE, fitted_trial

__all__ = ["post"]


def test_probabilities_obey_the_rules_and_the_ranges(post):
    assert post.probability("people != adults + children or cover > spent")["high"].item() == 0
    new = pd.DataFrame({"spent": [60.0, None, None], "smokes": [None, "no", None]})
    assert post.probability("cover > 60", new)["high"][0] == 0
    assert post.probability("per_day > 0", new).loc[1].tolist() == [0, 0, 0]
    assert post.probability(f"lead < {LIMIT}", {"lead": [f"<{LIMIT}"]})["low"].item() > 0.999
    for event, given in (("lead < 0.4", {"lead": f"<{LIMIT}"}), ("adults > 1", {"people": 3})):
        share = post.simulate(4000, given, seed=0).eval(event).mean()
        found = post.probability(event, pd.DataFrame([given]))["mean"].item()
        assert found == pytest.approx(share, abs=0.04)
    share = (whole_table()["lead"] < LIMIT).mean()
    assert post.probability(f"lead < {LIMIT}")["mean"].item() == pytest.approx(share, abs=0.04)


def test_a_setting_overrules_the_cells_that_it_contradicts(post):
    assert post.what_if("per_day", {"smokes": ["no", "yes"]})["mean"].tolist() == pytest.approx(
        [0, 10], abs=1
    )
    assert post.what_if("cover", {"spent": [40.0]})["high"].item() <= 40
    assert np.diff(post.what_if("people", {"adults": [1, 3]})["mean"]) == pytest.approx(2, abs=0.3)
    assert post.what_if("stars", {"adults": [2], "children": [1]})["mean"].between(2.5, 3.6).all()
    with pytest.raises(ValueError, match="breaks the rule '0 <= cover <= 100'"), pytest.warns():
        post.what_if("lead", {"cover": [101.0]})


def test_importance_under_rules_and_censoring(post):
    assert set(post.importance("people").index[:2]) == {"adults", "children"}
    assert post.importance("smokes").index[0] == "per_day"
    found = post.importance("lead")
    assert found.index[0] == "cover"
    assert found.loc[["adults", "people", "stars"], "mean"].abs().max() < 0.03


def test_surprises_under_rules_and_censoring(post):
    found = post.surprises()
    assert found["p_value"].between(1e-6, 1).all()
    assert len(found) == post._record.table.columns.frame.notna().sum().sum()
    new = {"adults": 2, "children": 1, "people": [3, 4], "cover": 99.0, "lead": ["<0.1", "<5"]}
    cells = post.surprises(pd.DataFrame(new)).set_index(["row", "column"])
    assert cells.loc[(1, "people"), ["expected", "p_value"]].tolist() == [3, 0]
    assert cells.loc[(0, "people"), "p_value"] == 1
    assert cells.loc[(0, "lead"), "p_value"] < 0.01 < 0.5 < cells.loc[(1, "lead"), "p_value"]


def test_a_warning_from_many_columns_comes_once_and_points_at_the_caller(post):
    with pytest.warns(UserWarning, match="is negative|looks like a slip") as caught:
        found = post.surprises({"cover": [50.0], "spent": [60.0], "stars": [3], "lead": [-1.0]})
    assert [x.filename for x in caught if "is negative" in str(x.message)] == [__file__]
    assert found["column"][0] == "lead"


def test_observed_values_obey_the_rules(post):
    shown = post._record.table.columns
    for rows in (
        post.simulate(1000, seed=0, observed_values=True),
        *post.imputations(2, seed=0, observed_values=True),
    ):
        assert_obeys(rows)
        assert all(
            rows[x].isin(shown[x].numbers).mean() > 0.99 for x in ("cover", "spent", "stars")
        )
        assert (rows["lead"] < LIMIT).mean() == pytest.approx(0.25, abs=0.1)
    assert rows.dtypes.equals(post.imputations(1)[0].dtypes)
    assert (rows["spent"] == shown["spent"].numbers)[~shown["spent"].holes].all()


@cache
def curved():
    rng = np.random.default_rng(0)
    x, error, other, more = rng.normal(size=(4, 1000))
    table = pd.DataFrame({"x": x, "y": x + 0.5 * x**2 + 0.7 * error, "z": x + other, "w": more})
    post = quick_fit(table, num_warmup=200, num_samples=64, sweeps_per_draw=3)
    assert post._predictive.local.curved
    return post


def test_a_driver_s_answers_agree_with_its_draws():
    post, given = curved(), {"y": 1.0, "z": 0.0, "w": 0.0}
    drawn = post.simulate(20_000, given, seed=0)["x"]
    found = post.probability("x > 0.5", pd.DataFrame([given]))["mean"].item()
    assert found == pytest.approx((drawn > 0.5).mean(), abs=0.025)
    values = drawn.quantile([0.005, 0.2, 0.95])
    cells = post.surprises(pd.DataFrame(given, range(3)).assign(x=values.to_numpy()))
    cells = cells.query("column == 'x'").sort_values("row")
    np.testing.assert_allclose(cells["p_value"], [0.01, 0.4, 0.1], rtol=0.3)
    assert (
        stats.kstest(post.surprises().query("column == 'x'")["p_value"], "uniform").statistic < 0.06
    )
    rows = post._record.table.columns.frame.assign(z=1.0)
    mean = post.predict("x", rows)["mean"].mean()
    assert post.what_if("x", {"z": 1.0})["mean"].item() == pytest.approx(mean, abs=0.03)


def test_a_driver_s_importance_is_not_biased_by_its_few_draws():
    post = curved()
    rows = post._record.table.columns.frame
    lost = post.log_prob(rows, ["x", "z", "w"]) - post.log_prob(rows.drop(columns="x"), ["z", "w"])
    assert post.importance("y").loc["x", "mean"] == pytest.approx(lost.mean(), abs=0.03)


def test_probabilities_in_groups():
    post = fitted_trial()
    shown = post._record.table.columns.frame
    share = (post.impute().groupby("patient")["arm"].first() == "drug").mean()
    found = post.probability("arm == 'drug'").iloc[0]
    assert found["mean"] == pytest.approx(share, abs=0.03)
    assert found["high"] - found["low"] == pytest.approx(3.29 * 0.5 / np.sqrt(120), rel=0.35)
    new = {"week": [0], "arm": ["placebo"], "age": [50.0]}
    truth = stats.norm.sf(1, 0, np.hypot(INTERCEPTS, NOISE))
    assert post.probability("score > 1", new)["mean"].item() == pytest.approx(truth, abs=0.12)
    own = shown[shown["patient"] == "p2"].dropna()
    at = own[["patient", "week"]][:1]
    assert post.probability(f"score > {own['score'].iloc[0] + 2}", at)["high"].item() < 0.05


def test_what_if_in_groups():
    by_week = fitted_trial().what_if("score", {"week": [0, 4]})["mean"]
    assert by_week[4] - by_week[0] == pytest.approx(2, abs=0.5)
    by_arm = fitted_trial().what_if("score", {"arm": ["placebo", "drug"]})["mean"]
    assert by_arm["drug"] - by_arm["placebo"] == pytest.approx(3, abs=0.8)


def test_importance_and_surprises_in_groups():
    post = fitted_trial()
    found = post.importance("score")
    assert found.loc["week", "low"] > 0.4
    assert abs(found.loc["pain", "mean"]) < 0.02
    cells = post.surprises()
    assert set(cells["column"]) == {"score", "pain"}
    assert stats.kstest(cells.query("column == 'score'")["p_value"], "uniform").statistic < 0.1
    visits = pd.DataFrame({"patient": "new", "week": range(6), "score": [6, 6.5, 7, 2.5, 8, 8.5]})
    assert post.surprises(visits)["row"][0] == 3


def test_observed_values_keep_one_value_in_a_group():
    filled = fitted_trial().imputations(1, seed=0, observed_values=True)[0]
    shown = fitted_trial()._record.table.columns.frame
    assert filled.groupby("patient")["age"].nunique().max() == 1
    assert all(filled[x].isin(shown[x]).all() for x in ("age", "score"))


def test_an_analysis_s_outcome_is_asked_about_like_any_column():
    rng = np.random.default_rng(0)
    x, z, error = rng.normal(size=(3, 600))
    treated = (rng.random(600) < 0.5) * 1.0
    table = pd.DataFrame({"x": x, "z": z, "treated": treated, "y": 2 * x + treated + error})
    table = table.mask(rng.random(table.shape) < 0.05)
    post = quick_fit(table, analysis="y ~ x + treated", num_samples=64, sweeps_per_draw=2)
    assert post.coefficients().index.tolist() == ["Intercept", "x", "treated"]
    new = {"x": [0.0], "z": [0.0], "treated": [0]}
    assert post.predict("y", new, quantiles=[0.84])[0.84].item() == pytest.approx(1, abs=0.25)
    assert post.probability("y > 1", new)["mean"].item() == pytest.approx(0.16, abs=0.06)
    assert post.probability("y > 0.5")["mean"].item() == pytest.approx(0.5, abs=0.07)
    assert post.probability("x > 0", {"y": [4.0]})["low"].item() > 0.98
    np.testing.assert_allclose(post.what_if("y", {"x": [0, 1]})["mean"], [0.5, 2.5], atol=0.25)
    found = post.importance("y")["mean"]
    np.testing.assert_allclose(found[["x", "z"]], [0.95 * np.log(5) / 2, 0], atol=0.1)
    assert post.importance("x").index[0] == "y"
    cells = post.surprises().query("column != 'treated'")
    assert stats.kstest(cells["p_value"], "uniform").statistic < 0.05
    rows = post.simulate(400, {"y": [-3.0, 3.0]}, seed=0)
    np.testing.assert_allclose(rows.groupby("y")["x"].mean(), [-1.33, 0.95], atol=0.25)
