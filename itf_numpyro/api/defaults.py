"""The priors and lengths that `fit` takes where it is given none."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

from itf_numpyro.kernels._links import all_linked, parents_of
from itf_numpyro.limits import check_memory
from itf_numpyro.tables.table import Table

EDITION = 3  # raise it with any change to the default kernels, priors or lengths


def concentrations(table: Table, alpha: Any, beta: Any) -> tuple[Any, list[Any]]:
    """α, and β for each variable."""
    default = dist.Gamma(1.0, 1.0)
    # The regression leaves little for clusters to say, and few of them mix better than many.
    sparing = dist.Gamma(2.0, 10.0)
    named = beta if isinstance(beta, Mapping) else {}
    betas = {
        name: sparing if kernel.kind == "number" and parents_of(kernel) is not None else default
        for name, kernel in table.kernels.items()
    }
    if beta is not None and not isinstance(beta, Mapping):
        betas = dict.fromkeys(betas, beta)
    betas |= {table.variable_of(name): value for name, value in named.items()}
    if alpha is None:
        alpha = dist.Gamma(2.0, 2.0) if all_linked(table.kernels) else default
    return alpha, list(betas.values())


def first_lengths(table: Table) -> dict[str, int]:
    """The default lengths. Larger tables get fewer sweeps, to keep the wait short."""
    rows = len(table.frame)
    cells = rows * sum(
        max(len(table.columns_of(name)), math.prod(kernel.family().cell_shape) // 2, 1)
        for name, kernel in table.kernels.items()
    )
    # A draw of a large table costs several sweeps, for its log-likelihood.
    if all_linked(table.kernels):
        sweeps, warmup = int(np.clip(2e7 / cells, 160, 400)), int(np.clip(1e7 / cells, 150, 300))
        sweeps_per_draw, limits = 4 if cells < 20_000 else 8, [20_000, 50_000]
    else:
        sweeps = int(np.clip(4e7 / cells, 400, 2000))
        warmup, sweeps_per_draw = max(300, sweeps // 2), 8 if cells < 100_000 else 10
        limits = [8_000, 14_000, 20_000]
    if rows < 50:
        sweeps, warmup, sweeps_per_draw = 1000, 500, 1
    return {
        "num_warmup": warmup,
        "num_samples": sweeps // sweeps_per_draw,
        "sweeps_per_draw": sweeps_per_draw,
        "num_states": int(np.clip(1e7 / cells, 80, 400)),
        "doublings": sum(cells <= most for most in limits),
    }


def lengths(table: Table, asked: Mapping[str, int], num_chains: int) -> dict[str, int]:
    """The lengths in a run's settings, with those that were `asked` for."""
    found = (
        first_lengths(table) | dict(asked) | ({"doublings": 0} if "num_samples" in asked else {})
    )
    per_chain = min(-(-found.pop("num_states") // num_chains), found["num_samples"])
    rows, holes = len(table.frame), int(table.frame[list(table.owners)].isna().sum().sum())
    check_memory(
        num_chains * (rows * len(table.kernels) * (3.0 * per_chain + 30) + 8.0 * holes * per_chain),
        f"Fitting {rows:,} rows with {per_chain * num_chains} kept states",
        "Lower num_states or num_chains, or fit a sample of the rows and pass the rest as `new`.",
    )
    return found | {"states_per_chain": per_chain}
