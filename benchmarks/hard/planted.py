"""The log-likelihood's R-hat on tables with planted clusters, over chains from both starts."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import itf_numpyro as itf
from benchmarks.real_tables import hide


def two_groups(seed: int, rows: int = 1500) -> pd.DataFrame:
    """Each group has four numbers in four clusters, and a category that mostly names those."""
    rng, columns = np.random.default_rng(seed), {}
    for group in "ab":
        cluster, centres = rng.integers(4, size=rows), rng.normal(0, 2.5, (4, 4))
        for axis in range(4):
            columns[f"{group}{axis}"] = centres[cluster, axis] + rng.normal(size=rows)
        named = np.where(rng.random(rows) < 0.7, cluster, rng.integers(4, size=rows))
        columns[group] = pd.Categorical(named)
    return pd.DataFrame(columns)


TABLES = {
    "six columns": lambda seed: itf.datasets.six_columns(seed=seed),
    "two groups": lambda seed: hide(two_groups(seed), seed),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=3)
    warnings.simplefilter("ignore")
    for seed in range(parser.parse_args().tables):
        for name, make in TABLES.items():
            began = time.perf_counter()
            post = itf.fit(make(seed), progress_bar=False)  # every other chain has a spread start
            seconds, r_hat = time.perf_counter() - began, post.diagnose()["r_hat"]
            print(f"{name}, {seed}: {r_hat['log_likelihood']:.3f} in {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main()
