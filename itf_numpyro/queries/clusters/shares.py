"""Each cluster's share of the rows, its means and its probabilities of levels, with intervals."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import special

from itf_numpyro.columns.collection import Columns
from itf_numpyro.queries.clusters.grouping import Grouping
from itf_numpyro.tables.rules.scalars import Scalar, scalar
from itf_numpyro.tables.table import Table


def long_profiles(table: Table, grouping: Grouping, prob: float) -> pd.DataFrame:
    """An interval is that of a normal, or for a probability of a Beta, with the draws' moments."""
    scalars = (scalar(table, x) for x in table.owners if x not in table.scores)
    columns = [x for x in scalars if x is not None and not x.period]
    terms: list[tuple[Hashable, Hashable, bool]] = [(None, None, True)]
    for own in columns:
        terms += [(own.name, x, own.kind == "level") for x in own.levels or [None]]
    rng = np.random.default_rng(0)
    draws = np.stack([_figures(rng, table, columns, *x) for x in grouping.weighted_tables()])
    means, variances = draws.mean(0), draws.var(0, ddof=1)
    tails = np.array([1 - prob, 1 + prob])[:, None, None] / 2
    ends = means + special.stdtrit(len(draws) - 1, tails) * np.sqrt(variances)
    are_shares = np.array([x[2] for x in terms])
    ends[..., are_shares] = _of_beta(means[:, are_shares], variances[:, are_shares], tails)
    return pd.DataFrame(
        {
            "cluster": np.arange(len(means)).repeat(len(terms)),
            "column": pd.Series([x[0] for x in terms] * len(means), dtype=object),
            "level": pd.Series([x[1] for x in terms] * len(means), dtype=object),
            "mean": means.ravel(),
            "low": ends[0].ravel(),
            "high": ends[1].ravel(),
        }
    )


def _figures(
    rng: np.random.Generator,
    table: Table,
    columns: list[Scalar],
    completed: Columns,
    weights: np.ndarray,
) -> np.ndarray:
    """(clusters, terms), in one draw."""
    weights = weights + 1e-12
    found = [weights.sum(0)[:, None] / weights.sum()]
    for column in columns:
        values = column.read(table.tame(completed[column.name]))
        own, values = weights[~np.isnan(values)], values[~np.isnan(values)]
        if column.kind != "level":
            found.append((values @ own / own.sum(0))[:, None])
            continue
        # One more row's weight is shared among the levels, so that none is ruled out.
        counts = rng.gamma(1 / len(column.levels), size=(len(column.levels), weights.shape[1]))
        np.add.at(counts, values.astype(int), own)
        found.append((counts / counts.sum(0)).T)
    return np.hstack(found)


def _of_beta(means: np.ndarray, variances: np.ndarray, tails: np.ndarray) -> np.ndarray:
    means = means.clip(1e-12, 1 - 1e-12)
    total = (means * (1 - means) / variances.clip(1e-20) - 1).clip(1e-3)
    return np.asarray(special.betaincinv(means * total, (1 - means) * total, tails))
