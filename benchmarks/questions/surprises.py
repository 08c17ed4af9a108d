"""How many spoilt cells `surprises` finds, beside z-scores and an isolation forest.

A hundredth of a real table's cells is spoilt, and each method lists that many cells. The figure is
the share of its list that is spoilt. No method sees the clean table.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from sklearn.ensemble import IsolationForest

import itf_numpyro as itf
from benchmarks.real_tables import SCORED, is_category, load

SHARE = 0.01


def spoilt(table: pd.DataFrame, kind: str, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and which cells are wrong. A swapped cell has another row's value, and a slipped
    number is ten times too large or too small."""
    rng, found = np.random.default_rng(seed), table.copy()
    possible = table.notna()
    for name, column in table.items() if kind == "slipped" else ():
        possible[name] &= False if is_category(column) else column != 0
    places = np.argwhere(possible.to_numpy())
    wrong = np.zeros(table.shape, bool)
    for row, axis in rng.permutation(places)[: round(SHARE * table.notna().sum().sum())]:
        column, value = table.iloc[:, axis].dropna(), table.iat[row, axis]
        others = column[column != value].to_numpy()
        new = rng.choice(others) if kind == "swapped" else round(value * rng.choice([10, 0.1]), 8)
        found.iat[row, axis], wrong[row, axis] = new, True
    return found, wrong


def ours(table: pd.DataFrame) -> np.ndarray:
    found = itf.fit(table, progress_bar=False).surprises()
    return -found.pivot(index="row", columns="column", values="p_value")[list(table)].to_numpy()


def z_scores(table: pd.DataFrame, robust: bool = False) -> np.ndarray:
    """A level gets the normal score whose two tails hold its share of the rows."""
    from scipy.stats import norm

    def of(column: pd.Series) -> pd.Series:
        if is_category(column):
            shares = column.astype(object).map(column.value_counts(normalize=True).to_dict())
            return pd.Series(norm.isf(shares.astype(float) / 2))
        distances = (column - (column.median() if robust else column.mean())).abs()
        return distances / ((robust and 1.4826 * distances.median()) or column.std())

    return np.column_stack([of(column) for _, column in table.items()])


def isolation(table: pd.DataFrame) -> np.ndarray:
    """A forest scores rows. A cell gets the fall in its row's score when it is made typical."""
    typical = {k: x.mode()[0] if is_category(x) else x.median() for k, x in table.items()}
    filled = table.fillna(typical)
    forest = IsolationForest(n_estimators=300, random_state=0).fit(pd.get_dummies(filled))

    def oddity(rows: pd.DataFrame) -> np.ndarray:
        return -forest.score_samples(pd.get_dummies(rows.astype(table.dtypes)))

    falls = [oddity(filled) - oddity(filled.assign(**{k: x})) for k, x in typical.items()]
    return np.where(table.notna(), np.column_stack(falls), np.nan)


METHODS = {
    "ours": ours,
    "z-scores": z_scores,
    "robust z-scores": lambda x: z_scores(x, robust=True),
    "isolation forest": isolation,
}


def share_found(oddities: np.ndarray, wrong: np.ndarray) -> float:
    order = np.argsort(-np.nan_to_num(oddities, nan=-np.inf), axis=None, kind="stable")
    return float(wrong.ravel()[order[: wrong.sum()]].mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(SCORED))
    parser.add_argument("--seeds", type=int, default=2)
    options, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for name in options.tables:
        for kind in ("swapped", "slipped"):
            each = (spoilt(load(name), kind, seed) for seed in range(options.seeds))
            shares = [
                {k: share_found(f(x), wrong) for k, f in METHODS.items()} for x, wrong in each
            ]
            rows[kind, name] = pd.DataFrame(shares).mean()
            print(name, kind, rows[kind, name].round(3).to_dict(), flush=True)
    print(pd.DataFrame(rows).T.groupby(level=0).mean().round(3).to_string())


if __name__ == "__main__":
    main()
