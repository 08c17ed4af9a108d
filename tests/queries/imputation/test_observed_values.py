"""Draws that are moved onto observed values."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from tests.tools.fits import quick_fit


@cache
def fitted():
    """Loans heap on round sums. Income is missing more often where age is high."""
    rng = np.random.default_rng(0)
    age, first, second = rng.normal(size=(3, 1000))
    loan = np.exp(7 + 0.4 * first)
    whole = pd.DataFrame(
        {
            "age": (45 + 10 * age).round().astype(int),
            "income": (30 + 5 * age + 3 * second).round(2),
            "loan": np.where(rng.random(1000) < 0.5, loan.round(-2), loan.round()),
            "signed": pd.Timestamp("2024-01-01")
            + pd.to_timedelta(rng.integers(0, 40, 1000) ** 2, "D"),
        }
    )
    shown = whole.assign(income=whole["income"].mask(age + rng.normal(size=1000) > 0.7))
    shown["loan"] = [f"${x:.0f}" for x in shown["loan"]]
    return whole, shown, quick_fit(shown, num_warmup=150, num_samples=40, sweeps_per_draw=3)


def test_a_synthetic_copy_keeps_the_heaps_and_the_types():
    whole, shown, post = fitted()
    plain, moved = (post.simulate(3000, seed=0, observed_values=x) for x in (False, True))
    assert moved.dtypes.equals(plain.dtypes)
    assert all(moved[x].isin(shown[x]).all() for x in shown)
    assert plain["loan"].isin(shown["loan"]).mean() < 0.8
    assert moved["loan"].str.endswith("00").mean() == pytest.approx(0.5, abs=0.05)
    assert moved["income"].mean() == pytest.approx(whole["income"].mean(), abs=0.5)
    assert moved["income"].corr(plain["income"]) > 0.99


def test_imputations_stay_high_where_holes_are_high():
    whole, shown, post = fitted()
    holes = shown["income"].isna()
    tables = post.imputations(10, seed=0, observed_values=True)
    assert all(x["income"].isin(shown["income"]).all() for x in tables)
    pd.testing.assert_frame_equal(tables[0][~holes], shown[~holes])
    assert whole["income"][holes].mean() - shown["income"].mean() > 5
    means = [x["income"][holes].mean() for x in tables]
    assert np.mean(means) == pytest.approx(whole["income"][holes].mean(), abs=0.9)


def test_slips_that_have_bent_a_column_s_transform_still_surprise():
    _, shown, _ = fitted()
    slipped = shown.assign(age=shown["age"].where(shown.index % 40 > 0, 10 * shown["age"]))
    found = quick_fit(slipped, types={"age": "number"}).surprises()[:30]
    assert ((found["column"] == "age") & (found["row"] % 40 == 0)).sum() >= 22  # of 25


def test_given_and_shown_values_are_not_moved():
    post = fitted()[2]
    assert (
        post.simulate(4, {"income": [31.234, 20.001]}, observed_values=True)["income"][2] == 31.234
    )
    (new,) = post.imputations(1, {"income": [31.234, np.nan]}, observed_values=True)
    assert new["income"][0] == 31.234
    assert new["income"][1] in set(fitted()[1]["income"])
