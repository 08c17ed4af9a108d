"""Answers beside wild cells and far out in the tails, from states that are written out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import itf_numpyro as itf
from itf_numpyro.api.posterior import Posterior, record_of
from itf_numpyro.kernels._fitted import margins_of
from itf_numpyro.results.states import VariableStates
from tests.queries.by_hand import assemble
from tests.tools.fits import unstarted

pytestmark = [
    pytest.mark.both_stacks,
    pytest.mark.filterwarnings("ignore::itf_numpyro.ConvergenceWarning"),
]

ROWS, STATES = 400, 4
Z = np.random.default_rng(0).normal(size=(2, ROWS))


def posterior(frame, correlation, second=0.0, members=0, minds_tails=True, **options):
    """One standard cluster; and a wide, high one of weight `second`, which has the first rows."""
    table = unstarted(frame, find_rules=False, **options).table
    if not minds_tails:
        kernels = {k: x._with(_minds_tails=False) for k, x in table.kernels.items()}
        table = replace(table, kernels=kernels)
    tril = np.linalg.cholesky([[1, correlation], [correlation, 1]])
    atoms = {"mean": [[0, 0], [4, 4]], "scale_tril": [tril, 2 * np.eye(2)]}
    atoms = {k: np.float32([x] * STATES) for k, x in atoms.items()}
    weights = np.float32([[[1 - second, second]]] * STATES)
    labels = np.int8([np.arange(ROWS) < members] * STATES)
    effects = [] if options.get("local", True) else None
    own = VariableStates(atoms, weights, labels, effects)
    return assemble(table, np.ones((STATES, 1)), np.zeros((STATES, ROWS)), [own])


def pair():
    return pd.DataFrame({"x": 50 + 5 * Z[0], "y": 0.8 * Z[0] + 0.6 * Z[1]})


def test_wild_cells_come_back_and_spoil_no_draw(tmp_path):
    frame = pair()
    frame.loc[:4, "x"] *= 1e6
    frame.loc[100:199, "x"] = frame.loc[0, "y"] = np.nan
    with pytest.warns(UserWarning, match="wild"):
        posterior(frame, 0.8, 0.02, 5).save(tmp_path / "fit.nc")
    post = itf.load(tmp_path / "fit.nc")
    for filled in post.impute(), *post.imputations(10):
        assert filled.where(frame.notna()).equals(frame)
        assert filled["x"][5:].between(0, 150).all()
    assert post.predict("x")["sd"].max() < 20
    blank = post.impute(frame[:1].assign(x=np.nan))
    assert post.impute()["y"][0] == pytest.approx(blank["y"][0], abs=1e-5)


def test_a_wild_cell_in_a_new_row_is_named_and_conditions_nothing():
    post = posterior(pair(), 0.8)
    new = pd.DataFrame({"x": [5e7, -5e7, np.nan], "y": 0.3}, index=list("abc"))
    with pytest.warns(UserWarning, match="row 'a' has 50000000.0; row 'b' .* fit again"):  # noqa: PT031
        means, filled = post.predict("y", new)["mean"], post.impute(new)
        joint, given = post.log_prob(new), post.log_prob(new, given="x")
    np.testing.assert_allclose(means, means["c"], atol=1e-6)
    assert filled["x"][:2].tolist() == [5e7, -5e7]
    assert -np.inf < joint["a"] < -1e6
    assert np.isneginf(joint["b"])  # the column had no negative value
    np.testing.assert_allclose(given, joint["c"], atol=1e-5)


def test_a_wild_range_is_filled_with_its_limit():
    frame = pair().astype({"x": object})
    frame.loc[:1, "x"] = [">=50000000", "<45"]
    with pytest.warns(UserWarning, match="wild"):
        post = posterior(frame, 0.8)
    with pytest.warns(UserWarning, match="wild"):
        new = post.impute(frame[:2])
    for filled in post.impute(), new, *post.imputations(2):
        assert filled["x"][0] == 5e7
        assert 20 < filled["x"][1] < 45


def test_rules_hold_with_the_users_own_wild_cell():
    frame = pair().assign(y=lambda x: x["x"] + 10 + x["y"])
    frame.loc[0] = [5e4, np.nan]
    with pytest.warns(UserWarning, match="wild"):
        record = record_of(posterior(frame, 0.8))
    post = Posterior(replace(record, rules={"y >= x": True}))
    assert post.imputations(1)[0]["y"][0] >= 5e4


@pytest.mark.parametrize("rounded", [False, True])
def test_a_line_goes_on_beyond_the_data_at_both_ends(rounded):
    x = (5 * Z[0]).round(0 if rounded else 9)
    post = posterior(pd.DataFrame({"x": x, "y": 2 * x}), 1 - 1e-5)
    new = pd.DataFrame({"x": [-100.0, -25, 25, 100]})
    found = post.predict("y", new)
    np.testing.assert_allclose(found["mean"], 2 * new["x"], rtol=0.05)
    np.testing.assert_allclose(found["mean"], (found["low"] + found["high"]) / 2, rtol=0.02)


def claims():
    frame = pd.DataFrame({"x": Z[0], "y": np.exp(7 + 1.3 * Z[1]) * (np.arange(ROWS) % 3 > 0)})
    frame.loc[0] = [3.5, np.nan]
    return frame


@pytest.mark.parametrize("local", [True, False])
def test_a_long_tailed_mean_rests_on_clusters_that_show_the_column(local):
    frame = claims()
    frame["y"] = frame["y"].where(frame["x"] > -1, 0)  # related, so that they share a variable

    def mean(second, members, **options):
        post = posterior(frame, 0.3, second, members, local=local, **options)
        assert len(margins_of(*post.kernels.values())) == 2
        return post.predict("y", frame[:1])["mean"][0]

    alone = mean(0.0, 0)
    assert mean(0.01, 1) == pytest.approx(alone, rel=1e-4)
    assert mean(0.01, 1, default_model=1) > 5 * alone
    unbounded = mean(0.01, 9, minds_tails=False)
    assert mean(0.01, 9) == pytest.approx(unbounded, rel=0.01)
    # Four rows show the column, which is too few to learn a slope that leads out of its range.
    assert alone < mean(0.01, 5) < frame["y"].max() < unbounded


@pytest.mark.parametrize("members", [1, 5])
def test_a_fitted_hole_in_a_cluster_of_few_rows_gets_that_mean_too(members):
    frame = claims()
    frame.loc[9, "y"] = np.nan
    post = posterior(frame, 0.3, 0.01, members)
    record, settings = record_of(post), unstarted(frame).settings
    sums = np.full((2, 2), 40.0 * record.num_draws * settings.sweeps_per_draw)
    found = Posterior(replace(record, settings=settings, sums=[sums])).impute()["y"]
    assert found[0] == pytest.approx(post.impute()["y"][0], rel=1e-5)
    assert found[9] > 20 * frame["y"].std()  # any other hole keeps the sweeps' mean
