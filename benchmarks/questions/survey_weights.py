"""Imputing a weighted sample: with the design in the table, and the weights in the analysis.

Three strata are sampled equally, though they hold 70%, 20% and 10% of the population. They differ
in their mean of y, in its slope in x, and in how often y is missing.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.formula.api import wls

import itf_numpyro as itf

ROWS = 600
SHARES, LEVELS, SLOPES = np.array([[0.7, 0.2, 0.1], [0, 1, 3], [0.5, 0.7, 1]])
TRUTH = pd.Series({"mean": SHARES @ LEVELS, "slope": SHARES @ SLOPES})


def sample(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The whole sample, and the one with holes."""
    stratum, (x, noise) = np.arange(ROWS) % 3, rng.normal(size=(2, ROWS))
    whole = pd.DataFrame(
        {
            "stratum": np.array(["a", "b", "c"])[stratum],
            "weight": 3 * SHARES[stratum],
            "x": x,
            "y": LEVELS[stratum] + SLOPES[stratum] * x + noise,
        }
    )
    hidden = rng.random(ROWS) < expit(-0.5 - 0.5 * stratum + 0.7 * x)
    return whole, whole.assign(y=whole["y"].mask(hidden))


def estimates(table: pd.DataFrame, weighted: bool = True) -> tuple[pd.Series, np.ndarray]:
    """The mean and the slope, with the linearised variance of a stratified sample."""
    table = table.dropna()
    weights, found, terms = table["weight"] ** weighted, [], []
    for formula in ("y ~ 1", "y ~ x"):
        fitted = wls(formula, table, weights=weights).fit()
        found.append(fitted.params.iloc[-1])
        terms.append(
            fitted.model.exog
            @ fitted.normalized_cov_params.iloc[-1].to_numpy()
            * weights
            * fitted.resid
        )
    strata = pd.concat(terms, axis=1).groupby(table["stratum"])
    return pd.Series(found, TRUTH.index), sum(len(x) * x.cov().to_numpy() for _, x in strata)


def unpooled(table: pd.DataFrame) -> pd.DataFrame:
    found, covariance = estimates(table)
    reach = 1.96 * np.sqrt(np.diag(covariance))
    return pd.DataFrame({"estimate": found, "low": found - reach, "high": found + reach})


def imputed(
    shown: pd.DataFrame, seed: int, left_out: list[str], weighted: bool = True, **options: str
) -> pd.DataFrame:
    kernels = dict.fromkeys(["weight", *left_out])
    post = itf.fit(shown, kernels, num_chains=4, progress_bar=False, seed=seed, **options)
    return post.pool(lambda x: estimates(x, weighted), seed=seed)


METHODS = {
    "whole": lambda whole, shown, seed: unpooled(whole),
    "interaction": lambda whole, shown, seed: imputed(shown, seed, [], analysis="y ~ x * stratum"),
    "strata": lambda whole, shown, seed: imputed(shown, seed, []),
    "no-strata": lambda whole, shown, seed: imputed(shown, seed, ["stratum"]),
    "no-weights": lambda whole, shown, seed: imputed(shown, seed, [], weighted=False),
    "complete": lambda whole, shown, seed: unpooled(shown),
}


def one(seed: int, methods: list[str]) -> pd.DataFrame:
    tables = sample(np.random.default_rng(seed))
    return pd.concat({x: METHODS[x](*tables, seed)[["estimate", "low", "high"]] for x in methods})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    found = pd.concat(one(seed, options.methods) for seed in range(options.samples))
    truth = TRUTH[found.index.get_level_values(1)].to_numpy()
    errors = pd.DataFrame(
        {
            "bias": found["estimate"] - truth,
            "coverage": found["low"].le(truth) & found["high"].ge(truth),
        }
    ).groupby(level=[1, 0], sort=False)
    print(errors.mean().assign(sd=errors["bias"].std()).round(3).to_string())


if __name__ == "__main__":
    main()
