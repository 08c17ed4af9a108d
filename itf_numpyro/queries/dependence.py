"""What depends on what: information between values and between labels, and a verdict."""

import itertools
import weakref
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from itf_numpyro.limits import check_memory
from itf_numpyro.model import value_is_label
from itf_numpyro.queries import information, mixing
from itf_numpyro.queries import simulated_information as simulated
from itf_numpyro.queries.information import Information
from itf_numpyro.queries.outcomes import Bins, Outcomes, normalised
from itf_numpyro.queries.predictive import Predictive

#: The share of independent pairs that may be called dependent.
LEVEL = 0.01
_FIGURES = {
    "mi": float,
    "mi_low": float,
    "mi_high": float,
    "latent_mi": float,
    "dependent": bool,
    "mi_error": float,
}
#: A fit's last table of all pairs, and its `prob`: the plot and the report ask for it again.
_LAST: weakref.WeakKeyDictionary[Predictive, tuple[float, pd.DataFrame]] = (
    weakref.WeakKeyDictionary()
)


def is_dependent(found: Information, rows: int) -> bool:
    """A G-test on the posterior mean of the joint distribution, over `rows` complete rows.

    Near independence, information is half a squared distance. Its posterior mean is then that of
    the mean joint plus half the posterior's variance. A direction that the prior shrinks by the
    factor s ≤ 1 has posterior variance s / rows, so 2 rows times the gap is Σ s, the effective
    degrees of freedom. Under independence that direction adds s² χ²₁ to 2 rows times the mean
    joint's information, whose upper tail is therefore within that of χ² on Σ s degrees.
    """
    count, mean = len(found.by_state), found.by_state.mean()
    if count == 1:
        return False
    # A mean over few states keeps some of their variance, which narrows the gap.
    degrees = max(1.0, 2 * rows * (mean - found.of_mean) * count / (count - 1))
    return bool(2 * rows * found.of_mean > chdtri(degrees, LEVEL) * (1 + 1 / count))


class _Column(NamedTuple):
    variable: Hashable
    axis: int
    values: Any  # (states, top clusters, outcomes), unless it takes part in local dependence
    seen: np.ndarray  # (rows,)


class Columns:
    """The columns asked about, tabulated once for all their sets."""

    def __init__(self, predictive: Predictive, asked: Any) -> None:
        table = predictive.table
        self.top_weights = normalised(predictive.states.top_weights)
        self.predictive, self.linked = predictive, predictive.links.names
        self.outcomes = {
            k: Outcomes.of(predictive, k) for k in table.kernels if k not in self.linked
        }
        self.columns: dict[Hashable, _Column] = {}
        self.labels: dict[Hashable, np.ndarray] = {}
        self._latent: dict[Hashable, float] = {}
        names = self._names(predictive, asked)
        check_memory(
            600.0 * self.top_weights.size * len(names) + 200.0 * len(names) ** 2,
            f"The dependence among {len(names):,} columns",
            "List fewer columns at a time.",
        )
        for name in names:
            variable = table.variable_of(name)
            if variable in self.linked:
                axis, seen = table.columns_of(variable).index(name), table.frame[name].notna()
                self.columns[name] = _Column(variable, axis, None, seen.to_numpy())
                continue
            outcomes, component = self.outcomes[variable], predictive.components[variable]
            if isinstance(outcomes, Bins):
                axis = table.columns_of(variable).index(name)
                seen = table.frame[name].notna().to_numpy()
            elif component.relational:
                axis, seen = 0, np.ones(len(table.frame), bool)
            else:
                axis, seen = 0, predictive.observed(variable)
            values = outcomes.given_top(axis)
            self.columns[name] = _Column(variable, axis, values, seen)
            if value_is_label(table.kernels[variable], predictive.prior):
                self.labels[variable] = values
            elif variable not in self.labels:
                self.labels[variable] = normalised(component.weights)

    def _names(self, predictive: Predictive, asked: Any) -> list[Hashable]:
        """The columns asked for.

        A variable whose columns cannot be taken apart appears under its own name.
        """
        table = predictive.table
        if asked is None:
            asked = [*table.owners, *(name for name in table.kernels if not table.columns_of(name))]
        elif isinstance(asked, str | bytes) or not isinstance(asked, Iterable):
            raise TypeError(f"`columns` takes a list of two names or more, not {asked!r}.")
        names: list[Hashable] = []
        for name in asked:
            variable = table.variable_of(name)
            columns = table.columns_of(variable)
            apart = variable in self.linked or isinstance(self.outcomes[variable], Bins)
            if len(columns) == 1 or apart:
                names += table.columns_named(name)
            else:
                names.append(variable)
        return list(dict.fromkeys(names))

    @cached_property
    def _simulated(self) -> simulated.Simulated:
        places = {name: (column.variable, column.axis) for name, column in self.columns.items()}
        return simulated.Simulated(self.predictive, places, self.outcomes)

    def information(self, names: Sequence[Hashable]) -> tuple[Information, np.ndarray]:
        """The information between these columns' values, and the chain of each state that was
        used."""
        groups, chains = self._groups(names), self.predictive.states.chain
        if not any(variable in self.linked for variable in groups):
            return self._of_values(groups), chains
        found = simulated.total([self._simulated.values[name] for name in names])
        return found, chains[self._simulated.states]

    def _groups(self, names: Sequence[Hashable]) -> dict[Hashable, list[_Column]]:
        groups: dict[Hashable, list[_Column]] = {}
        for name in names:
            groups.setdefault(self.columns[name].variable, []).append(self.columns[name])
        return groups

    def figures(self, names: Sequence[Hashable], prob: float) -> tuple[Any, ...]:
        (found, chains), variables = (
            self.information(names),
            [self.columns[x].variable for x in names],
        )
        rows = int(np.all([self.columns[name].seen for name in names], axis=0).sum())
        if any(variable in self.linked for variable in variables):
            rows = min(
                rows, len(chains) * simulated.ROWS // 100
            )  # or the simulation's noise would tell
            if (key := tuple(variables)) not in self._latent:
                labels = [self._simulated.labels[variable] for variable in variables]
                self._latent[key] = float(simulated.total(labels).by_state.mean())
            latent = self._latent[key]
        else:
            latent = self._of_labels(self._groups(names))
        low, high = np.quantile(found.by_state, [(1 - prob) / 2, (1 + prob) / 2])
        error = mixing.error_of_mean(mixing.by_chain(found.by_state, chains))
        return found.by_state.mean(), low, high, latent, is_dependent(found, rows), float(error)

    def _of_values(self, groups: dict[Hashable, list[_Column]]) -> Information:
        if all(len(group) == 1 for group in groups.values()):
            return information.of_tables(self.top_weights, [x.values for (x,) in groups.values()])
        parts: list[information.Tabulated | information.Coordinates] = []
        for variable, group in groups.items():
            bins, axes = self.outcomes[variable], [column.axis for column in group]
            if len(group) == 1 or not isinstance(bins, Bins):
                parts.append(information.Tabulated(group[0].values))
            elif len(group) == 2 and len(groups) == 1:
                return information.of_joint(bins.joint(*sorted(axes)))
            else:
                parts.append(information.Coordinates(bins, axes))
        return information.by_sampling(self.top_weights, parts)

    def _of_labels(self, groups: dict[Hashable, list[_Column]]) -> float:
        """The information between labels.

        Columns of one variable share one, so each further column adds its entropy.
        """
        total = np.zeros(len(self.top_weights))
        if len(groups) > 1:
            tables = [self.labels[variable] for variable in groups]
            total += information.of_tables(self.top_weights, tables).by_state
        for variable, group in groups.items():
            if len(group) > 1:
                total += (len(group) - 1) * information.entropy(self.outcomes[variable].shares)
        return float(total.mean())


def pairs(predictive: Predictive, columns: Any, prob: float) -> pd.DataFrame:
    if columns is not None:
        asked = Columns(predictive, columns)
        _check_several(asked)
        return _pairs(asked, prob)
    if predictive not in _LAST or _LAST[predictive][0] != prob:
        _LAST[predictive] = prob, _pairs(Columns(predictive, None), prob)
    return _LAST[predictive][1].copy()


def _pairs(asked: Columns, prob: float) -> pd.DataFrame:
    rows = [(*two, *asked.figures(two, prob)) for two in itertools.combinations(asked.columns, 2)]
    return pd.DataFrame(rows, columns=["a", "b", *_FIGURES], dtype=object).astype(_FIGURES)


def total_correlation(predictive: Predictive, columns: Any, prob: float) -> pd.Series:
    asked = Columns(predictive, columns)
    _check_several(asked)
    *numbers, dependent, error = asked.figures(list(asked.columns), prob)
    figures = [*map(float, numbers), dependent, error]
    return pd.Series(figures, list(_FIGURES), object, "total_correlation")


def _check_several(asked: Columns) -> None:
    if len(asked.columns) < 2:
        raise ValueError(
            f"Dependence needs two different columns or more, and got {list(asked.columns)}. The "
            "columns of a Custom kernel count as one. Add another."
        )
