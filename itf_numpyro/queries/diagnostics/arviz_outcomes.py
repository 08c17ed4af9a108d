"""An outcome's replicates and log likelihoods as ArviZ's data."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from itf_numpyro._numerics import agreement
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.results.arviz_data import as_inference_data
from itf_numpyro.results.record import Replicated
from itf_numpyro.results.traces import datasets


def at_states(predictive: Predictive) -> dict[str, xr.Dataset]:
    """The traces, at the draws whose states were kept."""
    draws = np.unique(predictive.states.draw)
    return {name: x.sel(draw=draws) for name, x in datasets(predictive.record).items()}


def by_rows(predictive: Predictive, outcomes: Mapping[Hashable, Replicated]) -> np.ndarray:
    """(states, rows): what the outcomes add to the rows' log likelihoods."""
    found = np.zeros((predictive.table.num_rows, len(predictive.states)))
    for own in outcomes.values():
        np.add.at(found, own.rows[own.rows >= 0], own.log_likelihoods[:, own.rows >= 0].T)
    return found.T


def alone(predictive: Predictive, name: str, own: Replicated) -> Any:
    """Its first axis is taken for the rows, and those that show nothing are left out."""
    observed, chain = np.atleast_1d(own.observed), predictive.states.chain
    rows = np.flatnonzero(~np.isnan(observed).reshape(len(observed), -1).all(1))
    axes = ("row", *(f"{name}_dim_{axis}" for axis in range(observed.ndim - 1)))
    groups, shown = at_states(predictive), observed[rows]
    if own.replicates.dtype.kind in "iu" and not np.isnan(shown).any():
        shown = shown.astype(int)  # which ArviZ draws as bars
    groups["observed_data"] = xr.Dataset({name: (axes, shown)}, {"row": rows})
    coords = {"chain": np.unique(chain), "draw": np.unique(predictive.states.draw), "row": rows}
    by_state = {"log_likelihood": own.log_likelihoods, "posterior_predictive": own.replicates}
    for group, x in by_state.items():
        if x.shape[1:2] == observed.shape[:1] or observed.size == 1:
            x = agreement.by_chain(x.reshape(len(x), len(observed), *x.shape[2:])[:, rows], chain)
            groups[group] = xr.Dataset({name: (("chain", "draw", *axes)[: x.ndim], x)}, coords)
    return as_inference_data(groups)
