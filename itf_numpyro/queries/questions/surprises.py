"""How unexpected each observed cell is, given the rest of its row."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from itf_numpyro._threads import in_threads
from itf_numpyro._warnings import silenced
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.frames import TableLike
from itf_numpyro.columns.wild import GAP_CHANCE, are_strays
from itf_numpyro.columns.writing import from_numbers
from itf_numpyro.queries.conditioning.completions import are_many, are_sampled, count_completions
from itf_numpyro.queries.conditioning.evidence import evidence, read
from itf_numpyro.queries.conditioning.local import Sampling
from itf_numpyro.queries.conditioning.obeying import Weighted
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.outcome.in_groups import placed
from itf_numpyro.queries.prediction.with_outcome import outcome_in
from itf_numpyro.queries.questions.asking import (
    Asking,
    beside_the_point,
    column_asked,
    refuse_residuals,
    without,
)
from itf_numpyro.results.states import States
from itf_numpyro.tables.rules.deduction import Deduced, take
from itf_numpyro.tables.rules.scalars import Scalar, scalar

NAMES = ["row", "column", "value", "expected", "p_value"]
_WORK, _FEWEST_STATES, _MOST_STATES = 2**17, 4, 64  # fitted cells, times states
_COMPLETIONS, _DRAWS = 2, 256  # for a row in each state, and over all, where they are drawn
_DOUBTED, _CLOSER = 0.01, 32  # a cell under this p-value is judged with so many completions
_FEW_ROWS, _MOST_DROPPED = 4, 0.2  # in a cluster that is dropped; and the share of all in those
_BLAMED = 1e-4  # the p-value below which a cell makes the others in its row look odd
_NEARLY = 0.75  # a share of the worst cell's distance, in normal units
_MOST_STRAYS, _UNEXPLAINED = 0.05, 0.1  # a share of a column, and a p-value
_SLACK = 1e-5  # of a column's spread, within which two values are tied
_TAIL = 0.1  # the share of a row's draws that shows how heavy a tail is


def surprises(
    predictive: Predictive, new: TableLike | None, among: Sequence[Hashable] | None = None
) -> pd.DataFrame:
    refuse_residuals(predictive)
    table, record, outcome = predictive.table, predictive.record, outcome_in(predictive, new)
    given = table.columns if new is None else read(predictive, new)
    names = [x for x in among or table.shown if x in table.owners and x not in record.given]
    names = [x for x in given if x in outcome or (x in names and scalar(table, x))]
    most = np.clip(_WORK // (table.num_rows * len(table.owners)), _FEWEST_STATES, _MOST_STATES)
    own = predictive.thinned(int(most), sampling := Sampling(_COMPLETIONS))
    states = own.states if new is not None else _without_small_clusters(own.states)
    own, rows = Predictive(replace(own.record, states=states), sampling), given
    if new is not None:  # in a new group, a row's effects come from the other rows
        own, rows = placed(own, given, None)

    columns = [column_asked(predictive, name) for name in names]
    if not columns:
        return pd.DataFrame(columns=NAMES).astype({"p_value": float})
    closer = Predictive(own.record, Sampling(_CLOSER))

    def judged(places: np.ndarray, hidden: Mapping[Hashable, np.ndarray]) -> np.ndarray:
        """(columns, 2, rows): these rows' expected values and p-values, with cells `hidden`."""
        left, none = rows.take(places), np.zeros(len(places), bool)
        left = left.replacing(left[k].hiding(x) for k, x in hidden.items() if k not in outcome)
        lost = np.any([none, *(hidden[x] for x in outcome if x in hidden)], 0)
        results = {k: np.where(lost, np.nan, x[places]) for k, x in outcome.items()}
        # A chance that was drawn may be tiny by accident, so it weighs no state.
        reweighed = ~are_sampled(own.local, evidence(own, left), len(none)) if new is None else none

        def under(model: Predictive, column: Scalar, at: np.ndarray) -> np.ndarray:
            name, cells = column.name, given[column.name]
            values = outcome[name] if name in outcome else column.read(cells)
            ends = np.where(cells.censored, cells.ends, column.snapped(values))[:, places[at]]
            rest = left.take(at).hiding({name} - outcome.keys())
            waived = beside_the_point(model.rules, name, len(at))
            waived |= Deduced(model.rules, rest, waived).unmet  # other cells get the blame
            asking = Asking(model, rest, without(take(results, at), [name]), [name], waived)
            judge = _Judge(asking, column, ends, reweighed[at])
            return judge.of(np.flatnonzero(~cells.missing[places[at]]))

        def checked(column: Scalar) -> np.ndarray:
            """A few completions can all miss the one that explains a cell."""
            found = under(own, column, np.arange(len(places)))
            if len(doubted := np.flatnonzero(found[1] < _DOUBTED)):
                with silenced():
                    found[:, doubted] = under(closer, column, doubted)
            return found

        return np.array(in_threads(checked, columns))

    found = judged(np.arange(given.num_rows), {})
    blamed = _blamed(found[:, 1])
    if len(spoilt := np.flatnonzero(blamed.any(0))):
        hidden = {k: x for k, x in zip(names, blamed[:, spoilt], strict=True) if x.any()}
        with silenced():
            again = judged(spoilt, hidden)
        found[..., spoilt] = np.where(blamed[:, None, spoilt], found[..., spoilt], again)
    parts = [_listed(given, column, *x) for column, x in zip(columns, found, strict=True)]
    return pd.concat(parts).sort_values("p_value", kind="stable", ignore_index=True)


def _blamed(p_values: np.ndarray) -> np.ndarray:
    """(columns, rows): a row's worst cell, if it is bad enough to make the others look odd; and any
    that is nearly as bad, since either of two cells that disagree may be the wrong one."""
    distances = -ndtri(np.nan_to_num(p_values, nan=1).clip(1e-300) / 2)
    return (p_values < _BLAMED) & (distances >= _NEARLY * distances.max(0))


def _listed(
    given: Columns, column: Scalar, expected: np.ndarray, p_values: np.ndarray
) -> pd.DataFrame:
    seen = np.flatnonzero(~given[column.name].missing)
    expected, p_values = expected[seen], p_values[seen]
    typed = column.written(expected) if column.levels else from_numbers(expected, column.source)
    cells = (
        np.fromiter([column.name] * len(seen), object),
        given[column.name].cells.iloc[seen],
        typed,
    )
    objects = (pd.Series(np.asarray(pd.Series(x).astype(object)), dtype=object) for x in cells)
    labels = given.index.to_flat_index()[seen]
    return pd.DataFrame(dict(zip(NAMES, (labels, *objects, p_values), strict=True)))


def _without_small_clusters(states: States) -> States:
    """A wild row can win a cluster that fits it perfectly, and that it would not have had as a new
    row. So no row is judged by a cluster of very few. Those that are empty stay."""
    few = int(np.clip(states.top_labels.shape[1] // 100, 1, _FEW_ROWS))

    def dropping(weights: np.ndarray, labels: np.ndarray) -> np.ndarray:
        size = weights.shape[-1]
        counts = np.array([np.bincount(x[x >= 0], minlength=size)[:size] for x in labels])
        small = (counts > 0) & (counts <= few)
        small &= ((counts * small).sum(1) < _MOST_DROPPED * counts.sum(1))[:, None]
        kept = np.where(small.reshape(len(small), *[1] * (weights.ndim - 2), size), 0, weights)
        totals = kept.sum(-1, keepdims=True)
        return np.where(totals > 0, kept / np.where(totals > 0, totals, 1), weights)

    variables = [
        x
        if x.weights is None or x.labels is None
        else replace(x, weights=dropping(x.weights, x.labels))
        for x in states.variables
    ]
    top_weights = dropping(states.top_weights, states.top_labels)
    return replace(states, top_weights=top_weights, variables=variables)


class _Judge:
    """One column, whose cells lie between these `ends`: (2, rows). Ties count by half.

    `reweighed` says in which rows the cell is to be taken out of the fit.
    """

    def __init__(
        self, asking: Asking, column: Scalar, ends: np.ndarray, reweighed: np.ndarray
    ) -> None:
        self.asking, self.column, self.ends, self.reweighed = asking, column, ends, reweighed
        self.expected, self.p_values = np.empty_like(ends[0]), np.empty_like(ends[0])

    def _weights(self, rows: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """Each state's for each row, from the `chances` that it gives to the row's cell.

        The states have seen a fitted cell, and dividing by those chances takes it out again. The
        weights are truncated, as by Ionides (2008).
        """
        weights = np.where(self.reweighed[rows, None], 1 / chances.clip(1e-300), 1)
        weights = np.minimum(weights, weights.mean(1, keepdims=True) * np.sqrt(len(chances.T)))
        return weights / weights.sum(1, keepdims=True)

    def of(self, rows: np.ndarray) -> np.ndarray:
        """(2, all rows): the expected values, and the p-values. They are NaN but in these rows."""
        asking, name, states = self.asking, self.column.name, len(self.asking.predictive.states)
        fixed, slack = asking.value(name), _SLACK * self.column.spread * (not self.column.levels)
        self.expected[:] = fixed
        self.p_values[:] = (self.ends[0] - slack <= fixed) & (fixed <= self.ends[1] + slack)
        summed = asking.are_summed(name)[rows]
        (self._sum_levels if self.column.levels else self._sum_numbers)(rows[summed])
        drawn = rows[~summed & np.isnan(fixed[rows])]
        for found in asking.draws(drawn, _DRAWS // states):
            weights = np.where(found.weights.any(1, keepdims=True), found.weights, 1)
            found = found._replace(weights=weights / weights.sum(1, keepdims=True))
            (self._count_levels if self.column.levels else self._count_numbers)(found)
        p_values = (self.p_values * self._gap_factors()).clip(0, 1)
        return np.where(np.isin(np.arange(len(fixed)), rows), [self.expected, p_values], np.nan)

    def _gap_factors(self) -> np.ndarray | float:
        """Several slips in one column bend its transform, and so pass for a tail. If they lie
        beyond a gap, and their rows do not explain them, the chance of that gap counts too."""
        own = self.column.source
        if self.column.levels or self.column.period or own.censored.any():
            return 1.0
        strays = are_strays(own.numbers, _MOST_STRAYS)
        low, high = np.nanquantile(own.numbers[~strays], [0, 1])
        lower, higher = (own.numbers[strays & x] for x in (own.numbers < low, own.numbers > high))
        beyond = self.ends[1] <= lower.max(initial=-np.inf) / 2 + low / 2
        beyond |= self.ends[0] >= higher.min(initial=np.inf) / 2 + high / 2
        return np.where(beyond & (self.p_values < _UNEXPLAINED), GAP_CHANCE, 1)

    def _sum_levels(self, rows: np.ndarray) -> None:
        asking, local, name = self.asking, self.asking.predictive.local, self.column.name
        sampled = np.zeros(len(self.expected), bool)
        if asking.table.owners.get(name) in local.probs and len(rows):
            sampled = are_many(local, count_completions(local, asking.obeying.cells, len(sampled)))
        for batch, found in asking.chances(name, rows):
            codes, states = np.nan_to_num(self.ends[0, batch]).astype(int), found.shape[1]
            own = np.where(sampled[batch, None], 1, found[np.arange(len(codes)), :, codes])
            chances = np.einsum("rs,rsl->rl", self._weights(batch, own), found)
            self._by_chances(batch, chances, sampled[batch] / (states * _COMPLETIONS))

    def _count_levels(self, found: Weighted) -> None:
        shares = np.zeros((len(found.rows), len(self.column.levels)))
        places = np.arange(len(shares))[:, None], found.values[self.column.name].astype(int)
        np.add.at(shares, places, found.weights)
        self._by_chances(found.rows, shares, (found.weights**2).sum(1))

    def _by_chances(self, rows: np.ndarray, chances: np.ndarray, one_draw: np.ndarray) -> None:
        """The probability of a level that is no likelier. One that was never drawn may be real."""
        codes = self.ends[0, rows]
        own = np.take_along_axis(chances, np.nan_to_num(codes).astype(int)[:, None], 1)
        rarer = (chances * ((chances < own) + (chances == own) / 2)).sum(1)
        self.p_values[rows] = np.where(np.isnan(codes), 0, np.maximum(rarer, one_draw / 2))
        self.expected[rows] = chances.argmax(1)

    def _sum_numbers(self, rows: np.ndarray) -> None:
        for found in self.asking.mixtures(self.column.name, rows):
            low, high = self.ends[:, found.rows] + _SLACK * self.column.spread * np.c_[[-1, 1]]
            before, after = np.nextafter(low, -np.inf), np.nextafter(high, np.inf)
            ranges = (-np.inf, before), (low, high), (after, np.inf)
            shares, means = found.divided(ranges, with_means=True)
            weights = self._weights(found.rows, shares[1])
            below, tied, above = (shares * weights).sum(2)
            self.p_values[found.rows] = 2 * np.minimum(below, above) + tied
            self.expected[found.rows] = (means * weights).sum(1)

    def _count_numbers(self, found: Weighted) -> None:
        column, weights = self.column, found.weights
        draws, ends = np.nan_to_num(found.values[column.name]), self.ends[:, found.rows]
        if column.period:
            turn = 2 * np.pi / column.period
            centres = np.angle((weights * np.exp(1j * turn * draws)).sum(1)) / turn
            draws, ends = column.near(draws, centres[:, None]), column.near(ends, centres)
        means = (weights * draws).sum(1)
        self.expected[found.rows] = (
            self.asking.table.kernel_of(column.name).decode(means) if column.period else means
        )
        order = draws.argsort(1)
        draws, weights = (np.take_along_axis(x, order, 1) for x in (draws, weights))
        draws, ends = self._scores(draws), self._scores(ends)
        tails = _tail(draws, weights, *ends), _tail(-draws[:, ::-1], weights[:, ::-1], *-ends[::-1])
        self.p_values[found.rows] = 2 * np.minimum(*tails)

    def _scores(self, values: np.ndarray) -> np.ndarray:
        """The values on the scale on which the model has normal tails."""
        if not self.column.takes_ranges:
            return values
        margin, finite = self.asking.table.margin_of(self.column.name), np.isfinite(values)
        return np.where(finite, margin.forward(np.where(finite, values, margin.centre))[0], values)


def _tail(draws: np.ndarray, weights: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The share of each row's ascending draws below its cell. Where that is a few draws at most, an
    exponential tail stands in for them, so that far cells can still be ranked."""
    share = (weights * ((draws < low[:, None]) / 2 + (draws <= high[:, None]) / 2)).sum(1)
    start = draws[np.arange(len(draws)), (weights.cumsum(1) >= _TAIL).argmax(1)]
    excess, one = (weights * (start[:, None] - draws).clip(0)).sum(1) / _TAIL, (weights**2).sum(1)
    with np.errstate(all="ignore"):
        beyond = np.minimum(_TAIL * np.exp((high - start) / excess), 2 * one)
    return np.where((share < 2 * one) & (excess > 0), beyond, np.maximum(share, one / 2))
