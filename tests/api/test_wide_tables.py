"""Many numbers share a few factors, and every answer follows from those."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import itf_numpyro as itf
from benchmarks.hard.wide import three_factors
from benchmarks.imputation import covered
from benchmarks.real_tables import hide
from tests.tools.fits import quick_fit, unstarted

LENGTHS = {"num_warmup": 150, "num_samples": 50, "sweeps_per_draw": 2}
LEARNT = {"transform": True, "hierarchical": True}


def factors(table, **options):
    kernels = unstarted(table, find_rules=False, **options).table.kernels.values()
    return [kernel.factors for kernel in kernels if kernel.kind == "number"]


@pytest.mark.quick
def test_factors_are_chosen_where_they_predict_better():
    assert factors(hide(three_factors(0))) == [4]
    assert factors(three_factors(0, 100, 40)) == [4]
    assert factors(three_factors(0, 500, 20)) == [None]
    assert factors(three_factors(0), default_model=1) == [None] * 4
    # Each column has one twin, and no few factors could say so.
    rng = np.random.default_rng(0)
    twins = rng.normal(size=(150, 40)).repeat(2, 1) + 0.1 * rng.normal(size=(150, 80))
    assert factors(pd.DataFrame(twins)) == [None, None]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": 2}, "needs `parents`"),
        ({"factors": 0, "parents": []}, "from 1 to 32"),
        ({"factors": 1.5, "parents": []}, "from 1 to 32"),
        ({"factors": 3, "parents": []}, "3 columns need fewer than 3 `factors`"),
    ],
)
def test_bad_factors_are_refused(options, message):
    table = three_factors(0, columns=3)
    with pytest.raises(ValueError, match=message):
        itf.fit(
            table, {"y": itf.kernels.MultivariateNormal(columns=list(table), **LEARNT, **options)}
        )


@cache
def tables():
    """A class shifts all columns, and the first ten are rounded."""
    whole, rng = three_factors(0, 120, 60), np.random.default_rng(1)
    whole += np.outer(ill := rng.random(120) < 0.5, rng.normal(0, 0.7, 60))
    whole.iloc[:, :10] = whole.iloc[:, :10].round()
    whole["ill"] = pd.Categorical(ill)
    return whole, hide(whole)


@cache
def fitted():
    return quick_fit(tables()[1], **LENGTHS)


@pytest.mark.long
def test_holes_come_near_the_floor_with_honest_intervals():
    (whole, shown), post = tables(), fitted()
    holes, ill = shown.iloc[:, 10:60].isna().to_numpy(), shown["ill"].isna()
    for filled in post.impute(), post.impute(shown):
        errors = (filled.iloc[:, 10:60] - whole.iloc[:, 10:60]).to_numpy()[holes]
        assert np.mean(errors**2) ** 0.5 < 0.6  # the noise is 0.5
        assert (filled["ill"] == whole["ill"])[ill].all()
    counts = covered(post, whole, shown)
    assert abs(counts["inside"] / counts["cells"] - 0.9) < 4.5 * (0.09 / counts["cells"]) ** 0.5


@pytest.mark.long
def test_every_kind_of_query_answers_and_the_fit_is_saved_and_resumed(tmp_path):
    (_, shown), post = tables(), fitted()
    post.save(tmp_path / "fit.nc")
    again = itf.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(again.log_prob(shown), post.log_prob(shown))
    pd.testing.assert_frame_equal(again.resume(4).impute(), post.resume(4).impute())
    assert (post.simulate(50, seed=0).iloc[:, :10] % 1 == 0).all(axis=None)
    assert np.isfinite(post.effects()["mean"]).all()
    assert post.profiles(num_clusters=2)["size"].sum() == len(shown)
    assert np.isfinite(post.to_arviz()["log_likelihood"]["rows"]).all()
    post.report(tmp_path / "report.html")
    assert "factors" in (tmp_path / "report.html").read_text()
