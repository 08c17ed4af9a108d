import jax
import jax.numpy as jnp
import numpy as np
import pytest

from itf_numpyro.kernels import MultivariateNormal


@pytest.mark.parametrize("clusters", [2, 8])
def test_many_tied_and_collinear_rows_keep_their_moments_and_a_definite_scatter(clusters):
    rng = np.random.default_rng(0)
    labels = rng.integers(-1, 2, 300_000)
    values = (rng.integers(3, size=(len(labels), 3)) + 0.1) @ rng.normal(size=(3, 12))
    kernel = MultivariateNormal(prior_mean=0.0, prior_scatter=1e-6 * np.eye(12))
    family = jax.tree.map(jnp.asarray, kernel.resolve(None).family())
    found = family.statistics(jnp.asarray(values), labels, jnp.ones(len(labels)), clusters)

    rows = np.c_[np.ones(len(labels)), values][labels == 1]
    expected = rows.T @ rows
    np.testing.assert_allclose(found[1], expected, atol=1e-5 * expected.max())
    assert np.isfinite(family.log_marginal(found)).all()
