"""The verdicts, held to chains whose faults are known."""

import re
from dataclasses import replace

import numpy as np
import pytest

import itf_numpyro as itf
from itf_numpyro._numerics import agreement
from itf_numpyro.api.posterior import checked
from itf_numpyro.queries.diagnostics import advice, verdicts
from itf_numpyro.queries.diagnostics.errors import Error
from itf_numpyro.results.arviz_data import arviz
from tests.tools.compiling import optimised
from tests.tools.fits import (
    holed_table,
    numbers_shifted,
    one_regression,
    quick_fit,
    scenario,
    with_means,
)
from tests.tools.monte_carlo import assert_mean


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
    assert agreement.r_hat(draws) == pytest.approx(
        float(np.ravel(arviz().rhat(draws))[0]), abs=1e-3
    )


@pytest.mark.quick
def test_the_stated_error_is_the_true_one_and_counts_chains_that_stand_apart():
    draws = autoregression((4, 1000, 400), 0.7)
    assert_mean((draws.mean((0, 1)) / agreement.error_of_mean(draws)) ** 2, 1)
    apart = draws + 5 * np.arange(4)[:, None, None]
    assert (agreement.relative_error(apart) > 0.35).all()
    assert (agreement.r_hat(np.ones((4, 10))), agreement.relative_error(np.ones((4, 10)))) == (1, 0)


@pytest.mark.quick
def test_traces_of_no_quantity_have_no_figures():
    none = np.zeros((2, 10, 0))
    assert agreement.r_hat(none).shape == agreement.relative_error(none).shape == (0,)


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
    """The second chain's imputations of the numbers shifted, and its top clusters made one."""
    shift, states = numbers_shifted(np.array([[0], [1]])), posterior._record.states
    states = replace(states, top_labels=states.top_labels * (states.chain[:, None] != 1))
    return replace(with_means(posterior._record, shift, shift), states=states)


def test_chains_that_are_held_apart_are_caught():
    record = held_apart(scenario())
    with pytest.warns(itf.ConvergenceWarning, match="imputations cannot be trusted yet") as got:
        posterior = checked(record)
    shifted = record.table.columns_of(next(iter(record.table.kernels)))
    assert {x for x in record.table.owners if repr(x) in str(got[0].message)} == set(shifted)
    with pytest.warns(itf.ConvergenceWarning, match="disagree on the clusters"):
        posterior.coclustering()
    assert not posterior.diagnose().loc[["imputations", "clusters"], "reliable"].any()


def test_chains_that_agree_but_all_still_move_are_caught():
    before = scenario()._verdicts.imputations
    record = with_means(scenario()._record, lambda x: x, numbers_shifted(0.3))
    after = itf.Posterior(record)._verdicts.imputations
    assert after.error.spread == pytest.approx(before.error.spread)
    assert (before.reliable, after.reliable) == (True, False)
    assert advice.better_run(record, after, "imputations").num_warmup >= 800


def test_the_order_of_a_categorys_levels_does_not_change_its_verdict():
    def turned(means):
        return means[..., ::-1] if means.ndim == 3 else means

    def recoded(variable, sums):
        if np.ndim(sums) != 3:
            return variable
        return replace(variable, holes=(variable.holes + 1) % sums.shape[-1])

    record = with_means(scenario()._record, turned, turned)
    variables = list(map(recoded, record.states.variables, record.sums))
    other = itf.Posterior(replace(record, states=replace(record.states, variables=variables)))
    ours, theirs = (x._verdicts.imputations for x in (scenario(), other))
    assert (ours.r_hat, *ours.error) == pytest.approx((theirs.r_hat, *theirs.error))


@pytest.mark.parametrize(("doubt", "reliable"), [(0.02, True), (0.5, False)])
def test_holes_that_are_nearly_certain_count_only_for_a_difference_that_shows(doubt, reliable):
    def nearly_certain(means):
        """All is on the first level, but for one chain's doubt about every hole."""
        if means.ndim == 2:
            return means
        first, second = np.eye(means.shape[-1])[:2]
        own = np.array([first, first + doubt * (second - first)])
        return np.broadcast_to(own[:, None], means.shape)

    record = with_means(scenario()._record, nearly_certain, nearly_certain)
    assert itf.Posterior(record)._verdicts.imputations.reliable == reliable


QUERIES = {
    "imputations": [
        lambda post: post.impute(),
        lambda post: post.imputations(2),
        lambda post: post.predict(holed_table().columns[0], holed_table()[:2]),
        lambda post: post.log_prob(holed_table()[:2]),
        lambda post: post.simulate(2),
    ],
    "dependence": [
        lambda post: post.dependence(list(holed_table())[:2]),
        lambda post: post.total_correlation(list(holed_table())[:2]),
        lambda post: post.effects(),
    ],
}


@pytest.mark.filterwarnings("error::itf_numpyro.ConvergenceWarning")
@pytest.mark.parametrize("doubtful", QUERIES)
def test_every_query_warns_by_its_own_row(doubtful):
    posterior = itf.Posterior(scenario()._record)
    for answers in QUERIES:
        verdict = verdicts.Verdict(1.3, Error(0.2), answers != doubtful)
        setattr(posterior._verdicts, answers, verdict)
    for query in QUERIES[doubtful]:
        with pytest.warns(itf.ConvergenceWarning, match=f"The {doubtful} cannot be trusted yet"):
            query(posterior)
    for query in (x for answers, own in QUERIES.items() if answers != doubtful for x in own):
        query(posterior)


@pytest.mark.parametrize("spread", [0.11, 0.2, 0.4])
def test_the_advised_chains_bring_the_spread_under_the_limit_in_the_stated_time(spread):
    record, verdict = (
        replace(scenario()._record, pace=0.01),
        verdicts.Verdict(2, Error(spread), False),
    )
    message = advice.complaint(record, verdict, "imputations")
    run = {name: int(count) for name, count in re.findall(r"(num_\w+)=(\d+)", message)}
    assert 0.05 < spread * (2 / run["num_chains"]) ** 0.5 < 0.08
    assert (run["num_warmup"], run["num_samples"]) == (400, 100)
    count, unit = re.search(r"take about (\d+) (\w+)", message).groups()
    stated = int(count) * {"seconds": 1, "minutes": 60}[unit]
    assert stated == pytest.approx(0.01 * run["num_chains"] * 800, rel=0.25)


@pytest.mark.quick
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_trace_that_is_not_finite_has_not_mixed(bad):
    draws = autoregression((4, 51, 3), 0.0)
    draws[2, 25, 0], draws[..., 1] = bad, bad  # the middle draw is in neither half
    for figures in (agreement.r_hat(draws), agreement.relative_error(draws)):
        assert np.isinf(figures).tolist() == [True, True, False]


@pytest.mark.parametrize("part", ["likelihood", "sums", "holes"])
def test_one_nan_makes_a_fit_unreliable_and_the_warning_says_so(part):
    def spoilt(values):
        values = np.array(values, float)
        values.flat[3] = np.nan
        return values

    record, name = one_regression()._record, "total_log_likelihood"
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
        posterior = checked(replace(record, **changes[part]))
    reliable = posterior.diagnose()["reliable"]
    assert not reliable["imputations" if part == "holes" else slice(None)].any()
    assert "not finite" in " ".join(repr(posterior).split())


def test_two_fits_differ_by_about_their_stated_errors():
    lengths = {"num_warmup": 400, "num_samples": 100, "sweeps_per_draw": 4, "num_states": 100}
    fits = scenario(), quick_fit(holed_table(), seed=1, **lengths)
    ours, theirs = (dict(each._verdicts.watched.means()) for each in fits)
    squares = [
        ((x.counted.mean((0, 1)) - theirs[name].counted.mean((0, 1))) ** 2).sum(1) / x.variance
        for name, x in ours.items()
    ]
    stated = np.hypot(*(each.diagnose().loc["imputations", "error"] for each in fits))
    assert 0.5 < np.sqrt(np.concatenate(squares).mean()) / stated < 1.3


@pytest.mark.parametrize(
    ("local", "persistence", "doublings", "expected"),
    [
        (False, 0.0, 3, True),
        (False, 0.9, 3, False),
        (False, 0.999, 1, True),
        (True, 0.9, 3, True),
        (True, 0.8, 3, True),
    ],
)
def test_a_run_goes_on_only_while_its_likelihood_can_still_settle(
    local, persistence, doublings, expected, monkeypatch
):
    record = (one_regression() if local else scenario(local))._record
    precise = verdicts.Verdict(1.0, Error(0.05), True)
    monkeypatch.setattr(verdicts.Verdicts, "imputations", precise)
    trace = record.trace | {"total_log_likelihood": autoregression((4, 500), persistence)}
    record = replace(record, trace=trace, settings=replace(record.settings, doublings=doublings))
    assert verdicts.is_settled(record) == expected


@pytest.mark.parametrize(("error", "expected"), [(0.07, True), (0.09, False), (0.2, False)])
def test_a_run_goes_on_until_its_imputations_are_well_within_the_limit(
    error, expected, monkeypatch
):
    verdict = verdicts.Verdict(1.5, Error(error), error <= 0.1)
    monkeypatch.setattr(verdicts.Verdicts, "imputations", verdict)
    assert verdicts.is_settled(scenario()._record) == expected
