"""A regression whose residual is a variable of the mixture, asked about its own outcome."""

import warnings
from functools import cache

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC
from scipy import stats

import itf_numpyro as itf

pytestmark = pytest.mark.long
ROWS, SLOPES, NOISE, GAP = 200, np.array([0.5, -0.2]), 0.3, 3.0
RNG = np.random.default_rng(0)
X = RNG.normal([12, 40], [2, 10], (ROWS, 2))
UNION = (np.arange(ROWS) % 4 == 0) * 1
Y = X @ SLOPES + GAP * UNION + NOISE * stats.zscore(RNG.normal(size=ROWS))


def model(X, y, union):
    b = numpyro.sample("b", dist.Normal(0, 1).expand([2]))
    residual = itf.kernels.Normal(prior_mean=0.0, prior_kappa=0.01, prior_rate=0.1)
    kernels = {"residual": residual, "member": itf.kernels.Categorical()}
    itf.mixture("rows", 1.0, 0.3, kernels, obs={"residual": y - X @ b, "member": union})


@cache
def fitted():
    mcmc = MCMC(itf.SliceGibbs(model), num_warmup=300, num_samples=600, progress_bar=False)
    mcmc.run(jax.random.key(0), X, Y, UNION)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", itf.ConvergenceWarning)
        return mcmc.get_samples()["b"], itf.from_mcmc(mcmc, num_states=64)


def test_slopes_of_uncentred_covariates_mix():
    slopes = np.asarray(fitted()[0])
    assert (np.abs(slopes.mean(0) - SLOPES) < 4 * NOISE / ROWS**0.5 / X.std(0)).all()
    assert effective_sample_size(slopes[None]).min() > 200


@pytest.mark.filterwarnings("ignore::itf_numpyro.ConvergenceWarning")
def test_the_outcome_is_what_is_replicated_and_simulated():
    post = fitted()[1]
    for data in (post.to_arviz("y"), post.to_arviz()):
        assert "residual" not in data.posterior_predictive
        np.testing.assert_allclose(data.observed_data["y"], Y)
        errors = data.posterior_predictive["y"] - data.observed_data["y"]
        assert float(np.abs(errors).median()) == pytest.approx(0.954 * NOISE, rel=0.2)
    drawn = post.simulate(ROWS, {"X": X, "union": 1}, seed=0)
    assert np.median(np.abs(drawn["y"] - X @ SLOPES - GAP)) == pytest.approx(0.67 * NOISE, rel=0.4)
    with pytest.raises(ValueError, match="'X' has 200 rows, and n is 5"):
        post.simulate(5, {"X": X})


@pytest.mark.filterwarnings("ignore::itf_numpyro.ConvergenceWarning")
def test_a_category_can_be_left_out_or_predicted():
    post, means = fitted()[1], X[:3] @ SLOPES
    found = post.predict("y", {"X": X[:3]})
    np.testing.assert_allclose(found["mean"], means + GAP / 4, atol=0.15)
    np.testing.assert_allclose(found["sd"], np.hypot(NOISE, GAP * 3**0.5 / 4), rtol=0.15)
    told = post.predict("union", {"X": X[:3], "y": means + GAP * np.array([0, 1, 0])})
    np.testing.assert_allclose(told[1], [0, 1, 0], atol=0.1)
