"""A fit with groups, as its user meets it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.formula.api import mixedlm

import itf_numpyro as itf
from itf_numpyro.api.posterior import record_of
from itf_numpyro.cli.entry import main
from itf_numpyro.queries.conditioning.groups.new_rows import placed
from itf_numpyro.queries.conditioning.predictive import Predictive
from tests.tools.fits import quick_fit
from tests.tools.grouped import INTERCEPTS, NOISE, SLOPES, fitted_trial, trial

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::itf_numpyro.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:::statsmodels"),
]
WHOLE, HOLED = trial(120)
NEW = trial(16, seed=1)[0]
OWN = ["arm", "age"]


def mixed(table):
    """The slope and the arm's effect; and the spreads of intercepts, slopes and noise."""
    found = mixedlm("score ~ week + arm + age", table, groups="patient", re_formula="~week").fit()
    spreads = np.sqrt([*np.diag(found.cov_re), found.scale])
    return np.r_[found.fe_params[["week", "arm[T.placebo]"]], spreads]


def assert_one_value_each(table):
    assert table.groupby("patient")[OWN].nunique(dropna=False).eq(1).all(axis=None)
    assert table.notna().all(axis=None)


def error(found, truth):
    return float(np.sqrt(np.mean((np.asarray(found) - np.asarray(truth)) ** 2)))


def expected_age(table):
    """Given the rest of a whole group, under the true law. It has a spread of 7.5 years."""
    covariance = 1 + INTERCEPTS**2 + SLOPES**2 * np.outer(range(6), range(6)) + NOISE**2 * np.eye(6)
    scores = (table["score"] - 3 * table["arm"].eq("drug") - table["week"] / 2).to_numpy()
    return 50 + 10 * (scores.reshape(-1, 6) @ np.linalg.solve(covariance, np.ones(6))).repeat(6)


def test_each_group_has_one_value_of_its_columns_and_it_is_the_one_shown():
    post = fitted_trial()
    assert post.group_columns == OWN
    assert "120 groups by patient" in repr(post)
    shown = HOLED.groupby("patient")[OWN].transform("first").notna()
    for table in (post.impute(), *post.imputations(3), *post.imputations(2, HOLED)):
        assert_one_value_each(table)
        assert table.dtypes.equals(HOLED.dtypes)
        assert table[OWN].where(shown).equals(WHOLE[OWN].where(shown))


def test_the_rows_inform_their_groups_missing_columns():
    filled, number = fitted_trial().impute(), np.arange(720) // 6 % 8
    assert (filled["arm"] == WHOLE["arm"])[number == 1].mean() > 0.85
    assert error(filled["age"][number == 3], expected_age(WHOLE)[number == 3]) < 3


def test_a_mixed_model_of_the_imputations_is_the_whole_tables():
    found = np.mean([mixed(x) for x in fitted_trial().imputations(8, seed=0)], 0)
    assert (np.abs(found - mixed(WHOLE)) < [0.03, 0.15, 0.1, 0.03, 0.03]).all()


def test_more_imputations_than_states_are_all_different():
    few = itf.Posterior(record_of(fitted_trial()).at_states(np.arange(4)))
    tables = few.imputations(6, seed=0)
    assert len({x["score"].sum() for x in tables}) == len({x["age"].sum() for x in tables}) == 6


def test_a_shift_moves_the_holes_of_whole_groups_only():
    plain, shifted = (fitted_trial().imputations(1, shift=x, seed=0)[0] for x in ({}, {"age": 5}))
    lacking = HOLED.groupby("patient")["age"].transform("count") == 0
    np.testing.assert_allclose(shifted["age"] - plain["age"], 5.0 * lacking, atol=1e-6)


def test_effects_drawn_for_a_new_group_are_those_that_the_chains_drew_for_the_same_rows():
    record = record_of(fitted_trial())
    rows = record.table.read(HOLED.assign(patient="new " + HOLED["patient"]))
    found, _, _ = placed(Predictive(record), rows, rng=np.random.default_rng(0))
    ours, chains = (
        x - x.mean(1, keepdims=True) for x in (found.record.placing.values, record.placing.values)
    )
    gaps = (ours.mean(0) - chains.mean(0)) / chains.std(0)
    assert (np.sqrt((gaps**2).mean(0)) < 0.25).all()
    np.testing.assert_allclose(ours.std(0).mean(0), chains.std(0).mean(0), rtol=0.1)


def test_a_known_groups_next_row_has_its_effects():
    post, last = fitted_trial(), WHOLE[(WHOLE["week"] == 5) & (WHOLE.index // 6 % 3 > 0)]
    known, unknown = (
        post.predict("score", last[x])["mean"] for x in (["patient", "week"], ["week"])
    )
    assert error(known, last["score"]) < 1.3 * NOISE
    assert error(unknown, last["score"]) > 4 * NOISE


def test_a_new_group_learns_from_its_other_rows_and_not_from_the_cell_asked_for():
    post = fitted_trial()
    together, alone = (post.predict("score", x) for x in (NEW, NEW.drop(columns="patient")))
    assert NOISE < error(together["mean"], NEW["score"]) < 1.6 * NOISE
    assert 0.8 < NEW["score"].between(together["low"], together["high"]).mean() < 0.98
    spreads = np.sqrt(NOISE**2 + INTERCEPTS**2 + (SLOPES * NEW["week"]) ** 2)
    assert (alone["sd"] / spreads).mean() == pytest.approx(1, abs=0.15)
    one = NEW[:6]
    moved = post.predict("score", one.assign(score=one["score"] + 2 * (one["week"] == 2)))
    change = moved["mean"] - post.predict("score", one)["mean"]
    assert abs(change[2]) < 0.15 < change[1]


def test_categories_vary_by_group():
    visits = {"patient": ["a"] * 6 + ["b"] * 6, "week": [*range(6)] * 2}
    new = pd.DataFrame(visits).assign(pain=["yes"] * 5 + [None] + ["no"] * 5 + [None])
    chances = fitted_trial().predict("pain", new)["yes"]
    assert chances[5] > 0.65
    assert chances[11] < 0.2


def test_a_group_column_is_predicted_from_the_groups_rows():
    post = fitted_trial()
    chances = post.predict("arm", NEW)
    assert (chances.idxmax(axis=1) == NEW["arm"]).mean() > 0.8
    ages = post.predict("age", NEW)
    assert ages.groupby(NEW["patient"]).nunique().eq(1).all(axis=None)
    assert error(ages["mean"], expected_age(NEW)) < 3
    assert_one_value_each(post.impute(NEW.assign(arm=None, age=np.nan)))


def test_a_row_is_likelier_beside_its_group():
    post = fitted_trial()
    together, alone = (post.log_prob(x) for x in (NEW, NEW.drop(columns="patient")))
    assert together.mean() > alone.mean() + 0.4


def test_new_rows_that_do_not_fit_their_group_say_so():
    post = fitted_trial()
    with pytest.warns(UserWarning, match="row 0 has 99.0 where its group has"):
        post.impute(HOLED[:2].assign(age=99.0))
    with pytest.raises(ValueError, match="every new row needs a value"):
        post.impute(HOLED[:2].drop(columns="week"))
    with pytest.raises(ValueError, match="Take it out of `slopes`"):
        post.predict("week")


def test_whole_groups_are_simulated():
    post = fitted_trial()
    table = post.simulate(3000, seed=0)
    assert list(table) == list(WHOLE)
    assert_one_value_each(table)
    assert (table["week"] == np.arange(3000) % 6).all()
    assert (np.abs(mixed(table) - mixed(WHOLE)) < [0.1, 0.6, 0.25, 0.08, 0.06]).all()
    treated = post.simulate(600, {"arm": "drug"}, seed=0)
    assert treated["score"].mean() > WHOLE["score"].mean() + 0.7


def test_dependence_tells_within_from_between():
    found = fitted_trial().dependence()
    called = {(x.level, frozenset((x.a, x.b))) for x in found[found["dependent"]].itertuples()}
    weak = ("between", frozenset(("score[patient]", "score[patient: week]")))
    assert called - {weak} == {
        ("within", frozenset(("week", "score"))),
        ("between", frozenset(("arm", "score[patient]"))),
        ("between", frozenset(("age", "score[patient]"))),
    }
    within = found[(found["a"] == "week") & (found["b"] == "score")]
    assert within["mi"].item() == pytest.approx(np.log1p(35 / 12) / 2, abs=0.15)
    effects = fitted_trial().effects().set_index(["category", "level", "column"])["mean"]
    contrast = effects["arm", "drug", "score"] - effects["arm", "placebo", "score"]
    means = WHOLE.groupby("arm")["score"].mean()
    assert contrast == pytest.approx(means["drug"] - means["placebo"], abs=0.5)


def test_the_report_and_loo_speak_of_the_groups(tmp_path):
    fitted_trial().report(path := tmp_path / "report.html")
    text = path.read_text(encoding="utf-8")
    assert all(x in text for x in ("Within groups", "Between groups", "own columns: arm, age"))
    assert "Left out of the model" not in text
    with pytest.warns(
        UserWarning, match="one row at a time, and keeps the rest of its group|Pareto"
    ):
        fitted_trial().loo()


def test_a_saved_fit_answers_and_resumes_as_it_did(tmp_path):
    post = fitted_trial()
    post.save(tmp_path / "fit.nc")
    for copy in (itf.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(post))):
        assert copy.impute().equals(post.impute())
        assert copy.predict("score", NEW[:6]).equals(post.predict("score", NEW[:6]))
        longer, expected = (x.resume(2, progress_bar=False) for x in (copy, post))
        assert longer.impute().equals(expected.impute())


def test_the_command_line_fits_groups_and_fills_new_ones(tmp_path, capsys):
    HOLED.to_csv(tmp_path / "trial.csv", index=False)
    NEW[:12].assign(arm=None).to_csv(tmp_path / "new.csv", index=False)
    lengths = ["--num-warmup", "20", "--num-samples", "5", "--num-chains", "2", "--no-progress"]
    options = ["--out", str(tmp_path), "--groups", "patient", "--slope", "week", *lengths]
    assert main(["fit", str(tmp_path / "trial.csv"), *options, "--imputations", "2"]) == 0
    assert "one value in each group" in capsys.readouterr().out
    assert set(pd.read_csv(tmp_path / "dependence.csv")["level"]) == {"within", "between"}
    assert (
        main(["fill", str(tmp_path), str(tmp_path / "new.csv"), "--out", str(tmp_path / "out.csv")])
        == 0
    )
    for name in ("imputed.csv", "out.csv"):
        exactly = {"age": float}  # the default parser of pandas 2 may miss the last digit
        assert_one_value_each(pd.read_csv(tmp_path / name, converters=exactly))


def test_an_analysis_has_a_random_intercept_in_groups_of_any_size():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(81), [1] * 30 + [5] * 50 + [200])
    w, lift = rng.normal(size=(2, 81))[:, groups]
    x = rng.normal(size=480) + w
    whole = pd.DataFrame(
        {"g": groups, "y": x + 2 * w + lift + rng.normal(size=480) / 2, "x": x, "w": w}
    )
    table = whole.assign(
        w=whole["w"].mask(groups % 5 == 0), x=whole["x"].mask(rng.random(480) < 0.2)
    )
    post = quick_fit(table, groups="g", analysis="y ~ x + w", num_warmup=150, num_samples=200)
    found, expected = post.coefficients(), mixedlm("y ~ x + w", whole, groups="g").fit()
    assert list(found.index) == ["Intercept", "x", "w", "g Var"]
    assert (
        np.abs(found["mean"] - [*expected.fe_params, expected.cov_re.iloc[0, 0]])
        < 1.5 * found["sd"]
    ).all()
    assert post.imputations(1)[0].groupby("g")["w"].nunique().eq(1).all()
    new = whole[30:90].assign(g=lambda x: x["g"] + 100)
    higher, plain = (post.impute(new.assign(y=new["y"] + x, w=np.nan)) for x in (3, 0))
    assert (higher["w"] - plain["w"]).mean() > 0.4
    drawn, shifted = (
        post.imputations(1, new.assign(w=np.nan), shift={"w": x}, seed=0)[0] for x in (0, 5)
    )
    np.testing.assert_allclose(shifted["w"] - drawn["w"], 5, atol=1e-6)
    for own in (plain["w"], drawn["w"], post.predict("w", new)["mean"]):
        assert own.groupby(new["g"]).nunique().eq(1).all()
    together, alone = (post.predict("y", x)["mean"] for x in (new, new.drop(columns="g")))
    assert 0.4 < error(together, new["y"]) < 0.7 < error(alone, new["y"])
