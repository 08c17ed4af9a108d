"""What depends on what: information between values and between labels, and a verdict."""

import itertools
import weakref
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from itf_numpyro._numerics import agreement
from itf_numpyro._process import without_blas_threads
from itf_numpyro.limits import check_memory
from itf_numpyro.model import value_is_label
from itf_numpyro.queries.conditioning.numbers.patterns import split_by
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.dependence import information, outcome_information
from itf_numpyro.queries.dependence import simulated_information as simulated
from itf_numpyro.queries.dependence import summed_information as summed
from itf_numpyro.queries.dependence.information import Information
from itf_numpyro.queries.dependence.object_information import Scores
from itf_numpyro.queries.dependence.outcomes import Bins, Outcomes, normalised
from itf_numpyro.queries.dependence.overlap import listed, overlaps

Sets = Sequence[tuple[Hashable, ...]]  # of columns
#: The share of independent pairs that may be called dependent.
LEVEL = 0.01
_AT_ONCE = 2048  # sets whose traces are summarised together
_FIGURES = {
    "mi": float,
    "mi_low": float,
    "mi_high": float,
    "latent_mi": float,
    "dependent": bool,
    "mi_error": float,
    "rows": int,
    "unseen": bool,
}
#: A fit's last table of all pairs, and its `prob`: the plot and the report ask for it again.
_LAST: weakref.WeakKeyDictionary[Predictive, tuple[float, pd.DataFrame]] = (
    weakref.WeakKeyDictionary()
)


def is_dependent(found: Information, rows: float) -> bool:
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
    seen: np.ndarray  # (rows,)


class Measured(NamedTuple):
    """What the states say of one set of columns."""

    values: Information
    latent: float  # the information between their labels
    chains: np.ndarray  # of each state that was used
    most_rows: float = np.inf  # beyond which a simulation's noise would tell in the test


class Columns:
    """The columns asked about, tabulated once for all their sets."""

    def __init__(self, predictive: Predictive, asked: Iterable[Hashable] | None) -> None:
        table = predictive.table
        self.top_weights = normalised(predictive.states.top_weights)
        self.predictive, self.local_names = predictive, predictive.local.names
        self.outcomes = {
            k: Outcomes.of(predictive, k) for k in table.kernels if k not in self.local_names
        }
        self.columns: dict[Hashable, _Column] = {}
        #: Per column outside local dependence: (states, top clusters, outcomes).
        self.values: dict[Hashable, np.ndarray] = {}
        self.labels: dict[Hashable, np.ndarray] = {}
        self.responses = list(
            predictive.record.outcome_columns if predictive.record.analysis else ()
        )
        #: In the order asked for. A linked object stands for all its scores.
        self.names = self._names(predictive, asked)
        self.objects = {
            name: [x for x in table.embeddings[name].names if x in table.owners]
            for name in self.names
            if name in table.embeddings
        }
        names = self._parts(self.names)
        check_memory(
            600.0 * self.top_weights.size * len(names) + 200.0 * len(names) ** 2,
            f"The dependence among {len(names):,} columns",
            "List fewer columns at a time.",
        )
        for name in names:
            if name in self.responses:
                self.columns[name] = _Column(name, 0, ~table.columns[name].missing)
                continue
            variable = table.variable_of(name)
            if variable in self.local_names:
                axis, seen = table.columns_of(variable).index(name), ~table.columns[name].missing
                self.columns[name] = _Column(variable, axis, seen)
                if variable in predictive.local.numbers and variable not in self.labels:
                    self.labels[variable] = normalised(predictive.components[variable].weights)
                continue
            outcomes, component = self.outcomes[variable], predictive.components[variable]
            if isinstance(outcomes, Bins):
                axis = table.columns_of(variable).index(name)
                seen = ~table.columns[name].missing
            elif component.relational:
                axis, seen = 0, np.ones(table.num_rows, bool)
            else:
                axis, seen = 0, predictive.observed(variable)
            self.values[name] = outcomes.given_top(axis)
            self.columns[name] = _Column(variable, axis, seen)
            if value_is_label(table.kernels[variable], predictive.prior):
                self.labels[variable] = self.values[name]
            elif variable not in self.labels:
                self.labels[variable] = normalised(component.weights)
        for name, scores in self.objects.items():
            self.columns[name] = self.columns[scores[0]]

    def _parts(self, names: Iterable[Hashable]) -> list[Hashable]:
        """The columns, with a linked object's scores in its place."""
        return list(dict.fromkeys(x for name in names for x in self.objects.get(name, [name])))

    def _names(self, predictive: Predictive, asked: Iterable[Hashable] | None) -> list[Hashable]:
        """The columns asked for.

        A variable whose columns cannot be taken apart appears under its own name.
        """
        table = predictive.table
        if asked is None:
            shown = [x for x in table.columns if x in table.shown or x in self.responses]
            asked = [*shown, *(name for name in table.kernels if not table.columns_of(name))]
        elif isinstance(asked, str | bytes) or not isinstance(asked, Iterable):
            raise TypeError(f"`columns` takes a list of two names or more, not {asked!r}.")
        names: list[Hashable] = []
        for name in asked:
            if name in self.responses:
                names.append(name)
                continue
            variable = table.variable_of(name)
            columns = table.columns_of(variable)
            apart = variable in self.local_names or isinstance(self.outcomes[variable], Bins)
            if name in table.embeddings:
                names.append(name)
            elif len(columns) == 1 or apart:
                names += table.columns_named(name)
            else:
                names.append(variable)
        return list(dict.fromkeys(names))

    def measure(self, sets: Sets) -> list[Measured]:
        """Each set of columns, by the quickest way that suits it."""
        of_outcome = self._with_outcome([x for x in sets if set(x) & set(self.responses)])
        asked, sets = sets, [names for names in sets if names not in of_outcome]
        found = {
            names: Measured(
                self._of_values(names),
                self._of_labels(names),
                self.predictive.states.chain,
            )
            for names in sets
            if not any(variable in self.local_names for variable in self._variables(names))
            and self.objects.keys().isdisjoint(names)
        }
        with without_blas_threads():
            found |= self._summed(sets)
            found |= self._simulated([names for names in sets if names not in found])
        return list(map((found | of_outcome).__getitem__, asked))

    def can_measure(self, names: Sequence[Hashable]) -> bool:
        """An analysis's outcome is related to the held columns alone."""
        if not set(names) & set(self.responses):
            return True
        return set(self._parts(names)) <= {*self.responses, *self.predictive.record.held.columns}

    def _with_outcome(self, sets: Sets) -> dict[tuple[Hashable, ...], Measured]:
        """An outcome has no clusters, and so no latent information."""
        if not sets:
            return {}
        if unrelated := [names for names in sets if not self.can_measure(names)]:
            raise ValueError(
                f"Among {list(unrelated[0])}, the analysis relates its outcome only to numbers, "
                "categories and linked objects. Fit without `analysis` to measure that set."
            )
        parts = self._parts(itertools.chain(*sets))
        states, drawn = outcome_information.simulate(self.predictive, parts)
        chains, most = self.predictive.states.chain[states], len(states) * outcome_information.ROWS
        found = simulated.totals(self._with_objects(drawn, sets), sets)
        return {
            k: Measured(x, np.nan, chains, most // 100) for k, x in zip(sets, found, strict=True)
        }

    def _with_objects(
        self, drawn: dict[Hashable, np.ndarray], sets: Sets
    ) -> dict[Hashable, np.ndarray | Scores]:
        named = self.objects.keys() & set(itertools.chain(*sets))
        return {**drawn, **{k: Scores([drawn[x] for x in self.objects[k]]) for k in named}}

    def _variables(self, names: Sequence[Hashable]) -> tuple[Hashable, ...]:
        return tuple(self.columns[name].variable for name in names)

    def _places(self, names: Iterable[Hashable]) -> dict[Hashable, simulated.Place]:
        return {name: (self.columns[name].variable, self.columns[name].axis) for name in names}

    def _summed(self, sets: Sets) -> dict[tuple[Hashable, ...], Measured]:
        numbers = self.predictive.local.numbers.keys()
        sets = [x for x in sets if len(x) == 2 and numbers >= set(self._variables(x))]
        sets = [x for x in sets if self.objects.keys().isdisjoint(x)]
        if not sets or not summed.is_quick(self.predictive):
            return {}
        places, examples = (
            self._places(itertools.chain(*sets)),
            {self._variables(x): x for x in sets},
        )
        sums = summed.Summed(self.predictive, places.values())
        latent = {key: self._of_labels(names) for key, names in examples.items()}
        chains = self.predictive.states.chain[sums.states]
        return {
            names: Measured(found, latent[self._variables(names)], chains)
            for names in sets
            if (found := sums.mutual(*(places[x] for x in names))) is not None
        }

    def _simulated(self, sets: Sets) -> dict[tuple[Hashable, ...], Measured]:
        if not sets:
            return {}
        places = self._places(self._parts(itertools.chain(*sets)))
        rows = simulated.Simulated(self.predictive, places, self.outcomes)
        values = self._with_objects(rows.values, sets)
        keys = list(dict.fromkeys(map(self._variables, sets)))
        latent = dict(zip(keys, simulated.totals(rows.labels, keys), strict=True))
        chains = self.predictive.states.chain[rows.states]

        def measured(names: tuple[Hashable, ...], found: Information) -> Measured:
            used = [own.rows for x in names if isinstance(own := values[x], Scores)]
            most = len(chains) * min(used, default=simulated.ROWS) // 100
            return Measured(found, latent[self._variables(names)].by_state.mean(), chains, most)

        return dict(zip(sets, map(measured, sets, simulated.totals(values, sets)), strict=True))

    def _by_variable(self, names: Sequence[Hashable]) -> dict[Hashable, list[Hashable]]:
        found: dict[Hashable, list[Hashable]] = {}
        for name in names:
            found.setdefault(self.columns[name].variable, []).append(name)
        return found

    def figures(self, sets: Sets, prob: float) -> pd.DataFrame:
        """A row of `_FIGURES` for each set."""
        measured, found = self.measure(sets), np.empty((len(sets), len(_FIGURES)))
        for places in split_by(np.array([len(each.chains) for each in measured], int)):
            for part in np.array_split(places, 1 + len(places) // _AT_ONCE):
                own = [measured[place] for place in part]
                by_state = np.stack([each.values.by_state for each in own], 1)
                rows, unseen = zip(*(self.overlap(sets[x]) for x in part), strict=True)
                tests = (
                    not blind and is_dependent(x.values, min(count, x.most_rows))
                    for x, count, blind in zip(own, rows, unseen, strict=True)
                )
                found[part] = np.column_stack(
                    [
                        by_state.mean(0),
                        *np.quantile(by_state, [(1 - prob) / 2, (1 + prob) / 2], axis=0),
                        [each.latent for each in own],
                        list(tests),
                        agreement.error_of_mean(agreement.by_chain(by_state, own[0].chains)),
                        rows,
                        unseen,
                    ]
                )
        return pd.DataFrame(found, columns=list(_FIGURES)).astype(_FIGURES)

    @cached_property
    def _overlaps(self) -> tuple[dict[Hashable, int], np.ndarray, np.ndarray]:
        places = {name: place for place, name in enumerate(self.names)}
        return places, *overlaps(np.array([self.columns[x].seen for x in self.names]))

    def overlap(self, names: Sequence[Hashable]) -> tuple[int, bool]:
        """How many rows show all these columns, and whether too few show some two of them."""
        places, both, unseen = self._overlaps
        own = tuple(places[name] for name in names)
        if len(own) == 2:
            return int(both[own]), bool(unseen[own])
        complete = np.logical_and.reduce([self.columns[x].seen for x in names])
        return int(np.count_nonzero(complete)), bool(unseen[np.ix_(own, own)].any())

    def unseen_pairs(self) -> pd.DataFrame:
        return listed(self.names, *self._overlaps[1:])

    def _of_values(self, names: Sequence[Hashable]) -> Information:
        variables = self._by_variable(names)
        if all(len(columns) == 1 for columns in variables.values()):
            return information.of_tables(self.top_weights, [self.values[x] for x in names])
        parts: list[information.Tabulated | information.Coordinates] = []
        for variable, columns in variables.items():
            bins, axes = self.outcomes[variable], [self.columns[x].axis for x in columns]
            if len(columns) == 1 or not isinstance(bins, Bins):
                parts.append(information.Tabulated(self.values[columns[0]]))
            elif len(columns) == 2 and len(variables) == 1:
                return information.of_joint(bins.joint(*sorted(axes)))
            else:
                parts.append(information.Coordinates(bins, axes))
        return information.by_sampling(self.top_weights, parts)

    def _of_labels(self, names: Sequence[Hashable]) -> float:
        """The information between labels.

        Columns of one variable share one, so each further column adds its entropy.
        """
        variables, total = self._by_variable(names), np.zeros(len(self.top_weights))
        if len(variables) > 1:
            tables = [self.labels[variable] for variable in variables]
            total += information.of_tables(self.top_weights, tables).by_state
        for variable, columns in variables.items():
            if len(columns) > 1:
                shares = (self.top_weights[:, None] @ self.labels[variable])[:, 0]
                total += (len(columns) - 1) * information.entropy(shares)
        return float(total.mean())


def pairs(predictive: Predictive, columns: Iterable[Hashable] | None, prob: float) -> pd.DataFrame:
    if columns is not None:
        asked = Columns(predictive, columns)
        _check_several(asked)
        return _pairs(asked, prob)
    if predictive not in _LAST or _LAST[predictive][0] != prob:
        _LAST[predictive] = prob, _pairs(Columns(predictive, None), prob)
    return _LAST[predictive][1].copy()


def _pairs(asked: Columns, prob: float) -> pd.DataFrame:
    sets = list(filter(asked.can_measure, itertools.combinations(asked.names, 2)))
    return pd.DataFrame(sets, columns=["a", "b"], dtype=object).join(asked.figures(sets, prob))


def total_correlation(
    predictive: Predictive, columns: Iterable[Hashable], prob: float
) -> tuple[pd.Series, pd.DataFrame]:
    """The set's figures, and its pairs that too few rows show together."""
    asked = Columns(predictive, columns)
    _check_several(asked)
    figures = [x.item() for _, x in asked.figures([tuple(asked.names)], prob).items()]
    return pd.Series(figures, list(_FIGURES), object, "total_correlation"), asked.unseen_pairs()


def _check_several(asked: Columns) -> None:
    if len(asked.names) < 2:
        raise ValueError(
            f"Dependence needs two different columns or more, and got {asked.names}. The "
            "columns of a Custom kernel count as one. Add another."
        )
