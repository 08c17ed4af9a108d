"""New rows from the model, which obey the rules."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from itf_numpyro._warnings import warn
from itf_numpyro.columns import nested, writing
from itf_numpyro.columns.frames import as_frame
from itf_numpyro.limits import check_memory
from itf_numpyro.queries.conditioning import evidence
from itf_numpyro.queries.conditioning.groups.new_rows import NewLabel
from itf_numpyro.queries.conditioning.obeying import Obeying, Variables, columns_of, deduce
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.imputation import filling
from itf_numpyro.queries.imputation.held_holes import with_outcome
from itf_numpyro.queries.outcome.law import Law
from itf_numpyro.tables.rules.deduction import take
from itf_numpyro.tables.rules.scalars import Values
from itf_numpyro.tables.table import Table

_POOL = 64  # rows that are drawn for each one that is to have a given outcome


def conditions(table: Table, given: Any, count: int) -> pd.DataFrame:
    """`given` as a table. In a dict, a list is a row for each entry, unless it is an object."""
    if given is None or isinstance(given, Mapping):
        lists = {k: list(x) for k, x in (given or {}).items() if _is_list(table, k, x)}
        if len(sizes := set(map(len, lists.values())) or {1}) > 1:
            raise ValueError(
                f"The lists in `given` have the lengths {sorted(sizes)}. Make them one."
            )
        size = sizes.pop()
        cells = {k: pd.Series(lists.get(k, [x] * size)) for k, x in (given or {}).items()}
        given = pd.DataFrame(cells, range(size))
    frame = as_frame(given, "`given`").reset_index(drop=True)
    if not 0 < len(frame) <= count:
        raise ValueError(
            f"`given` has {len(frame):,} rows, and n is {count:,}. The rows that are drawn take "
            "those in turn, so give at least one, and at most n."
        )
    return frame


def _is_list(table: Table, name: Hashable, value: object) -> bool:
    if name not in table.columns or not pd.api.types.is_list_like(value):
        return False
    if name in table.embeddings or (
        name in table.owners and table.kernel_of(name).kind == "object"
    ):
        return False
    column = table.columns[name]
    is_level = isinstance(value, tuple) and column.kind == "other"
    return not (column.holds_arrays or is_level)


def simulate(
    predictive: Predictive, count: int, shown: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame:
    """The rows take those of `shown` in turn, as their conditions."""
    table, turns = predictive.table, np.arange(count) % len(shown)
    check_memory(
        40.0 * count * len(table.owners), f"Simulating {count:,} rows", "Ask for fewer at a time."
    )
    if table.nesting is not None:
        return _whole_groups(predictive, shown.iloc[turns].reset_index(drop=True), rng)
    law = None if predictive.record.analysis is None else Law(predictive.record)
    outcomes = law.response.columns if law else []
    for column in (x for x in shown if x not in outcomes):
        table.variable_of(column)
    given = evidence.aligned(predictive, shown.set_axis(["given"]) if len(shown) == 1 else shown)
    if (impossible := np.isneginf(evidence.encoded(predictive, given)[1])).any():
        raise ValueError(
            f"The model rules out {shown[impossible].to_dict('records')[0]}: a column with no "
            "negative value gets none."
        )
    obeying = Obeying(predictive, known := deduce(predictive, given), fitted=False)
    rows = given.only({*table.owners, *table.embeddings, *outcomes}).take(turns, range(count))
    row, back = np.sort(turns), turns.argsort(kind="stable").argsort()
    if law is None:
        variables = obeying.draw(rng, table.kernels, row)
    else:
        outcome = law.response.read(law.typed(evidence.read(predictive, shown)))
        variables, outcome = _with_outcome(law, obeying, outcome, row, rng)
        rows = with_outcome(predictive.record, rows, take(outcome, back))
    rows = table.filled(rows, take(variables, back), known.columns)
    rows = rows.replacing(
        writing.in_type_of(rows[name], table.columns[name])
        for name in table.owners.keys() & set(shown)
        if table.columns[name].levels or table.kernel_of(name).kind == "category"
    )
    blank = np.full(len(shown), None)
    objects = {x: (shown[x].to_numpy(object) if x in shown else blank) for x in table.embeddings}
    return table.with_objects(rows.with_values(take(objects, turns)), rng).to_frame()


def _whole_groups(
    predictive: Predictive, given: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame:
    """Each takes its size and its slopes' covariates from a fitted group, and the last is cut
    short. All come from one state. Their labels are numbers from 0, unless they are `given`."""
    table, nesting, count = predictive.table, predictive.table.nesting, len(given)
    assert nesting is not None
    names = [nesting.name, *table.group_columns, *predictive.record.outcome_columns]
    names = [x for x in table.columns if x in names or x in table.shown]
    names = [x for x in names if x not in table.group_columns or x in table.of_groups_unseen.owners]
    for column in (x for x in given if x not in names):
        table.variable_of(column)
    varied = [x for x in table.group_columns if x in given and given[x].nunique() > 1]
    if varied and nesting.name not in given:
        raise ValueError(
            f"Column {varied[0]!r} belongs to the groups, and `given` has several values of it. "
            f"Give a label in {nesting.name!r} for each row too, to say which share a group."
        )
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
    new[nesting.name] = list(map(NewLabel, groups.tolist()))
    for column, values in given.items():
        new[column] = values
    found = next(filling.completed(predictive, 1, new, None, rng)).to_frame()
    if nesting.name not in given:
        found[nesting.name] = groups
    return found


def _with_outcome(
    law: Law, obeying: Obeying, given: Values, row: np.ndarray, rng: np.random.Generator
) -> tuple[Variables, Values]:
    """The mixture's variables, and the outcome. Where that is `given`, it picks among many rows."""
    table, shown, counts = law.held.table, ~np.isnan(list(given.values())), np.bincount(row)
    if (shown.any(0) != shown.all(0)).any():
        raise ValueError(f"Give both of {list(given)}, or neither.")
    times = np.clip(_POOL, 2**12 / len(row), max(2**18 / len(row), 2, _POOL / counts.max()))
    pools = np.where(shown[0], np.ceil(times * counts), counts).astype(int)
    pool = np.repeat(np.arange(len(pools)), pools)
    variables = obeying.draw(rng, table.kernels, pool)
    values = columns_of(table, variables, law.held.columns)
    for name, own in deduce(obeying.predictive, obeying.known.rows, also=values).values.items():
        values[name] = np.where(np.isnan(own[pool]), values.get(name, own[pool]), own[pool])
    state, known = rng.integers(len(law.noise), size=len(pool)), take(given, pool)
    predictor = law.predictor(np.array([values[x] for x in law.held.columns]), state)
    logs = np.maximum(law.log_density(predictor, state, known), -1e30)
    parts, different = [], 0.0
    for places, count in zip(
        np.split(np.arange(len(pool)), pools.cumsum()[:-1]), counts, strict=True
    ):
        weights = np.exp(logs[places] - logs[places].max())
        different += min(count, weights.sum() ** 2 / (weights**2).sum())
        alike = (weights == 1).all()
        parts.append(
            places[:count] if alike else rng.choice(places, count, p=weights / weights.sum())
        )
    if shown.any() and different < len(row) / 2:
        warn(f"That outcome is rare, so these rows repeat some {different:.0f} different ones.")
    chosen = np.concatenate(parts)
    drawn = law.draw(rng, predictor[chosen], state[chosen], take(known, chosen))
    return take(variables, chosen), drawn
