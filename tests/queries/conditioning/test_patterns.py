"""Regressed numbers given their rows' cells, against plain algebra for each row and cluster."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from itf_numpyro.columns.collection import Columns
from itf_numpyro.queries.conditioning.numbers import patterns
from tests.queries.by_hand import regressed
from tests.tools.monte_carlo import LIMIT

pytestmark = pytest.mark.quick


def moments(numbers, state, label, offset):
    tril = numbers.trils[state, label].astype(float)
    return numbers.means[state, label].astype(float) + offset, tril @ tril.T


def plainly(mean, covariance, cells):
    """A row's log density and each coordinate's moments, where at most one is an interval."""
    (low, width), points, log = cells.T, np.flatnonzero(cells[:, 1] == 0), 0.0
    if len(points):
        own, errors = covariance[np.ix_(points, points)], low[points] - mean[points]
        log -= (errors @ np.linalg.solve(own, errors) + np.linalg.slogdet(2 * np.pi * own)[1]) / 2
        gain = np.linalg.solve(own, covariance[points]).T
        mean, covariance = mean + gain @ errors, covariance - gain @ covariance[points]
    variances = np.diag(covariance)
    for axis in np.flatnonzero(np.abs(width) > 0):
        scale = np.sqrt(variances[axis])
        ends = (low[axis] + np.array([0, abs(width[axis])]) - mean[axis]) / scale
        grid = np.linspace(*np.clip(ends, ends[1].clip(max=0) - 9, ends[0].clip(0) + 9), 4001)
        density, gain = stats.norm.pdf(grid), covariance[axis] / scale
        mass, first, second = (np.trapezoid(density * grid**k, grid) for k in range(3))
        log += np.log(mass / abs(width[axis]))
        mean = mean + gain * first / mass
        variances = variances - gain**2 * (1 - second / mass + (first / mass) ** 2)
    return log, mean, np.sqrt(np.maximum(variances, 0))


def check(numbers, cells, with_holes=True, tolerance=1e-3, relative=1e-5):
    """Each row comes up to three times, in random states and with random offsets."""
    rng = np.random.default_rng(1)
    source = rng.permutation(np.arange(len(cells)).repeat(1 + np.arange(len(cells)) % 3))
    state = rng.integers(2, size=len(source))
    offsets = np.float32(rng.normal(size=(len(source), numbers.size)) / 4)
    found = patterns.GivenCells(numbers, cells, source, state, offsets, with_holes)
    assert (np.isneginf(found.log_densities) == ~numbers.live[state]).all()
    unknown = np.nonzero(~(cells[source, :, 1] >= 0) & with_holes)
    np.testing.assert_array_equal(found.holes[:2], unknown)
    for row, label in np.argwhere(numbers.live[state]):
        own = moments(numbers, state[row], label, offsets[row])
        (log, mean, scale), holes = plainly(*own, cells[source[row]]), found.holes.row == row
        assert found.log_densities[row, label] == pytest.approx(log, rel=relative, abs=tolerance)
        for ours, theirs in zip(found.holes[2:], (mean, scale), strict=True):
            np.testing.assert_allclose(
                ours[holes, label], theirs[found.holes.axis[holes]], atol=tolerance
            )


def numbers_and_cells(size, **options):
    """Rows that lack from none to all of their numbers. The first few share their holes."""
    (numbers,) = regressed(size, **options)._predictive.local.numbers.values()
    rng = np.random.default_rng(0)
    cells = np.stack([rng.normal(size=(16, size)) / 2, np.zeros((16, size))], 2)
    holes = rng.random((16, size)) < np.linspace(0, 1, 16)[:, None] ** 2
    holes[1:5] = np.arange(size) == 2
    cells[holes] = np.nan
    return numbers, cells


@pytest.mark.parametrize("with_holes", [True, False])
@pytest.mark.parametrize("size", [3, 20])
def test_points_and_holes_are_exact(size, with_holes):
    check(*numbers_and_cells(size), with_holes)


def test_small_blocks_change_nothing(monkeypatch):
    monkeypatch.setattr(patterns, "_MOST_ROWS", 2)
    monkeypatch.setattr(patterns, "_DENSITIES", 9)
    check(*numbers_and_cells(20))


@pytest.mark.parametrize("size", [3, 20])
def test_numbers_that_nearly_fix_each_other_keep_their_digits(size):
    numbers, cells = numbers_and_cells(size, tightness=1e-3)
    assert (numbers.trils[..., 1, 1] < 2e-3).all()
    check(numbers, cells)


@pytest.mark.parametrize("size", [3, 20])
@pytest.mark.parametrize("width", [0.09, 1.1, 1.3, 100, -0.05, -3])
def test_an_interval_or_a_range_is_integrated_over(size, width):
    """The widths lie beside the limits between the kinds of cell, where the errors are largest."""
    numbers, cells = numbers_and_cells(size)
    cells[:, 0] = -0.3, width * numbers.least_spread[0]
    # An interval that counts as a point errs more, the further out in a cluster's tail it lies.
    check(numbers, cells, **{"tolerance": 0.01, "relative": 2e-3} if 0 < width < 1.2 else {})


@pytest.mark.parametrize("size", [3, 20])
def test_a_prediction_is_that_of_the_mixture_over_states_levels_and_clusters(size):
    post, rng = regressed(size), np.random.default_rng(0)
    predictive, new = post._predictive, pd.DataFrame(rng.normal(size=(1, size))).add_prefix("x")
    new[["x0", "x1", "kind"]] = np.nan
    ((name, numbers),), probs = predictive.local.numbers.items(), predictive.local.probs["kind"]
    cells, axis = (
        predictive.table.encode(name, Columns.of(new))[0][0],
        predictive.table.columns_of(name).index("x0"),
    )
    shares = np.einsum(
        "sh,shl,shk->slk", predictive.states.top_weights, probs[:, :, 0], numbers.component.weights
    )
    scores, density, levels = np.linspace(-7, 7, 2001), np.zeros(2001), np.zeros(2)
    for state, level, label in np.argwhere(shares):
        own = moments(numbers, state, label, numbers.effects["kind"][state, level])
        log, mean, scale = plainly(*own, cells)
        weight = shares[state, level, label] * np.exp(log)
        levels[level] += weight
        density += weight * stats.norm.pdf(scores, mean[axis], scale[axis])
    values, density = post.kernels[name]._margins[axis].inverse(scores), density / density.sum()
    mean, found = density @ values, post.predict("x0", new).iloc[0]
    spread = np.sqrt(density @ (values - mean) ** 2)
    assert post.impute(new)["x0"].item() == pytest.approx(mean, abs=2e-3)
    assert found["mean"] == pytest.approx(mean, abs=2e-3)
    assert found["sd"] == pytest.approx(spread, rel=LIMIT / np.sqrt(2000))
    covered = density[(found["low"] < values) & (values < found["high"])].sum()
    assert covered == pytest.approx(0.9, abs=LIMIT * np.sqrt(0.09 / 1000))
    np.testing.assert_allclose(post.predict("kind", new).iloc[0], levels / levels.sum(), atol=1e-4)
