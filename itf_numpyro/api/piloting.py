"""Short runs before an analysis, to whose completed tables the transforms are fitted again.

Where the outcome decides which cells are missing, the observed ones misrepresent their column. A
transform that is fitted to them alone ends its tail too soon, and the regression then bends to
make up for the holes that cannot reach so far. Each round here is a step of stochastic EM.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from tqdm.auto import tqdm

from itf_numpyro.kernels._fitted import minds_tails
from itf_numpyro.queries.outcome.law import held_in_states
from itf_numpyro.results.record import Record
from itf_numpyro.sampler.driver import stretches, teams

_ROUNDS, _SWEEPS = 3, 75  # six rounds left as much bias as three
_LEAST_HOLES, _LEAST_SHARE = 10, 0.02


def piloted(
    record: Record, progress_bar: bool, devices: Sequence[jax.Device] | None, method: str | None
) -> Record:
    """A run that has yet to start, with such transforms."""
    settings, table = record.settings, record.table
    if record.analysis is None or settings is None or record.ends:
        return record
    least = max(_LEAST_HOLES, _LEAST_SHARE * table.num_rows)
    names = [
        name
        for name in record.held.rows
        if name in record.held.own
        and minds_tails(table.kernel_of(name))
        and table.columns[name].missing.sum() >= least
    ]
    if not names:
        return record
    # Where chains run as one program, another number of them would be compiled anew.
    batched = devices or teams.batches(method)
    chains = settings.num_chains if batched else min(2, settings.num_chains)
    short = replace(settings, num_chains=chains, num_samples=1, states_per_chain=1, doublings=0)
    for turn in tqdm(range(_ROUNDS), "pilot runs", leave=False, disable=not progress_bar):
        own = replace(record, settings=replace(short, num_warmup=_SWEEPS, seed=short.seed + turn))
        run = stretches.run(own, 1, False, devices=devices, chain_method=method)
        drawn, values = held_in_states(run), {}
        for name in names:
            values[name] = np.array(record.held.by_name(record.held.known)[name])
            values[name][record.held.rows[name]] = drawn[name][0]
        record = replace(record, table=table.with_transforms_for(values))
    return record
