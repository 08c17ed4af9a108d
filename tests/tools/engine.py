"""Drive the sweep directly, below NumPyro's `MCMC` and `fit`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import itf_numpyro as itf
from itf_numpyro.results.chain import Sizes
from itf_numpyro.sampler.driver.chains import Chains
from itf_numpyro.sampler.driver.teams import Team
from itf_numpyro.sampler.numpyro.model_sites import ModelSites
from itf_numpyro.sampler.state import resize
from tests.tools.monte_carlo import assert_mean, batch_means


def set_up(data, kernels, alpha, beta, head=2, **options):
    """A target whose short head and shallow slices put the tail of labels to work."""
    sites = ModelSites.of(partial(itf.mixture, "y", alpha, beta, kernels, data, **options))
    target = sites.target({}, jnp.full(2, head, jnp.int32))
    return target._replace(problem=target.problem.replace(decay=jnp.asarray(np.float32(0.4))))


def run(target, sweeps, scheme="blocked", small=24, thinning=5):
    """One long chain under the host driver, whose buffers start `small` and grow."""
    (_, layout, problem, _), sizes = target, Sizes(small, small)
    chains, team = Chains(target, scheme, sizes, ()), Team(problem, range(1), ())

    def advance(chain, sweeps):
        return chains.advance(team._replace(chains=(chain,)), sweeps)[0]

    chain = target.start(jax.random.key(0), "spread", True, sweeps // 20, Sizes(24, 24))
    chain = resize(problem, chain, sizes)
    chain = advance(chain, sweeps // 20).chain
    free, draws = layout.places[~np.array(layout.tied)], []
    for _ in range(sweeps // thinning):
        chain, outcome, redone = advance(chain, thinning)
        draws.append(
            {
                "alpha": np.asarray(chain.alpha),
                "beta": np.asarray(chain.beta)[layout.places, 0],
                "top_labels": np.asarray(chain.top_labels),
                "labels": np.asarray(chain.labels)[free],
                "splits": np.asarray(outcome.moves.get("split", [0]))[0],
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
