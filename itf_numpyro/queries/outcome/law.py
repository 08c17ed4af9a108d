"""An analysis's outcome given the held columns, under each kept state."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.new_rows import as_fitted
from itf_numpyro.queries.outcome.survival import Survival
from itf_numpyro.results.record import Record
from itf_numpyro.tables.analysis.families import log_likelihood
from itf_numpyro.tables.rules.scalars import Values

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)


def held_in_states(record: Record) -> dict[Hashable, np.ndarray]:
    """Per held column with holes, the kept states' values in them: (states, holes)."""
    assert record.states is not None
    pairs = zip(record.held.rows, record.states.held or (), strict=True)
    return {name: record.held.on_grid(name, x) for name, x in pairs}


def matrices(record: Record) -> Iterator[np.ndarray]:
    """The held columns as each kept state completes them."""
    assert record.states is not None
    held, drawn = record.held, held_in_states(record)
    for state in range(len(record.states)):
        columns = held.by_name(matrix := held.known.copy())
        for name, own in drawn.items():
            columns[name][held.rows[name]] = own[state]
        yield matrix


class Law:
    """Its methods take flat arrays: a linear predictor, its state, and the outcome's columns."""

    def __init__(self, record: Record) -> None:
        assert record.analysis is not None
        assert record.states is not None
        assert record.states.outcome is not None
        self.record, self.analysis, self.held = record, record.analysis, record.held
        self.response, self.design = (
            self.analysis.response,
            self.analysis.design(self.held).function,
        )
        self.coefficients = record.states.outcome["coefficients"].astype(float)
        self.noise = self.analysis.unit * record.states.outcome["noise"].astype(float)

    def typed(self, rows: Columns) -> Columns:
        """New rows, with the outcome read as the fitted one was."""
        fitted, response = self.held.table.columns, self.response
        names = (x for x in response.columns if x in rows and fitted[x].kind != "other")
        return rows.replacing(as_fitted(rows[x], fitted[x]) for x in names)

    def predictor(
        self, matrix: np.ndarray, state: np.ndarray, groups: np.ndarray | None = None
    ) -> np.ndarray:
        """Under the regression that draws the holes. It is NaN where a term is not finite."""
        own, (design, offset) = self.analysis, self.design(matrix)
        with np.errstate(all="ignore"):
            design = own.whitening.T @ (design - own.means[:, None]) + own.shift[:, None]
            terms = np.r_[design, own.others.at(matrix)]
            found = np.einsum("tn,nt->n", terms, self.coefficients[state])
            found = own.centre + own.unit * found + offset
        if (placing := self.record.placing) is not None and placing.intercepts is not None:
            found += placing.intercepts[state, groups]
        return np.where(np.isfinite(found), found, np.nan)

    @cached_property
    def fitted(self) -> Values:
        return self.response.read(self.held.table.columns)

    @cached_property
    def fitted_predictors(self) -> np.ndarray:
        """(states, rows), each with its own values in the holes."""
        law = self if self.record.placed is None else Law(replace(self.record, placed=None))
        rows, each = self.held.table.num_rows, enumerate(matrices(self.record))
        return np.array([law.predictor(x, np.full(rows, k), self.held.members) for k, x in each])

    @cached_property
    def _survival(self) -> Survival:
        return Survival(*self._as_pair(self.fitted), self.fitted_predictors)

    def _as_pair(self, known: Values) -> tuple[np.ndarray, np.ndarray]:
        times = known[self.response.name]
        return times, known.get(self.response.event, np.ones(len(times)))

    def log_density(self, predictor: np.ndarray, state: np.ndarray, known: Values) -> np.ndarray:
        """In the data's units. It is zero in a hole, and −inf where a term is not finite."""
        family, values = self.response.family, known[self.response.name]
        with np.errstate(all="ignore"):
            if family == "cox":
                logs = self._survival.log_density(predictor, state, *self._as_pair(known))
            elif family == "poisson":
                logs = values * predictor - np.exp(predictor) - special.gammaln(values + 1)
            else:
                own = self.response.modelled(values)
                logs = log_likelihood(family, own, predictor, self.noise[state])
            if family == "normal":
                logs += self.response.log_slope(values) - np.log(2 * np.pi) / 2
        logs = np.where(np.isnan(sum(known.values())), 0, logs)
        return np.where(np.isnan(predictor), -np.inf, logs)

    def draw(
        self, rng: np.random.Generator, predictor: np.ndarray, state: np.ndarray, known: Values
    ) -> Values:
        """The outcome's columns, with their holes drawn."""
        response, family = self.response, self.response.family
        predictor = np.nan_to_num(predictor, nan=self.analysis.centre)
        if family == "cox":
            drawn = self._survival.draw(rng, predictor, state, *self._as_pair(known))
            return dict(zip(response.columns, drawn, strict=False))
        if family == "normal":
            noise = self.noise[state] * rng.normal(size=len(state))
            values = response.on_grid(response.restored(predictor + noise))
        elif family == "binomial":
            values = rng.random(len(state)) < special.expit(predictor)
        else:
            values = rng.poisson(np.exp(np.minimum(predictor, 40)))
        return {name: np.where(np.isnan(x), values, x) for name, x in known.items()}

    def means(self, predictor: np.ndarray, state: np.ndarray, drawn: Values) -> Values:
        """Of a hole. For survival, which has no closed form, the `drawn` values stand in."""
        response, family = self.response, self.response.family
        predictor = np.nan_to_num(predictor, nan=self.analysis.centre)
        if family == "cox":
            return drawn
        if family != "normal":
            means = special.expit(predictor) if family == "binomial" else np.exp(predictor)
        elif response.transform is None:
            means = predictor
        else:
            each = zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True)
            means = sum(y * response.restored(predictor + x * self.noise[state]) for x, y in each)
        return {response.name: means}
