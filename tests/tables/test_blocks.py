"""Unrelated numbers get a variable each, and weakly related ones do not."""

import numpy as np
import pytest

from benchmarks.hard.unrelated import errors, three_things
from benchmarks.real_tables import hide
from itf_numpyro.tables.blocks import Relations
from tests.tools.fits import quick_fit, unstarted

ROWS = 1000


def pairs(rng, rows=ROWS):
    """Two independent pairs of correlated numbers."""
    return rng.normal(size=(rows, 2)).repeat(2, 1) + 0.5 * rng.normal(size=(rows, 4))


@pytest.mark.quick
def test_a_wave_a_ring_and_a_product_get_a_variable_each():
    shown = hide(three_things(0))
    found = unstarted(shown).table.kernels
    assert list(found) == ["u + v", "sign", "t + wave", "x + y"]
    assert found["sign"].parents is None
    earlier = unstarted(shown, default_model=1).table.kernels
    assert list(earlier) == ["u + v + t + wave + x + y", "sign"]
    assert earlier["sign"].parents == ()
    with pytest.raises(ValueError, match="default_model must be 1 or 2, not 3"):
        unstarted(shown, default_model=3)


@pytest.mark.quick
def test_chance_seldom_joins_blocks_or_takes_a_category_out():
    rng, right = np.random.default_rng(0), 0
    for _ in range(100):
        numbers = np.c_[pairs(rng), rng.poisson(1, (ROWS, 2))]
        numbers[rng.random(numbers.shape) < 0.1] = np.nan
        found = Relations(numbers, [rng.integers(3, size=ROWS) * 1.0])
        right += found.blocks() == [[0, 1], [2, 3], [4, 5]] and not found.only_interacting()
    assert right >= 95  # about ten searches, each at a level of a thousandth


@pytest.mark.quick
def test_numbers_that_share_only_a_categorys_effects_are_unrelated():
    rng = np.random.default_rng(0)
    codes = rng.integers(3, size=ROWS) * 1.0
    numbers = pairs(rng) + codes[:, None]
    assert Relations(numbers, [codes]).blocks() == [[0, 1], [2, 3]]
    assert Relations(numbers, []).blocks() == [[0, 1, 2, 3]]


@pytest.mark.quick
@pytest.mark.parametrize("doubt", ["a partial correlation", "a spread", "few rows", "no overlap"])
def test_a_doubt_keeps_blocks_together(doubt):
    numbers = pairs(np.random.default_rng(0))
    assert len(Relations(numbers, []).blocks()) == 2
    if doubt == "a partial correlation":  # the plain ones are about 0.06
        numbers[:, :2] += 0.07 * numbers[:, 2:3] * [1, -1]
    elif doubt == "a spread":
        numbers[:, 0] *= np.abs(numbers[:, 2])
    elif doubt == "few rows":
        numbers = numbers[:150]
    else:
        numbers[::2, 0] = numbers[1::2, 2] = np.nan
    assert Relations(numbers, []).blocks() == [[0, 1, 2, 3]]


@pytest.mark.quick
def test_columns_with_no_relation_stay_with_a_single_block():
    rng = np.random.default_rng(0)
    numbers = np.c_[pairs(rng)[:, :3], np.ones(ROWS)]
    assert Relations(numbers, []).blocks() == [[0, 1, 2, 3]]


@pytest.mark.quick
def test_a_category_that_shifts_a_number_or_is_linked_to_one_that_does_stays_in_the_regression():
    table = three_things(0)
    shifted = table.assign(x=table["x"] + (table["sign"] == "plus"))
    copy = table["sign"].where(np.arange(len(table)) % 5 > 0, "plus")
    for each in shifted, table.assign(copy=copy, x=table["x"] + (copy == "plus")):
        assert unstarted(each, find_rules=False).table.kernels["sign"].parents is not None


@pytest.mark.long
def test_each_of_three_unrelated_things_is_learnt():
    whole = three_things(0, ROWS - 200)
    shown = whole.assign(**hide(whole[["sign", "wave"]]))
    post = quick_fit(shown, num_chains=8, num_warmup=400, sweeps_per_draw=4)
    found = errors(whole, shown, post.impute())
    assert found["sign, share wrong"] < 0.15  # guessing gets a half
    assert found["wave, RMSE"] < 0.25  # the noise is 0.1, and the mean gets 0.7
    called = post.dependence().query("dependent")
    assert {("t", "wave"), ("x", "y")} == set(zip(called["a"], called["b"], strict=True))
    assert post.total_correlation(["u", "v", "sign"])["dependent"]
