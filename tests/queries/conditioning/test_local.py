"""Queries under local dependence, on a table in which five categories each shift a number."""

import itertools
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import itf_numpyro as itf
from itf_numpyro.columns.collection import Columns
from itf_numpyro.queries.conditioning import completions
from tests.tools.compiling import optimised
from tests.tools.fits import quick_fit
from tests.tools.monte_carlo import LIMIT, assert_mean

SHIFTS = {"a": 4.0, "b": -2.0, "c": 1.5, "d": 1.0, "e": -1.0}
LEVELS = list("uv")


def planted(rows, seed):
    """`b` leans on `a`. `twin` follows `y`'s noise, and `coin` and `noise` nothing."""
    rng = np.random.default_rng(seed)
    on = pd.DataFrame(rng.random((rows, 6)) < 0.5, columns=[*SHIFTS, "coin"])
    on["b"] = on["a"] ^ (rng.random(rows) < 0.25)
    error, other, noise = rng.normal(size=(3, rows))
    table = on.map(LEVELS.__getitem__).astype("category")
    y = on[list(SHIFTS)] @ pd.Series(SHIFTS) + error
    return table.assign(y=y.astype(float), twin=0.6 * error + 0.8 * other, noise=noise)


WHOLE, NEW = planted(500, 0), planted(40, 1)
HOLED = WHOLE.mask(np.random.default_rng(0).random(WHOLE.shape) < 0.3)


@cache
def posterior():
    with optimised(True):
        return quick_fit(HOLED, num_warmup=300, num_samples=50, sweeps_per_draw=8, num_states=60)


def slopes(table):
    design = np.c_[table[list(SHIFTS)] == "v", np.ones(len(table))]
    return np.linalg.lstsq(design, table["y"], rcond=None)[0][:-1]


def test_completed_tables_keep_the_planted_effects():
    found = np.array([slopes(each) for each in posterior().imputations(40, seed=0)])
    assert (np.abs(found.mean(0) - slopes(WHOLE)) < LIMIT * found.std(0)).all()
    assert np.median(found.mean(0) / slopes(WHOLE)) == pytest.approx(1, abs=0.15)


def test_effects_are_the_planted_ones_in_the_numbers_units():
    found = posterior().effects(prob=0.6827).set_index(["category", "level", "column"])
    assert len(found) == 6 * 2 * 3
    for name, shift in (SHIFTS | {"coin": 0}).items():
        mean, low, high = found.loc[name, "v", "y"]
        assert abs(mean - shift * (HOLED[name].dropna() == "u").mean()) < LIMIT * (high - low) / 2
    assert np.abs(found.xs("noise", level="column")["mean"]).max() < 0.1


def by_enumeration(row):
    """A row's density, by a plain sum over states, levels, top clusters and clusters."""
    record, total = posterior()._record, 0.0
    own = dict(zip(record.table.kernels, record.states.variables, strict=True))
    name, kernel = next((k, x) for k, x in record.table.kernels.items() if x.kind == "number")
    cells, log_jacobian = record.table.encode(name, Columns.of(row))
    scores, states, numbers = cells[0, :, 0], np.arange(len(record.states)), own[name]
    seen, trils = ~np.isnan(scores), numbers.atoms["scale_tril"].astype(float)
    covariances = (trils @ trils.swapaxes(2, 3))[:, :, seen][..., seen]
    choices = [
        [0, 1] if pd.isna(x) else [LEVELS.index(x)] for x in row.iloc[0][list(kernel.parents)]
    ]
    for choice in itertools.product(*choices):
        levels, weights = dict(zip(kernel.parents, choice, strict=True)), record.states.top_weights
        for category, level in levels.items():
            context = sum(levels[x] for x in record.table.kernels[category].parents)
            weights = weights * own[category].atoms["probs"][states, :, context, level]
        offset = sum(x[:, level] for x, level in zip(numbers.effects, choice, strict=True))
        errors = (scores - offset[:, None] - numbers.atoms["mean"])[..., seen]
        squares = (errors * np.linalg.solve(covariances, errors[..., None])[..., 0]).sum(2)
        density = np.exp(-squares / 2) / np.sqrt(np.linalg.det(2 * np.pi * covariances))
        total += np.einsum("sh,shk,sk->", weights, numbers.weights, density) / len(states)
    return np.log(total) + log_jacobian[0]


GAPPY = NEW[:12].mask(np.random.default_rng(2).random((12, 9)) < 0.4).assign(y=NEW["y"], a=None)


def test_log_prob_is_the_enumeration_where_several_categories_are_missing():
    assert posterior().kernels["b"].parents == ("a",) or posterior().kernels["a"].parents == ("b",)
    rows = GAPPY.assign(coin="u")
    expected = [by_enumeration(rows.iloc[[i]]) for i in range(len(rows))]
    np.testing.assert_allclose(posterior().log_prob(rows), expected, atol=1e-3)


def test_sampled_completions_are_unbiased_for_the_enumeration(monkeypatch):
    expected = np.array([by_enumeration(GAPPY.iloc[[i]]) for i in range(len(GAPPY))])
    monkeypatch.setattr(completions, "MOST_LISTED", 1)
    fresh, ratios = itf.Posterior(posterior()._record), []
    for seed in range(20):
        fresh._predictive._uniforms = np.random.default_rng(seed).random((7, 60, 8))
        ratios.append(np.exp(fresh.log_prob(GAPPY) - expected))
    assert_mean(ratios, 1, slack=1e-3)
    assert 0 < np.std(ratios) < 0.1


def test_log_prob_sums_to_one():
    every = pd.MultiIndex.from_product([LEVELS] * 6, names=list(NEW)[:6]).to_frame(index=False)
    assert np.exp(posterior().log_prob(every)).sum() == pytest.approx(1, abs=1e-4)
    grid = pd.DataFrame({"y": np.linspace(-15, 20, 141), "a": "v", "c": "u"})
    density = np.exp(posterior().log_prob(grid, given=["a", "c"]))
    assert np.trapezoid(density, grid["y"]) == pytest.approx(1, abs=2e-3)


def test_a_category_is_predicted_from_the_numbers_and_a_number_from_the_categories():
    assert (posterior().predict("a", NEW.assign(b=None)).idxmax(axis=1) == NEW["a"]).mean() > 0.85
    predicted = posterior().predict("y", NEW)
    assert_mean(((NEW["y"] - predicted["mean"]) / predicted["sd"]) ** 2, 1)
    assert predicted["sd"].mean() == pytest.approx(0.8, abs=0.15)


def test_new_rows_are_imputed_as_the_chains_impute_the_same_rows():
    holes = HOLED["y"].isna()
    ours, theirs = (posterior().impute(x)["y"][holes] for x in (None, HOLED))
    assert np.sqrt(((ours - theirs) ** 2).mean()) < 0.15 * (ours - WHOLE["y"][holes]).std()


def test_simulated_rows_have_the_effects_and_agree_with_predict():
    drawn = posterior().simulate(4000, {"y": 3.0, "coin": "u"}, seed=0)
    expected = posterior().predict("a", {"y": [3.0], "coin": ["u"]})["v"].item()
    assert_mean(drawn["a"] == "v", expected)
    drawn = posterior().simulate(20_000, seed=0)
    np.testing.assert_allclose(slopes(drawn), slopes(WHOLE), atol=0.4)
    # That allows for what the holes hide. Against `predict`, only the draws' noise is left.
    cells = drawn[list(SHIFTS)].drop_duplicates()
    means = drawn.merge(cells.join(posterior().predict("y", cells)["mean"]), "left")["mean"]
    errors = drawn.assign(y=drawn["y"] - means)
    assert_mean([slopes(errors[start::50]) for start in range(50)], 0)


def test_dependence_counts_what_the_regression_carries():
    pairs = posterior().dependence().set_index(["a", "b"])
    called = set(pairs.index[pairs["dependent"]])
    assert {("a", "b"), ("a", "y"), ("c", "y"), ("d", "y"), ("y", "twin")} <= called
    assert not [pair for pair in called if {"coin", "noise"} & set(pair)]
    low, high = pairs.loc[("a", "b"), ["mi_low", "mi_high"]]
    counts = pd.crosstab(WHOLE["a"], WHOLE["b"]).to_numpy()  # y nearly tells both in the holes
    assert (
        low < stats.entropy(counts.ravel(), stats.contingency.expected_freq(counts).ravel()) < high
    )
    assert not posterior().total_correlation(["coin", "noise", "y"])["dependent"]


def test_the_report_shows_the_largest_effect_first_and_says_what_clusters_mean(tmp_path):
    posterior().report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text()
    rows = page[page.index("Categories and numbers") :].split("<tbody>")[1].split("</tr>")[:4]
    cells = [re.findall(">([^<]*)</td>", row) for row in rows]
    assert [category + number for category, _, number, *_ in cells] == ["ay", "ay", "by", "by"]
    assert "left after the categories" in page
