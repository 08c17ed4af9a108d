"""Dependence within groups and between them, each from a fit that has no groups."""

import weakref
from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from itf_numpyro.kernels._local.levels import MOST_CHILD_LEVELS
from itf_numpyro.queries.conditioning.numbers.regressed import normal_moments
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.dependence import pairs as plain
from itf_numpyro.queries.dependence.overlap import HANDFUL
from itf_numpyro.results.record import Record
from itf_numpyro.results.states import VariableStates
from itf_numpyro.tables.rules.scalars import scalar

_STATES, _LEVEL = 32, plain.LEVEL / 2  # of the rank tests
_LEAST_KNOWN = 0.2  # the share of an effect's variance that its posterior means carry
Asked = list[Hashable] | None
_LEVELS: weakref.WeakKeyDictionary[Predictive, dict[str, Predictive]] = weakref.WeakKeyDictionary()


def levels(predictive: Predictive) -> dict[str, Predictive]:
    """The rows of a group whose effects are the average ones; and the groups, with their effects as
    columns that every group shows."""
    if predictive not in _LEVELS:
        record, groups = predictive.record, predictive.of_groups.record
        assert record.table.of_groups is not None
        between = replace(groups, table=record.table.of_groups)
        _LEVELS[predictive] = {"within": _typical(predictive), "between": Predictive(between)}
    return _LEVELS[predictive]


def _typical(predictive: Predictive) -> Predictive:
    record, groups = predictive.record, predictive.local.groups
    assert groups is not None
    nesting, own = (
        groups.nesting,
        dict(zip(record.table.kernels, predictive.states.variables, strict=True)),
    )
    means = nesting.in_units(groups.placing.values.mean(1))
    for name in nesting.tilted:
        probs = own[name].atoms["probs"]
        probs = probs * np.exp(means[:, None, None, nesting.places_of_levels(name, probs.shape[3])])
        own[name] = replace(own[name], atoms={"probs": probs / probs.sum(3, keepdims=True)})
    if nesting.variable is not None:
        columns = record.table.columns_of(nesting.variable)
        lifts = means[:, nesting.places_of_numbers(len(columns))]
        covariates = np.eye(len(columns), dtype=means.dtype)[
            list(map(columns.index, nesting.slopes))
        ]
        own[nesting.variable] = _lifted(own[nesting.variable], lifts, covariates)
    states = replace(predictive.states, variables=list(own.values()), groups=None, held=None)
    table = replace(record.table, nesting=None, of_groups=None)
    return Predictive(replace(record, table=table, states=states, analysis=None))


def _lifted(own: VariableStates, lifts: np.ndarray, covariates: np.ndarray) -> VariableStates:
    """With `lifts`, (states, terms, coordinates). A slope's covariate is taken to be its score."""
    means, trils = normal_moments(own.atoms)
    means = means + lifts[:, :1]
    if not len(covariates):
        return replace(own, atoms=own.atoms | {"mean": means.reshape(own.atoms["mean"].shape)})
    shear = np.eye(means.shape[2], dtype=means.dtype) + covariates.T @ lifts[:, 1:]
    roots = np.linalg.qr(trils.mT @ shear[:, None])[1]
    roots *= np.where(np.einsum("skaa->ska", roots) < 0, -1, 1).astype(roots.dtype)[..., None]
    atoms = {"mean": means @ shear, "scale_tril": roots.mT}
    return replace(own, atoms=atoms, effects=[x @ shear for x in own.effects or ()])


def _asked(record: Record, columns: Iterable[Hashable] | None) -> dict[str, Asked]:
    """At each level. Between groups, a column of the rows stands for its effects."""
    table, outcomes = record.table, record.outcome_columns
    nesting, groups = table.nesting, table.of_groups
    assert nesting is not None
    assert groups is not None
    if isinstance(columns, str | bytes) or not isinstance(columns, Iterable | None):
        raise TypeError(f"`columns` takes a list of two names or more, not {columns!r}.")
    numbers = [] if nesting.variable is None else table.columns_of(nesting.variable)
    sources = [*(numbers[axis] for _, axis in nesting.numbers), *(x for x, _ in nesting.levels)]
    if columns is None:
        return {"within": None, "between": None}
    columns = list(columns)
    for name in set(columns) & set(outcomes):
        raise ValueError(
            f"With groups, the relations of the outcome {name!r} are its `coefficients`. Fit "
            "without `analysis` to measure its dependence."
        )
    theirs = [x for x in columns if x in groups.columns]
    own = [x for name in columns if name not in theirs for x in table.columns_named(name)]
    effects = [x for x, source in zip(nesting.effects, sources, strict=True) if source in own]
    return {"within": [x for x in columns if x not in theirs], "between": theirs + effects}


def pairs(predictive: Predictive, columns: Iterable[Hashable] | None, prob: float) -> pd.DataFrame:
    """With groups, the pairs within them and then those between them, under a column `level`."""
    if predictive.table.nesting is None:
        return plain.pairs(predictive, columns, prob)
    asked = _asked(predictive.record, columns)
    wanted = [level for level, own in asked.items() if own is None or len(set(own)) > 1]
    found = {x: plain.pairs(levels(predictive)[x], asked[x], prob) for x in wanted or ["within"]}
    if "between" in found:
        faint = found["between"][["a", "b"]].isin(_faint(predictive)).any(axis=1)
        found["between"] = _with_rank_tests(predictive, found["between"][~faint])
    return pd.concat([x.assign(level=level) for level, x in found.items()], ignore_index=True)


def _faint(predictive: Predictive) -> list[Hashable]:
    """The effects that the rows hardly tell apart, as those of a time that all groups share. Their
    relations are the prior's, however many groups there are."""
    assert predictive.local.groups is not None
    groups = predictive.local.groups
    values = groups.placing.values
    known = values.mean(0).var(0) / values.var(1).mean(0)
    return [k for k, x in zip(groups.nesting.effects, known, strict=True) if x < _LEAST_KNOWN]


def _with_rank_tests(predictive: Predictive, found: pd.DataFrame) -> pd.DataFrame:
    """Among a few dozen groups, the usual test cannot tell even a strong relation from the
    mixture's own uncertainty. So a pair is also dependent if its rank correlation is beyond chance,
    with the states' effects pooled as imputations would be. A category counts level by level."""
    assert predictive.local.groups is not None
    groups, table = predictive.local.groups, predictive.of_groups.table
    values = groups.placing.values[predictive.states.spread(_STATES)]
    parts = {k: values[None, ..., place] for place, k in enumerate(groups.nesting.effects)}
    for name in table.owners.keys() - parts.keys():
        if (column := scalar(table, name)) is not None:
            own = column.read(table.columns[name])[None, None]
            count = min(len(column.levels), MOST_CHILD_LEVELS)
            indicators = own == np.arange(count == 2, count)[:, None, None]
            parts[name] = indicators + 0 * own if count else own
    ranks = {
        k: pd.DataFrame(x.reshape(-1, x.shape[2])).rank(axis=1).to_numpy().reshape(x.shape)
        for k, x in parts.items()
    }

    def is_plain(first: np.ndarray, second: np.ndarray) -> bool:
        both = ~np.isnan(first[0, 0] + second[0, 0])
        pair = (x[..., both] - x[..., both].mean(2, keepdims=True) for x in (first, second))
        one, other = (x / np.linalg.norm(x, axis=2, keepdims=True).clip(1e-9) for x in pair)
        z = np.einsum("a...g,b...g->ab...", one, other) * np.sqrt(both.sum() - 1)
        return bool(
            2 * z[..., 0].size * ndtr(-np.abs(z.mean(2)) / np.sqrt(1 + z.var(2))).min() < _LEVEL
        )

    pairs = zip(found["a"], found["b"], found["rows"], strict=True)
    plainly = [
        n >= HANDFUL and {a, b} <= ranks.keys() and is_plain(ranks[a], ranks[b])
        for a, b, n in pairs
    ]
    return found.assign(dependent=found["dependent"] | np.array(plainly, bool))


def total_correlation(
    predictive: Predictive, columns: Iterable[Hashable], prob: float
) -> tuple[pd.Series, pd.DataFrame]:
    """With groups it is within them, unless one of the columns is the groups' own."""
    if predictive.table.nesting is None:
        return plain.total_correlation(predictive, columns, prob)
    columns = columns if isinstance(columns, str | bytes) else list(columns)
    asked = _asked(predictive.record, columns)
    level = "within" if asked["within"] == columns else "between"
    found, unseen = plain.total_correlation(levels(predictive)[level], asked[level] or [], prob)
    found["level"] = level
    return found, unseen
