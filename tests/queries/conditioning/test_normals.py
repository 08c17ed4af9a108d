"""The normal's algebra in NumPy, against SciPy's."""

import numpy as np
import pytest
from scipy import special, stats

from itf_numpyro.queries.conditioning.numbers import normals

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_interval_has_the_truncated_normals_mass_and_moments(dtype):
    lows, widths = [-50, -12, -6.5, -3, -1, -0.01, 0, 0.5, 2, 5, 12], [0.03, 0.1, 0.5, 2, 9, 51]
    low, width = (x.ravel().astype(dtype) for x in np.meshgrid(lows, widths))
    logs, means, variances = normals.on_interval(low, width)
    assert logs.dtype == means.dtype == variances.dtype == dtype
    law = stats.truncnorm(low.astype(float), low.astype(float) + width)
    inside = np.clip(0, *law.args)
    expected = stats.norm.logpdf(inside) - law.logpdf(inside) - np.log(width)
    np.testing.assert_allclose(logs, expected, rtol=1e-6, atol=2e-5)
    np.testing.assert_allclose(means, law.mean(), rtol=1e-5, atol=1e-4)
    near = np.abs(inside) < 10  # further out, a variance is a difference of large numbers
    np.testing.assert_allclose(variances[near], law.var()[near], rtol=0.01, atol=1e-4)


def test_a_very_narrow_or_distant_interval_is_a_point():
    low, width = np.float32([[0, -2, 3, 1e6, -1e6], [1e-9, 1e-4, 1e-3, 1e-2, 1e-2]])
    logs, means, variances = normals.on_interval(low, width)
    np.testing.assert_allclose(logs, stats.norm.logpdf(low + width / 2), rtol=1e-4)
    np.testing.assert_allclose(means, low + width / 2, rtol=1e-6, atol=1e-3)
    assert (variances <= 1.001 * width**2 / 12).all()


def test_two_intervals_nearly_have_the_probability_of_their_rectangle():
    low, width, correlation = np.array([-0.5, 0.2]), np.array([1.5, 50]), 0.6
    grid = low[0] + width[0] * (np.arange(1000) + 0.5) / 1000
    above = special.ndtr((correlation * grid - low[1]) / np.sqrt(1 - correlation**2))
    upper = [np.array([[1], [correlation]]), np.ones((1, 1))]
    cells = low[:, None, None], np.zeros((0, 1)), width[:, None, None]
    logs = normals.condition(upper, np.ones((2, 1)), *cells)[0]
    expected = np.log(np.mean(stats.norm.pdf(grid) * above) / width[1])
    assert logs.item() == pytest.approx(expected, abs=2e-3)
