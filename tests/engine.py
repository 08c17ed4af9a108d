"""Drive the sweep directly, below NumPyro's `MCMC` and `fit`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import itf_numpyro as itf
from itf_numpyro.sampler.chains import Chains
from itf_numpyro.sampler.layout import Layout
from itf_numpyro.sampler.reading import Reading, concentrations
from itf_numpyro.sampler.state import Sizes, resize
from itf_numpyro.sampler.transition import start_chain
from tests.monte_carlo import assert_mean, batch_means


def set_up(data, kernels, alpha, beta, head=2, **options):
    """The problem, its layout, and starting values of α and β."""
    reading = Reading.of(partial(itf.mixture, "y", alpha, beta, kernels, data, **options))
    trace, statement = reading.run({})
    layout = Layout.of(statement)
    problem = reading.problem(trace, statement, layout, jnp.full(2, head, jnp.int32))
    problem = problem.replace(decay=jnp.asarray(np.float32(0.4)))
    return problem, layout, concentrations(statement, layout)


def run(problem, layout, start, sweeps, scheme="blocked", small=24, thinning=5, seed=0):
    """One long chain under the host driver, whose buffers start `small` and grow."""
    sizes = Sizes(small, small)
    chains = Chains(problem, layout, scheme, sizes, ())
    chain = start_chain(jax.random.key(seed), problem, *start, True, sweeps // 20, Sizes(24, 24))
    chain = resize(problem, chain, sizes)
    chain = chains.advance(chain, sweeps // 20).chain
    free, draws = layout.places[~np.array(layout.tied)], []
    for _ in range(sweeps // thinning):
        chain, _, redone = chains.advance(chains._shrunk(chain), thinning)
        draws.append(
            {
                "alpha": np.asarray(chain.alpha),
                "beta": np.asarray(chain.beta)[layout.places, 0],
                "top_labels": np.asarray(chain.top_labels),
                "labels": np.asarray(chain.labels)[free],
                "grew": redone.any(),
            }
        )
    return {name: np.stack([draw[name] for draw in draws]) for name in draws[0]}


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
