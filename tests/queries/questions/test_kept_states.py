"""The questions on states that are written out, against draws from those same states."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import itf_numpyro as itf
from itf_numpyro.queries.questions.intervals import summarised
from tests.queries.by_hand import given_clusters, regressed, with_objects

pytestmark = [pytest.mark.quick, pytest.mark.both_stacks]


def in_state(post, state):
    return itf.Posterior(post._record.at_states(np.array([state, state])))


@pytest.mark.parametrize("rules", [[], ["x0 <= x1 + 1"], ["x0 <= x2", "kind == 0 or x1 < 5"]])
@pytest.mark.parametrize("event", ["x0 > 0.2", "kind == 1", "x0 > x2 - 1 and kind == 0"])
def test_a_probability_is_the_share_of_simulated_rows(event, rules):
    post = in_state(regressed(3), 1)
    post = itf.Posterior(replace(post._record, rules=dict.fromkeys(rules, True)))
    for given in (None, {"x1": [0.3]}):
        rows = post.simulate(10_000, given, seed=0).astype(float)
        found = post.probability(event, given)["mean"].item()
        assert found == pytest.approx(rows.eval(event).mean(), abs=0.04)


def test_the_interval_spans_the_states_own_probabilities():
    post, new = regressed(3), {"x1": [0.3], "kind": [1]}
    each = [in_state(post, x).probability("x0 > 0", new)["mean"].item() for x in range(4)]
    found = post.probability("x0 > 0", new).iloc[0]
    np.testing.assert_allclose(found, [np.mean(each), min(each), max(each)], atol=1e-5)


def test_what_if_averages_the_predictions():
    post = in_state(regressed(3), 2)
    rows = post._record.table.columns.frame.assign(x1=0.5)
    mean = post.what_if("x0", {"x1": 0.5})["mean"].item()
    assert mean == pytest.approx(post.predict("x0", rows)["mean"].mean(), abs=1e-4)
    chance = post.what_if("kind", {"x1": 0.5})["mean"].item()
    assert chance == pytest.approx(post.predict("kind", rows)[1].mean(), abs=1e-4)


def test_importance_is_the_fall_in_log_prob():
    post = in_state(regressed(3), 2)
    rows = post._record.table.columns.frame
    whole = post.log_prob(rows, given=["x1", "x2", "kind"])
    lost = whole - post.log_prob(rows.drop(columns="x1"), given=["x2", "kind"])
    assert post.importance("x0").loc["x1", "mean"] == pytest.approx(lost.mean(), abs=1e-4)


def test_a_category_s_importance_sums_over_its_levels():
    post = in_state(regressed(3, levels=6), 2)
    rows = post._record.table.columns.frame
    whole = post.log_prob(rows, given=["x1", "x2", "kind"])
    lost = whole - post.log_prob(rows.drop(columns="kind"), given=["x1", "x2"])
    assert post.importance("x0").loc["kind", "mean"] == pytest.approx(lost.mean(), abs=1e-4)


def test_times_of_day_make_classes_and_are_not_judged():
    clusters = np.arange(60) % 2
    times = [datetime.time((23 + 12 * k + x % 3) % 24, x) for x, k in enumerate(clusters)]
    post = given_clusters(pd.DataFrame({"at": times}), {"at": itf.kernels.Circular()}, clusters)
    assert pd.crosstab(post.partition(num_clusters=2), clusters).max().tolist() == [30, 30]
    assert post.surprises().empty


def test_monte_carlo_error_is_taken_out_of_an_interval():
    rng = np.random.default_rng(0)
    estimates = rng.normal(size=(50, 128, 1)) + rng.normal(0, 1.5, (50, 128, 2))
    _, low, high = summarised(estimates, 0.9).T
    assert (high - low).mean() == pytest.approx(3.29, rel=0.06)  # and 4.8 with the error


def test_counts_and_categories_beside_objects_and_a_network():
    post = with_objects()[0]
    assert post.probability("count > 30")["mean"].item() == pytest.approx(1 / 3, abs=0.06)
    found = post.surprises()
    assert set(found["column"]) == {"count", "coin"}
    assert 0.4 < found["p_value"].mean() < 0.6
    assert post.what_if("count", {"coin": [False, True]})["mean"].between(18, 26).all()
    with pytest.raises(ValueError, match="not one column of numbers"):
        post.what_if("curve", {"coin": [True]})
    with pytest.raises(ValueError, match="couples the rows"):
        post.importance("count")
