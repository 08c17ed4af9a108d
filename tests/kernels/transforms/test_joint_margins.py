import numpy as np
import pytest
from scipy import stats

from itf_numpyro.datasets import six_columns
from itf_numpyro.kernels._transforms.joint_margins import refit
from itf_numpyro.kernels._transforms.margins import Margin

pytestmark = [pytest.mark.quick, pytest.mark.both_stacks]
ROWS = 1000


def alone(values):
    return [Margin.fit(column[~np.isnan(column)], eager=True) for column in values.T]


def refitted(values, levels=None):
    return refit(alone(values), values, np.zeros((len(values), 0)) if levels is None else levels)


def bend(margin, values, truth):
    """The share of the scores' variance that is not linear in the true ones."""
    return 1 - np.corrcoef(margin.forward(values)[0], truth)[0, 1] ** 2


def test_a_column_that_a_category_splits_stays_linear():
    rng = np.random.default_rng(0)
    level = rng.random((ROWS, 1)) < 0.1
    values = 7 * level + rng.normal(size=(ROWS, 1))
    before, after = (x[0] for x in (alone(values), refitted(values, level - level.mean())))
    assert bend(before, values[:, 0], values[:, 0]) > 0.1
    assert bend(after, values[:, 0], values[:, 0]) < 0.01


def test_columns_that_clumps_split_stay_linear():
    values = six_columns().select_dtypes(float).to_numpy()
    shown = np.where(np.random.default_rng(0).random(values.shape) < 0.1, np.nan, values)
    for margin, column in zip(refitted(shown), values.T, strict=True):
        assert bend(margin, column, column) < 0.003


def test_a_curved_relation_is_straightened_through_holes_that_depend_on_it():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(ROWS, 1)) + 0.2 * rng.normal(size=(ROWS, 2))
    values = np.c_[truth[:, 0], np.exp(truth[:, 1])]
    shown = values.copy()
    shown[rng.random(ROWS) < np.where(truth[:, 0] > 0, 0.85, 0), 1] = np.nan
    before, after = (x[1] for x in (alone(shown), refitted(shown)))
    assert bend(after, values[:, 1], truth[:, 1]) < min(
        0.01, bend(before, values[:, 1], truth[:, 1]) / 2
    )


def test_each_heap_fills_its_share_of_the_scores():
    heaps, shares = np.array([17.5, 22, 27, 32, 57]), np.array([0.1, 0.4, 0.3, 0.02, 0.18])
    values = np.random.default_rng(0).choice(heaps, (ROWS, 1), p=shares)
    low, width, _ = refitted(values)[0].intervals(heaps)
    found = stats.norm.cdf(low + width) - stats.norm.cdf(low)
    # Against the sample's own shares there is no sampling error, only the rows lent to the gaps.
    np.testing.assert_allclose(found, (values == heaps).mean(0), atol=3 / ROWS)


def test_scores_invert_and_do_not_depend_on_units():
    rng = np.random.default_rng(0)
    size = rng.normal(size=(ROWS, 1)) + 0.5 * rng.normal(size=(ROWS, 3))
    values = np.c_[np.exp(size[:, 0]), np.maximum(size[:, 1], 0).round(1), -np.abs(size[:, 2])]
    for column, first, second in zip(
        values.T, refitted(values), refitted(2.54 * values), strict=True
    ):
        low, width, _ = first.intervals(column)
        np.testing.assert_allclose(first.inverse(low + width / 2), column, rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(second.intervals(2.54 * column)[0], low, atol=0.02)


def test_too_few_rows_and_wild_values_keep_their_transforms():
    values = np.random.default_rng(0).lognormal(size=(ROWS, 2))
    values[0, 0] = 1e12
    for own, kept in ((values[1:30], [True, True]), (values, [True, False])):
        pairs = zip(alone(own), refitted(own), strict=True)
        assert [np.array_equal(a.scores, b.scores) for a, b in pairs] == kept


def test_a_line_whose_upper_half_is_hidden_stays_straight_and_centred():
    bent = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=ROWS)
        values = np.c_[x, np.where(x > 0, np.nan, 2 * x + rng.normal(size=ROWS))]
        for margin in refit(alone(values), values, np.zeros((ROWS, 0)), sparing=True):
            bent += np.ptp(np.diff(margin.scores) / np.diff(margin.knots)) > 1e-6
            assert abs(margin.inverse(np.zeros(1))) < 0.5  # the values shown average −1.6
    assert bent <= 2  # of 24, each with two tests at a level of 0.005


def test_evidence_of_a_bend_is_still_followed():
    truth = np.random.default_rng(0).multivariate_normal([0, 0], 0.5 + np.eye(2) / 2, ROWS)
    values = np.c_[truth[:, 0], np.exp(truth[:, 1] / 4)]
    margin = refit(alone(values), values, np.zeros((ROWS, 0)), sparing=True)[1]
    assert bend(margin, values[:, 1], truth[:, 1]) < 0.005
    assert np.corrcoef(values[:, 1], truth[:, 1])[0, 1] ** 2 < 0.98  # which a straight one leaves
