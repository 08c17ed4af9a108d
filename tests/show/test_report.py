"""The page, and the posterior's repr."""

import base64
from dataclasses import replace
from functools import cache
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from itf_numpyro import kernels
from itf_numpyro.api import reporting
from itf_numpyro.api.posterior import Posterior
from itf_numpyro.show import report
from tests.queries.by_hand import given_clusters, with_objects

NAMES = ["<b>bold</b>", r"$\nosuch$", "名前\x00"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def pictures(self):
        sources = [x.split(",")[1] for x in self.addresses if x.startswith("data:")]
        return ["".join(ElementTree.fromstring(base64.b64decode(x)).itertext()) for x in sources]


def rendered(post):
    return report.render(reporting.gather(post._predictive, post.diagnose()))


@cache
def awkward(columns=3):
    clusters = np.arange(60) % 2
    frame = pd.DataFrame(dict.fromkeys(NAMES[:columns], np.array(["<i>", "$x$"])[clusters]))
    frame["<script>"] = np.arange(60)
    return given_clusters(
        frame, dict.fromkeys(NAMES[:columns], kernels.Categorical(centred=True)), clusters
    )


@pytest.mark.quick
def test_names_and_levels_stay_text_in_the_page_and_its_plots(tmp_path):
    awkward().report(tmp_path / "fit.html")
    page = Page((tmp_path / "fit.html").read_text(encoding="utf-8"))
    assert not page.tags & {"b", "i", "script", "link"}
    assert all(address.startswith(("data:", "#")) for address in page.addresses)
    assert all(name in page.text for name in [*NAMES[:2], "名前", "<script>"])
    *marginals, heat_map, profiles = page.pictures()[:5]
    assert all(name in heat_map for name in NAMES[:2])
    assert all(level in plot for level in ("<i>", "$x$") for plot in (profiles, *marginals))
    assert [file.name for file in tmp_path.iterdir()] == ["fit.html"]
    assert not pyplot.get_fignums()


def test_the_page_opens_with_the_verdict_on_predictions_and_ends_with_the_others():
    record = awkward(1)._record
    apart = record.trace["total_log_likelihood"] + np.array([[0], [9]])
    split = Posterior(replace(record, trace=record.trace | {"total_log_likelihood": apart}))
    page = rendered(split)
    parts = [
        "can be trusted",
        "read as",
        "trusted? Yes.",
        "there is no pair",
        "p-value",
        "chains differ",
    ]
    assert sorted(parts, key=page.index) == parts
    assert 'class="verdict doubtful"' not in page
    assert "The chains differ on: log-likelihood" in repr(split)


def test_each_column_has_its_own_holes_and_a_pair_has_no_latent_figure():
    text = Page(rendered(with_objects()[0])).text
    assert "curvecurve3 (3.3%)" in text
    assert "coinyes or noFalse, Truenone" in text
    assert "latent" not in text.lower()


@pytest.mark.parametrize(("chains", "moves"), [(1, False), (1, True), (2, True)])
def test_short_chains_with_constant_quantities_are_reported(chains, moves):
    record = awkward(1)._record
    trace = {name: np.ones_like(x[:chains, :5]) for name, x in record.trace.items()}
    trace["num_top_clusters"][:, 2] += moves
    page = rendered(Posterior(replace(record, trace=trace)))
    assert "trusted? Not yet." in page
    assert ("Trace plots" in page, "Rank plots" in page) == (moves, chains == 2)


def test_objects_and_a_network_are_reported():
    page = Page(rendered(with_objects()[0]))
    assert "Dependent: 10 of 15 pairs" in page.text
    assert "its labels stand in" in page.text
    assert "Left out of the model: id." in page.text
    assert any("cluster 2 (30)" in picture for picture in page.pictures())


def test_a_failed_report_leaves_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "fit.html").write_text("old")
    unfinished = Posterior(replace(awkward()._record, states=None, trace={}))
    with pytest.raises(ValueError, match="resume"):
        unfinished.report(tmp_path / "fit.html")
    monkeypatch.setattr(report, "render", lambda _: "\ud800")  # which fails once a file is open
    with pytest.raises(UnicodeEncodeError):
        awkward().report(tmp_path / "fit.html")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    assert "unfinished" in repr(unfinished)


@pytest.mark.quick
def test_the_reprs_name_the_size_and_the_kernels():
    page = Page(awkward()._repr_html_())
    assert "b" not in page.tags
    for text in (repr(awkward()), page.text):
        assert all(x in text for x in ("60 rows and 3 columns", "Categorical", NAMES[0]))
        assert "\x00" not in text
