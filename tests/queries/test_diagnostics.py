"""The verdicts, held to chains whose faults are known."""

from dataclasses import replace

import numpy as np
import pytest

import itf_numpyro as itf
from itf_numpyro.queries import mixing, verdicts
from itf_numpyro.queries.diagnostics import arviz
from tests.compiling import optimised
from tests.fits import holed_table, quick_fit, scenario
from tests.monte_carlo import assert_mean


def autoregression(shape, persistence, seed=0):
    """Stationary chains (chains, draws, ...) of unit variance."""
    draws = np.random.default_rng(seed).normal(size=shape)
    for draw in range(1, shape[1]):
        draws[:, draw] = (
            persistence * draws[:, draw - 1] + (1 - persistence**2) ** 0.5 * draws[:, draw]
        )
    return draws


@pytest.mark.quick
@pytest.mark.both_stacks
def test_r_hat_is_arvizs():
    draws = autoregression((4, 101), 0.8) * np.array([[1], [1], [1], [2]])
    assert mixing.r_hat(draws) == pytest.approx(float(np.ravel(arviz().rhat(draws))[0]), abs=1e-3)


@pytest.mark.quick
def test_the_stated_error_is_the_true_one_and_counts_chains_that_stand_apart():
    draws = autoregression((4, 1000, 400), 0.7)
    assert_mean((draws.mean((0, 1)) / mixing.error_of_mean(draws)) ** 2, 1)
    apart = draws + 5 * np.arange(4)[:, None, None]
    assert (mixing.relative_error(apart) > 0.35).all()
    assert (mixing.r_hat(np.ones((4, 10))), mixing.relative_error(np.ones((4, 10)))) == (1, 0)


@pytest.mark.both_stacks
def test_each_answer_has_a_verdict_that_is_shown_and_traces_that_arviz_reads():
    posterior = scenario()
    found = posterior.diagnose()
    assert list(found.index) == ["imputations", "dependence", "clusters", "log_likelihood"]
    assert list(found) == ["r_hat", "error", "reliable"]
    with optimised(True):  # two chains of the scenario's length may still differ, by chance
        assert posterior.resume(300, progress_bar=False).diagnose().loc["imputations", "reliable"]
    np.testing.assert_allclose(posterior.summary()["r_hat"][-4:], found["r_hat"])
    assert all(f"{r_hat:.2f}" in repr(posterior) for r_hat in found["r_hat"])
    means = posterior.idata["imputations"]["imputed_mean"]
    assert means.sizes == {"chain": 2, "draw": 50, "column": 6}


def held_apart(posterior):
    """The second chain's imputations of one variable shifted, and its top clusters made one."""
    record = posterior._record
    states, second = record.states, record.states.chain[:, None] == 1
    first, *rest = states.variables
    variables = [replace(first, holes=first.holes + 0.5 * second), *rest]
    states = replace(states, variables=variables, top_labels=states.top_labels * ~second)
    return replace(record, states=states)


def test_chains_that_are_held_apart_are_caught():
    record = held_apart(scenario())
    with pytest.warns(itf.ConvergenceWarning, match="disagree on the imputations: R-hat is") as got:
        posterior = itf.api.posterior.checked(record)
    shifted = record.table.columns_of(next(iter(record.table.kernels)))
    assert {x for x in record.table.owners if repr(x) in str(got[0].message)} == set(shifted)
    with pytest.warns(itf.ConvergenceWarning, match="disagree on the clusters"):
        posterior.coclustering()
    assert not posterior.diagnose().loc[["imputations", "clusters"], "reliable"].any()


@pytest.mark.quick
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_trace_that_is_not_finite_has_not_mixed(bad):
    draws = autoregression((4, 51, 3), 0.0)
    draws[2, 25, 0], draws[..., 1] = bad, bad  # the middle draw is in neither half
    for figures in (mixing.r_hat(draws), mixing.relative_error(draws)):
        assert np.isinf(figures).tolist() == [True, True, False]


@pytest.mark.parametrize("part", ["likelihood", "sums", "holes"])
def test_one_nan_makes_a_fit_unreliable_and_the_warning_says_so(part):
    def spoilt(values):
        values = np.array(values, float)
        values.flat[3] = np.nan
        return values

    record, name = scenario()._record, "total_log_likelihood"
    first, *rest = record.states.variables
    changes = {
        "likelihood": {"trace": record.trace | {name: spoilt(record.trace[name])}},
        "sums": {"sums": [spoilt(record.sums[0]), *record.sums[1:]]},
        "holes": {
            "states": replace(
                record.states, variables=[replace(first, holes=spoilt(first.holes)), *rest]
            )
        },
    }
    with pytest.warns(itf.ConvergenceWarning, match="imputations cannot be trusted.*not finite"):
        posterior = itf.api.posterior.checked(replace(record, **changes[part]))
    reliable = posterior.diagnose()["reliable"]
    assert not reliable["imputations" if part == "holes" else slice(None)].any()
    assert "not finite" in " ".join(repr(posterior).split())


def test_two_fits_differ_by_about_their_stated_errors():
    lengths = {"num_warmup": 400, "num_samples": 100, "sweeps_per_draw": 4, "num_states": 100}
    fits = scenario(), quick_fit(holed_table(), seed=1, **lengths)
    cells = [each.idata["imputations"]["imputed_cell"].to_numpy() for each in fits]
    spread = np.concatenate(cells).std((0, 1))
    gaps = (cells[0].mean((0, 1)) - cells[1].mean((0, 1)))[spread > 0] / spread[spread > 0]
    stated = np.hypot(*(each.diagnose().loc["imputations", "error"] for each in fits))
    assert 0.5 < np.sqrt(np.mean(gaps**2)) / stated < 1.3


@pytest.mark.parametrize(
    ("local", "persistence", "doublings", "expected"),
    [
        (False, 0.0, 3, True),
        (False, 0.9, 3, False),
        (False, 0.999, 1, True),
        (True, 0.9, 3, True),
        (True, 0.8, 3, False),
    ],
)
def test_a_run_goes_on_only_while_its_likelihood_can_still_settle(
    local, persistence, doublings, expected
):
    record = scenario(local)._record
    trace = record.trace | {"total_log_likelihood": autoregression((4, 500), persistence)}
    record = replace(record, trace=trace, settings=replace(record.settings, doublings=doublings))
    assert verdicts.is_settled(record) == expected
