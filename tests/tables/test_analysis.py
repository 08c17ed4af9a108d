"""Formulas, designs and what a table cannot tell of a regression. Nothing here is sampled."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.formula.api import ols

import itf_numpyro as itf
from itf_numpyro.api import planning
from itf_numpyro.kernels._fitted import margins_of

pytestmark = pytest.mark.both_stacks
ROWS = 80


def table(**more):
    rng = np.random.default_rng(0)
    columns = {
        "y": rng.normal(size=ROWS),
        "dose": rng.gamma(3, size=ROWS),
        "age": rng.integers(20, 80, ROWS),
        "arm": rng.choice(["placebo", "drug"], ROWS),
        "site": pd.Categorical(rng.choice(list("cab"), ROWS), list("cab")),
        "stage": rng.integers(1, 4, ROWS),
        "smokes": rng.random(ROWS) < 0.4,
    }
    return pd.DataFrame(columns).assign(**more)


def planned(data, analysis, kernels=None, **options):
    request = planning.Request(
        kernels or {}, analysis=analysis, local=False, group=False, **options
    )
    return planning.model_of(planning.read(data, request), request)


def design(record):
    matrix, _ = record.analysis.design(record.held).function(record.held.known)
    return pd.DataFrame(matrix.T, columns=record.analysis.terms)


@pytest.mark.parametrize(
    "terms",
    [
        pytest.param("dose * arm + I(age**2)", marks=pytest.mark.quick),
        "site * arm * dose",
        "0 + site + site:dose",
        "arm:site + np.log(dose)",
        "C(stage) + smokes + I(age > 50)",
        "C(arm, Treatment('placebo')) / center(age) + standardize(dose)",
        "(dose + age + arm)**2 - dose:age + Q('stage')",
        "1",
    ],
)
def test_the_design_has_the_columns_and_names_of_statsmodels(terms):
    theirs = ols(f"y ~ {terms}", table()).data
    ours = design(planned(table(), f"y ~ {terms}"))
    assert sorted(ours) == sorted(theirs.xnames)
    np.testing.assert_allclose(ours[theirs.xnames], theirs.exog, atol=1e-10)


def test_a_full_stop_and_odd_names():
    data = table().rename(columns={"dose": "my dose", "age": "age.years"})[
        ["y", "my dose", "age.years"]
    ]
    assert planned(data, "y ~ .").analysis.terms == ("Intercept", "my dose", "age.years")
    found = design(planned(data, "y ~ log(`my dose`) + I(age.years / 10)"))
    np.testing.assert_allclose(
        found.iloc[:, 1:], np.c_[np.log(data["my dose"]), data["age.years"] / 10]
    )


def test_the_priors_follow_the_scale_of_the_data():
    def prior_predictors(data):
        record = planned(data, "y ~ dose + I(dose**2)")
        whitened = np.diag(np.sign(np.diag(record.analysis.whitening)))
        return design(record) @ record.analysis.in_units(whitened, 1.0)["coefficients"].T

    data = table()
    moved = data.assign(y=1000 * data["y"] + 5, dose=data["dose"] / 100 + 1)
    np.testing.assert_allclose(
        prior_predictors(moved), 1000 * prior_predictors(data) + 5, atol=1e-3
    )


@pytest.mark.quick
@pytest.mark.parametrize(
    "term",
    [
        "I(open('{path}', 'w'))",
        "{{__import__('pathlib').Path('{path}').touch()}}",
        "np.save('{path}', dose)",
        "C(arm, open('{path}', 'w'))",
        "I([open('{path}', 'w') for _ in 'a'])",
        "offset(dose.to_csv('{path}'))",
    ],
)
def test_a_formula_runs_no_code(term, tmp_path):
    for side in ("y ~ {}", "{} ~ dose"):
        with pytest.raises(ValueError, match="cannot be used"):
            planned(table(), side.format(term.format(path=tmp_path / "made")))
    assert not list(tmp_path.iterdir())


HOLES = np.where(np.arange(ROWS) % 4 == 0, np.nan, 1)
REFUSED = {
    "y ~ dosage": "no column 'dosage'",
    "dose + arm": "needs an outcome",
    "y ~ dose + (1 | site)": "Random effects",
    "y ~ age**2": r"as I\(x\*\*2\)",
    "y ~ (dose + age + arm)**400": "too many terms",
    "y ~ bs(age, df=4)": "Write the terms out",
    "y ~ dose + y": "'y' is the outcome",
    "log(y) ~ dose": r"Column 'y', row 1: .* has no log",
    "y ~ log(stage - 1)": "not finite in row .* stage is 1",
    "site ~ dose": "needs two values",
    "y ~ dose + twice": "twice cannot be identified, since it follows from dose",
    "y ~ dose + constant": "constant cannot be identified, since it does not vary",
    "y ~ unused": r"unused\[T.z\] cannot be identified",
    "y ~ day": "Turn a date",
    "y ~ C(age) * C(stage)": "cannot be identified from the 80 rows",
}


@pytest.mark.parametrize("formula", REFUSED)
def test_a_formula_that_cannot_be_used_says_why(formula):
    data = table(
        twice=lambda x: 2 * x["dose"] * HOLES,
        constant=3.0,
        unused=lambda x: x["site"].cat.add_categories("z"),
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(ROWS), "D"),
    )
    with pytest.raises(ValueError, match=REFUSED[formula]):
        planned(data, formula)


def test_a_term_that_only_the_complete_rows_lack_is_identified():
    data = table()
    data.loc[data["site"] == "b", "dose"] = np.nan
    assert "site[T.b]" in planned(data, "y ~ site + dose").analysis.terms


@pytest.mark.parametrize(
    ("analysis", "options", "message"),
    [
        (itf.Analysis("y ~ dose", "poisson"), {}, "is no count"),
        (itf.Analysis("dose ~ age", event="stage"), {}, "Column 'stage': an event is 1 or True"),
        (itf.Analysis("dose ~ age", event="arm"), {}, "Column 'arm': an event is 1 or True"),
        ("y ~ dose", {"rules": ["y < 9"]}, "names the outcome 'y'"),
        ("y ~ dose", {"given": ["y"]}, "cannot be given"),
        ("y ~ dose", {"kernels": {"y": itf.kernels.Normal()}}, "Drop its kernel"),
        ("y ~ dose", {"kernels": {"dose": None}}, "'dose' is left out"),
    ],
)
def test_an_outcome_that_does_not_suit_is_refused(analysis, options, message):
    with pytest.raises(ValueError, match=message):
        planned(table(), analysis, **options)


@pytest.mark.parametrize(
    ("analysis", "blamed"),
    [
        (itf.Analysis("high ~ arm + dose + age", "binomial"), "dose"),
        (itf.Analysis("rare ~ dose + site", "binomial"), r"site\[T.b\]"),
        (itf.Analysis("rare ~ dose + site", "poisson"), r"site\[T.b\]"),
        (itf.Analysis("age ~ dose + site", event="rare"), r"site\[T.b\]"),
    ],
)
def test_separation_is_told_with_its_terms(analysis, blamed):
    data = table(
        high=lambda x: x["dose"] > 3, rare=lambda x: 1 * (x["smokes"] & (x["site"] != "b"))
    )
    with pytest.warns(UserWarning, match=f"There is separation: {blamed} can"):
        planned(data.assign(age=data["age"] * HOLES), analysis)


def test_the_family_follows_the_outcome():
    def family(analysis, data=None):
        return planned(table() if data is None else data, analysis).analysis.response

    assert family("y ~ dose").family == "normal"
    assert family("arm ~ dose").levels == ("drug", "placebo")
    assert family(itf.Analysis("dose ~ age", event="smokes")).family == "cox"
    with pytest.warns(UserWarning, match='give family="binomial"'):
        family("one ~ dose", table(one=lambda x: 1 * x["smokes"]))


def test_a_transform_that_is_fitted_again_reaches_the_hidden_tail_and_keeps_its_grid():
    rng = np.random.default_rng(0)
    whole = rng.lognormal(0, 0.8, 600).round(2) + 0.01
    hidden = rng.random(600) < 0.95 * (whole > 1.5)
    data = pd.DataFrame({"y": rng.normal(size=600), "x": np.where(hidden, np.nan, whole)})
    request = planning.Request({}, analysis="y ~ x")
    before = planning.model_of(planning.read(data, request), request).table
    tables = before, before.with_transforms_for({"x": whole})
    old, new = (margins_of(x.kernel_of("x"))[0] for x in tables)
    spreads = [x.forward(whole)[0].std() for x in (old, new)]
    assert spreads[0] > 1.2
    assert spreads[1] == pytest.approx(1, abs=0.05)
    assert new.step == old.step == 0.01
    assert tables[1].columns["x"].missing.sum() == hidden.sum()


@pytest.mark.filterwarnings("ignore:.*wild cell")
def test_a_wild_covariate_is_refused_unless_its_type_vouches_for_it():
    data = table()
    data.loc[3, "dose"], data.loc[:9, "age"] = 1e9, np.nan

    def plan(formula, **options):
        request = planning.Request({}, analysis=formula, **options)
        return planning.model_of(planning.read(data, request), request).analysis

    with pytest.raises(ValueError, match=r"'dose', row 3 has 1000000000.*types="):
        plan("y ~ dose + age")
    assert "dose" in plan("y ~ dose + age", types={"dose": "number"}).terms
    assert plan("y ~ age").others.bounds.max() < 20
