"""Everything that a fit consists of, as plain host data."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from itf_numpyro.model import Concentration, mixture
from itf_numpyro.results.chain import Chain, Sizes
from itf_numpyro.results.placing import Placing
from itf_numpyro.results.states import States
from itf_numpyro.tables import defaults
from itf_numpyro.tables.analysis.regression import Regression
from itf_numpyro.tables.held import Held, left_out
from itf_numpyro.tables.table import Table


@dataclass(frozen=True)
class Settings:
    """How `fit` ran, which is what `resume` needs in order to go on."""

    alpha: Concentration
    beta: list[Concentration]  # per variable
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
    doublings: int = 0  # how often `num_samples` may still double, while the error is too large
    edition: int = 1  # of the defaults that filled in kernels and lengths


@dataclass(frozen=True)
class Replicated:
    """An outcome at the kept states."""

    observed: np.ndarray  # with NaN in its holes
    replicates: np.ndarray  # (states, ...)
    log_likelihoods: np.ndarray  # (states, ...), given each state's values in the covariates' holes
    rows: np.ndarray  # to whose log likelihood each of those terms adds, or −1
    column: Hashable | None = None  # of the table, that it stands for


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
    #: Where the chains stand, their buffers and their open labels. Only the sampler reads these.
    ends: tuple[Chain, ...] = ()
    sizes: Sizes | None = None
    head: np.ndarray | None = None
    #: Per variable under local dependence, and else None: each hole's expected value, or its
    #: levels' probabilities, summed over all sweeps after warm-up. (chains, holes, ...)
    #: The variables of the groups' table follow the rows'.
    sums: list[Any] | None = None
    #: The same over the last `warm_sweeps` of the warm-up, which are about half of it.
    warm_sums: list[Any] | None = None
    warm_sweeps: int = 0
    #: The seconds that the run took for each sweep of each chain, once compiled.
    pace: float | None = None
    #: The text of each rule in force, and whether the user gave it. The sampler reads none.
    rules: dict[str, bool] = field(default_factory=dict)
    #: The complete columns on which every answer is conditional.
    given: tuple[Hashable, ...] = ()
    #: The draws of an analysis's `coefficients` and `sigma`; or, after `from_mcmc`, those of the
    #: model's other latent sites: (chains, draws, ...).
    sites: dict[str, np.ndarray] = field(default_factory=dict)
    #: Where the mixture's `obs` depend on those sites, each row's log likelihood: (states, rows).
    log_likelihoods: np.ndarray | None = None
    analysis: Regression | None = None
    #: After `from_mcmc`, by name: the outcomes of the user's model.
    outcomes: dict[str, Replicated] = field(default_factory=dict)
    #: In place of the fitted groups, those of some new rows. It is never saved.
    placed: Placing | None = None

    @cached_property
    def placing(self) -> Placing | None:
        if self.placed is not None or self.table.nesting is None or self.states is None:
            return self.placed
        found = Placing.of_fitted(self.table, self.states)
        if self.states.held is None:
            return found
        return found.with_outcome(
            self.held, self.states, self.analysis.unit if self.analysis else 1
        )

    @property
    def of_groups(self) -> "Record | None":
        """The same run, as a fit of the groups' table. Its traces are still the rows'."""
        if self.table.nesting is None:
            return None
        table, count = self.table.of_groups_unseen, len(self.table.kernels)
        alpha, beta = defaults.concentrations(table, None, None)
        return replace(
            self,
            table=table,
            states=self.states and self.states.groups,
            settings=self.settings and replace(self.settings, alpha=alpha, beta=beta),
            sums=self.sums and self.sums[count:],
            warm_sums=self.warm_sums and self.warm_sums[count:],
            rules=self.table.nesting.rules,
            given=(),
            analysis=None,
            outcomes={},
            placed=None,
        )

    @property
    def all_rules(self) -> dict[str, bool]:
        """With those on the groups' own columns."""
        return self.rules | (self.table.nesting.rules if self.table.nesting else {})

    @cached_property
    def held(self) -> Held:
        return Held(self.table, self.rules)

    @property
    def outcome_columns(self) -> dict[Hashable, tuple[Hashable, ...]]:
        """The table's columns that an outcome's model fills, and the mixture does not; each with
        its levels, if it has any."""
        if self.analysis is not None:
            return {x: self.analysis.response.levels_of(x) for x in self.analysis.response.columns}
        names = (x.column for x in self.outcomes.values() if x.column is not None)
        return {x: own[1] for x in names if (own := left_out(self.table.columns[x]))}

    def at_states(self, places: np.ndarray) -> Self:
        """With only these of the kept states."""
        assert self.states is not None
        outcomes = {
            name: replace(
                x, replicates=x.replicates[places], log_likelihoods=x.log_likelihoods[places]
            )
            for name, x in self.outcomes.items()
        }
        placed = self.placed and self.placed.taken(places, 0)
        found = replace(self, states=self.states.select(places), outcomes=outcomes, placed=placed)
        vars(found).update({name: x for name, x in vars(self).items() if name == "held"})
        return found

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in vars(self).items() if name not in ("held", "placing")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"outcomes": {}} | state)  # which an earlier release's pickle lacks

    @property
    def model(self) -> Callable[[], object]:
        """The NumPyro model that `fit` ran."""
        table, settings = self.table, self.settings
        assert settings is not None
        values = {name: table.values(name) for name in table.kernels}
        arguments = "y", settings.alpha, settings.beta, table.kernels, values
        return partial(
            mixture, *arguments, prior=self.prior, beta_per_cluster=settings.beta_per_cluster
        )

    @property
    def num_draws(self) -> int:
        return self.trace["alpha"].shape[1] if self.trace else 0
