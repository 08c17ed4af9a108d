"""Pairs that the rows do not show together, and holes that lie far from the data."""

from dataclasses import astuple, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from itf_numpyro import ConvergenceWarning, kernels
from itf_numpyro.api import reporting
from itf_numpyro.api.posterior import Posterior, checked
from itf_numpyro.columns.collection import Columns
from itf_numpyro.queries.diagnostics.blind_spots import blind_spots, complaints
from itf_numpyro.show import report
from itf_numpyro.tables.table import Table
from tests.queries.by_hand import given_clusters
from tests.tools.monte_carlo import LIMIT

ROWS = 1500
X, NOISE, OTHER = np.random.default_rng(0).normal(size=(3, ROWS))
ROW = np.arange(ROWS)


def spots(**columns):
    frame = pd.DataFrame(columns)
    kinds = {
        k: kernels.Normal if x.kind == "f" else kernels.Categorical for k, x in frame.dtypes.items()
    }
    return blind_spots(Table(Columns.of(frame), {name: kind() for name, kind in kinds.items()}))


def hidden(rows, values=2 * X + NOISE):
    return pd.Series(values).mask(rows)


@cache
def apart(together):
    """A number and a category that follow each other closely, and share `together` rows."""
    clusters, row = ROW[:400] % 2, ROW[:400]
    frame = pd.DataFrame(
        {
            "z": np.where(clusters, "u", "v"),
            "a": hidden(row >= 200, 9 * clusters + NOISE[:400]),
            "b": hidden((row < 200) & (row >= together), np.where(clusters, "p", "q")),
        }
    )
    category = kernels.Categorical(centred=True)
    return given_clusters(frame, {"z": category, "a": kernels.Normal(), "b": category}, clusters)


@pytest.mark.parametrize(("together", "rows"), [(0, "no row"), (9, "9 rows")])
def test_a_pair_that_too_few_rows_show_is_named_and_not_called_dependent(together, rows):
    post, message = apart(together), rf"cannot relate .*: 'a' with 'b' \({rows}\)\. .*no longer run"
    with pytest.warns(UserWarning, match=message):
        checked(post._record)
    with pytest.warns(UserWarning, match=message):
        pairs = post.dependence()
    assert pairs["rows"].tolist() == [200, 200 + together, together]
    assert pairs["unseen"].tolist() == (~pairs["dependent"]).tolist() == [False, False, True]
    with pytest.warns(UserWarning, match=message):
        whole = post.total_correlation(["z", "a", "b"])
    assert whole[["rows", "unseen", "dependent"]].tolist() == [together, True, False]
    assert post.total_correlation(["z", "a"])["dependent"]


def test_ten_rows_can_relate_a_pair():
    assert checked(apart(10)._record).dependence()["dependent"].all()


def test_a_short_table_or_a_rare_column_is_no_want_of_overlap():
    assert spots(a=hidden(ROW < 1)[:6], b=hidden(ROW == 1)[:6]).unseen.empty
    assert spots(a=hidden(ROW > 4), b=hidden(ROW > 999)).unseen.empty


def test_the_verdict_on_dependence_asks_no_longer_run_for_such_a_pair():
    record = apart(0)._record
    table = replace(record.table, kernels={x: record.table.kernels[x] for x in "ab"})
    states = replace(record.states, variables=record.states.variables[1:])
    diagnosis = Posterior(replace(record, table=table, states=states)).diagnose()
    assert diagnosis.loc["dependence"].tolist() == [1, 0, True]


def test_the_advice_to_run_longer_says_what_that_cannot_mend():
    record = apart(0)._record
    short = replace(record, trace={name: x[:, :10] for name, x in record.trace.items()})
    with pytest.warns(ConvergenceWarning, match="No run can make up for .* of 'a', 'b'; the"):
        Posterior(short).impute()


def test_the_heat_map_gives_such_a_pair_no_figure():
    with pytest.warns(UserWarning, match="cannot relate"):
        ax = apart(0).plot_dependence()
    names = [tick.get_text() for tick in ax.get_xticklabels()]
    marked = {names[x] for text in ax.texts if text.get_text() == "?" for x in text.get_position()}
    assert marked == {"a", "b"}
    assert ax.images[0].get_array().mask.sum() == 3 + 2
    pyplot.close(ax.figure)


def test_the_report_says_both_kinds_before_any_filled_value():
    post = apart(0)
    findings = reporting.gather(post._predictive, post.diagnose())
    assert len(findings.blind_spots.unseen) == 1
    both = replace(findings.blind_spots, far=spots(**{"<x>": X, "y": hidden(X > 0)}).far)
    head = report.render(replace(findings, blind_spots=both, summary=None)).split("<figure>")[0]
    assert "rest on what the rows do not show" in head.split("<nav>")[0]
    assert "cannot relate 1 pair" in head
    assert "far from the data in 1 column" in head
    assert "&lt;x&gt;" in head


def test_a_warning_stays_short_where_a_survey_skips_many_questions():
    wave = ROW % 2 == 0
    asked = {f"q{k}": hidden(wave == k % 2) for k in range(20)}
    pairs, far = complaints(spots(wave=wave, **asked))
    assert "and 96 more pairs" in pairs
    assert "(100% of 750, judged by 'wave'), and 16 more columns" in far
    assert max(len(pairs), len(far)) < 650


def test_holes_beyond_the_rows_that_show_a_column_are_counted_and_named():
    found = spots(other=OTHER, x=X, y=hidden(X > 0))
    ((column, holes, share, by),) = map(astuple, found.far)
    assert (column, holes, by) == ("y", (X > 0).sum(), ("x",))
    # Half the standard deviation of a half-normal is 0.3, beyond which lie 76% of the other half.
    assert share == pytest.approx(0.76, abs=LIMIT * np.sqrt(0.76 * 0.24 / holes))
    (message,) = complaints(found)
    assert all(x in message for x in ("'y'", "'x'", "extrapolations", "add rows"))


FAR = {
    "both ends": ({"x": X}, np.abs(X) > 1),
    "the short end of a skewed number": ({"x": np.exp(2 * X)}, X < 0),
    "a few stray rows": ({"x": X}, (X > 0) & (ROW % 200 > 0)),
    "a number with holes": ({"x": hidden(OTHER > 0.5, X)}, X > 0),
    "a huge unit": ({"x": 1e200 * X}, X > 0),
    "a level": ({"x": np.array(list("abc"))[ROW % 3]}, (ROW % 3 == 0) | (OTHER > 1)),
    "two numbers together": ({"x": X, "v": X + 0.2 * OTHER}, OTHER > 0),
}


@pytest.mark.parametrize("case", FAR)
def test_far_holes_are_found_by(case):
    judges, holes = FAR[case]
    (found,) = spots(noise=NOISE, **judges, y=hidden(holes)).far
    assert (found.column, set(found.by)) == ("y", set(judges))


def test_holes_that_only_lean_to_one_side_are_not_far():
    assert not spots(x=X, y=hidden(X + 1.7 * OTHER > 0)).far


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_holes_that_are_completely_at_random_are_not_far(share):
    rng, alarms, tables = np.random.default_rng(0), 0, 20
    for rows in np.resize([40, 300], tables):
        columns = {
            "wild": rng.standard_cauchy(rows),
            "skewed": rng.lognormal(0, 3, rows),
            "spike": rng.exponential(size=rows) * (rng.random(rows) < 0.2),
            "constant": np.ones(rows),
            "many levels": rng.integers(rows // 3, size=rows).astype(str),
        }
        alarms += bool(
            spots(**{k: hidden(rng.random(rows) < share, x) for k, x in columns.items()}).far
        )
    assert alarms <= 0.001 * tables + LIMIT * np.sqrt(0.001 * tables)
