"""What `fit` makes of groups before any chain runs."""

import numpy as np
import pandas as pd
import pytest

import itf_numpyro as itf
from itf_numpyro.kernels._fitted import drivers_of
from itf_numpyro.tables.groups.rough import rough
from tests.tools.fits import unstarted
from tests.tools.grouped import trial

pytestmark = pytest.mark.quick
WHOLE, HOLED = trial(20)


def nesting(table, groups="patient", **options):
    return unstarted(table, groups=groups, **options).table.nesting


def test_columns_that_never_vary_within_a_group_are_found():
    table = HOLED.assign(seen=pd.Timestamp("2020-01-01") + pd.to_timedelta(HOLED["age"], "D"))
    assert nesting(table.sample(frac=1, random_state=0)).columns == ("arm", "age", "seen")


def test_each_number_gets_an_intercept_and_a_slope_and_each_level_but_one_a_tilt():
    assert set(nesting(HOLED, itf.Groups("patient", slopes="week")).effects) == {
        *("score[patient]", "score[patient: week]", "week[patient]", "pain=yes[patient]")
    }


def test_no_curve_leads_back_to_the_covariate_of_a_slope():
    table = trial(200)[0]
    table["week"] = 0.1 * (table["score"] - 3) ** 2 + np.random.default_rng(0).normal(size=1200)

    def drivers(slopes):
        own = unstarted(table, groups=itf.Groups("patient", slopes=slopes)).table
        return [own.columns_of(own.owners["week"])[x] for x in drivers_of(own.kernel_of("week"))]

    assert "score" in drivers([])
    assert "score" not in drivers(["week"])


def test_a_column_shown_once_in_each_group_belongs_to_it_only_if_named():
    table = WHOLE.assign(age=WHOLE["age"].where(WHOLE["week"] == 0))
    assert nesting(table).columns == ("arm",)
    assert nesting(table, itf.Groups("patient", columns=["age"])).columns == ("age",)


def test_a_typing_error_is_named_and_leaves_its_column_to_the_rows():
    table = WHOLE.copy()
    table.loc[13, "age"] = 444.0
    cells = r"444.0 in row 13 \(patient p2\)"
    with pytest.warns(UserWarning, match=f"'age' is nearly constant.*{cells}") as caught:
        assert nesting(table, types={"age": "number"}).columns == ("arm",)
    assert len(caught) == 1
    with pytest.raises(ValueError, match=cells):
        nesting(table, itf.Groups("patient", columns=["age"]))


def test_a_named_kernel_keeps_a_column_with_the_rows_and_says_so():
    with pytest.warns(UserWarning, match="'age' is constant within groups, but has a kernel"):
        assert nesting(WHOLE, kernels={"age": itf.kernels.Normal()}).columns == ("arm",)


def test_a_group_column_counts_once_for_each_group():
    record = unstarted(HOLED, groups="patient", rules=["age >= 0", "score < 99"], find_rules=False)
    assert record.table.of_groups.num_rows == 20
    assert {"arm", "age"}.isdisjoint(record.table.owners)
    assert (list(record.rules), list(record.table.nesting.rules)) == (["score < 99"], ["age >= 0"])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (WHOLE, {"groups": "ward"}, "'ward', which is not in the table"),
        (WHOLE.assign(patient=WHOLE["patient"].mask(WHOLE.index == 7)), {}, "missing in row 7"),
        (WHOLE[:24], {}, "has 4 groups.*'category'"),
        (WHOLE.assign(patient=WHOLE.index), {}, "Each row has its own value"),
        (WHOLE[["patient", "arm", "age"]], {}, "No modelled column varies"),
        (HOLED, {"groups": itf.Groups("patient", slopes=["score"])}, "'score'.*is missing in row"),
        (WHOLE, {"groups": itf.Groups("patient", slopes=["arm"])}, "neither numbers nor dates"),
        (WHOLE, {"groups": itf.Groups("patient", slopes=["age"])}, "varies within no group"),
        (WHOLE, {"groups": itf.Groups("patient", slopes=["patient"])}, "the groups' label"),
        (
            WHOLE.drop(columns="score"),
            {"groups": itf.Groups("patient", slopes=["week"])},
            "No other number",
        ),
        (WHOLE, {"kernels": {"patient": itf.kernels.Categorical()}}, "Drop its kernel"),
        (WHOLE, {"prior": "dpm"}, "Leave `prior` out"),
        (WHOLE, {"rules": ["score < age"]}, "ties the groups' column 'age' to 'score'"),
        (WHOLE, {"analysis": "age ~ arm"}, "one value in each group"),
        (WHOLE, {"analysis": "score ~ patient"}, "get a random intercept"),
        (
            WHOLE,
            {"analysis": "score ~ week", "groups": itf.Groups("patient", slopes=["week"])},
            "no random slope",
        ),
    ],
)
def test_what_cannot_be_modelled_is_refused_with_the_cure(table, options, message):
    with pytest.raises(ValueError, match=message):
        nesting(table, **options)


@pytest.mark.parametrize("spelling", ["1.{}", "2020-01-{:02}"])
def test_labels_are_never_read_as_numbers_or_dates(spelling):
    labels = [spelling.format(x) for x in range(1, 21)]
    table = unstarted(WHOLE.assign(patient=np.repeat(labels, 6)), groups="patient").table
    assert table.of_groups.columns.index.tolist() == labels


def test_a_groups_dates_in_new_rows_are_read_as_the_fitted_ones_were():
    born = pd.Timestamp("1970-01-13") + pd.to_timedelta((100 * WHOLE["age"]).round(), "D")
    table = WHOLE.assign(born=born.dt.strftime("%d/%m/%Y"))
    rows = unstarted(table, groups="patient", find_rules=False).table.read(table[:6])
    assert rows["born"].cells.tolist() == born[:6].tolist()


def test_a_list_of_columns_is_no_label():
    with pytest.raises(TypeError, match="named by one column"):
        nesting(WHOLE, ["patient", "arm"])


def test_a_column_that_looks_like_groups_gets_a_hint():
    with pytest.warns(UserWarning, match="give groups='patient'"):
        unstarted(HOLED.sample(frac=1, random_state=0))
    unstarted(HOLED, types={"patient": "category"})
    unstarted(WHOLE)  # nothing is filled
    rng = np.random.default_rng(0)
    unstarted(HOLED.assign(patient=rng.permutation(HOLED["patient"])))


def test_the_rough_model_finds_the_spreads_and_leaves_each_row_out_of_its_own_forecast():
    rng, groups = np.random.default_rng(0), np.arange(8000) // 8
    terms = np.c_[np.ones(8000), rng.normal(size=8000)]
    effects = rng.normal([1, -2], [0.7, 0.4], (1000, 2))
    errors = rng.normal(size=8000)
    values = np.where(rng.random(8000) < 0.2, np.nan, (terms * effects[groups]).sum(1) + errors)
    found = rough(values, terms, groups, rng)
    np.testing.assert_allclose([found.centres, found.spreads], [[1, -2], [0.7, 0.4]], atol=0.08)
    assert abs(np.corrcoef(found.peers, errors)[0, 1]) < 0.04
