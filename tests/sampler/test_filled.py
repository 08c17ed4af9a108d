"""`itf.filled`: what a model may do with it, and what a run of it gives."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import stats

import itf_numpyro as itf
from itf_numpyro.sampler.numpyro.model_sites import ModelSites

ROWS, SLOPES, NOISE = 120, np.array([1.0, 1.0, 2.0]), 0.05
RNG = np.random.default_rng(0)
WHOLE = pd.DataFrame(
    {
        "dose": RNG.gamma(4, 0.5, ROWS).round(2),
        "arm": RNG.choice(["drug", "placebo"], ROWS),
        "visits": RNG.poisson(3, ROWS) * 1.0,
    }
)
WHOLE["y"] = np.c_[np.ones(ROWS), WHOLE["dose"], WHOLE["dose"] * (WHOLE["arm"] == "drug")] @ SLOPES
WHOLE["y"] += NOISE * stats.zscore(RNG.normal(size=ROWS))
TABLE = WHOLE.mask(RNG.random(WHOLE.shape) < 0.2)
COVARIATES, Y = TABLE.drop(columns="y"), np.nan_to_num(TABLE["y"])


def rows_of(mean, **options):
    def model():
        x = itf.filled("x", COVARIATES, **options)
        found = numpyro.sample("b", dist.Normal()) * mean(x)
        numpyro.sample("y", dist.Normal(found).to_event(), obs=np.zeros(found.shape))

    return ModelSites.of(model).rows


@pytest.mark.parametrize(
    "mean",
    [
        pytest.param(lambda x: x["dose"] - x["dose"].mean(), marks=pytest.mark.quick),
        lambda x: jnp.cumsum(x["dose"]),
        lambda x: x["dose"] / x["dose"].max(),
        lambda x: x["dose"] - jnp.median(x["dose"]),
        lambda x: 1.0 * (x["arm"] == jnp.roll(x["arm"], 1)),
        lambda x: x["dose"].sum(),
    ],
)
def test_a_model_whose_rows_touch_is_refused_with_the_cure(mean):
    with pytest.raises(ValueError, match=r"rows touch in the site 'y'.*observed cells"):
        rows_of(mean)


def test_each_term_finds_its_row_in_any_layout():
    holed, index = COVARIATES["dose"].isna().to_numpy(), np.arange(ROWS)
    assert (rows_of(lambda x: x["dose"] - COVARIATES["dose"].mean())["y"] == index).all()
    assert (rows_of(lambda x: jnp.stack([x["dose"], x["arm"]]))["y"] == index).all()
    some = np.repeat(index[::-2], 3)
    assert (rows_of(lambda x: x["dose"][some])["y"] == np.where(holed[some], some, -1)).all()


def test_bad_uses_say_what_to_do():
    def twice():
        x = itf.filled("x", TABLE)
        numpyro.sample("outcome", dist.Normal(x["dose"]), obs=TABLE["y"].to_numpy())

    with pytest.raises(ValueError, match=r"count twice.*kernels=\{'y': None\}"):
        ModelSites.of(twice)
    with pytest.raises(ValueError, match="holes of 'dose' are summed out"):
        rows_of(
            lambda x: x["dose"],
            kernels={"z": itf.kernels.MultivariateNormal(columns=["dose", "visits"])},
        )
    with pytest.raises(ValueError, match="has no level 'Drug'"):
        rows_of(lambda x: x.code("arm", "Drug"))
    with pytest.raises(KeyError, match="no column 'age'"):
        rows_of(lambda x: x["age"])
    with pytest.raises(ValueError, match=r"only itf\.SliceGibbs can sample"):
        MCMC(NUTS(model), num_warmup=1, num_samples=1).run(jax.random.key(0), Y)


def model(y=None):
    kernels = {"y": None, "visits": itf.kernels.Poisson()}
    with handlers.scope(prefix="own"):
        x = itf.filled("x", TABLE, kernels, rules=["dose >= 0.1", "visits <= 6 * dose + 4"])
    b = numpyro.sample("b", dist.Normal(0, 5).expand([3]))
    noise = numpyro.sample("noise", dist.HalfNormal(1))
    treated = x["arm"] == x.code("arm", "drug")
    mean = numpyro.deterministic("mean", b[0] + b[1] * x["dose"] + b[2] * x["dose"] * treated)
    with numpyro.plate("rows", ROWS):
        numpyro.sample("y", dist.Normal(mean, noise), obs=y)


@cache
def run():
    sampler = itf.SliceGibbs(model)
    lengths = {"num_warmup": 400, "num_samples": 300, "num_chains": 2}
    mcmc = MCMC(sampler, **lengths, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.key(0), TABLE["y"].to_numpy())
    return mcmc, itf.from_mcmc(mcmc, num_states=100)


@pytest.mark.long
def test_a_very_informative_outcome_fills_the_holes_and_has_its_own_filled():
    (_, post), seen = run(), TABLE.notna()
    found = post.coefficients(prob=0.999)
    assert list(found.index) == ["b[0]", "b[1]", "b[2]", "noise"]
    assert ((found["low"] < [*SLOPES, NOISE]) & (found["high"] > [*SLOPES, NOISE])).all()
    assert found["r_hat"].max() < 1.05
    assert post.diagnose()["reliable"]["coefficients"]
    for table in (post.impute(), *post.imputations(5, seed=0)):
        pd.testing.assert_frame_equal(table.where(seen), TABLE)
        assert not table.isna().any().any()
        assert (table["visits"] <= 6 * table["dose"] + 4).all()
        for name, others in {"dose": ["arm", "y"], "y": ["dose", "arm"]}.items():
            told = seen[others].all(axis=1)
            np.testing.assert_allclose(table[name][told], WHOLE[name][told], atol=6 * NOISE)
        told = seen["dose"] & seen["y"]
        assert (table["arm"][told] == WHOLE["arm"][told]).all()
    for table in post.imputations(5, seed=0):  # a row's holes fit each other too
        mean = SLOPES[0] + table["dose"] * (SLOPES[1] + SLOPES[2] * (table["arm"] == "drug"))
        np.testing.assert_allclose(table["y"], mean, atol=6 * NOISE)


@pytest.mark.long
def test_each_chain_crosses_between_two_narrow_accounts_of_an_outcome():
    """It is a low dose of the drug, or three times as much of the placebo."""
    rows = TABLE[TABLE["arm"].isna()]
    open_ = (rows["dose"].isna() & rows["y"].between(2.8, 4)).to_numpy()
    arms = np.asarray(run()[0].get_samples(group_by_chain=True)["own/x.arm.holes"])[..., open_]
    assert open_.sum() >= 3
    assert (np.abs(np.diff(arms, axis=1)).sum(1) >= 2).all()


@pytest.mark.long
def test_the_outcome_has_a_posterior_predictive_and_the_fit_saves(tmp_path):
    (mcmc, post), seen = run(), TABLE["y"].notna()
    samples = jax.device_get(mcmc.get_samples())
    drawn = Predictive(model, samples)(jax.random.key(1))["y"]
    assert np.std(drawn - samples["mean"]) == pytest.approx(samples["noise"].mean(), rel=0.05)
    post.save(tmp_path / "fit.nc")
    for own in (post, itf.load(tmp_path / "fit.nc")):
        data = own.to_arviz("y")
        np.testing.assert_allclose(data.observed_data["y"], TABLE["y"][seen])
        errors = data.posterior_predictive["y"] - data.observed_data["y"]
        assert float(errors.std()) == pytest.approx(NOISE * 2**0.5, rel=0.25)
        assert np.isfinite(data.log_likelihood["y"]).all()
        pd.testing.assert_frame_equal(own.impute(), post.impute())
    assert "y" in post.to_arviz().posterior_predictive
    assert samples["own/x.dose.holes"].shape == (600, TABLE["dose"].isna().sum())
    with pytest.raises(ValueError, match="outcome of your own model"):
        post.predict("y")
