"""A run's traces as the datasets that ArviZ reads."""

from typing import TYPE_CHECKING

import numpy as np

from itf_numpyro.model import has_beta, value_is_label
from itf_numpyro.results.record import Record

if TYPE_CHECKING:
    import xarray as xr

LIKELIHOOD = "total_log_likelihood"


def datasets(record: Record) -> dict[str, "xr.Dataset"]:
    """The groups `posterior` and `sample_stats`."""
    import xarray as xr  # when first needed: it is slow to load

    if not record.trace:
        raise ValueError("This run stopped during its warm-up. Finish it with `resume`.")
    names = np.array([str(name) for name in record.table.kernels], object)
    free = np.array([has_beta(kernel, record.prior) for kernel in record.table.kernels.values()])
    chains, draws = record.trace["alpha"].shape
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    axes = ("chain", "draw", "variable_name")
    order = ("alpha", "beta", "num_top_clusters", "num_clusters", LIKELIHOOD)
    trace = record.trace | {"num_clusters": record.trace["num_clusters"].copy()}
    for index, (name, kernel) in enumerate(record.table.kernels.items()):
        if value_is_label(kernel, record.prior):
            (column,) = record.table.columns_of(name)
            trace["num_clusters"][..., index] = record.table.columns[column].cells.nunique()
    posterior = xr.Dataset(
        {name: (axes[: trace[name].ndim], trace[name]) for name in order},
        coords | {"variable_name": names.astype(str)},
    )
    if not free.all():  # a variable that only follows the top label has no β
        beta = posterior["beta"][..., free].rename(variable_name="clustered_variable_name")
        posterior = posterior.assign(beta=beta) if free.any() else posterior.drop_vars("beta")
    stats = {
        f"{move}_{what}": (axes[:2], tallies[..., index])
        for move, tallies in record.moves.items()
        for index, what in enumerate(("accepted", "proposed"))
    }
    if "diverging" in trace:
        stats["diverging"] = axes[:2], trace["diverging"]
    sites = dict(record.sites)
    if record.analysis is not None:
        posterior = posterior.assign_coords(term=list(record.analysis.terms))
        posterior["coefficients"] = (*axes[:2], "term"), sites.pop("coefficients")
    for site, values in sites.items():
        name = site.replace("/", "_") + "_" * (site in posterior.variables)
        posterior[name] = (*axes[:2], *(f"{name}_dim_{k}" for k in range(values.ndim - 2))), values
    return {"posterior": posterior, "sample_stats": xr.Dataset(stats, coords)}
