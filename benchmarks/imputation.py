"""Imputation scores, times, convergence and coverage on real tables."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import itf_numpyro as itf
from benchmarks.real_tables import DEVELOPMENT, SCORED, hide, is_category, load, score


def covered(posterior: itf.Posterior, table: pd.DataFrame, shown: pd.DataFrame) -> dict[str, float]:
    """How many hidden numbers lie in their 90% interval, of how many.

    A tied value on an interval's end counts by the share of its probability that the central 90%
    takes in. Else a column of mostly zeros would be covered too often whatever the model.
    """
    inside = closed = cells = 0
    draws = posterior.imputations(200, seed=0)
    for name, column in table.items():
        hidden = column.notna() & shown[name].isna()
        if not is_category(column) and hidden.any():
            values, truth = (
                np.array([each[name][hidden] for each in draws]),
                column[hidden].to_numpy(),
            )
            tied = np.isclose(values, truth, rtol=1e-9, atol=0)
            below, mass = ((values < truth) & ~tied).mean(0), tied.mean(0)
            rank = below + mass * np.random.default_rng(0).random(len(truth))
            inside += ((rank >= 0.05) & (rank <= 0.95)).sum()
            closed += ((below + mass >= 0.05) & (below <= 0.95)).sum()
            cells += len(truth)
    return {"inside": inside, "inside or on an end": closed, "cells": cells}


def impute(prior: str, table: pd.DataFrame, coverage: bool) -> dict[str, float]:
    shown, began = hide(table), time.perf_counter()
    posterior = itf.fit(shown, prior=prior, progress_bar=False)
    filled = posterior.impute()
    seconds, summary = time.perf_counter() - began, posterior.summary()
    likelihood = summary.loc["total_log_likelihood"]
    return {
        "score": score(table, shown, filled),
        "seconds": seconds,
        "r_hat": likelihood["r_hat"],
        "ess": likelihood["ess_bulk"],
        "worst r_hat": summary["r_hat"].max(),
    } | (covered(posterior, table, shown) if coverage else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nhanes", help="path of NHANESraw as CSV; without it, NHANES is skipped")
    parser.add_argument("--tables", nargs="+", choices=[*SCORED, "NHANES", *DEVELOPMENT])
    parser.add_argument("--prior", default="itf", choices=["itf", "dpm", "parafac"])
    parser.add_argument("--coverage", action="store_true", help="also check the 90%% intervals")
    options = parser.parse_args()
    warnings.simplefilter("ignore", itf.ConvergenceWarning)
    rows = {}
    for name in options.tables or [*SCORED, *["NHANES"] * bool(options.nhanes)]:
        rows[name] = impute(options.prior, load(name, options.nhanes), options.coverage)
        print(name, {k: round(float(v), 3) for k, v in rows[name].items()}, flush=True)
    print("mean score:", round(np.mean([row["score"] for row in rows.values()]), 3))


if __name__ == "__main__":
    main()
