"""The questions on a table whose law is known. Tolerances are a few posterior spreads."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import itf_numpyro as itf
from tests.tools.fits import quick_fit

ROWS, SHIFT = 1500, 1.5


def table(rows, seed):
    """y is 2x + 1.5 · treated + unit noise. `copy` is x with noise, and `noise` is unrelated."""
    rng = np.random.default_rng(seed)
    x, error, blur, noise = rng.normal(size=(4, rows))
    treated = (rng.random(rows) < 0.4).astype(int)
    y = 2 * x + SHIFT * treated + error
    return pd.DataFrame({"x": x, "copy": x + blur, "noise": noise, "treated": treated, "y": y})


@cache
def fitted(spoilt=False):
    shown = table(ROWS, 0).mask(np.random.default_rng(1).random((ROWS, 5)) < 0.05)
    if spoilt:
        shown.loc[7], shown.loc[8] = [0, 0, 0, 0, 14.0], [2, 2, 0, 1, -1.5]
    return quick_fit(shown, num_warmup=200, num_samples=64, sweeps_per_draw=3)


def assert_near(found, truth, sd):
    """The mean is within four spreads of the truth, and the 90% interval is about 3.3 wide."""
    np.testing.assert_array_less(np.abs(found["mean"] - truth), 4 * sd)
    np.testing.assert_array_less(np.abs(np.log((found["high"] - found["low"]) / (3.29 * sd))), 0.55)


def test_quantiles_are_the_conditional_normal_s():
    new = {"x": [-1.0, 1.0], "treated": [0, 1]}
    found = fitted().predict("y", new, quantiles=[0.1, 0.5, 0.95])
    truth = stats.norm.ppf([0.1, 0.5, 0.95], [[-2], [3.5]])
    np.testing.assert_allclose(found[[0.1, 0.5, 0.95]], truth, atol=0.25)
    np.testing.assert_array_equal(found[0.95], found["high"])
    pd.testing.assert_frame_equal(found.iloc[:, :4], fitted().predict("y", new))


def test_a_column_of_0_and_1_is_a_yes_or_no():
    found = fitted().predict("treated", {"x": [0.0, 0.0], "y": [0.0, 1.5]})
    odds = 0.4 / 0.6 * np.exp(SHIFT * np.array([0, 1.5]) - SHIFT**2 / 2)
    np.testing.assert_allclose(found[1], odds / (1 + odds), atol=0.06)
    assert fitted().impute()["treated"].isin([0, 1]).all()
    shifts = fitted().effects().query("column == 'y'").set_index("level")["mean"]
    assert shifts[1] - shifts[0] == pytest.approx(SHIFT, abs=0.5)


def test_a_population_s_probability_and_its_interval():
    assert_near(fitted().probability("treated == 1"), 0.4, np.sqrt(0.24 / ROWS))
    truth = 0.4 * stats.norm.sf(2, SHIFT, np.sqrt(5))
    assert_near(
        fitted().probability("y > 2 and treated"), truth, np.sqrt(truth * (1 - truth) / ROWS)
    )


def test_a_row_s_probability_and_its_interval():
    new = pd.DataFrame({"x": [0.0, 0.5], "treated": [0, 1]}, ["a", "b"])
    gaps = np.array([0.5, 0.5 - 2.5])
    found = fitted().probability("y > 0.5", new)
    assert found.index.tolist() == ["a", "b"]
    errors = np.sqrt((1 / np.array([0.6, 0.4]) + new["x"] ** 2 + gaps**2 / 2) / (0.9 * ROWS))
    assert_near(found, stats.norm.sf(gaps), stats.norm.pdf(gaps) * errors)


def test_an_event_of_two_holes_has_an_interval_without_monte_carlo_error():
    found = fitted().probability("y > 0.75 and treated == 1", {"x": [0.0]})
    truth = 0.4 * stats.norm.cdf(0.75)
    assert_near(
        found, truth, 0.0125
    )  # of 0.4 from 1,400 rows, and of 0.77 from 560 at their centre


@pytest.mark.parametrize(
    ("event", "truth"),
    [
        ("-1 < y < 1", 2 * stats.norm.cdf(1) - 1),
        ("y ** 2 > 1", 2 * stats.norm.sf(1)),
        ("abs(y - 1) < 0.5 or y < -2", np.diff(stats.norm.cdf([0.5, 1.5]))[0] + stats.norm.cdf(-2)),
        ("y > x", 0.5),
        ("y > 1000", 0),
        ("x > -1", 1),
        ("x > 1 and y > 0", 0),
    ],
)
def test_events_of_any_shape(event, truth):
    found = fitted().probability(event, {"x": [0.0], "treated": [0]})
    assert found["mean"].item() == pytest.approx(truth, abs=0.05 if 0 < truth < 1 else 1e-6)


def test_answers_repeat_and_no_row_sways_another():
    new = table(5, 2).drop(columns="y").mask(np.eye(5, 4, dtype=bool))
    for event in ("y > 1", "y > x + copy"):
        alone = fitted().probability(event, new[1:2])
        np.testing.assert_allclose(fitted().probability(event, new)[1:2], alone, atol=1e-4)
    cells = fitted().surprises(new).query("row == 1")
    np.testing.assert_allclose(cells["p_value"], fitted().surprises(new[1:2])["p_value"], atol=1e-4)
    assert fitted().probability("y > 1", new[:0]).shape == (0, 3)
    assert fitted().surprises(new[:0]).shape == (0, 5)


def test_what_if_is_the_regression_s_line():
    found = fitted().what_if("y", {"x": [-1, 0, 1], "treated": [0, 1]})
    x, treated = (found.index.get_level_values(k).to_numpy() for k in ("x", "treated"))
    # With `copy` held fixed, half of the variance of x is left to learn its slope from.
    errors = np.sqrt((1 / np.where(treated, 0.4, 0.6) + 2 * x**2) / (0.9 * ROWS))
    assert_near(found, 2 * x + SHIFT * treated, errors)


def test_what_if_of_a_yes_or_no_is_a_probability():
    found = fitted().what_if("treated", pd.DataFrame({"x": [0, 0], "y": [0, 1.5]}))
    odds = 0.4 / 0.6 * np.exp(SHIFT * np.array([0, 1.5]) - SHIFT**2 / 2)
    np.testing.assert_allclose(found["mean"], odds / (1 + odds), atol=0.06)


def test_importance_is_the_conditional_information():
    found = fitted().importance("y")
    assert found.index[:2].tolist() == ["x", "treated"]
    # Given its copy, x has variance ½. Holes take a twentieth off, and a few rows lack the copy.
    assert found.loc["x", "mean"] == pytest.approx(0.95 * np.log(1 + 4 / 2) / 2, abs=0.08)
    y = np.linspace(-9, 10, 4000)
    mixed = 0.6 * stats.norm.pdf(y) + 0.4 * stats.norm.pdf(y, SHIFT)
    truth = -np.trapezoid(mixed * np.log(mixed), y) - stats.norm.entropy()
    assert found.loc["treated", "mean"] == pytest.approx(0.9 * truth, abs=0.05)
    assert 0.04 < found.loc["x", "high"] - found.loc["x", "low"] < 0.12  # 3.3 × 0.8 / √1425
    assert found.loc["noise"].abs().max() < 0.006
    assert abs(found.loc["copy", "mean"]) < 0.04  # which only stands in where x is a hole
    assert fitted().importance("noise")["mean"].abs().max() < 0.006


def test_a_new_cell_s_p_value_is_its_normal_tail():
    new = pd.DataFrame({"x": 0.0, "treated": 0, "y": [0.0, 1.0, -2.0]})
    found = fitted().surprises(new).query("column == 'y'")
    assert found["row"].tolist() == [2, 1, 0]
    np.testing.assert_allclose(stats.norm.isf(found["p_value"] / 2), [2, 1, 0], atol=0.2)
    np.testing.assert_allclose(found["expected"].astype(float), 0, atol=0.15)
    odd = fitted().surprises({"x": [0.0], "treated": [0], "y": [3.0]}).set_index("column")
    assert odd.loc["treated", "expected"] == 1
    assert odd.loc["treated", "p_value"] == pytest.approx(0.5 / (1 + np.exp(3.375) / 1.5), rel=0.5)


@pytest.mark.parametrize("new", [None, table(1000, 3)], ids=["fitted", "new"])
def test_p_values_are_near_uniform_on_a_clean_table(new):
    found = fitted().surprises(new)
    assert found["p_value"].is_monotonic_increasing
    for _, own in found.query("column != 'treated'").groupby("column"):
        assert stats.kstest(own["p_value"], "uniform").statistic < 0.06
    assert found["p_value"].mean() == pytest.approx(0.5, abs=0.02)
    assert 0.004 < (found["p_value"] < 0.01).mean() < 0.016


def test_a_wild_value_is_not_excused_by_a_cluster_of_its_own():
    post = fitted(spoilt=True)
    labels = post._record.states.variables[0].labels
    assert np.median((labels == labels[:, [7]]).sum(1)) <= 3
    found = post.surprises()
    assert set(found["row"][:3]) == {7, 8}
    cells = found.set_index(["row", "column"])
    assert max(cells.loc[(7, "y"), "p_value"], cells.loc[(8, "y"), "p_value"]) < 1e-3
    assert abs(cells.loc[(7, "y"), "expected"]) < 0.5


def test_a_cell_is_not_accused_because_its_row_lacks_a_driver():
    shown = itf.datasets.customers()
    post = quick_fit(shown, num_warmup=150, num_samples=32, sweeps_per_draw=2)
    assert post._record.table.is_driver("age")
    rows = shown[shown["age"].isna()].dropna(subset=["visits", "plan"])
    plans = np.array([[0.85, 0.1, 0.05], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]]).T
    kinds = [0.4, 0.35, 0.25] * plans[rows["plan"].cat.codes]
    for density in (
        stats.norm.pdf(rows[["satisfaction"]], [0.2, -1, 1.5], 0.6),
        stats.norm.pdf(np.log(rows[["spending"]]), [3, 4.8, 3.9], 0.35),
    ):
        kinds *= np.nan_to_num(density, nan=1)
    visits, law = rows[["visits"]].to_numpy(float), stats.poisson([2, 5, 12])
    below = np.average(law.cdf(visits) - law.pmf(visits) / 2, 1, kinds)
    found = post.surprises().query("column == 'visits'").set_index("row")["p_value"]
    assert (found[rows.index] / (2 * np.minimum(below, 1 - below))).min() > 0.1


def test_a_wrong_cell_does_not_make_the_rest_of_its_row_look_wrong():
    new = {"x": [0.2], "copy": [0.0], "noise": [0.0], "treated": [0], "y": [12.0]}
    found = fitted().surprises(new).set_index("column")["p_value"]
    assert found["y"] < 1e-4
    assert found[["x", "copy", "treated"]].min() > 0.3


def test_simulate_takes_several_conditions_in_turn():
    given = pd.DataFrame({"x": [-1.0, 1.0, np.nan], "treated": [0, 1, 1]})
    rows = fitted().simulate(3000, given, seed=0)
    assert rows["treated"].tolist()[:4] == [0, 1, 1, 0]
    np.testing.assert_allclose(rows["y"].groupby(rows.index % 3).mean(), [-2, 3.5, 1.5], atol=0.3)
    assert fitted().simulate(2, {"x": [1, 2], "treated": 1})["x"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda x: x.predict("y", quantiles=[50]), "between 0 and 1"),
        (lambda x: x.predict("treated", quantiles=[0.5]), "no quantiles"),
        (lambda x: x.probability("z > 1"), "event 'z > 1' cannot be read: there is no column 'z'"),
        (lambda x: x.probability("y + 1"), "not true or false"),
        (lambda x: x.what_if("y", {"y": [1]}), "Take it out of `values`"),
        (lambda x: x.what_if("y", {"treated": [2]}), "cannot be set to 2"),
        (lambda x: x.what_if("y", {"x": [np.nan]}), "cannot be set to missing"),
        (lambda x: x.what_if("y", {}), "at least one column"),
        (lambda x: x.importance("z"), "no column 'z'"),
        (lambda x: x.simulate(1, {"x": [1, 2]}), "at most n"),
        (lambda x: x.simulate(9, {"x": [1, 2], "y": [1]}), r"lengths \[1, 2\]"),
        (lambda x: x.imputations(2, shift={"y": 1}, observed_values=True), "Drop `observed"),
    ],
)
def test_bad_questions_are_refused(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(fitted())


def test_an_extrapolation_is_warned_of():
    with pytest.warns(UserWarning, match="as far out as 6"):
        fitted().what_if("y", {"x": [6]})


def test_the_plots_draw_the_answers():
    post, grid = fitted(), {"x": [1.0, -1.0, 0.0]}
    (median,) = post.plot_prediction("y", grid).lines
    np.testing.assert_allclose(median.get_xydata(), [[-1, -1.4], [0, 0.6], [1, 2.6]], atol=0.3)
    (line,) = post.plot_probability("y > 0", grid).lines
    np.testing.assert_allclose(line.get_ydata(), np.sort(post.probability("y > 0", grid)["mean"]))
    assert len(post.plot_what_if("y", grid | {"treated": [0, 1]}).get_legend().texts) == 2
    assert post.plot_importance("y").get_yticklabels()[0].get_text() == "x"
    assert not post.plot_surprises().texts
    assert any("row 7: y is 14" in x.get_text() for x in fitted(True).plot_surprises().texts)
    pyplot.close("all")
