"""The predictive densities of rows, in the user's units."""

from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from itf_numpyro._threads import streamed
from itf_numpyro._warnings import warn
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.frames import TableLike
from itf_numpyro.columns.wild import are_wild
from itf_numpyro.queries.conditioning.conditioned import Conditioned
from itf_numpyro.queries.conditioning.evidence import encoded, read
from itf_numpyro.queries.conditioning.obeying import Obeying, for_answers
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.outcome.in_groups import placed
from itf_numpyro.queries.prediction import with_outcome
from itf_numpyro.tables.rules.deduction import Deduced
from itf_numpyro.tables.rules.scalars import Values
from itf_numpyro.tables.table import Table

_BLANKS = 2**13  # simulated rows, that say how likely the model is to obey the rules


def pointwise(predictive: Predictive, rows: Columns, average: bool) -> np.ndarray:
    """Rows' log likelihoods in the data's units: (states, rows), or their log mean over states."""
    cells, log_jacobian = encoded(predictive, rows)

    def in_chunk(chunk: Conditioned) -> np.ndarray:
        logs = chunk.log_likelihood
        return logsumexp(logs, axis=0) - np.log(len(logs)) if average else logs

    parts = streamed(in_chunk, predictive.given(cells, np.arange(rows.num_rows), fitted=False))
    empty = np.zeros(0 if average else (len(predictive.states), 0))
    return np.concatenate([empty, *parts], -1) + log_jacobian


def _log_density(predictive: Predictive, rows: Columns, quiet: bool = False) -> np.ndarray:
    """The log density of each row's shown cells, jointly with the event that the row obeys the
    rules."""
    known = Deduced(predictive.rules, rows)
    if not known.columns:
        return pointwise(predictive, rows, average=True)
    found = [not rule.given for rule in known.rules.rules]
    if (unmet := known.unmet & np.array(found, bool)[:, None]).any() and not quiet:
        warn(
            f"{known.trouble(*np.argwhere(unmet)[0])} That rule was found in the fitted table, and "
            "gives the row a log probability of −inf. Fit with find_rules=False if it is wrong."
        )
    logs = _log_density_of_deduced(predictive, known)
    possible = np.flatnonzero(np.isfinite(logs))
    known = Deduced(predictive.rules, rows.take(possible))
    obeying = for_answers(predictive, known, fitted=False)
    for drawn in obeying.weighted(np.flatnonzero(known.open.any(0))):
        logs[possible[drawn.rows]] += _log_share(drawn.weights)
    return logs


def _with_outcome(
    predictive: Predictive, rows: Columns, outcome: Values, quiet: bool = False
) -> np.ndarray:
    """`_log_density`, with that of an analysis's outcome in the rows that are possible."""
    logs = _log_density(predictive, rows, quiet)
    own = {name: np.where(np.isfinite(logs), x, np.nan) for name, x in outcome.items()}
    return logs + with_outcome.log_density(predictive, rows, own) if outcome else logs


def _log_density_of_deduced(predictive: Predictive, known: Deduced) -> np.ndarray:
    logs = pointwise(predictive, known.evidence(), average=True) + known.log_factor
    return np.where(known.unmet.any(0), -np.inf, logs)


def _log_share(weights: np.ndarray) -> np.ndarray:
    """If no proposal obeys, the chance is small, and not known to be zero."""
    shares = weights.mean(-1)
    return np.log(np.where(shares > 0, shares, 0.1 / weights.shape[-1]))


def _log_chance_of_obeying(predictive: Predictive, blank: Columns) -> np.ndarray:
    known = Deduced(predictive.rules, blank)
    obeying, rng = Obeying(predictive, known, fitted=False), np.random.default_rng(0)
    weights = obeying.propose(rng, (), np.zeros(_BLANKS, int)).weights
    return _log_density_of_deduced(predictive, known) + _log_share(weights)


def _are_blank(rows: Columns) -> np.ndarray:
    return np.all([rows[name].missing for name in rows], axis=0)


def _listed(table: Table, given: Hashable | Iterable[Hashable]) -> list[Hashable]:
    if isinstance(given, str | bytes) or (type(given) is tuple and given in table.owners):
        return [given]
    return list(given) if isinstance(given, Iterable) else [given]


def conditioned_on(
    predictive: Predictive, given: Hashable | Iterable[Hashable]
) -> tuple[list[Hashable], set[Hashable]]:
    """The names that the fit was given and those in `given`; and the modelled columns of those."""
    table = predictive.table
    names = [*predictive.record.given, *([] if given is None else _listed(table, given))]
    outcomes = predictive.record.analysis.response.columns if predictive.record.analysis else []
    if table.nesting is not None:  # on which every score is conditional
        names = [x for x in names if x not in (table.nesting.name, *table.group_columns)]
    each = ([name] if name in outcomes else table.columns_named(name) for name in names)
    return names, {column for own in each for column in own}


def log_prob(
    predictive: Predictive, new: TableLike, given: Hashable | Iterable[Hashable]
) -> pd.Series:
    table, (predictive, rows) = predictive.table, placed(predictive, read(predictive, new), None)
    names, shown = conditioned_on(predictive, given)
    # A wild cell is conditioned on as a hole, but is scored as it stands.
    if wild := [
        x for x in table.owners.keys() - shown if are_wild(rows[x], table.columns[x]).any()
    ]:
        predictive = Predictive(replace(predictive.record, table=table.without_fences(wild)))
    rows = predictive.table.with_wild_ranges_closed(rows)
    outcome = with_outcome.outcome_in(predictive, new)
    logs = _with_outcome(predictive, rows, outcome)
    if names or (table.nesting and predictive.rules.rules):
        own = outcome if outcome.keys() <= shown else {}
        marginal = _with_outcome(
            predictive, rows.hiding(set(table.owners) - shown), own, quiet=True
        )
        if np.isneginf(marginal).any():
            raise ValueError(
                f"Row {rows.index[np.isneginf(marginal)].tolist()[0]!r} has a value in {names} "
                "that the model rules out, such as a negative one in a column that had none, or "
                "one that breaks a rule. Correct it or make it NaN."
            )
        logs = logs - marginal
    elif predictive.rules.rules:
        logs -= _log_chance_of_obeying(predictive, rows.blank([0]))
        blank = _are_blank(rows) & np.isnan(sum(outcome.values()) if outcome else np.nan)
        logs[blank] = 0  # exactly, and not as the ratio of two estimates
    return pd.Series(logs, rows.index, name="log_prob")
