"""Drive the sweep directly, below NumPyro's `MCMC` and `fit`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import itf_numpyro as itf
from itf_numpyro.sampler.layout import Layout
from itf_numpyro.sampler.reading import Reading, concentrations
from itf_numpyro.sampler.state import Sizes, fits, resize
from itf_numpyro.sampler.transition import start_chain, transition
from tests.monte_carlo import assert_mean, batch_means


def set_up(data, kernels, alpha, beta, head=2, **options):
    """The problem, its layout, and starting values of α and β."""
    reading = Reading.of(partial(itf.mixture, "y", alpha, beta, kernels, data, **options))
    trace, statement = reading.run({})
    layout = Layout.of(statement)
    problem = reading.problem(trace, statement, layout, jnp.full(2, head, jnp.int32))
    return problem, layout, concentrations(statement, layout)


def run(problem, layout, start, sweeps, scheme="blocked", small=12, large=256, seed=0):
    """One long chain, whose sweeps are redone in the large buffers when the small overflow."""
    small, large = Sizes(small, small), Sizes(large, large)
    free = layout.places[~np.array(layout.tied)]

    def step(chain, _):
        def attempt(sizes):
            moved, outcome = transition(problem, resize(problem, chain, sizes), scheme)
            return resize(problem, moved, large), fits(outcome.needs, sizes)

        first = attempt(small)
        chain, fitted = jax.lax.cond(first[1], lambda: first, lambda: attempt(large))
        return chain, {
            "alpha": chain.alpha,
            "beta": chain.beta[layout.places, 0],
            "top_labels": chain.top_labels,
            "labels": chain.labels[free],
            "grew": ~first[1],
            "fitted": fitted,
        }

    chain = start_chain(jax.random.key(seed), problem, *start, True, sweeps // 20, small)
    loop = jax.jit(lambda chain: jax.lax.scan(step, resize(problem, chain, large), length=sweeps))
    draws = {k: np.asarray(v[sweeps // 20 :]) for k, v in loop(chain)[1].items()}
    assert draws["fitted"].all()
    return draws


def sharing(labels):
    return (labels[..., None] == labels[..., None, :]) & (labels[..., None] >= 0)


def num_clusters(labels):
    first_of_its_label = ~np.tril(sharing(labels), -1).any(-1)
    return (first_of_its_label & (labels >= 0)).sum(-1)


def assert_exact(draws, means):
    """A chain's α, β, cluster counts and co-clustering at both levels have these means."""
    seen = {
        "alpha": draws["alpha"],
        "beta": draws["beta"],
        "num_top_clusters": num_clusters(draws["top_labels"]),
        "top_sharing": sharing(draws["top_labels"]),
    }
    if draws["labels"].shape[1]:
        seen |= {"num_clusters": num_clusters(draws["labels"]), "sharing": sharing(draws["labels"])}
    for name, values in seen.items():
        assert_mean(batch_means(values[None]), means[name], name)
