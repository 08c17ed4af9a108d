import numpy as np
import pandas as pd
import pytest
from scipy import stats

from itf_numpyro import datasets

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("generate", "all_related"), [(datasets.scenario_1, True), (datasets.scenario_2, False)]
)
def test_a_scenarios_columns_depend_on_each_other_as_stated(generate, all_related):
    table = generate(5000, seed=1)
    pd.testing.assert_frame_equal(table, generate(5000, seed=1))
    levels = table.assign(T=np.stack(table["T"]).mean(1) > 1, R=np.stack(table["R"])[:, 0] > 1)
    for a in levels:
        for b in levels.columns.drop(a):
            related = stats.chi2_contingency(pd.crosstab(levels[a], levels[b])).pvalue < 1e-4
            assert related == (all_related or (a in ("C2", "C3")) == (b in ("C2", "C3"))), (a, b)
