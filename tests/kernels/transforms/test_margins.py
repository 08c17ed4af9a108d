import numpy as np
import pytest

from itf_numpyro.kernels._transforms.margins import Margin, find_grid

pytestmark = pytest.mark.quick

rng = np.random.default_rng(0)
COLUMNS = {
    "skewed": rng.lognormal(0, 2, 500),
    "heavy tails": rng.standard_cauchy(500),
    "mostly zeros": rng.lognormal(5, 1, 500) * (rng.random(500) < 0.2),
    "counts": rng.poisson(0.7, 500).astype(float),
    "top coded": np.minimum(rng.gamma(2, 2, 500).round(2), 5),
    "plain": rng.normal(50, 5, 500).round(1),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_transform_rises_has_its_stated_slope_and_inverts(name):
    margin = Margin.fit(COLUMNS[name])
    values = np.unique(margin.inverse(np.linspace(-7, 7, 500)))
    assert values.max() > COLUMNS[name].max()
    assert values.min() >= 0 or COLUMNS[name].min() < 0
    scores, log_slopes = margin.forward(values)
    assert (np.diff(scores) > 0).all()
    np.testing.assert_allclose(margin.inverse(scores), values, rtol=1e-6, atol=1e-9)
    step = 1e-6 * np.maximum(np.abs(values), margin.step)
    numerical = (margin.forward(values + step)[0] - margin.forward(values - step)[0]) / (2 * step)
    np.testing.assert_allclose(np.log(numerical), log_slopes, atol=0.01)


@pytest.mark.parametrize("name", COLUMNS)
def test_scores_do_not_depend_on_units(name):
    values = COLUMNS[name]
    first, second = (Margin.fit(unit * values).intervals(unit * values)[0] for unit in (1, 2.54))
    np.testing.assert_allclose(first, second, atol=1e-3)


def test_a_grid_is_found_where_there_is_one():
    assert find_grid(COLUMNS["plain"])[0] == pytest.approx(0.1)
    assert find_grid(25 * COLUMNS["counts"])[0] == 25
    assert find_grid(COLUMNS["skewed"])[0] == 0


def test_a_column_far_above_zero_on_its_grid_never_draws_zero():
    wages, far = np.random.default_rng(0).lognormal(6.5, 0.5, 300).round(), np.array([-30.0])
    assert Margin.fit(wages).inverse(far) == 0
    assert Margin.fit(wages).kept_positive(wages).inverse(far) == 1
    counts = np.arange(1.0, 40)
    assert Margin.fit(counts).kept_positive(counts).inverse(far) == 0
