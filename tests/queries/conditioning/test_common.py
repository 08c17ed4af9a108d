"""Answers under curves and under factors, held to sums over a grid and to whole covariances."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import itf_numpyro as itf
from itf_numpyro.kernels._fitted import margins_of
from itf_numpyro.kernels._gaussian.curved import terms
from tests.queries.by_hand import regressed
from tests.tools.monte_carlo import assert_mean

nan, DRIVERS, NAMES = np.nan, (1, 0), ["x0", "x1", "x2"]


def changed(post, variable, **fields):
    """The posterior with other states of its numbers, and with these fields in their kernel."""
    record = post._record
    (name, kernel), *others = record.table.kernels.items()
    table = replace(record.table, kernels={name: kernel._with(**fields), **dict(others)})
    states = replace(record.states, variables=[variable, *record.states.variables[1:]])
    return itf.Posterior(replace(record, table=table, states=states))


@cache
def curved():
    """Each curve explains about a quarter of a variance, which is the most that `fit` allows."""
    post = regressed(3)
    curves = np.float32(np.random.default_rng(0).choice([-0.25, 0.25], (4, 3, 3, 3)))
    numbers = replace(post._record.states.variables[0], common={"curves": curves})
    record = changed(post, numbers, _drivers=DRIVERS)._record
    # A fit has states enough for all the draws that a row gets.
    return itf.Posterior(replace(record, states=record.states.select(np.arange(32) % 4)))


def on_grid(post, row):
    """Values over a grid of all that the row does not fix, and weights that sum to its density."""
    kernel, states = next(iter(post.kernels.values())), post._record.states
    axes = []
    for name, margin in zip(kernel.columns, margins_of(kernel), strict=True):
        if isinstance(cell := row.get(name), float):
            score, log_slope = margin.forward(np.array([cell]))
            axes.append((score, np.exp(log_slope)))
            continue
        low = -6 if cell is None else margin.forward(np.array([cell.left]))[0][0]
        edges = np.linspace(low, 6, 61 if len(row) < 2 else 201)
        axes.append(((edges[1:] + edges[:-1]) / 2, np.diff(edges)))
    scores, widths = (
        np.stack(np.meshgrid(*x, indexing="ij"), -1).reshape(-1, 3) for x in zip(*axes, strict=True)
    )
    (numbers, kind), parts = states.variables, []
    for level in [row["kind"]] if "kind" in row else [0, 1]:
        density = 0
        for state, label in np.ndindex(4, 4):
            errors = scores - numbers.effects[0][state, level] - numbers.atoms["mean"][state, label]
            for place, axis in enumerate(DRIVERS):
                later = ~np.isin(range(3), DRIVERS[: place + 1])
                errors -= terms(scores[:, axis]) @ numbers.common["curves"][state, place] * later
            tril = numbers.atoms["scale_tril"][state, label].astype(float)
            weights = numbers.weights[state, :, label] * kind.atoms["probs"][state, :, 0, level]
            normal = stats.multivariate_normal(cov=tril @ tril.T).pdf(errors)
            density += states.top_weights[state] @ weights * normal / 4
        each = zip(kernel.columns, margins_of(kernel), scores.T, strict=True)
        values = {name: margin.inverse(own) for name, margin, own in each}
        parts.append(pd.DataFrame(values | {"kind": level, "weight": density * widths.prod(1)}))
    return pd.concat(parts)


@pytest.mark.parametrize(
    "row",
    [
        {"x0": 1.5, "x1": -1.2, "x2": 0.4, "kind": 1},
        {"x0": 1.5, "x1": -1.2},
        {"x0": -0.6, "x2": 1.1, "kind": 0},
        {"x1": 1.4, "x2": -0.3},
        {"x2": 0.8},
        {"x1": pd.Interval(0.5, np.inf), "x2": -0.3, "kind": 1},
    ],
    ids=str,
)
def test_answers_under_curves_are_those_of_a_grid(row):
    post, new = curved(), pd.DataFrame([row])
    grid = on_grid(post, row)
    assert post.log_prob(new).item() == pytest.approx(np.log(grid["weight"].sum()), abs=0.03)
    filled = post.impute(new.reindex(columns=[*NAMES, "kind"]))
    drawn = post.simulate(1000, given=row, seed=0)
    for name in (x for x in [*NAMES, "kind"] if not isinstance(row.get(x), float | int)):
        mean = np.average(grid[name], weights=grid["weight"])
        variance = np.average((grid[name] - mean) ** 2, weights=grid["weight"])
        if name != "kind":
            assert filled[name].item() == pytest.approx(mean, abs=0.07 * variance**0.5)
        values = drawn[name].astype(float)
        assert_mean(np.c_[values, (values - mean) ** 2], [mean, variance], name, slack=0.02)


@pytest.mark.parametrize("low", [None, -1.0, 3.5])
def test_a_driver_is_summed_out_over_a_far_hump_and_in_a_far_tail(low):
    post = itf.Posterior(curved()._record.at_states(np.zeros(64, int)))
    rows = pd.DataFrame({"x0": [1.75, 2.35, 0.2], "x2": [2.82, 2.3, 0.1], "kind": 1})
    values, step = np.linspace(low or -7, 7, 1000, retstep=True)
    grid = rows.merge(pd.DataFrame({"x1": values[1:] - step / 2}), how="cross")
    sums = np.exp(post.log_prob(grid).to_numpy()).reshape(3, -1).sum(1) * step
    found = post.log_prob(rows.assign(x1=low and f">{low}"))
    np.testing.assert_allclose(found, np.log(sums), atol=0.05)


def test_a_probability_follows_the_relation_between_two_missing_drivers():
    post, event = (
        itf.Posterior(replace(curved()._record, given=("kind",))),
        "x0 > 0.4 and x1 < -1.2",
    )
    whole_rows = curved().probability  # which are simulated from the top down, with no weights
    exact = [
        (whole_rows(f"{event} and kind == {x}") / whole_rows(f"kind == {x}"))["mean"].item()
        for x in (0, 1)
    ]
    np.testing.assert_allclose(post.probability(event, {"kind": [0, 1]})["mean"], exact, atol=0.02)
    assert post.probability(event)["mean"].item() == pytest.approx(np.mean(exact), abs=0.015)


@cache
def one_state_with_a_bounded_driver():
    """With 300 rows drawn from that state, so that the errors of single rows cancel."""
    record = replace(curved()._record.at_states(np.zeros(64, int)), rules={"x1 <= x2 + 1": True})
    rows = itf.Posterior(record).simulate(300, seed=0)
    table = replace(record.table, columns=record.table.read(rows))
    return itf.Posterior(replace(record, table=table)), rows


def test_the_importance_for_a_bounded_driver_is_not_biased_by_its_few_draws():
    post, rows = one_state_with_a_bounded_driver()
    others, found = ["x0", "x2", "kind"], post.importance("x1")["mean"]
    whole = post.log_prob(rows, given=others)
    for name in ("x0", "kind"):
        rest = post.log_prob(rows.drop(columns=name), given=[x for x in others if x != name])
        assert found[name] == pytest.approx((whole - rest).mean(), abs=0.015)


def test_what_if_keeps_a_driver_within_its_bound():
    post, rows = one_state_with_a_bounded_driver()
    means = post.predict("x1", rows.assign(x2=-0.5))["mean"]
    assert post.what_if("x1", {"x2": -0.5})["mean"].item() == pytest.approx(means.mean(), abs=0.02)


def test_rows_that_are_simulated_for_dependence_follow_the_curves():
    post, rng = curved(), np.random.default_rng(0)
    local, states = post._predictive.local, post._record.states
    ((name, kernel), _), parts = post.kernels.items(), []
    for state, weights in enumerate(states.top_weights[:4].astype(float)):
        top = rng.choice(3, 5000, p=weights / weights.sum())
        parts.append(kernel.decode(local.simulate(rng, name, state, top)))
    drawn, grid = np.concatenate(parts), on_grid(post, {})

    def features(values):
        return np.tanh(values[:, :, None] * (values[:, None] ** 2 - 1)).reshape(len(values), -1)

    expected = np.average(features(grid[list(kernel.columns)].to_numpy()), 0, grid["weight"])
    assert_mean(features(drawn), expected, slack=0.002)


@cache
def factored(levels=2):
    """Twelve numbers with two factors; and the same law with whole covariance matrices."""
    post, rng = regressed(12, levels), np.random.default_rng(0)
    wide, narrow = (x._record.states.variables[0] for x in (post, regressed(2, levels)))
    common = {
        "intercepts": np.float32(rng.normal(0, 0.2, (4, 12))),
        "loadings": np.float32(rng.normal(0, 0.6, (12, 2)) + rng.normal(0, 0.1, (4, 12, 2))),
        "noise": np.float32(rng.uniform(0.2, 0.5, (4, 12))),
    }
    turned = common["loadings"].swapaxes(1, 2)
    roots = common["loadings"][:, None] @ narrow.atoms["scale_tril"]
    covariances = roots @ roots.swapaxes(2, 3) + common["noise"][:, None, None] * np.eye(12)
    atoms = {
        "mean": narrow.atoms["mean"] @ turned + common["intercepts"][:, None],
        "scale_tril": np.float32(np.linalg.cholesky(covariances)),
    }
    with_factors = replace(wide, atoms=narrow.atoms, effects=narrow.effects, common=common)
    return (
        changed(post, with_factors, factors=2, _loadings=common["loadings"][0]),
        changed(post, replace(wide, atoms=atoms, effects=[narrow.effects[0] @ turned])),
    )


def with_holes(post, rows=70):
    new = post.simulate(rows, seed=0)
    return new.mask(np.random.default_rng(0).random(new.shape) < np.linspace(0, 1, rows)[:, None])


@pytest.mark.parametrize(("levels", "tolerance"), [(2, 1e-3), (60, 0.15)])
def test_factors_answer_as_their_whole_covariances_do(levels, tolerance):
    """Many levels are sampled, with a proposal from the factors."""
    ours, whole = factored(levels)
    new = with_holes(whole)
    np.testing.assert_allclose(ours.log_prob(new), whole.log_prob(new), atol=2 * tolerance)
    first, second = (x.predict("x3", new).to_numpy() for x in (ours, whole))
    np.testing.assert_allclose(first[:, :2], second[:, :2], atol=max(tolerance, 0.01))


def test_so_they_do_for_dependence_effects_and_draws():
    ours, whole = factored()
    for query in (lambda x: x.dependence(NAMES)["mi"], lambda x: x.effects()["mean"]):
        np.testing.assert_allclose(query(ours), query(whole), atol=1e-3)
    three = [x.total_correlation([*NAMES, "kind"])["mi"] for x in (ours, whole)]
    assert three[0] == pytest.approx(three[1], abs=0.02)
    given = {"x0": 1.0, "x1": pd.Interval(-np.inf, -0.5)}
    first, second = (
        x.simulate(4000, given=given, seed=seed).to_numpy(float)
        for seed, x in enumerate((ours, whole))
    )
    assert (first[:, 1] < -0.5).all()
    assert_mean(np.c_[first, first**2] - np.c_[second, second**2], 0, slack=0.01)


def test_censored_cells_under_factors_are_close_to_those_under_whole_covariances():
    ours, whole = factored()
    new = with_holes(whole).astype(object)
    for name in ["x0", "x1", "x2", "x3"]:
        new[name] = new[name].map(lambda x: pd.Interval(-np.inf, 0.0) if x < 0 else x)
    np.testing.assert_allclose(ours.log_prob(new), whole.log_prob(new), atol=0.06)
    first, second = (x.impute(new).drop(columns="kind").to_numpy(float) for x in (ours, whole))
    np.testing.assert_allclose(first, second, atol=0.06)
