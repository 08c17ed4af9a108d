import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from itf_numpyro.kernels import MultivariateNormal

pytestmark = pytest.mark.quick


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


def test_a_long_vector_with_holes_has_the_density_of_its_seen_part():
    rng = np.random.default_rng(0)
    mean, tril = rng.normal(size=11), np.tril(rng.normal(0, 0.4, (11, 11)), -1) + np.eye(11)
    values = np.where(rng.random((6, 11)) < 0.3, np.nan, rng.normal(size=(6, 11)))
    kernel = MultivariateNormal(prior_mean=0.0, prior_scatter=np.eye(11))
    family = jax.tree.map(jnp.asarray, kernel.resolve(None).family())
    atoms = {"mean": mean[None], "scale_tril": tril[None]}
    found = jax.jit(family.log_density)(atoms, values)[0]
    expected = [
        stats.multivariate_normal(mean[seen], tril[seen] @ tril[seen].T).logpdf(row[seen])
        for row, seen in zip(values, ~np.isnan(values), strict=True)
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-4)
