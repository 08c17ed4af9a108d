"""How long each question takes, as a share of a fit whose programs are compiled."""

import argparse
import time
import warnings
from collections.abc import Callable

import pandas as pd

import itf_numpyro as itf
from benchmarks.real_tables import load

ROWS = 100  # new ones
# A number, a threshold for it, and a column to set.
ASKED = {
    "penguins": ("body_mass_g", 4500, "flipper_length_mm"),
    "pbc": ("bili", 2, "age"),
    "credit_data": ("Amount", 1500, "Income"),
    "NMES1988": ("visits", 10, "chronic"),
}


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def measure(name: str) -> dict[str, float]:
    table, (column, threshold, other) = load(name), ASKED[name]
    post, new = itf.fit(table, progress_bar=False), table[:ROWS].drop(columns=column)
    fit = seconds(lambda: itf.fit(table, progress_bar=False))
    values = table[other].quantile([0.1, 0.5, 0.9], interpolation="nearest")
    calls = {
        "quantiles": lambda: post.predict(column, new, quantiles=[0.5]),
        "probability": lambda: post.probability(f"{column} > {threshold}"),
        "probability of rows": lambda: post.probability(f"{column} > {threshold}", new),
        "what_if": lambda: post.what_if(column, {other: values}),
        "importance": lambda: post.importance(column),
        "surprises": post.surprises,
    }
    return {"the fit, in seconds": fit} | {k: seconds(x) / fit for k, x in calls.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(ASKED))
    warnings.simplefilter("ignore")
    print(pd.DataFrame({x: measure(x) for x in parser.parse_args().tables}).round(2).to_string())


if __name__ == "__main__":
    main()
