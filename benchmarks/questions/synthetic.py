"""Synthetic copies of real tables, beside sequential trees and a Gaussian copula.

Each method copies up to 2,000 complete rows. Boosted trees then try to tell the copy from the rows
that it was made from. An AUC of 0.5 means that they cannot.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import itf_numpyro as itf
from benchmarks.real_tables import is_category, load

TABLES, ROWS = ["credit_data", "NMES1988", "diamonds"], 2000


def sequential_trees(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """synthpop's default scheme: each column is drawn from the real values in the leaf of a tree
    on the columns before it, with at least five rows in a leaf."""
    copy = table.iloc[rng.integers(len(table), size=len(table)), :1].reset_index(drop=True)
    for name in table.columns[1:]:
        real, made = pd.get_dummies(table[list(copy)]), pd.get_dummies(copy)
        kind = DecisionTreeClassifier if is_category(table[name]) else DecisionTreeRegressor
        target = table[name].cat.codes if is_category(table[name]) else table[name]
        tree = kind(min_samples_leaf=5, random_state=0).fit(real, target)
        members = pd.Series(range(len(table))).groupby(tree.apply(real)).indices
        donors = [rng.choice(members[leaf]) for leaf in tree.apply(made)]
        copy[name] = table[name].iloc[donors].reset_index(drop=True)
    return copy


def gaussian_copula(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """With the observed margins. Each tie gets its middle rank, and levels keep their order."""
    numbers = table.apply(lambda x: x.cat.codes if is_category(x) else x)
    correlation = np.corrcoef(stats.norm.ppf(numbers.rank() / (len(table) + 1)).T)
    drawn = rng.multivariate_normal(np.zeros(len(correlation)), correlation, len(table))
    ranks = (stats.norm.cdf(drawn) * len(table)).astype(int).clip(max=len(table) - 1)
    columns = zip(table.items(), ranks.T, strict=True)
    return pd.DataFrame({k: x.sort_values().iloc[own].array for (k, x), own in columns})


def auc(real: pd.DataFrame, copy: pd.DataFrame) -> float:
    rows, made = pd.concat([real, copy], ignore_index=True), np.repeat([0, 1], len(real))
    judge = HistGradientBoostingClassifier(categorical_features="from_dtype", random_state=0)
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    return float(cross_val_score(judge, rows, made, cv=folds, scoring="roc_auc").mean())


def nearest(real: pd.DataFrame, rows: pd.DataFrame) -> np.ndarray:
    """Each row's Gower distance to the nearest real one."""
    total = np.zeros((len(rows), len(real)))
    for name, column in real.items():
        if is_category(column):
            total += rows[name].cat.codes.to_numpy()[:, None] != column.cat.codes.to_numpy()
        else:
            total += cdist(rows[[name]], real[[name]]) / np.ptp(column)
    return total.min(1) / real.shape[1]


def measure(name: str, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    whole = load(name).dropna().sample(frac=1, random_state=seed)
    real, others = (whole[x : x + ROWS].reset_index(drop=True) for x in (0, ROWS))
    post = itf.fit(real, progress_bar=False)
    copies = {
        "ours": post.simulate(ROWS, seed=seed),
        "ours, observed values": post.simulate(ROWS, seed=seed, observed_values=True),
        "sequential trees": sequential_trees(real, rng),
        "Gaussian copula": gaussian_copula(real, rng),
        "other real rows": others,
    }
    found = {}
    for method, copy in copies.items():
        distances = nearest(real, copy := copy.astype(real.dtypes))
        found[method] = {
            "AUC against its source": auc(real, copy),
            "AUC against other rows": np.nan if method == "other real rows" else auc(others, copy),
            "median distance": np.median(distances),
            "5% distance": np.quantile(distances, 0.05),
            "exact copies": (distances == 0).mean(),
        }
    return pd.DataFrame(found).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.tables:
        found = sum(measure(name, seed) for seed in range(options.seeds)) / options.seeds
        print(f"\n{name}\n{found.round(4).to_string()}", flush=True)


if __name__ == "__main__":
    main()
