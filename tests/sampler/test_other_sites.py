"""Models with latent sites of their own, which get NUTS within Gibbs."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS

import itf_numpyro as itf
from itf_numpyro.sampler.numpyro.model_sites import ModelSites
from tests import cases
from tests.monte_carlo import LIMIT, batch_means

SLOPES = np.array([1.5, -0.7])


def regression(x, y):
    """Two responses with dependent errors. α and a kernel's scale are latent too."""
    slopes = numpyro.sample("slopes", dist.Normal(0, 3).expand([2]))
    rate = numpyro.sample("rate", dist.Gamma(10, 20))
    alpha = 0.5 + numpyro.sample("excess", dist.Uniform(0, 0.5))
    kernel = itf.kernels.Normal(prior_mean=0.0, prior_kappa=0.2, prior_shape=3.0, prior_rate=rate)
    errors = {"first": y[:, 0] - slopes[0] * x, "second": y[:, 1] - slopes[1] * x}
    itf.mixture("errors", alpha, 0.7, dict.fromkeys(errors, kernel), obs=errors, truncation=7)


@pytest.mark.long
def test_a_regression_with_skewed_errors_is_recovered_and_agrees_with_plain_nuts():
    rng = np.random.default_rng(0)
    x, shared = rng.normal(size=30), rng.exponential(size=(30, 1))
    y = x[:, None] * SLOPES + shared + 0.3 * rng.normal(size=(30, 2))
    runs = []
    for sampler, draws in (
        (itf.SliceGibbs(regression), 6000),
        (NUTS(regression, max_tree_depth=6), 2000),
    ):
        mcmc = MCMC(sampler, num_warmup=500, num_samples=draws, progress_bar=False)
        mcmc.run(jax.random.key(0), x, y)
        samples = mcmc.get_samples()
        runs.append(np.c_[samples["slopes"], samples["rate"], samples["excess"]])
    assert (np.abs(runs[0][:, :2].mean(0) - SLOPES) < 3 * runs[0][:, :2].std(0)).all()
    assert (runs[0][:, :2].std(0) < 0.25).all()
    ours, theirs = (batch_means(run[None], 20) for run in runs)
    error = np.sqrt((ours.var(0, ddof=1) + theirs.var(0, ddof=1)) / 20)
    assert (np.abs(ours.mean(0) - theirs.mean(0)) < LIMIT * error).all()


@pytest.mark.quick
def test_the_sweep_owns_only_concentrations_that_nothing_else_uses():
    def model():
        alpha = numpyro.sample("alpha", dist.Gamma(1, 1))
        first = numpyro.sample("first", dist.LogNormal())
        second = numpyro.sample("second", dist.Gamma(1, 1))
        numpyro.sample("expert", dist.Normal(second, 1), obs=2.0)
        itf.mixture("y", alpha, {"k": second, "x": first}, cases.B_KERNELS, obs=cases.B)

    sites = ModelSites.of(model)
    assert (sites.alpha_site, sites.beta_sites, sites.others) == (
        "alpha",
        {"first": (0,)},
        ["second"],
    )


def test_a_scale_cannot_come_from_data_that_depend_on_latent_sites():
    def model():
        residuals = cases.B["x"] - numpyro.sample("shift", dist.Normal())
        itf.mixture("y", 1.0, 1.0, {"e": itf.kernels.Normal()}, obs={"e": residuals})

    with pytest.raises(ValueError, match=r"'e'.*prior_mean=, prior_rate="):
        ModelSites.of(model)


def test_a_mixture_under_a_scale_is_refused():
    def model():
        with numpyro.handlers.scale(scale=2.0):
            itf.mixture("y", 1.0, 1.0, cases.B_KERNELS, obs=cases.B)

    with pytest.raises(ValueError, match="inside a plate, a scale or a mask"):
        ModelSites.of(model)
