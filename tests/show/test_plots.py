"""What the plots draw."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from itf_numpyro import kernels
from itf_numpyro.queries.diagnostics import checks
from itf_numpyro.results.arviz_data import arviz
from itf_numpyro.show import plots
from tests.queries.by_hand import given_clusters, with_objects
from tests.show.test_report import NAMES, awkward


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_importing_the_package_loads_none_of_the_slow_libraries():
    code = "import sys, itf_numpyro; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "itf_numpyro.api.posterior" in loaded
    assert not loaded & {"arviz", "matplotlib", "xarray"}


def test_the_heat_map_puts_each_pairs_figure_under_its_names():
    post, ax = with_objects()[0], Figure().add_subplot()
    assert post.plot_dependence(ax=ax) is ax
    names = [tick.get_text() for tick in ax.get_xticklabels()]
    shown = pd.DataFrame(ax.images[0].get_array(), names, names)
    pairs = post.dependence()
    assert [shown.loc[x.a, x.b] for x in pairs.itertuples()] == pairs["mi"].tolist()
    assert len(ax.collections[0].get_offsets()) == 2 * pairs["dependent"].sum()
    assert not pyplot.get_fignums()


def test_names_do_not_overlap_at_67_columns():
    first, second = np.triu_indices(67, 1)
    mi = np.random.default_rng(0).exponential(0.05, len(first))
    ax = plots.dependence(
        pd.DataFrame({"a": first, "b": second, "mi": mi, "dependent": mi > 0.1, "unseen": False}),
        None,
    )
    ax.figure.draw_without_rendering()
    ticks = ax.get_yticklabels()
    steps = np.abs(np.diff([tick.get_window_extent().y0 for tick in ticks]))
    assert len(ticks) == 67
    assert steps.min() * 72 / ax.figure.dpi > ticks[0].get_fontsize() >= 7


def test_coclustering_is_ordered_into_blocks():
    matrix = with_objects()[0].plot_coclustering().images[0].get_array()
    np.testing.assert_array_equal(matrix, np.kron(np.eye(3), np.ones((30, 30))))


def test_long_profiles_are_drawn_with_their_intervals():
    post = with_objects()[0]
    axes, found = post.plot_profiles(long=True), post.profiles(long=True)
    assert [ax.get_title() for ax in axes] == ["share of the rows", "count", "coin"]
    drawn = [lines.get_segments()[0][:, 1] for lines in axes[1].collections]
    np.testing.assert_allclose(drawn, found.loc[found["column"] == "count", ["low", "high"]])


def test_profiles_draw_curves_as_curves_and_images_as_images():
    post = with_objects()[0]
    _, *axes = post.plot_profiles()
    for k, mean in enumerate(post.profiles()["curve"]):
        np.testing.assert_allclose(axes[k].lines[-1].get_ydata(), mean)
        assert axes[k].get_ylim()[0] < mean.min() < mean.max() < axes[k].get_ylim()[1]
        np.testing.assert_array_equal(axes[3 + k].images[0].get_array() > 0.5, np.eye(4, k=k - 1))
    assert {"cod", "eel"} <= set(axes[7].texts[0].get_text().split()[:2])


def test_a_network_has_each_edge_and_a_colour_per_cluster():
    post = with_objects()[0]
    edges, *nodes = post.plot_network().collections
    assert 2 * len(edges.get_segments()) == post.kernels["friends"].graph.sum()
    assert [len(each.get_offsets()) for each in nodes] == [30, 30, 30]
    assert len({tuple(each.get_facecolor()[0]) for each in nodes}) == 3
    with pytest.raises(ValueError, match="no network"):
        awkward().plot_network()
    with pytest.raises(ValueError, match="friends"):
        post.plot_network("count")


def test_replicates_follow_the_observed_rows_when_holes_fall_unevenly():
    clusters = np.arange(200) % 2
    days = 100 * clusters + np.random.default_rng(0).normal(size=200)
    frame = pd.DataFrame({"day": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")})
    frame = frame.mask(((clusters == 1) & (np.arange(200) > 40))[:, None])
    post = given_clusters(frame, {"day": kernels.Normal()}, clusters)
    (check,) = checks.replicate(post._predictive, None)
    assert check.replicates.shape[1] == len(check.observed) == 120
    # Drawing all rows alike would put the mean 33 days later.
    assert abs(check.replicates.mean() - check.observed.mean()) < 5 * 86_400
    (ax,) = post.plot_marginals()
    assert ax.patches[0].get_data().values.sum() == pytest.approx(1)


@pytest.mark.parametrize("plot", ["plot_trace", "plot_rank"])
def test_arviz_plots_take_options_and_keep_names_as_text(plot):
    unnamed = plot == "plot_trace" and arviz().__version__.startswith("0.")  # by default
    axes = getattr(awkward(2), plot)(var_names=["beta"], **{"compact": False} if unnamed else {})
    axes[0].figure.draw_without_rendering()  # NAMES[1] is not valid mathematics
    titles = " ".join(ax.get_title() + ax.get_xlabel() + ax.get_ylabel() for ax in axes)
    assert "beta" in titles
    assert "alpha" not in titles
    assert NAMES[1] not in titles
    assert NAMES[1].replace("$", r"\$") in titles
