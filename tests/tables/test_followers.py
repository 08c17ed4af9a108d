"""A category leaves the regression if it only roughly follows clumps, and stays otherwise."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.hard.planted import two_groups
from benchmarks.real_tables import hide
from itf_numpyro.datasets import six_columns
from itf_numpyro.kernels._fitted import drivers_of
from tests.tools.fits import unstarted

pytestmark = pytest.mark.quick


def outside(table, **options):
    kernels = unstarted(table, find_rules=False, **options).table.kernels
    return [name for name, kernel in kernels.items() if kernel.parents is None]


def test_planted_followers_leave():
    assert outside(hide(two_groups(0))) == ["a", "b"]
    assert outside(six_columns()) == ["C1"]
    assert outside(six_columns(), default_model=1) == []


def test_clumps_do_not_pass_for_curves():
    assert not any(map(drivers_of, unstarted(hide(two_groups(0))).table.kernels.values()))


def test_linked_followers_leave_together_and_only_so():
    table, rng = six_columns(), np.random.default_rng(0)
    table["twin"] = table["C1"].where(rng.random(len(table)) < 0.7, "a")
    assert outside(table) == ["C1", "twin"]
    table["R1"] += table["twin"] == "a"
    assert outside(table) == []


@pytest.mark.parametrize("shift", [1.0, 3.0, 8.0])
def test_a_category_that_makes_the_clumps_stays(shift):
    rng = np.random.default_rng(0)
    level = rng.integers(3, size=1000)
    table = pd.DataFrame(shift * np.eye(3)[level] + rng.normal(size=(1000, 3)))
    assert outside(table.assign(level=pd.Categorical(level))) == []
