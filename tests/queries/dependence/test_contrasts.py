"""The whole model's effects, against a regression."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.formula.api import ols

from tests.tools.fits import quick_fit
from tests.tools.grouped import fitted_trial


def contrast(effects, category, level, base, column):
    own = effects.set_index(["category", "level", "column"])["mean"]
    return own[category, level, column] - own[category, base, column]


def test_the_whole_contrast_counts_what_the_clusters_carry():
    """A hidden class moves y by 6. It is commoner at stage "late", which does nothing else."""
    rng = np.random.default_rng(0)
    late = rng.random(1000) < 0.4
    male, ill = (rng.random(1000) < np.where(late, *x) for x in ((0.7, 0.3), (0.7, 0.2)))
    noise = rng.normal(size=(2, 1000))
    table = pd.DataFrame(
        {
            "stage": np.where(late, "late", "early"),
            "sex": np.where(male, "m", "f"),
            "y": 6 * ill + male + noise[0],
            "z": noise[0] / 2 + noise[1] - 5 * ill,
        }
    )
    post = quick_fit(table, num_warmup=300, num_samples=50, sweeps_per_draw=4)
    whole, fitted = post.effects(whole=True), ols("y ~ stage + sex", table).fit()
    for category, level, base in (("stage", "late", "early"), ("sex", "m", "f")):
        term = f"{category}[T.{level}]"
        found = contrast(whole, category, level, base, "y")
        assert found == pytest.approx(fitted.params[term], abs=2 * fitted.bse[term])
    assert abs(contrast(post.effects(), "stage", "late", "early", "y")) < 1  # of 3
    low, high = whole.query("level == 'late' and column == 'y'")[["low", "high"]].iloc[0]
    assert high - low == pytest.approx(3.29 * 0.6 * fitted.bse["stage[T.late]"], rel=0.4)


def test_a_group_s_category_has_a_whole_contrast():
    found = contrast(fitted_trial().effects(whole=True), "arm", "drug", "placebo", "score")
    filled = fitted_trial().impute()
    assert found == pytest.approx(ols("score ~ arm", filled).fit().params.iloc[1] * -1, abs=0.6)
