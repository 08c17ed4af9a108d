"""Fits with an analysis: their coefficients, and queries against the law that made the table."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpyro.handlers import block, substitute
from numpyro.infer.util import log_density
from scipy import stats
from statsmodels.formula.api import ols, phreg

import itf_numpyro as itf
from itf_numpyro.cli import main
from itf_numpyro.queries.outcome.law import held_in_states
from tests.tools.fits import quick_fit

pytestmark = pytest.mark.long
ROWS, FORMULA, NOISE = 600, "y ~ dose * arm", 0.5
LENGTHS = {"num_warmup": 200, "num_samples": 100, "sweeps_per_draw": 2, "num_states": 100}


def mean_of(dose, treated):
    return 1 + 0.5 * dose + treated * dose


@cache
def tables():
    """`echo` is a second reading of the outcome, so it tells of that given the covariates."""
    rng = np.random.default_rng(0)
    dose, treated = rng.normal(size=ROWS), rng.random(ROWS) < 0.5
    y = mean_of(dose, treated) + NOISE * rng.normal(size=ROWS)
    arm, echo = np.where(treated, "drug", "control"), y + NOISE * rng.normal(size=ROWS)
    whole = pd.DataFrame({"y": y, "dose": dose, "arm": arm, "echo": echo})
    return whole, whole.mask(rng.random(whole.shape) < [0.1, 0.3, 0.3, 0])


@cache
def fitted():
    return quick_fit(tables()[1].drop(columns="echo"), analysis=FORMULA, **LENGTHS)


def assert_recovers(found, theirs):
    """The holes' own noise is what they add to the variance."""
    extra = found["sd"] ** 2 - theirs.bse**2
    assert (extra > 0).all()
    assert (np.abs(found["mean"] - theirs.params) < 3.5 * np.sqrt(extra)).all()
    assert (found["sd"] < 2 * theirs.bse).all()
    assert found["r_hat"].max() < 1.06


def test_the_coefficients_are_the_whole_tables_and_the_imputations_agree_with_them():
    post, theirs = fitted(), ols(FORMULA, tables()[0]).fit()
    found = post.coefficients()
    assert list(found) == ["mean", "sd", "low", "high", "r_hat"]
    assert list(found.index) == list(theirs.params.index)
    assert_recovers(found, theirs)
    pooled = post.pool(lambda x: ols(FORMULA, x).fit(), 50, seed=0)
    np.testing.assert_allclose(pooled["estimate"], found["mean"], atol=0.4 * found["sd"].max())
    np.testing.assert_allclose(pooled["std_error"], found["sd"], rtol=0.2)
    assert float(post.idata.posterior["sigma"].mean()) == pytest.approx(NOISE, rel=0.1)


def test_a_column_outside_the_formula_informs_the_holes_and_does_not_count_twice():
    whole, holed = tables()
    post = itf.fit(holed, analysis=FORMULA, progress_bar=False)  # which goes on until it settles
    assert_recovers(post.coefficients(), ols(FORMULA, whole).fit())
    errors = [(x.impute()["y"] - whole["y"])[holed["y"].isna()].std() for x in (post, fitted())]
    assert errors[0] < 0.75 * errors[1]


def test_new_rows_are_answered_as_the_true_law_would():
    post, rows = fitted(), pd.DataFrame({"dose": [-1.0, 1, 1], "arm": ["drug", "drug", None]})
    found = post.predict("y", rows)
    np.testing.assert_allclose(found["mean"], [-0.5, 2.5, 2], atol=0.15)
    np.testing.assert_allclose(found["sd"], [NOISE, NOISE, 0.5**0.5], rtol=0.15)
    pd.testing.assert_frame_equal(post.predict("y", rows[1:]), found[1:])

    # Given y = 3 in the drug arm, the dose is normal with precision 1 + 1.5² / 0.5².
    told = pd.DataFrame({"y": [3.0], "arm": ["drug"], "dose": [np.nan]})
    np.testing.assert_allclose(post.predict("dose", told).iloc[0, :2], [1.2, 0.1**0.5], atol=0.08)
    assert post.impute(told)["dose"][0] == pytest.approx(1.2, abs=0.08)
    for drawn in (
        pd.concat(post.imputations(100, told, seed=0)),
        post.simulate(200, {"y": 3.0, "arm": "drug"}, seed=0),
    ):
        np.testing.assert_allclose(drawn["dose"].agg(["mean", "std"]), [1.2, 0.1**0.5], atol=0.12)
    chance = post.predict("arm", {"y": [2.5], "dose": [1.0]})["drug"][0]
    assert chance == pytest.approx(1 / (1 + np.exp(-2)), abs=0.07)

    truth = stats.norm(1, np.hypot(1.5, NOISE)).logpdf(3)
    assert post.log_prob(told, given="arm")[0] == pytest.approx(truth, abs=0.15)
    both = post.log_prob(told.assign(dose=1.2), given=["y", "arm"])[0]
    assert both == pytest.approx(stats.norm(0, 0.1**0.5).logpdf(0), abs=0.15)


@pytest.mark.both_stacks
def test_the_outcome_takes_part_in_the_other_queries(tmp_path):
    post, (whole, holed) = fitted(), tables()
    again = ols(FORMULA, post.simulate(4000, seed=0)).fit().params
    np.testing.assert_allclose(again, post.coefficients()["mean"], atol=0.07)
    pairs = post.dependence().set_index(["a", "b"])
    assert pairs["dependent"].tolist() == [True, True, False]
    assert 0.4 < pairs["mi"]["y", "dose"] < 0.7  # 0.75 within the arms, less what mixing them hides

    data, seen = post.to_arviz("y"), holed["y"].notna()
    below = (data.posterior_predictive["y"] < data.observed_data["y"]).mean(["chain", "draw"])
    assert stats.kstest(below, "uniform").statistic < 0.07
    complete = holed.notna().all(axis=1)[seen].to_numpy()
    truth = stats.norm(mean_of(whole["dose"], whole["arm"] == "drug"), NOISE).logpdf(whole["y"])
    scores = data.log_likelihood["y"].mean(["chain", "draw"])[complete]
    assert float(scores.mean()) == pytest.approx(truth[seen][complete].mean(), abs=0.03)
    post.report(tmp_path / "fit.html")
    assert "dose:arm[T.drug]" in (tmp_path / "fit.html").read_text()
    shifted, plain = (post.imputations(1, shift={"y": x}, seed=0)[0]["y"] for x in (2, 0))
    np.testing.assert_allclose(shifted - plain, 2.0 * ~seen)


@pytest.mark.both_stacks
def test_it_saves_loads_and_resumes_as_if_it_had_never_stopped(tmp_path):
    post, table = fitted(), tables()[1].drop(columns="echo")
    post.save(tmp_path / "fit.nc")
    for own in (itf.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(post))):
        pd.testing.assert_frame_equal(own.coefficients(), post.coefficients())
        pd.testing.assert_frame_equal(own.impute(), post.impute())
    options = LENGTHS | {"num_samples": 60, "checkpoint": tmp_path / "short.nc"}
    quick_fit(table, analysis=FORMULA, **options)
    longer = itf.load(tmp_path / "short.nc").resume(40, progress_bar=False)
    pd.testing.assert_frame_equal(longer.coefficients(), post.coefficients())
    with pytest.raises(ValueError, match="differs in analysis"):
        quick_fit(table, analysis="y ~ dose + arm", **options)


def test_its_numpyro_model_has_the_same_likelihood():
    post, holed = fitted(), tables()[1]
    holes = {name: x[0] for name, x in held_in_states(post._record).items()}
    sites = {f"x.{name}.holes": x for name, x in holes.items()} | {"variance": np.array(0.2)}
    filled = holed.copy()
    filled.loc[holed["dose"].isna(), "dose"] = holes["dose"]
    filled.loc[holed["arm"].isna(), "arm"] = np.array(["control", "drug"])[holes["arm"].astype(int)]
    regression, gaps = ols(FORMULA, filled), []
    for whitened in np.random.default_rng(0).normal(size=(2, 4)):
        model = block(substitute(post.model, sites | {"whitened": whitened}), hide=list(sites)[:-1])
        logs, trace = log_density(model, (), {}, {})
        mean = regression.exog @ trace["coefficients"]["value"]
        truth = stats.norm(mean, trace["sigma"]["value"]).logpdf(regression.endog).sum()
        gaps.append(float(logs) - truth - stats.norm(0, 2.5).logpdf(whitened).sum())
    assert gaps[0] == pytest.approx(gaps[1], abs=0.05)


def test_cox_from_the_command_line(tmp_path, capsys):
    rng, (whole, holed) = np.random.default_rng(1), tables()
    time = rng.exponential(size=ROWS) / np.exp(0.8 * whole["dose"] - 0.5 * (whole["arm"] == "drug"))
    last = rng.exponential(2, ROWS)
    outcome = pd.DataFrame(
        {"days": (100 * np.minimum(time, last)).round(1), "died": 1 * (time < last)}
    )
    table = holed[["dose", "arm"]].join(outcome.mask(rng.random((ROWS, 2)) < 0.05))
    table.to_csv(tmp_path / "table.csv", index=False)
    table[:20].to_csv(tmp_path / "new.csv", index=False)
    command = f"fit {tmp_path}/table.csv --out {tmp_path} --event died --no-progress".split()
    lengths = [
        "--num-chains",
        "2",
        "--num-warmup",
        "200",
        "--num-samples",
        "100",
        "--num-states",
        "100",
    ]
    assert main([*command, *lengths, "--analysis", "days ~ dose + arm"]) == 0
    assert "The event is died = 1" in " ".join(capsys.readouterr().out.split())

    found = pd.read_csv(tmp_path / "coefficients.csv", index_col="term")
    theirs = phreg("days ~ dose + arm", whole.join(outcome), status=outcome["died"].values).fit()
    assert_recovers(found, theirs)
    assert main(f"fill {tmp_path} {tmp_path}/new.csv --out {tmp_path}/filled.csv".split()) == 0
    for name in ("imputed.csv", "filled.csv"):
        filled = pd.read_csv(tmp_path / name)
        assert not filled.isna().any().any()
        assert set(filled["died"]) == {0, 1}

    post = itf.load(tmp_path / "fit.nc")
    drawn = post.simulate(4000, seed=0)
    assert stats.ks_2samp(drawn["days"], outcome["days"]).statistic < 0.05
    assert drawn["died"].mean() == pytest.approx(outcome["died"].mean(), abs=0.04)
    rows = pd.DataFrame({"dose": [1.0], "arm": ["control"], "days": [30.0], "died": [1]})
    truth = np.log(np.exp(0.8) / 100) - 0.3 * (np.exp(0.8) + 0.5)
    assert post.log_prob(rows, given=["dose", "arm"])[0] == pytest.approx(truth, abs=0.35)
