"""How much of each effect a regression finds in completed tables, with 30% of the cells hidden.

Each number's ranks are regressed on all the other columns. The figure is the median ratio of a
coefficient, averaged over ten completed tables, to its value in the whole table, over those with
|t| > 4 there. 1 is right.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import itf_numpyro as itf
from benchmarks.real_tables import hide, is_category, load

TABLES = ("penguins", "CPS1985", "Carseats", "HousePrices", "Griliches")


def regressions(table: pd.DataFrame) -> pd.DataFrame:
    """Per number and term: the coefficient, its t, and whether the term is a category's."""
    numbers = [name for name, column in table.items() if not is_category(column)]
    ranked = table.assign(**{name: table[name].rank(pct=True) for name in numbers})
    design, parts = pd.get_dummies(ranked, drop_first=True, dtype=float), {}
    for name in numbers:
        terms = design.drop(columns=name)
        x = np.c_[terms, np.ones(len(terms))]
        inverse = np.linalg.pinv(x.T @ x)
        slopes = inverse @ x.T @ design[name]
        errors = np.sqrt(np.diag(inverse) * np.var(design[name] - x @ slopes, ddof=x.shape[1]))
        figures = {"slope": slopes[:-1], "t": (slopes / errors)[:-1]}
        parts[name] = pd.DataFrame(
            figures | {"category": ~terms.columns.isin(numbers)}, terms.columns
        )
    return pd.concat(parts)


def kept(table: pd.DataFrame, holes: int, **options) -> pd.Series:
    posterior = itf.fit(hide(table, holes, 0.3), progress_bar=False, **options)
    whole = regressions(table)
    found = np.mean([regressions(x)["slope"] for x in posterior.imputations(10, seed=0)], axis=0)
    ratios = (found / whole["slope"])[whole["t"].abs() > 4]
    return ratios.groupby(whole["category"].map({True: "categories", False: "numbers"})).median()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=TABLES)
    parser.add_argument("--holes", nargs="+", type=int, default=[0, 1, 2], help="their seeds")
    parser.add_argument("--no-local", action="store_true")
    parser.add_argument("--num-samples", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    settings = {"local": not options.no_local, "num_samples": options.num_samples}
    for name in options.tables:
        table = load(name).dropna()
        found = pd.DataFrame([kept(table, holes, **settings) for holes in options.holes])
        print(name, found.agg(["mean", "sem"]).round(2).to_dict(), flush=True)


if __name__ == "__main__":
    main()
