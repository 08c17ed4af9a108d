"""New rows from the model, which obey the rules."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from itf_numpyro._warnings import warn
from itf_numpyro.columns import nested, writing
from itf_numpyro.limits import check_memory
from itf_numpyro.queries.conditioning import evidence
from itf_numpyro.queries.conditioning.obeying import Obeying, Variables, columns_of, deduce
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.imputation import filling
from itf_numpyro.queries.imputation.held_holes import with_outcome
from itf_numpyro.queries.outcome.law import Law
from itf_numpyro.tables.rules.deduction import take
from itf_numpyro.tables.rules.scalars import Values

_POOL = 64  # rows that are drawn for each one that is to have a given outcome


def simulate(
    predictive: Predictive, count: int, given: Mapping[Hashable, object], rng: np.random.Generator
) -> pd.DataFrame:
    table = predictive.table
    check_memory(
        40.0 * count * len(table.owners), f"Simulating {count:,} rows", "Ask for fewer at a time."
    )
    if table.nesting is not None:
        return _whole_groups(predictive, count, given, rng)
    law = None if predictive.record.analysis is None else Law(predictive.record)
    outcomes = law.response.columns if law else []
    for column in given.keys() - outcomes:
        table.variable_of(column)
    shown = pd.DataFrame({column: pd.Series([value]) for column, value in given.items()}, index=[0])
    one = evidence.aligned(predictive, shown).take(np.arange(1), ["given"])
    if np.isneginf(evidence.encoded(predictive, one)[1][0]):
        raise ValueError(
            f"The model rules out {dict(given)}: a column with no negative value gets none."
        )
    known = deduce(predictive, one)
    obeying = Obeying(predictive, known, fitted=False)
    rows = one.only({*table.owners, *table.embeddings, *outcomes})
    rows = rows.take(np.zeros(count, int), range(count))
    if law is None:
        variables = obeying.draw(rng, table.kernels, np.zeros(count, int))
    else:
        outcome = law.response.read(law.typed(evidence.read(predictive, shown)))
        variables, outcome = _with_outcome(law, obeying, outcome, count, rng)
        rows = with_outcome(predictive.record, rows, outcome)
    rows = table.filled(rows, variables, known.columns)
    rows = rows.replacing(
        writing.in_type_of(rows[name], table.columns[name])
        for name in given.keys() & table.owners.keys()
        if table.columns[name].levels or table.kernel_of(name).kind == "category"
    )
    objects = {x: np.fromiter([given.get(x)] * count, object) for x in table.embeddings}
    return table.with_objects(rows.with_values(objects), rng).to_frame()


def _whole_groups(
    predictive: Predictive, count: int, given: Mapping[Hashable, object], rng: np.random.Generator
) -> pd.DataFrame:
    """Each takes its size and its slopes' covariates from a fitted group, and the last is cut
    short. All come from one state. Their labels are numbers from 0, unless one is `given`."""
    table, nesting = predictive.table, predictive.table.nesting
    assert nesting is not None
    names = [nesting.name, *table.group_columns, *predictive.record.outcome_columns]
    names = [x for x in table.columns if x in names or x in table.shown]
    names = [x for x in names if x not in table.group_columns or x in table.of_groups_unseen.owners]
    for column in given.keys() - names:
        table.variable_of(column)
    fitted = nested.numbered(table.columns[nesting.name])[0]
    order, sizes = fitted.argsort(kind="stable"), np.bincount(fitted)
    sources = rng.integers(len(sizes), size=-(-count // sizes.min()))
    sources = sources[: np.searchsorted(sizes[sources].cumsum(), count) + 1]
    groups = np.repeat(np.arange(len(sources)), sizes[sources])[:count]
    turns = np.arange(count) - np.searchsorted(groups, groups)
    rows = table.columns.take(
        order[(sizes.cumsum() - sizes)[sources[groups]] + turns], range(count)
    )
    new = rows.hiding(x for x in rows if x not in nesting.slopes).to_frame()[names]
    new[nesting.name] = list(map(_Simulated, groups.tolist()))
    for column, value in given.items():
        new[column] = pd.Series([value] * count)
    found = next(filling.completed(predictive, 1, new, None, rng)).to_frame()
    if nesting.name not in given:
        found[nesting.name] = groups
    return found


@dataclass(frozen=True)
class _Simulated:
    """A label that no fitted group has."""

    number: int


def _with_outcome(
    law: Law, obeying: Obeying, given: Values, count: int, rng: np.random.Generator
) -> tuple[Variables, Values]:
    """The mixture's variables, and the outcome. If that is `given`, it picks among many rows."""
    table, shown = law.held.table, ~np.isnan(np.concatenate(list(given.values())))
    if shown.any() and not shown.all():
        raise ValueError(f"Give both of {list(given)}, or neither.")
    pool = int(np.clip(_POOL * count, 2**12, max(2**18, 2 * count))) if shown.any() else count
    variables = obeying.draw(rng, table.kernels, row := np.zeros(pool, int))
    values = columns_of(table, variables, law.held.columns)
    for name, own in deduce(obeying.predictive, obeying.known.rows, also=values).values.items():
        values[name] = np.where(np.isnan(own), values.get(name, own), own)
    state, known = rng.integers(len(law.noise), size=pool), take(given, row)
    predictor = law.predictor(np.array([values[x] for x in law.held.columns]), state)
    logs = np.maximum(law.log_density(predictor, state, known), -1e30)
    chosen, weights = np.arange(count), np.exp(logs - logs.max())
    if not (weights == 1).all():
        chosen = rng.choice(pool, count, p=weights / weights.sum())
    if shown.any() and (effective := weights.sum() ** 2 / (weights**2).sum()) < count / 2:
        warn(f"That outcome is rare, so these rows repeat some {effective:.0f} different ones.")
    drawn = law.draw(rng, predictor[chosen], state[chosen], take(known, chosen))
    return take(variables, chosen), drawn
