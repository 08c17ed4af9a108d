from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest

import itf_numpyro as itf
from itf_numpyro.datasets import six_columns
from itf_numpyro.results.arviz_data import arviz
from tests.queries.by_hand import given_clusters
from tests.tools.compiling import lowered_programs
from tests.tools.fits import holed_table, quick_fit, scenario
from tests.tools.monte_carlo import assert_mean

pytestmark = pytest.mark.both_stacks
NEW = six_columns(300, seed=5)


@cache
def skewed():
    """A fit whose columns are transformed, and make one variable: an amount and a count."""
    rng = np.random.default_rng(0)
    size = rng.normal(size=300)
    table = pd.DataFrame(
        {
            "amount": np.exp(size + 0.4 * rng.normal(size=300)),
            "visits": pd.array(rng.poisson(np.exp(size - 0.5)), dtype="Int64"),
        }
    )
    table = table.mask(rng.random(table.shape) < 0.1)
    return table, quick_fit(table, num_warmup=200, num_samples=20, sweeps_per_draw=5)


def test_impute_fills_the_holes_and_nothing_else():
    table, truth, filled = holed_table(), six_columns(), scenario().impute()
    assert filled.notna().all(axis=None)
    pd.testing.assert_frame_equal(filled.mask(table.isna()), table)
    holes = table.isna()
    assert ((filled["R2"] - truth["R2"])[holes["R2"]] ** 2).mean() < 0.6 * truth["R2"].var()
    assert (filled["C1"] == truth["C1"])[holes["C1"]].mean() > 0.65


def test_new_rows_may_be_one_lack_columns_or_reorder_them():
    one = scenario().predict("C1", NEW.loc[[7], ["R3", "R1"]])
    many = scenario().predict("C1", NEW[["R1", "R3"]])
    np.testing.assert_allclose(one, many.loc[[7]], rtol=1e-4)
    filled = scenario().impute(NEW.loc[[7], ["R3", "R1"]].assign(C1=None))
    assert filled["C1"].tolist() == one.idxmax(axis=1).tolist()


@pytest.mark.parametrize("local", [False, True])
def test_a_new_number_of_rows_compiles_nothing(local):
    posterior = scenario(local)
    posterior.log_prob(NEW)
    with lowered_programs() as lowered:
        for rows in (1, 17, 290):
            posterior.log_prob(NEW[:rows])
        assert not lowered
        jax.jit(lambda x: x + 1)(0)  # which shows that they are seen
        assert len(lowered) == 1


def test_conditional_densities_obey_the_chain_rule_and_match_predict():
    posterior, others = scenario(), [column for column in NEW if column != "C2"]
    steps = [posterior.log_prob(NEW.iloc[:, : i + 1], given=list(NEW)[:i]) for i in range(6)]
    np.testing.assert_allclose(sum(steps), posterior.log_prob(NEW), atol=1e-3)
    predicted = posterior.predict("C2", NEW).to_numpy()[np.arange(300), NEW["C2"].cat.codes]
    np.testing.assert_allclose(np.log(predicted), posterior.log_prob(NEW, given=others), atol=1e-3)


def test_intervals_cover_new_values():
    predicted = scenario().predict("R1", NEW)
    assert_mean(NEW["R1"].between(predicted["low"], predicted["high"]), 0.9)
    assert_mean(((NEW["R1"] - predicted["mean"]) / predicted["sd"]) ** 2, 1)


def test_simulate_agrees_with_log_prob():
    given = {"R1": 2.0, "C3": "c"}
    drawn = scenario().simulate(20_000, given, seed=0)
    assert drawn.dtypes.equals(NEW.dtypes)
    cells = pd.MultiIndex.from_product([list("abc")] * 2, names=["C1", "C2"]).to_frame(index=False)
    expected = np.exp(scenario().log_prob(cells.assign(**given), given=list(given)))
    assert_mean(np.eye(9)[3 * drawn["C1"].cat.codes + drawn["C2"].cat.codes], expected.to_numpy())


def test_draws_are_fresh_without_a_seed_and_average_to_the_imputation():
    posterior, holes = scenario(), holed_table()["R1"].isna()
    assert not posterior.simulate(2).equals(posterior.simulate(2))
    assert posterior.simulate(2, seed=1).equals(posterior.simulate(2, seed=1))
    draws = np.array([each["R1"][holes][:10] for each in posterior.imputations(400, seed=0)])
    # `impute` averages over every sweep, and the draws over the kept states, four draws to each.
    by_state = draws.reshape(4, -1, 10).mean(0)
    assert_mean(by_state, posterior.impute()["R1"][holes][:10].to_numpy())


def test_log_prob_integrates_to_one_over_transformed_columns():
    _, posterior = skewed()
    assert [set(kernel.columns) for kernel in posterior.kernels.values()] == [{"amount", "visits"}]
    amounts = np.geomspace(1e-8, 2000, 4000)
    density = np.exp(posterior.log_prob(pd.DataFrame({"amount": amounts})))
    assert np.trapezoid(density, amounts) == pytest.approx(1, abs=2e-3)
    counts = pd.DataFrame({"amount": 3.0, "visits": np.arange(500)})
    assert np.exp(posterior.log_prob(counts, given=["amount"])).sum() == pytest.approx(1, abs=2e-3)
    beyond = posterior.log_prob(pd.DataFrame({"amount": [1000.0, -1.0]}))
    assert np.isfinite(beyond[0])
    assert beyond[1] == -np.inf


def test_draws_stay_in_the_support_and_means_are_in_the_datas_units():
    table, posterior = skewed()
    drawn = posterior.simulate(20_000, seed=0)
    assert drawn.dtypes.equals(table.dtypes)
    assert (drawn >= 0).all(axis=None)
    assert_mean(drawn["visits"] == 0, np.exp(posterior.log_prob(pd.DataFrame({"visits": [0]}))[0]))
    mean = posterior.predict("amount", pd.DataFrame({"visits": [np.nan]}))["mean"][0]
    assert_mean(drawn["amount"], mean, slack=0.01)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_compares_loo_results():
    short = quick_fit(holed_table(), num_warmup=0, num_samples=50, init="one")
    ranking = arviz().compare({"converged": scenario().loo(), "cold": short.loo()})
    assert ranking.index[0] == "converged"


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_says_what_to_do_where_the_fit_leans_on_single_rows():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 6))).add_prefix("x")
    chosen = {"all": itf.kernels.MultivariateNormal(columns=list(frame))}
    post = given_clusters(frame, chosen, np.arange(24) % 8, count=200)
    with pytest.warns(itf.ConvergenceWarning, match="Pareto k.*held-out rows"):
        post.loo()


def test_a_value_outside_the_support_is_named_and_treated_as_missing():
    _, posterior = skewed()
    with pytest.warns(UserWarning, match="Row 0.*treated as missing"):
        ruled_out = posterior.predict("visits", pd.DataFrame({"amount": [0.0]}))
    assert ruled_out.equals(posterior.predict("visits", pd.DataFrame({"amount": [np.nan]})))


def test_units_and_order_change_answers_by_monte_carlo_error_only():
    """The other fit differs from the first no more than one with another seed does."""
    table, posterior = skewed()
    lengths = {"num_warmup": 200, "num_samples": 20, "sweeps_per_draw": 5}
    changed = table.assign(amount=table["amount"] * 1e6).iloc[::-1, ::-1]
    new = table.dropna()[:100]
    reference = posterior.log_prob(new)
    reseeded = quick_fit(table, seed=1, **lengths).log_prob(new)
    other = quick_fit(changed, **lengths).log_prob(new.assign(amount=new["amount"] * 1e6))
    assert (other + np.log(1e6) - reference).abs().mean() < 3 * (reseeded - reference).abs().mean()
