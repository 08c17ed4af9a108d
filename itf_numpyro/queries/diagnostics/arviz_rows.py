"""The groups of ArviZ's data that have an entry per row, and the leave-one-out score."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from itf_numpyro._numerics import agreement
from itf_numpyro._warnings import ConvergenceWarning, warn
from itf_numpyro.columns.collection import Columns
from itf_numpyro.queries.conditioning.obeying import Obeying, columns_of, deduce
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.diagnostics import arviz_outcomes
from itf_numpyro.queries.diagnostics.checks import uncensored
from itf_numpyro.queries.diagnostics.prior import from_prior
from itf_numpyro.queries.outcome.replicates import replicated
from itf_numpyro.queries.prediction.densities import conditioned_on, pointwise
from itf_numpyro.results.arviz_data import arviz, as_inference_data, quietly
from itf_numpyro.results.record import Replicated
from itf_numpyro.results.traces import LIKELIHOOD, datasets
from itf_numpyro.tables.rules.scalars import Scalar, scalar

_PRIOR_DRAWS = 100
_BAD_K, _MOST_BAD = 0.7, 0.1  # Pareto's k, and the share of the rows that may exceed it


def _log_likelihoods(
    predictive: Predictive, shown: Columns, column: Hashable | None, given: Collection[Hashable]
) -> np.ndarray:
    """(states, rows): of rows, `given` some columns; or of one column given the others."""
    if predictive.networks:
        raise ValueError(
            f"The network {predictive.networks[0]!r} couples the rows, so its labels cannot be "
            "summed out and no row can be left out. Compare models on held-out cells instead."
        )
    record = predictive.record
    if record.log_likelihoods is not None and (column is not None or given):
        raise ValueError("This model's `obs` depend on other sites, so only whole rows count.")
    linked = [k for k, x in predictive.table.embeddings.items() if not set(x.names) <= set(given)]
    if column is None and linked:
        warn(
            f"The patterns of the linked object {linked[0]!r} were fitted to these very rows, so "
            "this result cannot be compared with that of a fit that models it otherwise. To "
            f"compare the two on the other columns, call `loo(given={linked!r})` on both."
        )
    logs = (
        pointwise(predictive, shown, average=False)
        if record.log_likelihoods is None
        else record.log_likelihoods
    )
    if column is None and not given:
        return logs
    return logs - pointwise(predictive, _without(predictive, shown, column, given), average=False)


def _without(
    predictive: Predictive, shown: Columns, column: Hashable | None, given: Collection[Hashable]
) -> Columns:
    modelled = [x for x in predictive.table.owners if x not in given]
    return shown.hiding(modelled if column is None else [column])


def _by_state(
    predictive: Predictive, arrays: dict[str, np.ndarray], rows: np.ndarray
) -> xr.Dataset:
    chain, draw = predictive.states.chain, predictive.states.draw
    coords = {"chain": np.unique(chain), "draw": np.unique(draw), "row": rows}
    return xr.Dataset(
        {k: (tuple(coords), agreement.by_chain(x, chain)) for k, x in arrays.items()}, coords
    )


def _by_row(arrays: dict[str, np.ndarray], rows: np.ndarray) -> xr.Dataset:
    return xr.Dataset({name: ("row", x) for name, x in arrays.items()}, {"row": rows})


def _where_seen(group: xr.Dataset, seen: dict[str, np.ndarray]) -> xr.Dataset:
    """A column with holes gets an axis of its own without them, since ArviZ ranks a NaN lowest."""
    parts = {}
    for name in map(str, group):
        axis = f"{name}_row"
        while axis in seen:
            axis += "_"
        whole = seen[name].all()
        parts[name] = group[name] if whole else group[name].isel(row=seen[name]).rename(row=axis)
    return xr.Dataset(parts)


def _replicates(
    predictive: Predictive, shown: Columns, columns: dict[Hashable, Scalar]
) -> dict[str, np.ndarray]:
    """Per column, (states, rows): a draw of the rows' holes under each state."""
    count, known = len(predictive.states), deduce(predictive, shown, also=columns)
    row, state = np.divmod(np.arange(shown.num_rows * count), count)
    obeying = Obeying(predictive, known, fitted=True)
    drawn = columns_of(
        predictive.table, obeying.draw(np.random.default_rng(0), (), row, state), columns
    )
    return {_name(k): x.reshape(shown.num_rows, count).T for k, x in drawn.items()}


def _name(column: Hashable) -> str:
    text = str(column).replace("/", "_")
    return text + "_" * (text in ("chain", "draw", "row", "rows"))


def with_rows(
    predictive: Predictive, column: Hashable | None, more: Mapping[Hashable, Replicated]
) -> Any:
    """`more` has outcomes that stand in for the variables that are their residuals."""
    table, record = predictive.table, predictive.record
    outcomes = {**({} if column in table.owners else replicated(predictive, summed=True)), **more}
    for name, found in outcomes.items():
        if column is not None and column in (name, found.column):
            return arviz_outcomes.alone(predictive, _name(name), found)
    of_outcomes = arviz_outcomes.by_rows(predictive, outcomes) if column is None else 0
    hidden = {*record.given, *(x.column for x in more.values())}
    names = [x for x in table.owners if x not in hidden] if column is None else [column]
    beside = {
        _name(name): x
        for name, x in outcomes.items()
        if column is None and x.observed.shape == (table.num_rows,)
    }
    if column is not None:
        table.variable_of(column)
    columns = {x: own for x in names if x in table.owners and (own := scalar(table, x))}
    if column is not None and (not columns or column in record.given):
        raise ValueError(f"Name a modelled column of numbers, dates or levels, not {column!r}.")
    rows = (
        np.arange(table.num_rows)
        if column is None
        else np.flatnonzero(~table.columns[column].missing)
    )
    shown = table.columns.take(rows)
    logs = _log_likelihoods(predictive, shown, column, record.given) + of_outcomes
    filled = uncensored(predictive, columns)
    observed = {
        _name(k): filled[k][rows] if k in filled else x.read(shown[k]) for k, x in columns.items()
    }
    observed |= {name: x.observed for name, x in beside.items()}
    seen = {name: ~np.isnan(x) for name, x in observed.items()}
    groups = arviz_outcomes.at_states(predictive)
    groups["observed_data"] = _where_seen(_by_row(observed, rows), seen)
    if filled:
        flags = _where_seen(_by_row({_name(k): shown[k].censored for k in filled}, rows), seen)
        groups["constant_data"] = flags.rename({name: f"{name}_censored" for name in flags})
    scores = _by_state(predictive, {"rows" if column is None else _name(column): logs}, rows)
    if column is None:
        # `loo` wants one variable, and `loo_pit` wants each column's name. Coordinates serve both.
        # Under 0.x, `loo_pit` falls back on the one variable, which suits a column without holes.
        named = [
            k for k, x in seen.items() if not (x.all() and arviz().__version__.startswith("0."))
        ]
        copies = xr.Dataset(dict.fromkeys(named, scores["rows"]))
        scores = scores.assign_coords(_where_seen(copies, seen))
    groups["log_likelihood"] = scores
    sources = {"posterior_predictive": predictive}
    # A user's own priors may depend on other sites, and those of groups are scaled to these rows.
    if record.settings is not None and table.nesting is None:
        sources["prior_predictive"] = Predictive(from_prior(record, _PRIOR_DRAWS))
    for group, source in sources.items():
        blank = _without(predictive, shown, column, record.given)
        drawn = _replicates(source, blank, columns) if columns else {}
        drawn |= {name: x.replicates for name, x in beside.items() if source is predictive}
        if drawn:
            groups[group] = _where_seen(_by_state(source, drawn, rows), seen)
    for name in (k for k, x in beside.items() if x.replicates.dtype.kind in "iu"):
        groups["observed_data"][name] = groups["observed_data"][name].astype(int)
    for name, own in columns.items():
        if own.kind == "level":
            for group in ("observed_data", *sources):
                values = groups[group][_name(name)]
                values = values if values.isnull().any() else values.astype(int)
                groups[group][_name(name)] = values.assign_attrs(levels=list(map(str, own.levels)))
    return as_inference_data(groups)


def loo(predictive: Predictive, given: Hashable | Iterable[Hashable]) -> Any:
    shown, known = predictive.table.columns, conditioned_on(predictive, given)[1]
    record = predictive.record
    if known >= predictive.table.owners.keys() and not (record.analysis or record.outcomes):
        raise ValueError("Every column is given, so none is left. Take one out of `given`.")
    for name in known & record.outcome_columns.keys():
        raise ValueError(f"{name!r} is the outcome, so it cannot be given. Take it out of `given`.")
    scores = _log_likelihoods(predictive, shown, None, known)
    scores = scores + arviz_outcomes.by_rows(predictive, replicated(predictive, summed=True))
    # A row that shows nothing to score is the same in every state, which ArviZ 1 refuses.
    scores = scores + (np.ptp(scores, axis=0) == 0) * np.linspace(-1e-6, 1e-6, len(scores))[:, None]
    logs = _by_state(predictive, {"y": scores}, np.arange(shown.num_rows))
    posterior = datasets(predictive.record)["posterior"].sel(draw=logs["draw"])
    data = as_inference_data({"posterior": posterior, "log_likelihood": logs})
    with quietly():
        ess = float(arviz().ess(posterior[[LIKELIHOOD]], method="mean")[LIKELIHOOD])
        efficiency = np.clip(np.nan_to_num(ess / posterior[LIKELIHOOD].size, nan=1), 0.05, 1)
        found = arviz().loo(data, pointwise=True, reff=float(efficiency))
    if (share := float((np.asarray(found.pareto_k) > _BAD_K).mean())) > _MOST_BAD:
        warn(
            f"{share:.0%} of the rows have a Pareto k above {_BAD_K}: the fit leans on each "
            "so much that `loo` cannot take it out, and flatters the model. Compare models on "
            "held-out rows instead. Fit each without a fifth of the rows, and sum `log_prob` over "
            "those; five such splits cover the table.",
            ConvergenceWarning,
        )
    if predictive.table.nesting is not None:
        warn(
            f"This leaves out one row at a time, and keeps the rest of its group of "
            f"{predictive.table.nesting.name!r}. To judge rows of new groups, fit without some "
            "groups, and call `log_prob` on their rows."
        )
    return found
