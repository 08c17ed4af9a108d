"""Any rows' holes given an analysis's outcome: the mixture proposes, and the outcome weighs."""

from collections.abc import Collection, Hashable, Iterator
from enum import Enum, auto
from typing import ClassVar, Self

import numpy as np

from itf_numpyro.columns.collection import Columns
from itf_numpyro.queries.conditioning.groups.effects import GROUPS
from itf_numpyro.queries.conditioning.obeying import Obeying, Proposals, Weighted, deduce
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.conditioning.repeating import Randomness, Repeating
from itf_numpyro.queries.outcome.law import Law
from itf_numpyro.tables.rules.deduction import Deduced, take
from itf_numpyro.tables.rules.scalars import Values

_AT_ONCE = 2**18  # proposals


class Also(Enum):
    """What a proposal has among its values, besides the columns."""

    PREDICTOR = auto()
    STATE = auto()  # of the regression
    LOG_DENSITY = auto()  # of the outcome
    OBEYING = auto()  # its weight under the rules alone


class Weighing(Obeying):
    """The regression's parameters and the mixture's meet only in the fitted holes, so proposals
    that pool all states pair them in turn."""

    stages: ClassVar[dict[int, int]] = {2**10: 200, 2**12: 20, 2**15: 0}

    def __init__(self, predictive: Predictive, known: Deduced, fitted: bool, outcome: Values):
        super().__init__(predictive, known, fitted)
        self.law, self.outcome = Law(predictive.record), outcome

    @classmethod
    def of(cls, predictive: Predictive, rows: Columns, fitted: bool, outcome: Values) -> Self:
        """`rows` are aligned."""
        known = deduce(predictive, rows, also=predictive.record.held.own)
        return cls(predictive, known, fitted, outcome)

    @property
    def holes(self) -> np.ndarray:
        """(rows,): where a held column has one."""
        return np.isnan(
            sum(
                (self.known.values[x] for x in self.law.held.own),
                np.zeros(self.known.rows.num_rows),
            )
        )

    def _weighed(
        self, values: Values, weights: np.ndarray, row: np.ndarray, state: np.ndarray, each: int
    ) -> tuple[Values, np.ndarray]:
        """The weights are in proportion within each run of `each` proposals."""
        groups, placing = None, self.predictive.record.placing
        if placing is not None:
            groups = self.cells[GROUPS][row, 0].astype(int)
            values = values | {name: x[state, groups] for name, x in (placing.held or {}).items()}
        matrix = np.array([values[x] for x in self.law.held.columns])
        predictor = self.law.predictor(matrix, state, groups)
        logs = self.law.log_density(predictor, state, take(self.outcome, row))
        also = Also.PREDICTOR, Also.STATE, Also.LOG_DENSITY, Also.OBEYING
        values = values | dict(zip(also, (predictor, state, logs, weights), strict=True))
        logs = np.where(weights > 0, np.maximum(logs, -1e30), -1e300).reshape(-1, each)
        return values, weights * np.exp(logs - logs.max(1, keepdims=True)).ravel()

    def propose(
        self,
        rng: Randomness,
        names: Collection[Hashable],
        row: np.ndarray,
        state: np.ndarray | None = None,
        shared: bool = False,
        alike: int = 1,
    ) -> Proposals:
        assert isinstance(rng, Repeating)
        found, count = super().propose(rng, names, row, state), len(self.predictive.states)
        turns = np.resize(np.random.default_rng(0).permutation(count), rng.count)
        own = np.resize(turns, len(row))
        values, weights = self._weighed(found.values, found.weights, row, own, rng.count)
        return found._replace(values=values, weights=weights)

    def samples(self, rows: np.ndarray) -> Iterator[Weighted]:
        """`sample`, in which a row without holes has each state a few times."""
        count, whole = len(self.predictive.states), rows[~self.holes[rows]]
        each = count * -(-min(self.stages) // count)
        for batch in np.array_split(whole, 1 + len(whole) * each // _AT_ONCE) if len(whole) else ():
            row = np.repeat(batch, each)
            own = take(self.known.values, row), np.ones(len(row)), row, np.arange(len(row)) % count
            values, weights = self._weighed(*own, each)
            weights = weights.reshape(-1, each)
            values = {name: x.reshape(-1, each) for name, x in values.items()}
            yield Weighted(batch, values, weights / weights.sum(1, keepdims=True))
        yield from self.sample(rows[self.holes[rows]])

    def with_outcome(
        self, found: Weighted, rng: np.random.Generator | None = None
    ) -> tuple[Values, Values]:
        """A draw of the outcome for each proposal, and its means. Without `rng`, no other row sways
        them."""
        rows = []
        for place, row in enumerate(found.rows):
            predictor, state = (found.values[x][place] for x in (Also.PREDICTOR, Also.STATE))
            known = take(self.outcome, np.full(len(state), row))
            drawn = self.law.draw(rng or np.random.default_rng(0), predictor, state, known)
            rows.append((drawn, self.law.means(predictor, state, drawn)))
        drawn, means = (
            {k: np.array([x[k] for x in own]) for k in own[0]} for own in zip(*rows, strict=True)
        )
        return drawn, means

    def in_states(
        self, rng: np.random.Generator, row: np.ndarray, state: np.ndarray, tries: int
    ) -> Iterator[Weighted]:
        """For each entry of `row`, which ascends, so many proposals under its `state`."""
        for start in range(0, len(row), _AT_ONCE // tries):
            batch = np.arange(start, min(start + _AT_ONCE // tries, len(row)))
            own, turn = np.repeat(row[batch], tries), np.repeat(state[batch], tries)
            found = super().propose(rng, (), own, turn)
            values, weights = self._weighed(found.values, found.weights, own, turn, tries)
            values = {name: x.reshape(-1, tries) for name, x in values.items()}
            yield Weighted(batch, values, weights.reshape(-1, tries))
