"""The move along the covariance of numbers that hardly any row shows together."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from benchmarks.hard.pooled import as_category, never_together
from itf_numpyro import kernels
from itf_numpyro.sampler.design import unseen_pairs
from itf_numpyro.sampler.regression.holes.unseen_pairs import move_variable
from tests.tools.engine import set_up
from tests.tools.fits import quick_fit, unstarted
from tests.tools.monte_carlo import assert_mean

REPLICATES, DOF, KAPPA = 20_000, 7.0, 0.8
CENTRE = np.array([0.5, -1.0, 0.0, 2.0])
SCATTER = 2 * np.eye(4) + np.array([[3, 1, 2, -1], [1, 1, 1, 0], [2, 1, 4, -2], [-1, 0, -2, 2]])
# The first cluster's rows never show the coordinates 0 and 2 together, and the second's do twice.
SEEN = (
    np.array([*map(list, ["1100", "0111", "0101", "1001", "1110", "1011", "0010", "0000"])]) > "0"
)
LABELS = np.array([0, 0, 0, 0, 1, 1, 1, -1])


def figures(trils, means, values):
    """The partial correlations; and what is standard normal or Wishart under the model."""
    roots = np.linalg.inv(np.float64(trils))
    precisions = roots.swapaxes(2, 3) @ roots
    scales = np.sqrt(np.einsum("rkaa->rka", precisions))
    errors = np.concatenate([(values - means[:, LABELS])[:, :-1], means - CENTRE], 1)
    white = np.einsum("rnab,rnb->rna", roots[:, [*LABELS[:-1], 0, 1]], errors)
    products = white[..., None] * white[:, :, None]
    return -precisions / scales[..., None] / scales[:, :, None], precisions, products


def test_the_move_keeps_the_posterior_and_moves_holes_and_its_own_covariances_only():
    rng = np.random.default_rng(0)
    rows = rng.multivariate_normal(np.zeros(4), np.linalg.inv(SCATTER), (REPLICATES, 2, int(DOF)))
    trils = np.linalg.cholesky(np.linalg.inv(rows.swapaxes(2, 3) @ rows))
    noise = rng.normal(size=(REPLICATES, 10, 4, 1))
    means = CENTRE + (trils @ noise[:, :2])[..., 0] / np.sqrt(KAPPA)
    values = means[:, LABELS] + (trils[:, LABELS] @ noise[:, 2:])[..., 0]
    kernel = kernels.MultivariateNormal(prior_mean=CENTRE, prior_scatter=SCATTER).resolve(None)
    family = kernel.family().replace(centre=CENTRE, scatter=SCATTER, dof=DOF, kappa=KAPPA)
    family, pairs = jax.tree.map(jnp.asarray, (family, np.array([[0, 2], [1, 3], [0, 1]])))

    def move(key, atoms, values):
        own = family, atoms, values, jnp.asarray(LABELS), jnp.asarray(SEEN)
        return move_variable(jnp.int32(3), key, pairs, jnp.int32(2), *own)

    keys = jax.random.split(jax.random.key(0), REPLICATES)
    atoms, steps = jax.jit(jax.vmap(move))(keys, {"mean": means, "scale_tril": trils}, values)
    moved, steps = np.asarray(atoms["scale_tril"], float), np.asarray(steps)
    before, after = figures(trils, means, values), figures(moved, means, values + steps)
    for old, new in zip(before, after, strict=True):
        assert_mean(new - old, 0, slack=1e-4)
        assert_mean(np.arcsinh(new) ** 2 - np.arcsinh(old) ** 2, 0, slack=1e-4)
    assert np.corrcoef(before[0][:, 0, 0, 2], after[0][:, 0, 0, 2])[0, 1] < 0.5
    assert not steps[:, SEEN | (LABELS < 0)[:, None]].any()
    old, new = (x @ x.swapaxes(2, 3) for x in (trils, moved))
    changed = np.abs(new - old) > 1e-4 * np.einsum("rkaa->rk", old)[..., None, None]
    assert np.argwhere(np.triu(changed.any((0, 1)))).tolist() == [[0, 2], [1, 3]]


@pytest.mark.parametrize(("together", "count"), [(0, 1), (3, 1), (30, 0)])
def test_only_pairs_that_are_seldom_seen_are_listed(together, count):
    cells = np.zeros((200, 3))
    cells[100:, 0] = cells[together:100, 2] = np.nan
    found = unseen_pairs(0, [np.zeros((200, 2)), cells])
    assert (found is None) == (count == 0)
    assert found is None or (found.count.tolist(), found.pairs[1, 0].tolist()) == ([0, 1], [0, 2])


@pytest.mark.parametrize("options", [{}, {"transform": True, "hierarchical": True, "parents": []}])
def test_the_sweep_has_the_move_for_any_normal_vector_that_needs_it(options):
    values = np.random.default_rng(0).normal(size=(8, 2))
    chosen = {"x": kernels.MultivariateNormal(**options)}
    assert not set_up({"x": values}, chosen, 1.0, 1.0).problem.design.unseen
    values[:4, 0] = values[4:, 1] = np.nan
    assert set_up({"x": values}, chosen, 1.0, 1.0).problem.design.unseen


@pytest.mark.long
def test_a_partial_correlation_that_no_row_shows_keeps_the_law_of_its_prior():
    """Its density is then in proportion to √(1 − ρ²), with mean 0 and variance 1/4."""
    z, a, b = np.random.default_rng(0).normal(size=(3, 300))
    table = pd.DataFrame({"z": z, "a": 0.6 * z + 0.8 * a, "b": 0.6 * z + 0.8 * b})
    table.iloc[::2, 1] = table.iloc[1::2, 2] = np.nan
    (earlier,) = unstarted(table, default_model=1).table.kernels.values()
    assert np.ptp(earlier.family().scatter.diagonal()) == 0
    with pytest.warns(UserWarning, match="cannot relate"):
        post = quick_fit(table, num_chains=16, num_warmup=200, num_samples=50, sweeps_per_draw=8)
    states, (kernel,) = post._record.states, post.kernels.values()
    roots = np.linalg.inv(states.variables[0].atoms["scale_tril"][:, 0])
    a, b = (roots[..., list(kernel.columns).index(name)] for name in "ab")
    found = -(a * b).sum(1) / np.sqrt((a * a).sum(1) * (b * b).sum(1))
    by_chain = np.array([found[states.chain == chain] for chain in range(16)])
    assert_mean(by_chain.mean(1), 0)
    assert_mean((by_chain**2).mean(1), 0.25)
    assert (by_chain.std(1) > 0.2).all()


@pytest.mark.long
def test_an_effect_that_no_row_shows_is_left_open():
    """The two are independent given z. Effects near zero would make them so without z instead, and
    that is a slope of about −0.6 given z."""
    slopes = []
    for seed in range(6):  # the shape of one sample's errors can favour a slope by a nat or two
        table = as_category(never_together(np.random.default_rng(seed))[:300])
        with pytest.warns(UserWarning, match="cannot relate"):
            post = quick_fit(table, num_chains=8, num_warmup=200, sweeps_per_draw=16)
        slopes += [
            np.linalg.lstsq(np.c_[each["x"].cat.codes, each["z"], np.ones(300)], each["y"])[0][0]
            for each in post.imputations(24, seed=0)
        ]
    low, high = np.quantile(slopes, [0.1, 0.9])
    assert low < -0.6
    assert high > 0.2
