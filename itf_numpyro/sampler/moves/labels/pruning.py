"""A bias towards large clusters in the first half of the warm-up, which no kept draw has.

A start leaves several clusters that share what one would explain. They trade rows as a random walk
does, so it takes thousands of sweeps for one to win, and the holes are wrong until then. With the
bias the larger one gains steadily. Clusters that do not overlap hardly feel it.
"""

import jax.numpy as jnp
from jax import Array

from itf_numpyro._numerics import Lower
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler.state import Problem

_POWER = 0.1  # of a cluster's share of the rows, by which its weight is multiplied
_ROWS = 1500  # beyond which the power falls, since more rows can support finer clusters
_SMALL = 0.05  # the share below which clusters are treated alike; those soon settle by themselves


def pruning(problem: Problem, chain: Chain, counts: Array) -> Lower:
    """What to add to the lower log weights. `counts` are (variables, top clusters, clusters)."""
    rows = problem.num_real.astype(float)
    power = (2 * chain.step < chain.num_warmup) * (_POWER * _ROWS) / jnp.maximum(rows, _ROWS)
    return power * jnp.log(counts.sum(1, keepdims=True) / rows + _SMALL)
