"""The bias and coverage of a pooled slope, where the holes leave much to the model."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.formula.api import ols

import itf_numpyro as itf

ROWS, IMPUTATIONS = 1500, 20


def line(rng: np.random.Generator, chance) -> pd.DataFrame:
    """y is 2x plus unit noise, and is hidden with a `chance` that depends on x."""
    x = rng.normal(size=ROWS)
    y = 2 * x + rng.normal(size=ROWS)
    return pd.DataFrame({"x": x, "y": np.where(rng.random(ROWS) < chance(x), np.nan, y)})


def never_together(rng: np.random.Generator) -> pd.DataFrame:
    """x and y are each 0.6 z plus noise, and no row shows both."""
    z, first = rng.normal(size=ROWS), rng.random(ROWS) < 0.5
    x, y = 0.6 * z + 0.8 * rng.normal(size=(2, ROWS))
    return pd.DataFrame({"x": np.where(first, x, np.nan), "y": np.where(first, np.nan, y), "z": z})


def as_category(table: pd.DataFrame) -> pd.DataFrame:
    """x is known only by its sign."""
    return table.assign(x=pd.cut(table["x"], [-np.inf, 0, np.inf], labels=["low", "high"]))


#: The table, the regression, and its true slope on x.
STUDIES = {
    "cut": (lambda rng: line(rng, lambda x: x > 0), "y ~ x", 2.0),
    "rising": (lambda rng: line(rng, lambda x: expit(2 * x)), "y ~ x", 2.0),
    "apart": (never_together, "y ~ x + z", 0.0),
    "apart-category": (lambda rng: as_category(never_together(rng)), "y ~ x + z", 0.0),
}


def study(name: str, samples: int) -> pd.Series:
    make, formula, truth = STUDIES[name]
    rows = []
    for seed in range(samples):
        post = itf.fit(make(np.random.default_rng(seed)), progress_bar=False)
        tables = post.imputations(IMPUTATIONS, seed=0)
        rows.append(itf.pool([ols(formula, table).fit() for table in tables]).iloc[1])
        print(name, seed, rows[-1].round(4).to_dict(), flush=True)
    found = pd.DataFrame(rows)
    error = found["estimate"] - truth
    return pd.Series(
        {
            "bias": error.mean(),
            "its error": error.sem(),
            "pooled standard error": found["std_error"].mean(),
            "coverage": ((found["low"] <= truth) & (truth <= found["high"])).mean(),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--samples", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.studies:
        print(name, study(name, options.samples).round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()
