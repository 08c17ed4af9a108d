"""Partitions against enumeration, and profiles against pandas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from itf_numpyro import kernels
from itf_numpyro.api.posterior import Posterior
from itf_numpyro.columns.collection import Columns
from itf_numpyro.queries.clusters import partitions
from itf_numpyro.queries.clusters.consensus import LOSSES, consensus, loss
from itf_numpyro.results.states import VariableStates
from itf_numpyro.tables.table import Table
from tests.queries.by_hand import assemble, given_clusters, with_objects
from tests.tools.fits import scenario


def together(labels):
    return np.equal.outer(*[np.asarray(labels)] * 2)


def variation(first, second):
    sizes = [x.sum(1) for x in (together(first), together(second))]
    return np.log(sizes[0] * sizes[1] / (together(first) & together(second)).sum(1) ** 2).sum()


def disagreements(first, second):
    return (together(first) != together(second)).sum()


def noisy(truth, share, count):
    """Copies with a share of the rows dealt at random, each under its own numbering."""
    rng, shape = np.random.default_rng(0), (count, len(truth))
    samples = np.where(rng.random(shape) < share, rng.integers(5, size=shape), truth)
    return np.array([rng.permutation(5)[sample] for sample in samples])


@pytest.mark.parametrize(("method", "distance"), [("vi", variation), ("binder", disagreements)])
@pytest.mark.quick
def test_the_consensus_has_the_least_expected_loss_of_all_partitions(method, distance):
    samples, partitions = noisy(np.array([0, 0, 0, 1, 1, 2]), 0.3, 15), [[0]]
    for _ in range(5):
        partitions = [[*p, k] for p in partitions for k in range(max(p) + 2)]
    expected = np.array([np.mean([distance(p, x) for x in samples]) for p in partitions])
    ours = np.array([loss(np.array(p), samples, LOSSES[method]) for p in partitions])
    np.testing.assert_allclose(ours - ours[0], expected - expected[0], atol=1e-9)
    best = consensus(samples, LOSSES[method])
    assert np.mean([distance(best, x) for x in samples]) == pytest.approx(expected.min())


@pytest.mark.parametrize("method", LOSSES)
def test_the_consensus_recovers_a_partition_that_no_sample_has(method):
    truth = np.arange(300) % 3
    samples = noisy(truth, 0.2, 60)
    assert all(disagreements(truth, sample) for sample in samples)
    assert not disagreements(truth, consensus(samples, LOSSES[method]))


def small():
    """Six random states of one count, whose last cell is a hole."""
    rng, counts = np.random.default_rng(0), np.array([0, 1, 7, 9, np.nan])
    table = Table.resolve(
        Columns.of(pd.DataFrame({"k": counts}, list("vwxyz"))), {"k": kernels.Poisson()}
    )
    labels = np.where(np.isnan(counts), -1, rng.integers(3, size=(6, 5))).astype(np.int8)
    weights = np.float32(rng.dirichlet(np.ones(3), (6, 2)))
    own = VariableStates({"rate": np.float32(rng.gamma(2, 2, (6, 3)))}, weights, labels)
    return assemble(table, rng.dirichlet([1, 1], 6), rng.integers(2, size=(6, 5)), [own]), own


@pytest.mark.quick
def test_the_likelihood_method_takes_the_state_of_largest_complete_data_likelihood():
    post, own = small()
    states, expected = post._record.states, np.zeros(6)
    for s, i in np.ndindex(6, 5):
        top, label = states.top_labels[s, i], own.labels[s, i]
        expected[s] += np.log(states.top_weights[s, top])
        if label >= 0:
            expected[s] += np.log(own.weights[s, top, label])
            expected[s] += stats.poisson.logpmf([0, 1, 7, 9][i], own.atoms["rate"][s, label])
    np.testing.assert_allclose(partitions.complete_log_likelihood(post._predictive), expected, 1e-5)
    best = post.partition(method="likelihood")
    assert best.index.tolist() == list("vwxyz")
    assert not disagreements(best, states.top_labels[expected.argmax()])
    lower = post.partition("k", method="likelihood")
    assert not disagreements(lower.iloc[:4], own.labels[expected.argmax(), :4])


def test_coclustering_counts_shared_labels_and_sums_out_a_holes():
    post, own = small()
    top = post._record.states.top_labels
    np.testing.assert_allclose(post.coclustering(), np.mean([together(x) for x in top], 0))
    matrix = post.coclustering("k")
    np.testing.assert_allclose(matrix[:4, :4], np.mean([together(x[:4]) for x in own.labels], 0))
    shared = own.weights[np.arange(6), top[:, 4], own.labels[:, 0]]
    assert matrix[0, 4] == pytest.approx(shared.mean())


def test_the_scenarios_reals_fall_into_their_three_clusters():
    post, clusters = scenario(local=False), np.random.default_rng(0).integers(3, size=1000)
    partition = post.partition("R1")
    sizes = np.bincount(partition)
    assert (np.diff(sizes) <= 0).all()
    assert pd.crosstab(partition, clusters).iloc[:3].max(axis=1).sum() > 900
    pd.testing.assert_series_equal(partition, post.partition("R2"))


def test_clusters_are_joined_nearest_first_in_units_of_their_own_spread():
    """Three kinds of two sexes each. The sexes differ in a column of far larger numbers."""
    rng, (kind, sex) = np.random.default_rng(0), np.divmod(np.arange(120) % 6, 2)
    frame = pd.DataFrame({"bill": rng.normal(9 * kind), "mass": 1000 * rng.normal(4 * sex)})
    post = given_clusters(frame, dict.fromkeys(frame, kernels.Normal()), 2 * kind + sex)
    assert post.partition(method="vi").nunique() == 6
    assert not disagreements(post.partition(method="vi", num_clusters=3), kind)


def test_a_centred_categorys_clusters_are_its_levels():
    post = scenario()
    seen = post._record.table.columns.frame["C1"].dropna()
    with pytest.warns(UserWarning, match="'C1' are just its levels"):
        labels = post.partition("C1", method="likelihood")[seen.index]
    assert not disagreements(labels, seen.cat.codes)


def test_a_new_rows_memberships_are_bayes_rule_whatever_the_states_call_their_clusters():
    counts, rates = np.array([0, 1, 1, 7, 9]), np.float32([[1, 6], [8, 2]])
    table = Table.resolve(Columns.of(pd.DataFrame({"k": counts})), {"k": kernels.Poisson()})
    labels, weights = np.int8([counts > 3, counts <= 3]), np.float32([[[0.6, 0.4]], [[0.3, 0.7]]])
    own = VariableStates({"rate": rates}, weights, labels)
    post = assemble(table, np.ones((2, 1)), np.zeros((2, 5)), [own])
    joint = stats.poisson.pmf(4, rates) * weights[:, 0]
    small, large = joint[0] + joint[1, ::-1]
    expected = [[small / (small + large), large / (small + large)], [0.65, 0.35]]
    np.testing.assert_allclose(post.memberships({"k": [4, np.nan]}, "k"), expected, 1e-4)
    np.testing.assert_allclose(post.memberships(column="k")[1], counts > 3, atol=1e-6)


@pytest.mark.parametrize("column", ["R1", "C2", None])
@pytest.mark.filterwarnings("ignore:The clusters of 'C2'")
def test_fitted_rows_have_much_the_same_memberships_as_new_ones(column):
    post = scenario()
    rows = post._record.table.columns.frame.iloc[:100]
    fitted, new = (post.memberships(x, column, method="binder") for x in (None, rows))
    assert (fitted.iloc[:100] - new).abs().max(axis=1).mean() < 0.04


@pytest.mark.parametrize("method", ["vi", "binder", "likelihood"])
def test_a_network_has_a_partition_of_its_own(method):
    post, clusters = with_objects()
    states = replace(post._record.states, top_labels=np.sort(post._record.states.top_labels))
    post = Posterior(replace(post._record, states=states))
    assert not disagreements(post.partition("friends", method=method), clusters)


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match=r"binder.*'mode'"):
        small()[0].partition(method="mode")


def test_profiles_hold_sizes_medians_and_modes_in_the_columns_own_types():
    frame = pd.DataFrame(
        {
            "size": [1.0, 2.0, 9.0, np.nan, 20.0],
            "day": pd.to_datetime(["2020-01-01", "2020-01-03", "2020-01-09", "2021-05-05", None]),
            "pet": ["cat", "dog", "dog", None, None],
        }
    )
    chosen = {"size": kernels.Normal(), "day": kernels.Normal(), "pet": kernels.Categorical()}
    profiles = given_clusters(frame, chosen, np.array([1, 1, 1, 0, 0])).profiles(method="vi")
    assert profiles.to_dict("list") == {
        "size_": [3, 2],
        "size": [2.0, 20.0],
        "day": [pd.Timestamp("2020-01-03"), pd.Timestamp("2021-05-05")],
        "pet": ["dog", None],
    }


def test_profiles_of_objects_are_objects_like_their_members():
    post, clusters = with_objects()
    profiles = post.profiles()
    for k in range(3):
        members = post._record.table.columns.frame[clusters == k].dropna()
        for column in ("curve", "image"):  # one row's noise is 0.1
            mean = np.mean(list(members[column]), axis=0)
            np.testing.assert_allclose(profiles[column][k], mean, atol=0.15)
        assert set(profiles["text"][k].split()) == set(" ".join(members["text"]).split())
    assert list(post.profiles("count"))[:2] == ["size", "count"]
