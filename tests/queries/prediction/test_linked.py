"""Linked objects: their scores, what a partly seen one says, and their place in every answer."""

from dataclasses import replace
from functools import cache

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import itf_numpyro as itf
from itf_numpyro import kernels
from itf_numpyro.columns.collection import Columns
from itf_numpyro.kernels._fitted import factors_of, margins_of
from itf_numpyro.queries.dependence import object_information, unlinked
from itf_numpyro.tables.embeddings import Embedding, embedding_of, with_scores
from tests.queries.by_hand import given_clusters, regressed
from tests.tools.fits import quick_fit, unstarted
from tests.tools.monte_carlo import LIMIT, assert_mean

LENGTHS = {"num_warmup": 200, "num_samples": 30, "sweeps_per_draw": 4}
GRID = np.linspace(0, 1, 20)


def objects(kind, first, second, rng):
    """Objects that vary smoothly with two hidden numbers."""
    waves = (
        first[:, None] * np.sin(6 * GRID)
        + second[:, None] * GRID
        + 0.05 * rng.normal(size=(len(first), 20))
    )
    if kind == "Document":
        return [
            {f"w{k}": int(n) for k, n in enumerate(rng.poisson(30 * np.exp(x / 3)))} for x in waves
        ]
    if kind == "Shape":
        return list((1 + waves[..., None] / 20) * np.c_[np.cos(6 * GRID), np.sin(6 * GRID)])
    return list(waves.reshape(-1, 4, 5) if kind == "Image" else waves)


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["Curve", "Image", "Shape", "Autoregressive", "Document"])
def test_scores_carry_a_smooth_relation_and_give_the_object_back(kind):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 200))
    frame = pd.DataFrame({"thing": objects(kind, first, second, rng), "target": second})
    columns, named, embeddings = with_scores(
        Columns.of(frame), {"thing": getattr(kernels, kind)(linked=True)}, {}, True
    )
    own = embeddings["thing"]
    scores = columns.frame[list(own.names)].to_numpy()
    assert named == {"thing": None}
    assert np.linalg.lstsq(np.c_[scores, np.ones(200)], second)[1] / 200 < 0.3
    for generator in (None, rng):
        again = own.scores(own.objects(scores, [None] * 200, generator))
        assert np.corrcoef(again[:, 0], scores[:, 0])[0, 1] > 0.9


@pytest.mark.quick
@pytest.mark.parametrize("kernel", [kernels.Curve, kernels.Autoregressive])
def test_in_the_first_model_a_short_object_shows_no_more_scores_than_it_has_values(kernel):
    cells = list(np.random.default_rng(0).normal(size=(60, 10)).cumsum(1))
    cells[:4] = None, cells[1][:1], cells[2][:2], np.r_[cells[3][:3], [np.nan] * 7]
    frame = with_scores(Columns.of(pd.DataFrame({"x": cells})), {"x": kernel(linked=4)}, {}, False)[
        0
    ].frame
    shown = frame.drop(columns="x").notna().to_numpy()
    np.testing.assert_array_equal(shown, np.arange(4) < np.r_[0, 1, 2, 3, [4] * 56][:, None])


def visits(rng, levels, slopes):
    """Lines with noise, each seen at one to four whole times, unsorted and with repeats."""
    times = [rng.integers(0, 6, rng.integers(1, 5)) for _ in levels]
    lines = zip(levels, slopes, times, strict=True)
    return np.fromiter((pd.Series(rng.normal(a + b * t, 0.2), t) for a, b, t in lines), object)


@pytest.mark.quick
def test_sparse_curves_get_no_score_that_no_row_shows():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, 150))
    columns = Columns.of(pd.DataFrame({"x": x, "w": w, "c": visits(rng, x, w / 2)}))
    assert (
        with_scores(columns, {"c": kernels.Curve(linked=True)}, {}, True)[0].frame.count().min()
        >= 5
    )
    with pytest.raises(ValueError, match=r"'c'.*over 4 values.*Lower `linked`"):
        with_scores(columns, {"c": kernels.Curve(linked=5)}, {}, True)


def test_a_predicted_curves_spread_keeps_its_times():
    rng, clusters = np.random.default_rng(0), np.arange(40) % 2
    frame = pd.DataFrame({"c": visits(rng, 3.0 * clusters, np.ones(40))})
    found = given_clusters(frame, {"c": kernels.Curve()}, clusters).predict("c", frame[:1]).iloc[0]
    for figure in found:
        np.testing.assert_allclose(figure[:, 0], np.linspace(0, 5, 20), atol=1e-5)
    assert (found["sd"][:, 1] > 0.5).all()


def test_a_linked_curve_predicts_is_predicted_and_is_saved(tmp_path):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 500))
    curves = objects("Curve", first, second, rng)
    partly = np.where(GRID < 0.7, curves[1], np.nan)
    table = pd.DataFrame(
        {"curve": [None, partly, *curves[2:]], "y": second, "arm": rng.choice([*"ab"], 500)}
    )
    quick_fit(table, {"curve": kernels.Curve(linked=2)}, **LENGTHS).save(tmp_path / "fit.nc")
    post = itf.load(tmp_path / "fit.nc")
    new = pd.DataFrame({"curve": objects("Curve", first[:50], -second[:50], rng)})
    assert np.std(post.predict("y", new)["mean"] + second[:50]) < 0.1
    for filled in (post.impute(), post.imputations(1)[0], post.simulate(2)):
        assert list(filled) == list(table)
        assert np.isfinite(np.stack(filled["curve"])).all()
    np.testing.assert_allclose(post.impute()["curve"][1], curves[1], atol=0.25)
    found = post.predict("curve", pd.DataFrame({"y": [2.0]})).iloc[0]
    assert (np.abs(found["mean"] - 2 * GRID) < 0.05 + LIMIT * found["sd"] / 100**0.5).all()
    assert post.dependence(["curve", "y"])["dependent"].tolist() == [True]


@cache
def by_hand(bent):
    """Two of three numbers are the scores of a curve, which has a minor pattern and noise."""
    record = regressed(3)._record
    table, t = record.table, np.linspace(0, 1, 5)
    (name, kernel), category = table.kernels.items()
    if bent:
        knots = np.array([-2.0, -1, 0, 1, 2])
        curved = [replace(x, knots=knots, scores=knots + knots**2 / 10) for x in margins_of(kernel)]
        kernel = kernel._with(_margins=tuple(curved))
    curve = kernels.Curve(linked=2).resolve(np.fromiter(np.eye(5), object))
    patterns, minor = np.stack([1 + t, 2 * t - 1]), np.sin(6 * t)[None] / 3
    own = Embedding(curve, ("x1", "x2"), t**2, patterns, 0.04, minor[:0], minor, sparse=True)
    table = replace(
        table,
        columns=Columns.of(table.columns.frame.assign(c=None)),
        kernels=dict([(name, kernel), category]),
        embeddings={"c": own},
    )
    return itf.Posterior(
        replace(record, table=table, states=record.states.select(np.arange(2048) % 4))
    )


def on_grid(post, row):
    """Over a grid of the scores and the levels: weights that sum to the row's density, the level,
    and the mean and the variance of the curve's last value."""
    table, (numbers, kind) = post._record.table, post._record.states.variables
    own, kernel, curve = table.embeddings["c"], next(iter(table.kernels.values())), row["c"]
    axis = np.linspace(-6, 6, 241)
    values = dict(zip(own.names, (x.ravel() for x in np.meshgrid(axis, axis)), strict=True))
    design = np.stack([np.interp(curve.index, np.linspace(0, 1, 5), x) for x in np.eye(5)])
    means = (own.centre + np.c_[values["x1"], values["x2"]] @ own.patterns) @ design
    covariance = (own.minor @ design).T @ (own.minor @ design) + own.noise * np.eye(len(curve))
    errors = curve.to_numpy()[:-1] - means[:, :-1]
    gain = np.linalg.solve(covariance[:-1, :-1], covariance[-1, :-1])
    weights = stats.multivariate_normal(cov=covariance[:-1, :-1]).pdf(errors) * 0.05**2
    values |= {"x0": np.full(len(weights), row["x0"])} if "x0" in row else {}
    seen = [k for k, name in enumerate(kernel.columns) if name in values]
    scores, slopes = np.stack(
        [margins_of(kernel)[k].forward(values[kernel.columns[k]]) for k in seen], 2
    )
    parts = []
    for level in [row["kind"]] if "kind" in row else [0, 1]:
        density = 0
        for state, label in np.ndindex(4, 4):
            mean = (numbers.effects[0][state, level] + numbers.atoms["mean"][state, label])[seen]
            tril = numbers.atoms["scale_tril"][state, label].astype(float)[seen]
            chances = numbers.weights[state, :, label] * kind.atoms["probs"][state, :, 0, level]
            share = post._record.states.top_weights[state] @ chances / 4
            density += share * stats.multivariate_normal(mean, tril @ tril.T).pdf(scores)
        found = {"weight": weights * density * np.exp(slopes.sum(1)), "kind": level}
        parts.append(pd.DataFrame(found | {"last": means[:, -1] + errors @ gain}))
    return pd.concat(parts), covariance[-1, -1] - gain @ covariance[-1, :-1]


@pytest.mark.parametrize("bent", [False, True])
@pytest.mark.parametrize(
    "row",
    [
        {"c": pd.Series([1.4, np.nan], [0.1, 0.9]), "x0": 1.2, "kind": 1},
        {"c": pd.Series([-0.9, 0.3, 0.5, np.nan], [0.6, 0.1, 0.1, 1.0]), "x0": -0.5},
        {"c": pd.Series([0.2, 1.1, np.nan], [0.0, 0.5, 0.7])},
    ],
    ids=["one visit", "a repeat", "nothing else"],
)
def test_answers_for_a_partly_seen_curve_are_those_of_a_grid(row, bent):
    post, new = by_hand(bent), pd.DataFrame([row])
    grid, left = on_grid(post, row)
    assert post.log_prob(new).item() == pytest.approx(np.log(grid["weight"].sum()), abs=0.02)
    mean, share = np.average(grid[["last", "kind"]], 0, grid["weight"])
    variance = np.average((grid["last"] - mean) ** 2, weights=grid["weight"]) + left
    assert post.impute(new)["c"][0].iloc[-1] == pytest.approx(mean, abs=0.05 * variance**0.5)
    if "kind" not in row:
        assert post.predict("kind", new)[1].item() == pytest.approx(share, abs=0.01)
    drawn = np.array([x.iloc[-1] for x in post.simulate(1000, given=row, seed=0)["c"]])
    assert_mean(np.c_[drawn, (drawn - mean) ** 2], [mean, variance], slack=0.01)


@pytest.mark.quick
def test_the_law_of_sparse_curves_is_recovered():
    rng = np.random.default_rng(0)
    column = Columns.of(
        pd.DataFrame({"c": visits(rng, *rng.normal([[2], [0]], [[1], [0.3]], (2, 600)))})
    )["c"]
    own = embedding_of(column, kernels.Curve(linked=True).resolve(column.objects), (), True)
    t, patterns = np.linspace(0, 5, 20), np.r_[own.patterns, own.minor]
    assert own.noise**0.5 == pytest.approx(0.2, rel=LIMIT / 1000**0.5)
    spreads = np.sqrt(1 + 0.09 * t**2)
    assert (np.abs(own.centre - 2) < LIMIT * spreads / 500**0.5).all()
    errors = patterns.T @ patterns - 1 - 0.09 * np.outer(t, t)
    assert (np.abs(errors) < LIMIT * np.outer(spreads, spreads) * (2 / 500) ** 0.5).all()


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["Curve", "Image", "Autoregressive"])
def test_whole_and_partly_seen_objects_have_the_density_and_the_spread_of_their_values(kind):
    """A third of the fitted values are holes. The true law is normal."""
    rng = np.random.default_rng(0)
    patterns = np.stack([np.sin(k * np.linspace(0, 3, 60)) / k for k in range(1, 7)])
    values = rng.normal(rng.normal(size=(900, 6)) @ patterns, 0.1)
    shape, holes = (6, 10) if kind == "Image" else (60,), rng.random(values.shape) < 1 / 3
    holes[600:] = np.arange(60) >= 35
    whole, holed = (
        np.fromiter(x.reshape(-1, *shape), object)
        for x in (values, np.where(holes, np.nan, values))
    )
    column = Columns.of(pd.DataFrame({"x": holed[:600]}))["x"]
    own = embedding_of(column, getattr(kernels, kind)(linked=2).resolve(holed[:600]), (), True)
    logs = own.log_densities_given_scores(whole[600:]) + stats.norm.logpdf(
        own.scores(whole[600:])
    ).sum(1)
    truth = stats.multivariate_normal(cov=patterns.T @ patterns + 0.01 * np.eye(60))
    if kind != "Autoregressive":  # which counts by its scores
        assert -3 < (logs - truth.logpdf(values[600:])).mean() < 0
    drawn = [np.stack(own.objects(np.full((300, 2), np.nan), holed[600:], rng)) for _ in range(19)]
    below = (np.reshape(drawn, (19, 300, 60)) < values[600:]).sum(0)[:, 35:]
    assert_mean(np.isin(below, [0, 19]).mean(1), 0.1, slack=0.02)


@cache
def lines():
    """Sparse lines whose level and slope depend on other columns. Their last visits are hidden."""
    rng = np.random.default_rng(0)
    (x, w, noise), arm = rng.normal(size=(3, 300)), rng.random(300) < 0.5
    curves = visits(rng, rng.normal(x + arm, 0.5), rng.normal(0.3 * w, 0.15))
    truth = np.array([own.iloc[-1] for own in curves])
    shown = [own.mask(np.arange(len(own)) == len(own) - 1) for own in curves]
    table = pd.DataFrame({"x": x, "w": w, "noise": noise, "arm": arm})
    table["c"] = np.fromiter([None, *shown[1:]], object)
    return quick_fit(table[:200], **LENGTHS), table, truth


@pytest.mark.parametrize("rows", [slice(1, 200), slice(200, 300)], ids=["fitted", "new"])
def test_sparse_visits_are_filled_from_the_seen_ones_and_the_other_columns(rows):
    post, table, truth = lines()
    new, first = (None, 1) if rows.stop == 200 else (table[rows], 0)
    means, *draws = (
        np.array([x.iloc[-1] for x in filled["c"].iloc[first:]])
        for filled in (post.impute(new), *post.imputations(19, new, seed=0))
    )
    assert_mean(np.isin((draws < truth[rows]).sum(0), [0, 19]), 0.1)
    assert_mean((means - truth[rows]) ** 2 - np.var(draws, 0, ddof=1), 0)
    # Without the other columns, a row that shows no visit would have a variance over 2.
    assert np.mean((means - truth[rows]) ** 2) < 0.4


def test_an_object_is_one_column_in_every_answer(tmp_path):
    post, table, _ = lines()
    pairs = post.dependence().query("b == 'c'").set_index("a")["dependent"]
    assert pairs.to_dict() == {"x": True, "w": True, "noise": False, "arm": True}
    assert not post.total_correlation(["c", "noise"])["dependent"]
    assert post.total_correlation(["noise", "c", "x"])["dependent"]
    assert post.dependence(["c[1]", "x"])["a"].tolist() == ["c[1]"]
    shifts = post.effects().query("column == 'c'")
    assert np.ptp(shifts["mean"]) == pytest.approx(1, abs=LIMIT * 2 * 1.2 / 200**0.5)
    assert {"c[1]", "c[2]"} <= set(post.effects(scores=True)["column"])
    assert list(post.profiles(num_clusters=2)) == ["size", *table]
    (ax,) = post.plot_imputations(["c"])
    assert len(ax.collections) == 3
    assert len(post.plot_patterns("c")) == len(post._record.table.scores)
    assert len(post.plot_marginals()) == 5
    plt.close("all")
    with pytest.raises(ValueError, match=r"'x' is no linked object.*\['c'\]"):
        post.plot_patterns("x")
    with pytest.warns(UserWarning, match="'c' were fitted to these very rows"):
        post.to_arviz()
    post.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "The patterns of c" in page
    assert "c[1]" not in page.split("<h3>Traces")[0]


@pytest.mark.both_stacks
@pytest.mark.filterwarnings("ignore::itf_numpyro.ConvergenceWarning", "ignore:.*Pareto")
def test_given_the_object_a_linked_and_an_unlinked_fit_score_the_same_data():
    rng = np.random.default_rng(0)
    first, second, noise = rng.normal(size=(3, 150))
    table = pd.DataFrame({"c": objects("Shape", first, second, rng), "y": first + 0.3 * noise})
    linked, plain = (
        quick_fit(table, {"c": kernels.Shape(linked=x)}, **LENGTHS) for x in (2, False)
    )
    with pytest.warns(UserWarning, match=r"loo\(given=\['c'\]\)"):
        linked.loo()
    found = az.compare({"linked": linked.loo("c"), "plain": plain.loo("c")})
    totals = found["elpd" if "elpd" in found else "elpd_loo"]  # as ArviZ 1.x or 0.x names it
    ours, theirs = totals[["linked", "plain"]] / len(table)
    # Both lie between the densities of y given its cause, and given nothing.
    assert ours == pytest.approx(stats.norm(0, 0.3).logpdf(0.3 * noise).mean(), abs=0.15)
    assert stats.norm(0, 1.04).logpdf(table["y"]).mean() - 0.15 < theirs < ours
    with pytest.raises(ValueError, match="Every column is given"):
        plain.loo(["c", "y"])


@pytest.mark.quick
def test_the_information_of_an_object_is_near_the_truth_for_normal_scores():
    rng, edges = np.random.default_rng(0), stats.norm.ppf(np.arange(1, 32) / 32)
    first, second, third, noise = rng.normal(size=(4, 4, 2**15))
    related, coin = 0.8 * (first + second) / 2**0.5 + 0.6 * third, rng.integers(2, size=noise.shape)

    turned = 0.8 * (2 * coin - 1) * first + 0.6 * second
    of_coin = np.log(2) - np.logaddexp(0, -1.6 / 0.36 * (2 * coin - 1) * first * turned).mean()

    def scores(*values):
        return object_information.Scores([np.searchsorted(edges, x) for x in values])

    for found, expected in [
        (
            object_information.with_outcomes(
                scores(first, second), np.searchsorted(edges, related)
            ),
            0.51,
        ),
        (object_information.between(scores(first, second), scores(related, noise)), 0.51),
        (object_information.with_outcomes(scores(first, second), coin), 0),
        # Only the sign of the scores' correlation tells the coin's side.
        (
            object_information.with_outcomes(scores(first, turned), coin),
            of_coin,
        ),
    ]:
        assert found.of_mean == pytest.approx(expected, rel=0.1, abs=0.002)


@pytest.mark.quick
def test_curves_and_images_are_linked_by_default_and_an_argument_keeps_the_old_model():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 60))
    table = pd.DataFrame({kind: objects(kind, first, second, rng) for kind in ("Curve", "Image")})
    table = table.assign(y=second, flat=[np.ones((3, 3))] * 60)
    assert list(unstarted(table).table.embeddings) == ["Curve", "Image"]
    for options in ({"default_model": 1}, {"local": False}):
        assert not unstarted(table, **options).table.embeddings
    assert not unstarted(table[:20]).table.embeddings


@pytest.mark.quick
def test_many_scores_of_few_objects_are_not_squeezed_into_factors():
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(100, 1))
    table = pd.DataFrame(shared + 0.5 * rng.normal(size=(100, 8)), columns=list("abcdefgh"))
    table["z"] = list(rng.normal(3 * shared, 1, (100, 40)))
    started = unstarted(table, kernels={"z": kernels.Curve(linked=12)}).table
    assert not any(map(factors_of, started.kernels.values()))
    as_numbers = started.columns.to_frame().drop(columns="z")
    assert any(map(factors_of, unstarted(as_numbers).table.kernels.values()))


@pytest.mark.quick
def test_a_relation_that_an_unlinked_object_hides_is_warned_of():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 100))
    frame = pd.DataFrame({"x": x, "noise": noise, "c": visits(rng, x, 0 * x)})
    table = unstarted(frame, kernels={"c": kernels.Curve()}).table
    pairs = pd.DataFrame({"a": ["x", "noise"], "b": "c", "dependent": False, "unseen": False})
    assert "'c' of 'x'. " in unlinked.complaint(table, pairs)
    assert unlinked.complaint(table, pairs.assign(dependent=[True, False])) is None
