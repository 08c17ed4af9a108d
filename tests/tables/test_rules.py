"""Reading rules, deducing from them and finding them. Nothing here is sampled."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.rules import ruleless
from itf_numpyro.datasets import households
from itf_numpyro.tables.choose import choose_kernels, read_table
from itf_numpyro.tables.rules.deduction import Deduced
from itf_numpyro.tables.rules.in_force import rules_in_force
from itf_numpyro.tables.rules.rule_set import Rules
from itf_numpyro.tables.table import Table

pytestmark = [pytest.mark.quick, pytest.mark.both_stacks]


def table_of(frame):
    frame = read_table(frame, {})
    return Table.resolve(frame, choose_kernels(frame, {}, True, local=True))


def found_in(frame):
    table = table_of(frame)
    return list(rules_in_force(table, None, table.owners))


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    joined = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 300, 80), "D")
    income = rng.lognormal(size=80)
    more = {
        "joined": joined,
        "left": joined + pd.to_timedelta(rng.integers(0, 90, 80), "D"),
        "net `pay`": income,
        "logged": np.log(income),
        "size": pd.Categorical(rng.choice([*"SML"], 80), [*"SML"], ordered=True),
        "owns": rng.random(80) < 0.5,
    }
    return table_of(households(80, missing=0).assign(**more))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 < adults <= 3", lambda x: (x.adults > 1) & (x.adults <= 3)),
        ("adults ** 2 - children / 2 >= -(-3)", lambda x: x.adults**2 - x.children / 2 >= 3),
        ("stars in [1, 5] or not owns", lambda x: x.stars.isin([1, 5]) | ~x.owns),
        ("smokes not in ('no',) and size > 'S'", lambda x: (x.smokes == "yes") & (x["size"] > "S")),
        (
            f"adults / 10 in {[k / 10 for k in range(2, 600, 2)]}",
            lambda x: x.adults.isin([2, 4, 6, 8]),
        ),
        (f"adults not in {list(range(2, 300))}", lambda x: x.adults < 2),
        ("joined > '13/05/2020'", lambda x: x.joined > "2020-05-13"),
        ("'M' >= size", lambda x: x["size"] <= "M"),
        (
            "owns == (max(adults, children) < 2)",
            lambda x: x.owns == (np.maximum(x.adults, x.children) < 2),
        ),
        ("round(`net ``pay```, 1) != 0.5", lambda x: x["net `pay`"].round(1) != 0.5),
        ("left - joined > days(30)", lambda x: (x.left - x.joined).dt.days > 30),
        ("joined + days(10) < '2020-06-01'", lambda x: x.joined < "2020-05-22"),
    ],
)
def test_a_rule_means_what_it_would_in_pandas(table, text, expected):
    rules = Rules(table, {text: True})
    truth = rules.rules[0].truth(Deduced(rules, table.columns).shown)
    assert 0 < truth.mean() < 1
    np.testing.assert_array_equal(truth, expected(table.columns.frame))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('pathlib').Path('ran').touch()", "not part of a rule"),
        ("adults.real > 0", "not part of a rule"),
        ("(adults > 0) & (children > 0)", "`and` for &"),
        ("~owns", "`not` for ~"),
        ("adults.isin([1, 2])", "for isin"),
        ("joined >= '01/02/2019'", "day or its month first"),
        ("joined <= 'today'", "no year of four digits"),
        ("joined >= '13/02/19'", "no year of four digits"),
        ("left - joined <= '300'", "no number with a unit"),
        ("size == '" + "\\'" * 30_000, "not an expression"),
        ("`adults > 0", "not an expression"),
        ("adults = 2", "Write == for equality"),
        ("adult > 0", "no column 'adult'"),
        ("smokes == 'Yes'", "no level 'Yes'"),
        ("smokes + 1 > 0", "is a category"),
        ("adults + children", "not true or false"),
        ("left - joined >= 30", "a duration"),
        ("1 < 2", "names no column"),
        ("owns or logged == log(`net ``pay```)", "a rule of its own"),
        ("-" * 5000 + "adults > 0", "nested too deeply"),
        ("adults <= 1", r"Row \d+ breaks the rule 'adults <= 1': adults is [2-9]"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_rule_is_refused_with_its_cause_and_is_never_run(
    table, text, cause, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=cause):
        rules_in_force(table, [text], ())
    assert not list(tmp_path.iterdir())


def test_holes_are_deduced_or_confined_and_an_impossible_row_is_marked(table):
    texts = [
        "people == adults + children",
        "smokes == 'yes' or per_day == 0",
        "logged == log(`net ``pay```)",
        "adults < stars",
    ]
    rows = [
        {"people": 5, "adults": 2, "smokes": "no", "logged": 1.0},
        {"people": 1, "adults": 2, "per_day": 4},
    ]
    known = Deduced(
        Rules(table, dict.fromkeys(texts, True)), table.align(table.read(pd.DataFrame(rows)))
    )
    assert [known.values[name][0] for name in ("children", "per_day")] == [3, 0]
    assert known.values["net `pay`"][0] == pytest.approx(np.e, rel=1e-9)
    assert known.log_factor[0] == pytest.approx(1, abs=1e-3)  # the Jacobian of exp
    assert 2 < known.ends["stars"][0, 0] < 2.001
    assert known.columns["smokes"].levels[int(known.values["smokes"][1])] == "yes"
    assert known.unmet.tolist() == [[False, True], *[[False, False]] * 3]
    assert "Row 1 cannot meet the rule 'people == adults + children'" in known.trouble(0, 1)


def test_plain_rules_are_found_and_can_be_given_back():
    rng, frame = np.random.default_rng(0), households(missing=0)
    town, weight = rng.choice([*"abcdef"], 400), rng.normal(3000, 600, 400).round()
    joined = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 300, 400), "D")
    frame = frame.assign(
        town=town,
        region=np.where(town < "c", "north", "south"),
        weight=weight,
        copy=weight,
        light=weight < 2500,
        joined=joined,
        left=joined + pd.to_timedelta(rng.integers(0, 90, 400), "D"),
    )
    frame = frame.mask(rng.random(frame.shape) < 0.15)
    found = found_in(frame)
    assert {"1 <= stars <= 5", "people == adults + children", "left >= joined"} <= set(found)
    table = table_of(frame)
    named = {
        tuple(x.name for x in rule.columns)
        for rule in Rules(table, dict.fromkeys(found, True)).rules
    }
    assert {("per_day", "smokes"), ("region", "town"), ("copy", "weight")} < named
    assert len(named & {("light", "weight"), ("copy", "light")}) == 1
    assert len(found) == 7
    assert list(rules_in_force(table, found, table.owners)) == found


def test_chance_seldom_finds_a_rule():
    rng = np.random.default_rng(1)
    assert sum(bool(found_in(ruleless(rng, rows))) for rows in [30, 100, 400] * 10) <= 1


def test_a_running_number_with_a_hole_is_still_an_identifier():
    frame = pd.DataFrame({"number": [np.nan, *range(1, 60)], "x": np.sin(range(60))})
    with pytest.warns(UserWarning, match="'number' looks like an identifier"):
        assert list(table_of(frame).owners) == ["x"]


def test_a_saved_rule_with_a_doubtful_date_keeps_its_meaning(table):
    rules = Rules(table, {"joined >= '05/01/2020'": True})
    truth = rules.rules[0].truth(Deduced(rules, table.columns).shown)
    np.testing.assert_array_equal(truth, table.columns.frame["joined"] >= "2020-05-01")


def test_an_order_between_numbers_is_found_only_where_it_is_no_accident():
    rng = np.random.default_rng(0)
    price = rng.lognormal(7, 0.3, 400).round()
    amount = (price * rng.beta(3, 0.7, 400)).round()
    paid = (amount * rng.beta(3, 0.7, 400)).round()
    frame = pd.DataFrame({"price": price, "amount": amount, "paid": paid, "fee": price / 20})
    frame["fee"] += rng.normal(size=400)
    assert set(found_in(frame)) == {"price >= amount", "amount >= paid"}
    table = table_of(frame)
    assert not rules_in_force(table, None, table.owners, orders=False)
