"""Coverage of 95% intervals pooled by Rubin's rules, with values missing at random."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import itf_numpyro as itf

TRUTH = {"mean": 1.0, "slope": 0.6}


def analyse(table: pd.DataFrame) -> list[list[float]]:
    """The mean of y and its slope on x, and their standard errors."""
    line = stats.linregress(table["x"], table["y"])
    return [[table["y"].mean(), line.slope], [table["y"].sem(), line.stderr]]


def half_width(estimates: np.ndarray, errors: np.ndarray) -> np.ndarray:
    m = len(estimates)
    within, between = (errors**2).mean(0), (1 + 1 / m) * estimates.var(0, ddof=1)
    return stats.t.ppf(0.975, (m - 1) * (1 + within / between) ** 2) * np.sqrt(within + between)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", itf.ConvergenceWarning)
    hits = []
    for seed in range(options.data_sets):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=300)
        y = TRUTH["mean"] + TRUTH["slope"] * x + 0.8 * rng.normal(size=300)
        table = pd.DataFrame(
            {"x": x, "y": np.where(rng.random(300) < stats.logistic.cdf(x - 0.7), np.nan, y)}
        )
        lengths = {"num_chains": 2, "num_warmup": 150, "num_samples": 10, "sweeps_per_draw": 15}
        posterior = itf.fit(table, **lengths, seed=seed, progress_bar=False)
        estimates, errors = np.swapaxes(
            [analyse(each) for each in posterior.imputations(20, seed=seed)], 0, 1
        )
        hits.append(
            np.abs(estimates.mean(0) - list(TRUTH.values())) < half_width(estimates, errors)
        )
    print(pd.DataFrame(hits, columns=list(TRUTH)).agg(["mean", "sem"]).round(3))


if __name__ == "__main__":
    main()
