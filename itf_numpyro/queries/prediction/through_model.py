"""Queries in the terms of a user's NumPyro model, whose `obs` depend on its other latent sites.

Each kept state goes with its own draw of those sites. Rows are given as the model's arguments.
"""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from itf_numpyro.columns.frames import TableLike, as_frame
from itf_numpyro.kernels._fitted import levels_of
from itf_numpyro.queries.conditioning.conditioned import Conditioned
from itf_numpyro.queries.conditioning.local import draw_labels
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.prediction.figures import Figures
from itf_numpyro.results.record import Replicated

Arguments = dict[str, np.ndarray]
_BLOCK = 16  # states that are handled at once
_DRAWS = 8000  # per row, behind a prediction


@dataclass
class ThroughModel:
    predictive: Predictive
    arguments: Mapping[str, Any]  # of the run, by name
    observe: Callable[[Mapping[str, Any], Mapping[str, Any]], dict[Hashable, Any]]

    @cached_property
    def fitted(self) -> Arguments:
        """The arguments that have an entry per row."""
        rows = self.predictive.table.num_rows
        arrays = {k: np.asarray(x) for k, x in self.arguments.items() if hasattr(x, "shape")}
        return {name: x for name, x in arrays.items() if x.shape[:1] == (rows,)}

    def is_asked(self, new: TableLike | None, column: Hashable = None) -> bool:
        """Whether a query speaks of the model's arguments, and not of the mixture's variables."""
        names = {
            column,
            *(
                ()
                if new is None
                else new.keys()
                if isinstance(new, Mapping)
                else as_frame(new, "`new`")
            ),
        }
        return bool((names - set(self.predictive.table.columns)) & self.fitted.keys())

    def _rows(self, new: TableLike | None) -> tuple[Arguments, pd.Index]:
        if new is None:
            return dict(self.fitted), self.predictive.table.columns.index
        frame = as_frame(new, "`new`")
        if unknown := [name for name in frame.columns if name not in self.fitted]:
            raise ValueError(
                f"{unknown[0]!r} is not among the model's arguments with an entry per row, which "
                f"are {list(self.fitted)}. Give those alone."
            )
        return {name: np.array(list(column)) for name, column in frame.items()}, frame.index

    def _observed(self, arguments: Arguments, step: int = 1) -> dict[Hashable, np.ndarray]:
        """Per variable, (states, rows, ...): the mixture's `obs`, in every `step`th state."""
        states, sites = self.predictive.states, self.predictive.record.sites
        each = [
            self.observe(arguments, {name: x[chain, draw] for name, x in sites.items()})
            for chain, draw in zip(states.chain[::step], states.draw[::step], strict=True)
        ]
        return {name: np.stack([np.asarray(x[name]) for x in each]) for name in each[0]}

    @cached_property
    def _variables(self) -> dict[str, Hashable]:
        """The arguments that can be left out, each with the one variable that reads it. That is a
        category, or else a shift of the argument, which is then a *response*."""
        probe = partial(self._observed, step=-(-len(self.predictive.states) // 2))
        before, found, kernels = probe({}), {}, self.predictive.table.kernels
        for name, values in self.fitted.items():
            # Other rows' values are sure to be ones that the model takes.
            other = np.roll(values, 1, 0)
            after = probe({name: other})
            changed = [k for k, x in before.items() if not _same(x, after[k])]
            if len(changed) != 1 or values.ndim != 1 or before[changed[0]].ndim != 2:
                continue
            old, new = before[changed[0]], after[changed[0]]
            if kernels[changed[0]].kind == "category":
                if _same(old, np.broadcast_to(values, old.shape)):
                    found[name] = changed[0]
            elif values.dtype.kind in "iuf" and old.dtype.kind == "f":
                steps = other - values.astype(float)
                tolerance = 1e-3 * np.nanstd(values) + 1e-6 * np.nanmax(np.abs(old))
                if not (np.abs(new - old - steps) > tolerance).any():
                    found[name] = changed[0]
        return found

    def _is_category(self, name: str) -> bool:
        return self.predictive.table.kernels[self._variables[name]].kind == "category"

    def _responses(
        self, shown: Arguments, rows: int
    ) -> tuple[Any, dict[str, tuple[Hashable, np.ndarray]]]:
        """The `obs` with the absent arguments as holes; and for each of those, its variable and
        that variable's values, (states, rows), where a response is zero."""
        absent, stand_ins = [name for name in self.fitted if name not in shown], Arguments()
        for name in absent:
            taken = [self._variables[x] for x in stand_ins]
            if name not in self._variables or self._variables[name] in taken:
                raise ValueError(
                    f"The rows need the model's argument {name!r}. Only a response can be left out "
                    "or predicted: a vector that one variable of `obs` is a shift of, as in y - "
                    "slope * x; or a category that nothing but its own variable reads."
                )
            own = self.fitted[name]
            stand_ins[name] = np.resize(own, rows) if self._is_category(name) else np.zeros(rows)
        observed = self._observed(shown | stand_ins)
        found = {name: (self._variables[name], observed[self._variables[name]]) for name in absent}
        holes = {variable: np.full(zero.shape, np.nan) for variable, zero in found.values()}
        return observed | holes, found

    @cached_property
    def outcomes(self) -> dict[Hashable, Replicated]:
        """Each response whose variable is a residual, given the rest of its row."""
        table, whole = self.predictive.table, self.fitted_log_likelihoods
        found: dict[Hashable, Replicated] = {}
        for name, variable in self._variables.items():
            shown = {k: x for k, x in self.fitted.items() if k != name}
            taken = name != variable and name in table.columns
            if taken or self._is_category(name) or whole is None:
                continue
            observed, responses = self._responses(shown, table.num_rows)
            if not responses[name][1].any():  # the variable is the argument, under another name
                continue
            drawn, _ = self._draws_given(np.random.default_rng(0), observed, responses, 1)
            logs, rows = whole - self._log_likelihoods(observed), np.full(table.num_rows, -1)
            values = self.fitted[name].astype(float)
            found[name] = Replicated(values, drawn[name][..., 0], logs, rows, variable)
        return found

    def _chunks(
        self, observed: Mapping[Hashable, np.ndarray]
    ) -> Iterator[tuple[Conditioned, np.ndarray]]:
        """Each state's own version of each row, in that order, and the state of each in its
        chunk."""
        kernels, (count, rows) = (
            self.predictive.table.kernels,
            next(iter(observed.values())).shape[:2],
        )
        for start in range(0, count, _BLOCK):
            block = np.arange(start, min(start + _BLOCK, count))
            cells = {
                k: np.asarray(kernels[k].encode(np.concatenate(x[block])))
                for k, x in observed.items()
            }
            for chunk in self.predictive.select(block).given(
                cells, np.arange(len(block) * rows), False
            ):
                yield chunk, chunk.rows // rows

    @cached_property
    def fitted_log_likelihoods(self) -> np.ndarray | None:
        """A network's rows have none of their own."""
        return None if self.predictive.networks else self._log_likelihoods(self._observed({}))

    def _log_likelihoods(self, observed: Mapping[Hashable, np.ndarray]) -> np.ndarray:
        """(states, rows)"""
        kernels = self.predictive.table.kernels
        logs = np.concatenate(
            [chunk.log_likelihood_in(state) for chunk, state in self._chunks(observed)]
        )
        logs = logs + sum(
            kernels[name].log_jacobian(np.concatenate(x)) for name, x in observed.items()
        )
        return logs.reshape(len(self.predictive.states), -1)

    def _draws(
        self, rng: np.random.Generator, shown: Arguments, rows: int, each: int
    ) -> tuple[Arguments, np.ndarray]:
        """The absent arguments, (states, rows, each), and the states' probabilities, (states,
        rows)."""
        return self._draws_given(rng, *self._responses(shown, rows), each)

    def _draws_given(
        self,
        rng: np.random.Generator,
        observed: Mapping[Hashable, np.ndarray],
        responses: Mapping[str, tuple[Hashable, np.ndarray]],
        each: int,
    ) -> tuple[Arguments, np.ndarray]:
        names, parts, logs = [variable for variable, _ in responses.values()], [], []
        for chunk, state in self._chunks(observed):
            parts.append(
                chunk.draw(
                    rng, names, np.repeat(np.arange(len(state)), each), np.repeat(state, each)
                )
            )
            logs.append(chunk.log_likelihood_in(state))
        drawn = {}
        for name, (variable, zero) in responses.items():
            values = self.predictive.table.kernels[variable].decode(
                np.concatenate([x[variable] for x in parts])
            )
            values = values.reshape(*zero.shape, each)
            drawn[name] = values if self._is_category(name) else values - zero[..., None]
        return drawn, softmax(np.concatenate(logs).reshape(len(self.predictive.states), -1), axis=0)

    def predict(self, column: Hashable, new: TableLike | None, figures: Figures) -> pd.DataFrame:
        if column not in self.fitted:
            raise ValueError(
                f"With these rows, predict one of the model's arguments {list(self.fitted)}."
            )
        shown, index = self._rows(new)
        shown.pop(column, None)
        each = -(-min(_DRAWS, 10**7 // len(index)) // len(self.predictive.states))
        drawn, chances = self._draws(np.random.default_rng(0), shown, len(index), each)
        values = drawn[column].swapaxes(0, 1).reshape(len(index), -1)
        weights = np.repeat(np.ones(chances.T.shape) if new is None else chances.T, each, 1)
        if self._is_category(name := str(column)):
            figures.refuse_quantiles(column)
            levels = levels_of(self.predictive.table.kernels[self._variables[name]])
            shares = [np.average(values == level, 1, weights) for level in levels]
            return pd.DataFrame(np.transpose(shares), index, pd.Index(levels, name=column))
        mean = np.average(values, 1, weights)
        spread = np.sqrt(np.average((values - mean[:, None]) ** 2, 1, weights))
        points = figures.points(values, 1, weights)
        return pd.DataFrame(np.c_[mean, spread, points.T], index, figures.names)

    def log_prob(self, new: TableLike | None, given: Hashable | Collection[Hashable]) -> pd.Series:
        shown, index = self._rows(new)

        def of(arguments: Arguments) -> np.ndarray:
            logs = self._log_likelihoods(self._responses(arguments, len(index))[0])
            return logsumexp(logs, axis=0) - np.log(len(logs))

        names = [given] if isinstance(given, str) or not isinstance(given, Collection) else given
        below = 0 if given is None else of({k: x for k, x in shown.items() if k in names})
        return pd.Series(of(shown) - below, index, name="log_prob")

    def simulate(
        self, count: int, given: Mapping[Hashable, Any], rng: np.random.Generator
    ) -> pd.DataFrame:
        """A value with an entry for each row, such as a design matrix, gives each its own."""
        apart: list[Hashable] = [
            k for k, x in self.fitted.items() if np.ndim(given.get(k, 0)) == x.ndim
        ]
        if apart:
            return self._simulate_each(count, given, apart, rng)
        shown, _ = self._rows({name: [value] for name, value in given.items()})
        # Enough draws from each state that none is used twice, unless a few states have all the
        # weight.
        each = 8 + 4 * count // len(self.predictive.states)
        drawn, chances = self._draws(rng, shown, 1, each)
        state = draw_labels(rng, chances.T, np.zeros(count, int))
        turn = pd.Series(state).groupby(state).cumcount().to_numpy() % each
        columns = {name: [value] * count for name, value in given.items()}
        return pd.DataFrame(columns | {name: x[state, 0, turn] for name, x in drawn.items()})

    def _simulate_each(
        self,
        count: int,
        given: Mapping[Hashable, Any],
        apart: list[Hashable],
        rng: np.random.Generator,
    ) -> pd.DataFrame:
        if wrong := [name for name in apart if len(given[name]) != count]:
            raise ValueError(
                f"{wrong[0]!r} has {len(given[wrong[0]])} rows, and n is {count}. Make them equal, "
                "or give one row for all."
            )
        columns = {k: list(np.asarray(x)) if k in apart else [x] * count for k, x in given.items()}
        drawn, chances = self._draws(rng, self._rows(columns)[0], count, 1)
        row = np.arange(count)
        state = draw_labels(rng, chances.T, row)
        return pd.DataFrame(columns | {name: x[state, row, 0] for name, x in drawn.items()})


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays are equal, holes and all."""
    return bool(((first == second) | (pd.isna(first) & pd.isna(second))).all())
