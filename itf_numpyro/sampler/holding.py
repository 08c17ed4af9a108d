"""What a sweep needs where an outcome depends on the holes: their values, and its likelihood."""

from abc import ABC, abstractmethod

from jax import Array
from jaxtyping import Bool, Float, Int

from itf_numpyro._numerics import Code, PerRow, Pytree, static
from itf_numpyro.results.chain import Matrix, Parameters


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
