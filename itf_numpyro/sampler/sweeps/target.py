"""The posterior that chains sample, and the way from a sweep's arrays back to the user's order."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from itf_numpyro._numerics import is_traced
from itf_numpyro.kernels._gaussian.regressed import Regressed
from itf_numpyro.model import Concentration, Statement
from itf_numpyro.results.chain import Chain, Sizes
from itf_numpyro.results.states import Draw
from itf_numpyro.sampler.design import GlimpseDesign
from itf_numpyro.sampler.groups.building import group_design, lifted
from itf_numpyro.sampler.holding import Likelihood, OverGroups
from itf_numpyro.sampler.layout import Layout
from itf_numpyro.sampler.outcome.building import holding
from itf_numpyro.sampler.state import Problem, known_as
from itf_numpyro.sampler.sweeps.snapshot import Scalars, Snapshot
from itf_numpyro.sampler.sweeps.transition import start_chain, starts_in_regions
from itf_numpyro.tables.held import Held
from itf_numpyro.tables.table import Table

#: Per variable under local dependence, and else None: something for each of its holes.
PerHole = list[np.ndarray | None]


class Target(NamedTuple):
    statement: Statement
    layout: Layout
    problem: Problem
    groups: "Target | None" = None  # of the groups' table

    def start(
        self,
        key: Array,
        init: str | None,
        toss: bool | Array,
        warmup: int,
        sizes: Sizes,
        run: Callable[..., Chain] | None = None,
    ) -> Chain:
        """A new chain. Where `init` leaves the start open, it is spread if `toss` holds, or if
        there are many rows.

        `run(function, *arguments, **options)` stands in for `jax.jit`.
        """
        spread = toss | starts_in_regions(self.problem) if init is None else init == "spread"
        start = start_chain if run is None else partial(run, start_chain)
        chain = start(key, self.problem, *self.concentrations(), spread, warmup, sizes=sizes)
        if self.groups is None:
            return chain
        chain = chain.replace(groups=self.groups.start(key, init, toss, warmup, sizes, run))
        return lifted(self.problem, chain) if run is None else run(lifted, self.problem, chain)

    def with_groups(self, table: Table, groups: "Target") -> "Target":
        """With that of the groups' table, whose effects count as holes in all that is kept."""
        unseen = table.of_groups_unseen
        cells: Any = {name: unseen.encode(name)[0] for name in unseen.kernels}
        design = group_design(table, self.layout, groups.layout, self.problem)
        problem = self.problem.replace(
            design=self.problem.design.replace(groups=design), groups=groups.problem
        )
        groups = groups._replace(statement=replace(groups.statement, cells=cells))
        return self._replace(problem=problem, groups=groups)

    def with_glimpses(self, table: Table) -> "Target":
        """With latent scores for the table's partly seen objects.

        They start at the values that the problem has, and count as holes in all that is kept.
        """
        (rows, found), cells, designs = table.fitted_glimpses, dict(self.statement.cells or {}), []
        for column, own in found.items():
            name, axes = table.latent_scores[column]
            cells[name], index = table.encode(name, rows)[0], self.layout.names.index(name)
            place = next(k for k, x in self.layout.numbers.items() if index in x)
            designs.append(
                GlimpseDesign(
                    place=place,
                    variable=self.layout.members[place].index(index),
                    axes=jnp.asarray(axes, jnp.int32),
                    rows=jnp.asarray(own.rows, jnp.int32),
                    means=jnp.asarray(own.means, float),
                    roots=jnp.asarray(own.roots, float),
                )
            )
        design = self.problem.design.replace(glimpses=tuple(designs))
        statement = replace(self.statement, cells=cells)
        return Target(statement, self.layout, self.problem.replace(design=design))

    def holding(self, held: Held, likelihood: Likelihood) -> "Target":
        """With an outcome that reads the table's holes."""
        problem, groups = holding(self.problem, self.layout, held, likelihood), self.groups
        if groups is None or held.groups is None or not held.groups.rows:
            return self._replace(problem=problem)
        groups = groups.holding(held.groups, OverGroups())
        assert problem.holding is not None
        own = problem.holding.replace(shared=held.places_of_shared)
        return self._replace(
            problem=problem.replace(holding=own, groups=groups.problem), groups=groups
        )

    def concentrations(self) -> tuple[Array, Array]:
        """α, and β in the sampler's order, as the statement has them. A prior gives a start."""
        betas = [_value(self.statement.beta[index]) for index in self.layout.order]
        beta = jnp.stack([jnp.asarray(x, float) for x in betas]) if is_traced(betas) else betas
        return jnp.asarray(_value(self.statement.alpha), float), jnp.asarray(beta, float)

    def scalars(self, found: Scalars) -> Scalars:
        """The scalars with the variables in the user's order, and the likelihood in the data's
        units."""
        total = found.total_log_likelihood.astype(float) + self.statement.log_jacobian
        beta, clusters = (x[..., self.layout.places] for x in (found.beta, found.num_clusters))
        return found._replace(beta=beta, num_clusters=clusters, total_log_likelihood=total)

    def draw(self, snapshot: Snapshot) -> Draw:
        """A snapshot with the variables in the user's order, and without the padding of rows and
        atoms."""
        layout, (chain, top_weights, weights, _) = self.layout, snapshot
        free, rows = layout.places[~np.array(layout.tied)], slice(layout.num_rows)
        labels = chain.top_labels[rows].astype(np.int16), chain.labels[free, rows].astype(np.int16)
        return Draw(
            top_weights,
            weights[free],
            *labels,
            layout.atoms(chain.atoms),
            layout.effects(chain.effects),
            layout.common(chain.shared),
        )

    def in_holes(self, per_stack: Sequence[np.ndarray | Array | None]) -> PerHole:
        """Per variable, what these host arrays hold for its holes, in the order of its cells.

        A stack's array is (variables, rows, coordinates or levels), or has a level for each row.
        None stays None. Any further stacks are the groups', whose variables come last.
        """
        if self.groups is not None and len(per_stack) > (count := len(self.layout.members)):
            return self.in_holes(per_stack[:count]) + self.groups.in_holes(per_stack[count:])
        layout, cells = self.layout, list((self.statement.cells or {}).values())
        parts = layout.unstack(per_stack or [None] * len(layout.members))
        found = [None if part is None else np.asarray(part) for part in parts]
        for index in (x for members in layout.numbers.values() for x in members):
            if (own := found[index]) is not None:
                found[index] = own[np.nonzero(np.isnan(cells[index][..., 0]))]
        for index in (x for members in layout.categories.values() for x in members):
            if (own := found[index]) is not None:
                own = own[np.flatnonzero(np.isnan(cells[index]))]
                found[index] = own[:, : layout.num_levels(index)] if own.ndim > 1 else own
        return found

    def filled(self, chain: Chain) -> PerHole:
        """The scores and levels that a chain on the host has in the holes of local variables."""
        per_stack: list[Array | None] = [None] * len(chain.latent)
        for place in self.layout.numbers:
            family = known_as(Regressed, self.problem.stacks[place].family)
            per_stack[place] = family.scores_in(chain.latent[place])
        for place in self.layout.categories:
            width = chain.atoms[place]["probs"].shape[-1]
            per_stack[place] = (chain.latent[place] % width).astype(np.int16)
        return self.in_holes(per_stack)


def _value(given: Concentration) -> ArrayLike:
    if not isinstance(given, dist.Distribution):
        return given
    low, high = given.support.lower_bound, getattr(given.support, "upper_bound", np.inf)
    if is_traced((low, high)):
        return dist.biject_to(given.support)(0.0)
    return 1.0 if low < 1 < high else min(float(low) + 1, float(low + high) / 2)
