"""A `SliceGibbs` sampler's chains under the host's loop, in place of NumPyro's `MCMC`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from itf_numpyro.sampler.chains import Chains, first_sizes
from itf_numpyro.sampler.layout import Layout, head_for
from itf_numpyro.sampler.reading import concentrations
from itf_numpyro.sampler.sharding import shard
from itf_numpyro.sampler.slice_gibbs import SliceGibbs
from itf_numpyro.sampler.state import Chain, Sizes
from itf_numpyro.sampler.transition import start_chain


def host_chains(
    sampler: SliceGibbs,
    key: Array,
    num_chains: int,
    num_warmup: int,
    ends: tuple[Chain, ...] = (),
    sizes: Sizes | None = None,
    devices: Sequence[Any] | None = None,
) -> Chains:
    """New chains, or those that stopped at `ends`. The model takes no arguments."""
    reading = sampler._bind((), {})
    trace, statement = reading.run({})
    layout = Layout.of(statement)

    # Empty rows, which change no posterior, make the rows divide among the devices.
    shards = len(devices or [None])
    rows = len(ends[0].top_labels) if ends else layout.num_rows + -layout.num_rows % shards
    if rows % shards:
        raise ValueError(
            f"These chains' {rows} rows do not divide among {shards} devices. Use as many as "
            "before."
        )
    cells = {
        name: np.concatenate([x, np.full((rows - len(x), *x.shape[1:]), np.nan)])
        for name, x in (statement.cells or {}).items()
    }
    problem = reading.problem(trace, replace(statement, cells=cells), layout, head_for(Sizes(1, 1)))
    sizes = sizes or first_sizes(problem)
    problem = problem.replace(head=head_for(sizes))
    alpha, beta = concentrations(statement, layout)

    def start(index: int) -> Chain:
        spread = index % 2 == 1 if sampler._init is None else sampler._init == "spread"
        return start_chain(
            jax.random.fold_in(key, index), problem, alpha, beta, spread, num_warmup, sizes
        )

    members = jax.device_put(ends) or tuple(map(start, range(num_chains)))
    if devices:
        problem, members = shard(problem, members, devices)
    return Chains(problem, layout, sampler._scheme, sizes, members)
