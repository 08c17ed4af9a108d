"""Everything that a fit consists of, as plain host data."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from itf_numpyro.results.states import States
from itf_numpyro.tables.table import Table


@dataclass(frozen=True)
class Settings:
    """How `fit` ran, which is what `resume` needs in order to go on."""

    alpha: Any  # a number or a NumPyro distribution
    beta: list[Any]  # the same, per variable
    beta_per_cluster: bool
    scheme: str
    init: str | None
    seed: int
    num_chains: int
    num_warmup: int
    num_samples: int  # as first asked for, and then as doubled
    sweeps_per_draw: int
    states_per_chain: int  # in each `num_samples` draws
    x64: bool
    doublings: int = 0  # how often `num_samples` may still double, while the chains disagree
    edition: int = 1  # of the defaults that filled in kernels and lengths


@dataclass(frozen=True)
class Record:
    table: Table
    prior: str
    #: Over (chain, draw) and, for `beta` and `num_clusters`, variable. Empty during warm-up.
    trace: dict[str, np.ndarray] = field(default_factory=dict)
    #: Per move, (chain, draw, 2): accepted and proposed.
    moves: dict[str, np.ndarray] = field(default_factory=dict)
    states: States | None = None
    #: None for a run made with NumPyro's `MCMC`.
    settings: Settings | None = None
    #: Where the chains stand, and their working buffers. Only the sampler reads these.
    ends: tuple[Any, ...] = ()
    sizes: Any = None

    @property
    def num_draws(self) -> int:
        return self.trace["alpha"].shape[1] if self.trace else 0
