"""Models with latent sites of their own, which get NUTS within Gibbs."""

import inspect
import re
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.hmc import hmc
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import itf_numpyro as itf
from itf_numpyro.sampler.numpyro.handlers import prefix_under
from itf_numpyro.sampler.numpyro.model_sites import ModelSites
from itf_numpyro.sampler.numpyro.other_sites import with_finite_masses
from tests.tools import cases
from tests.tools.compiling import assert_unrounded
from tests.tools.monte_carlo import LIMIT, assert_mean, batch_means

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


def line(x, y):
    slope = numpyro.sample("slope", dist.Normal(0, 3))
    # So strong a prior that every cluster is the standard normal, and the answer is known.
    kernel = itf.kernels.Normal(prior_mean=0.0, prior_kappa=1e4, prior_shape=1e4, prior_rate=1e4)
    itf.mixture("errors", 1.0, 1.0, {"e": kernel}, obs={"e": y - slope * x})


X, Y = np.array([0.3, -0.5, 0.2, 0.6]), np.array([0.9, -0.2, -0.8, 1.7])


def exact_line(x, y, at):
    variance = 1 / (1 / 9 + x @ x)
    return stats.norm(at * variance * (x @ y), np.sqrt(1 + variance * at**2))


@pytest.mark.long
def test_queries_through_a_scoped_model_hold_what_is_unknown_about_its_slope():
    sampler = itf.SliceGibbs(
        handlers.scope(line, "sub"), max_clusters=16, target_accept_prob=0.9, dense_mass=True
    )
    mcmc = MCMC(sampler, num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0), x=X, y=Y, extra_fields=("diverging", "num_steps"))
    assert {"sub/slope", "sub/errors.factors"} < set(mcmc.get_samples())
    assert mcmc.get_extra_fields()["num_steps"].min() >= 1
    post, truth = itf.from_mcmc(mcmc, num_states=400), exact_line(X, Y, 5.0)
    error = truth.std() / 400**0.5  # states lie ten draws apart
    found, drawn = post.predict("y", {"x": [5.0]}).iloc[0], post.simulate(4000, {"x": 5.0}, seed=0)
    for mean, spread in (found[["mean", "sd"]], drawn["y"].agg(["mean", "std"])):
        assert mean == pytest.approx(truth.mean(), abs=LIMIT * error)
        assert spread == pytest.approx(truth.std(), abs=LIMIT * error / 2**0.5)
    near = exact_line(X, Y, 1.0)
    assert post.log_prob({"x": [1.0], "y": [2.0]})[0] == pytest.approx(
        near.logpdf(2.0), abs=LIMIT * 0.6 / 400**0.5
    )
    left_out = [exact_line(np.delete(X, i), np.delete(Y, i), X[i]).logpdf(Y[i]) for i in range(4)]
    logs = post.to_arviz().log_likelihood["rows"].to_numpy()[0]
    assert_mean(np.exp(-logs), np.exp(-np.array(left_out)))
    with pytest.raises(ValueError, match="need the model's argument 'x'"):
        post.predict("x", {"y": [1.0]})


def test_divergences_in_a_funnel_reach_the_warning_the_verdicts_and_arviz():
    def model():
        log_scale = numpyro.sample("log_scale", dist.Normal(0, 3))
        numpyro.sample("funnel", dist.Normal(0, jax.numpy.exp(log_scale)).expand([3]))
        itf.mixture("y", 1.0, 1.0, {"k": cases.B_KERNELS["k"]}, obs={"k": cases.B["k"]})

    sampler = itf.SliceGibbs(model, max_clusters=24, target_accept_prob=0.5, max_tree_depth=5)
    mcmc = MCMC(sampler, num_warmup=100, num_samples=400, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=("diverging",))
    count = int(mcmc.get_extra_fields()["diverging"].sum())
    assert count > 0
    with pytest.warns(itf.ConvergenceWarning, match=f"NUTS diverged in {count} draws"):
        post = itf.from_mcmc(mcmc)
    assert post.idata.sample_stats["diverging"].sum() == count
    assert post.diagnose()[["reliable", "divergences"]].to_numpy().tolist() == [[False, count]] * 4


@pytest.mark.quick
def test_chains_start_their_other_sites_apart_unless_told_otherwise():
    sites, keys = ModelSites.of(partial(line, X, Y)), jax.random.split(jax.random.key(0), 4)
    default = inspect.signature(itf.SliceGibbs).parameters["init_strategy"].default
    assert len({float(sites.start(key, default)["slope"]) for key in keys}) == 4
    assert sites.start(keys[0], init_to_value(values={"slope": 7.0}))["slope"] == 7


def test_a_site_that_stands_still_in_the_warm_up_keeps_its_mass():
    start, step = hmc(lambda x: x @ x / 2)
    old = start(np.ones(2), 20, regularize_mass_matrix=False)
    stuck = jax.jit(lambda x: step(x._replace(potential_energy=-1e6)))  # so nothing is accepted
    plain = guarded = old
    for _ in range(20):
        plain, guarded = stuck(plain), with_finite_masses(stuck(guarded), guarded)
    assert (plain.adapt_state.inverse_mass_matrix == 0).all()
    assert (guarded.adapt_state.inverse_mass_matrix == 1).all()


def scaled():
    alpha = numpyro.sample("alpha", dist.Gamma(1, 1))
    scale = numpyro.sample("scale", dist.HalfNormal(1))
    numpyro.factor("root", jax.numpy.sqrt(5 - scale * np.ones(2) @ np.ones(2)))
    itf.mixture("y", alpha, 1.0, {"k": cases.B_KERNELS["k"]}, obs={"k": cases.B["k"]}, prior="dpm")


def test_a_start_is_on_its_sites_own_scale_and_one_that_would_be_nan_is_refused():
    sampler, key = itf.SliceGibbs(scaled, max_clusters=4), jax.random.key(0)
    # Traced, as under parallel chains, so that one program serves every start.
    start = jax.jit(lambda a, s: sampler.init(key, 5, {"alpha": a, "scale": s}, (), {}))
    state = start(0.7, 0.3)
    np.testing.assert_allclose([state.chain.alpha, state.z["scale"]], [0.7, 0.3])
    for alpha, scale, name in [
        (1.0, -1.0, "scale"),
        (1.0, 0.0, "scale"),
        (-1.0, 1.0, "alpha"),
        (np.nan, 1.0, "alpha"),
    ]:
        with pytest.raises(ValueError, match=f"{name!r} is not inside its support.*own scale"):
            start(alpha, scale)
    with pytest.raises(ValueError, match="NaN where a chain starts"):
        start(1.0, 3.0)
    with pytest.raises(ValueError, match=r"shape \(2,\) for 'scale'"):
        sampler.init(key, 5, {"scale": np.ones(2)}, (), {})


def test_a_step_has_no_rounded_product_and_no_callback_to_keep_it_out_of_jaxs_cache():
    sampler = itf.SliceGibbs(scaled, max_clusters=4)

    def run(key):
        state = sampler.sample(sampler.init(key, 5, None, (), {}), (), {})
        return state, sampler.postprocess_fn((), {})(state.z)

    assert not re.search(
        r"custom_call @\w*callback|stablehlo\.send", assert_unrounded(run, jax.random.key(0))
    )


def guide_trace(name):
    return handlers.trace(
        handlers.seed(lambda: numpyro.sample(name, dist.Gamma(1, 1)), 0)
    ).get_trace()


def shifted_mixture():
    numpyro.sample("shift", dist.Normal(1, 2))
    itf.mixture("y", dist.Gamma(1, 1), dist.Gamma(1, 1), cases.B_KERNELS, obs=cases.B)


#: Per handler, ways to use it that leave the mixture alone, and ways that act on it.
HANDLERS = {
    "block": ([{"hide": ["other"]}], [{"hide": ["y"]}, {"expose": ["shift"]}]),
    "collapse": ([], []),  # it needs funsor, and has a test of its own
    "condition": ([{"data": {"shift": 1.0}}], [{"data": {"y.alpha": 1.0}}]),
    "do": ([{"data": {"other": 1.0}}], [{"data": {"y.factors": 1.0}}]),
    "infer_config": ([{"config_fn": lambda _: {}}], []),
    "lift": ([{"prior": dist.Normal()}], []),
    "mask": ([], [{"mask": False}]),
    "reparam": (
        [{"config": {"shift": LocScaleReparam(0)}}],
        [{"config": {"y.alpha": LocScaleReparam(0)}}],
    ),
    "replay": ([{"trace": guide_trace("other")}], [{"trace": guide_trace("y.k.beta")}]),
    "scale": ([], [{"scale": 2.0}]),
    "scope": ([{"prefix": "sub"}], []),
    "seed": ([{"rng_seed": 0}], []),
    "substitute": ([{"data": {"other": 1.0}}], [{"data": {"y.k.atom.rate": 1.0}}]),
    "trace": ([{}], []),
    "uncondition": ([], [{}]),
}


@pytest.mark.quick
@pytest.mark.both_stacks
@pytest.mark.parametrize(
    "name",
    [
        k
        for k, x in vars(handlers).items()
        if k.islower() and getattr(x, "__module__", "") == handlers.__name__
    ],
)
def test_every_handler_works_or_is_refused_by_name(name):
    handler, (harmless, acting) = getattr(handlers, name), HANDLERS[name]
    for options in harmless:
        statement = ModelSites.of(handler(shifted_mixture, **options)).run({})[1]
        assert statement.site("factors") == "sub/" * (name == "scope") + "y.factors"
    for options in acting:
        with pytest.raises(ValueError, match=f"inside a {name} that acts"):
            ModelSites.of(handlers.scope(handler(shifted_mixture, **options), "sub"))


@pytest.mark.quick
@pytest.mark.both_stacks
def test_a_plate_around_the_mixture_is_refused():
    def model():
        with numpyro.plate("copies", 2):
            handlers.scope(shifted_mixture, "sub")()

    with pytest.raises(ValueError, match="inside a plate"):
        ModelSites.of(model)


@pytest.mark.quick
@pytest.mark.both_stacks
def test_collapse_is_refused_even_where_it_changes_no_site(monkeypatch):
    for method in ("__init__", "process_message"):  # which need funsor
        monkeypatch.setattr(handlers.collapse, method, lambda *_: None)
    statement = ModelSites.of(shifted_mixture).run({})[1]
    with pytest.raises(ValueError, match="inside a collapse that acts"):
        prefix_under([handlers.collapse()], statement)
