"""What a sweep needs where an outcome depends on the holes: their values, and its likelihood."""

from abc import ABC, abstractmethod

import jax.numpy as jnp
from jax import Array
from jax.ops import segment_sum
from jaxtyping import Bool, Float, Int

from itf_numpyro._numerics import Code, PerRow, Pytree, static
from itf_numpyro.results.chain import Filling, Matrix, Parameters


class Likelihood(Pytree, ABC):
    """Of an outcome given the held columns. A row's term may depend on that row alone."""

    @abstractmethod
    def by_row(self, parameters: Parameters, values: Matrix) -> PerRow:
        """Each row's log likelihood, less any terms that its values do not change."""

    def tries(self, rows: int) -> int:
        """How many fresh proposals a row's holes get in each sweep."""
        return 1

    def start(self) -> Parameters:
        """The parameters that the sweep is to move."""
        return {}

    def update(
        self, key: Array, parameters: Parameters, values: Matrix, warming: Array
    ) -> tuple[Parameters, dict[str, Array]]:
        """Those after a move given the values, and its tallies. It may adapt while `warming`."""
        return parameters, {}


class OverGroups(Likelihood):
    """The rows' outcome, as a likelihood of their groups' own columns. The sweep fills it in."""

    rows: Likelihood | None = None
    filling: Filling | None = None  # the rows'
    members: Int[Array, " rows"] | None = None
    shared: Int[Array, "2 shared"] | None = None  # as in `Holding`

    def by_row(self, parameters: Parameters, values: Matrix) -> PerRow:
        assert self.rows is not None
        assert self.filling is not None
        assert self.members is not None
        logs = self.rows.by_row(self.filling.parameters, self.in_rows(values))
        before = self.rows.by_row(self.filling.parameters, self.filling.values)
        # Differences keep their digits over a large group.
        logs -= jnp.where(jnp.isfinite(before), before, 0)
        return segment_sum(logs, self.members, values.shape[1])

    def in_rows(self, values: Matrix) -> Matrix:
        """The rows' held columns, with these of their groups."""
        assert self.filling is not None
        assert self.shared is not None
        assert self.members is not None
        theirs = values[self.shared[1]].take(self.members, 1, mode="clip")
        return self.filling.values.at[self.shared[0]].set(theirs)


class Source(Pytree):
    """The way from one stack's scores, levels or cells to its held columns that have holes."""

    place: int = static()  # among the problem's stacks
    columns: Int[Array, " own"]  # among the held ones
    variables: Int[Array, " own"]  # in the stack
    axes: Int[Array, " own"]
    holes: Bool[Array, "own rows"]
    #: The values at the scores of `SCORES`; or else None, and a cell's shift and unit.
    tables: Float[Array, "own scores"] | None
    affine: Float[Array, "2 own 1"]
    #: A point of the values' grid, and its step as a fraction, whose top is 0 if there is no grid.
    grids: Float[Array, "3 own 1"]
    support: Float[Array, "2 own 1"]
    #: The least and the greatest value of each hole, where rules or censoring bound any.
    ends: Float[Array, "2 own rows"] | None
    spreads: Float[Array, "own 1"]


class Gaps(Pytree):
    """The held holes of a stack outside the regression. The sweep takes them as seen cells."""

    place: int = static()
    holes: Bool[Array, "variables rows"]


class Holding(Pytree):
    likelihood: Likelihood
    known: Matrix  # with any finite value in a hole
    sources: tuple[Source, ...]
    gaps: tuple[Gaps, ...]
    #: As `Held.rules` gives them.
    rules: Code | None = static(default=None)
    ruled: Bool[Array, "rules rows"] | None = None
    #: Where the groups hold holes too, their columns' places in this matrix and in their own.
    shared: Int[Array, "2 shared"] | None = None
