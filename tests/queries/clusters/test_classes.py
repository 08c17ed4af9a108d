"""The rows' classes, against the laws that made the rows."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from statsmodels.formula.api import ols

from itf_numpyro import kernels
from tests.queries.by_hand import given_clusters, with_objects
from tests.queries.clusters.test_clusters import disagreements
from tests.tools.fits import scenario

SHARES, MEANS = np.array([0.65, 0.35]), np.array([0.0, 1.0])
YES = np.array([[0.2, 0.15, 0.25, 0.2, 0.1], [0.8, 0.75, 0.85, 0.7, 0.8]])
ITEMS, TRUE = list("abcde"), np.c_[SHARES, YES, MEANS]


def posterior(frame, clusters):
    numbers = frame.select_dtypes("number")
    chosen = {
        x: kernels.Normal() if x in numbers else kernels.Categorical(centred=True) for x in frame
    }
    return given_clusters(frame, chosen, clusters, prior="dpm")


@cache
def answers(seed=0, rows=1500, hidden=0.15):
    """Two latent classes behind five items and a number."""
    rng = np.random.default_rng(seed)
    truth = (rng.random(rows) < SHARES[1]) * 1
    frame = pd.DataFrame(np.where(rng.random((rows, 5)) < YES[truth], "yes", "no"), columns=ITEMS)
    frame["y"] = rng.normal(MEANS[truth])
    frame = frame.mask(rng.random(frame.shape) < hidden)
    return posterior(frame, truth), frame, truth


def by_the_law(frame, figures=TRUE):
    """Bayes' rule. `figures` has each class's share, chances of a yes, and mean."""
    frame, chances = frame.reindex(columns=[*ITEMS, "y"]), figures[:, 1:-1].T
    yes, no = ((frame[ITEMS] == x).to_numpy(float) for x in ("yes", "no"))
    logs = np.log(figures[:, 0]) + yes @ np.log(chances) + no @ np.log(1 - chances)
    squares = (frame[["y"]].to_numpy(float) - figures[:, -1]) ** 2
    return softmax(logs - np.nan_to_num(squares) / 2, 1)


@pytest.mark.quick
def test_memberships_are_those_of_the_true_classes_with_holes_summed_out():
    post, frame, _ = answers()
    found = post.memberships()
    assert list(found) == [0, 1]
    # A row's probability errs by about 0.025 through the estimates and the 32 draws of its holes.
    assert np.sqrt(((found - by_the_law(frame)) ** 2).mean(axis=None)) < 0.05
    assert (found.idxmax(axis=1) == post.partition()).all()


def test_a_new_rows_memberships_follow_the_profiles_whatever_rows_are_beside_it():
    post, _, _ = answers()
    new = pd.DataFrame(
        {"y": [2.0, np.nan, np.nan], "b": ["yes", "no", None], "a": ["no", "no", None]}, list("pqr")
    )
    found = post.memberships(new)
    assert list(found.index) == list("pqr")
    figures = post.profiles(long=True).query("level != 'no'")["mean"].to_numpy().reshape(2, -1)
    np.testing.assert_allclose(found, by_the_law(new, figures), atol=0.05)
    pd.testing.assert_frame_equal(post.memberships(new.iloc[[1]]), found.iloc[[1]])


def test_drawn_classes_keep_an_effect_that_the_best_guesses_distort():
    post, frame, truth = answers()
    tables = post.imputations(20, clusters=True, seed=0)
    drawn = np.mean([table["cluster"].astype(int) for table in tables], 0)
    assert np.corrcoef(drawn, post.memberships()[1])[0, 1] > 0.98
    pooled = post.pool(lambda table: ols("y ~ cluster", table).fit(), 40, clusters=2, seed=0).iloc[
        1
    ]
    known = ols("y ~ truth", frame.assign(truth=truth)).fit()
    assert pooled["std_error"] > known.bse["truth"]
    assert abs(pooled["estimate"] - 1) < 2.5 * pooled["std_error"]
    guessed = ols("y ~ best", frame.assign(best=post.partition())).fit()
    assert abs(guessed.params["best"] - 1) > abs(pooled["estimate"] - 1)


def test_new_rows_get_a_drawn_class_and_no_column_that_they_lack():
    new = pd.DataFrame({"a": ["yes"] * 200, "b": [None] * 200})
    tables = answers()[0].imputations(10, new, clusters=True, seed=0)
    assert list(tables[0]) == ["a", "b", "cluster"]
    share = np.mean([table["cluster"] == 1 for table in tables])
    assert share == pytest.approx(by_the_law(new)[0, 1], abs=0.06)


@pytest.mark.parametrize("method", [None, "vi"])
def test_long_profiles_have_the_true_figures_within_their_errors(method):
    found = answers()[0].profiles(method=method, long=True).query("level != 'no'")
    truth = TRUE.ravel()
    assert found["column"].tolist() == [None, *ITEMS, "y"] * 2
    errors = (found["mean"] - truth) / ((found["high"] - found["low"]) / 3.29)
    assert 0.5 < np.sqrt((errors**2).mean()) < 1.6  # of 14 nearly standard normals


def test_the_intervals_of_long_profiles_cover():
    covered = []
    for seed in range(1, 16):
        found = answers(seed, 500, 0)[0].profiles(num_clusters=2, long=True).query("level != 'no'")
        covered.append(TRUE.ravel() - found[["low", "high"]].T.to_numpy())
    # The error of a share of 210 intervals is 0.02.
    assert 0.83 < (np.prod(covered, 1) < 0).mean() < 0.97


def test_classes_are_found_where_the_model_has_one_cluster():
    """They lie across the long axis of the numbers, where k-means would cut along it."""
    rng, truth = np.random.default_rng(0), np.arange(300) % 2
    size = rng.normal(0, 10, 300)
    frame = pd.DataFrame({"x": size + rng.normal(4 * truth, 0.4), "y": rng.normal(size, 0.4)})
    post = posterior(frame, np.zeros(300, int))
    assert not disagreements(post.partition(), frame["x"] - frame["y"] > 2)  # the best rule
    with pytest.warns(UserWarning, match="only 1 of these clusters.*neither a column nor a method"):
        post.partition("x", num_clusters=2)


def test_fewer_classes_than_were_asked_for_come_with_a_warning():
    truth = np.arange(40) % 2
    post = posterior(pd.DataFrame(dict.fromkeys("abc", np.where(truth, "yes", "no"))), truth)
    with pytest.warns(UserWarning, match="Only 2 of the 3 classes"):
        assert list(post.memberships(num_clusters=3)) == [0, 1]


def test_a_default_fit_has_the_groups_that_its_regression_carries():
    truth = np.random.default_rng(0).integers(3, size=1000)
    crossed = pd.crosstab(scenario().partition(), truth)
    assert crossed.max(axis=1).sum() > 930
    assert len(crossed) in (3, 6)  # the three groups, perhaps by the two of C2 and C3


@pytest.mark.parametrize("kind", ["skewed", "long-tailed", "counts", "constant", "few", "wide"])
def test_one_population_is_one_class_with_a_warning(kind):
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(500, 1)) + rng.normal(size=(500, 3))
    values = {
        "skewed": np.exp(normal / 2),
        "long-tailed": normal / np.sqrt(rng.chisquare(5, (500, 1))),
        "counts": rng.poisson([0.3, 2, 9], (500, 3)),
        "constant": np.ones((500, 1)),
        "few": normal[:15],
        "wide": rng.normal(size=(40, 8)),
    }
    post = posterior(pd.DataFrame(values[kind]), np.zeros(len(values[kind]), int))
    with pytest.warns(UserWarning, match="all are in one.*num_clusters"):
        assert post.partition().nunique() == 1


def test_objects_and_a_network_decide_the_classes():
    post, clusters = with_objects()
    assert not disagreements(post.partition(), clusters)


def test_an_angles_class_is_not_cut_at_zero():
    rng, truth = np.random.default_rng(0), np.arange(200) % 2
    frame = pd.DataFrame({"angle": rng.normal(np.pi * truth, 0.2) % (2 * np.pi)})
    post = given_clusters(frame, {"angle": kernels.Circular()}, truth)
    assert not disagreements(post.partition(), truth)


def test_a_column_of_vectors_decides_the_classes_of_fitted_and_new_rows():
    rng, truth = np.random.default_rng(0), np.arange(80) % 2
    vectors = rng.normal(8 * truth[:, None], 1, (80, 3))
    vectors[:10, 0] = np.nan
    frame = pd.DataFrame({"v": list(vectors)})
    post = given_clusters(frame, {"v": kernels.MultivariateNormal()}, truth)
    assert not disagreements(post.partition(), truth)
    np.testing.assert_allclose(post.memberships(frame[:4])[1], truth[:4], atol=0.01)
