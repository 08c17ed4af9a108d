"""Imputation scores, times and held-out log probabilities on real tables, beside the peers."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import itf_numpyro as itf
from benchmarks import peers
from benchmarks.real_tables import DEVELOPMENT, SCORED, hide, is_category, load, score
from itf_numpyro.kernels.margins import find_grid

PRIORS = {"itf": "itf", "dpm": "dpm"}
PEERS = {
    "lace": peers.lace_imputations,
    "forest": lambda shown: [peers.forest(shown)],
    "miceforest": lambda shown: [peers.mice_forest(shown)],
}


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


def impute(method: str, table: pd.DataFrame, coverage: bool) -> dict[str, float]:
    shown, began, more = hide(table), time.perf_counter(), {}
    if method in PEERS:
        fillings = PEERS[method](shown)
    else:
        posterior = itf.fit(shown, prior=PRIORS[method], progress_bar=False)
        fillings = [posterior.impute()]
    seconds = time.perf_counter() - began
    if method in PRIORS:
        summary = posterior.summary()
        likelihood = summary.loc["total_log_likelihood"]
        more = {
            "r_hat": likelihood["r_hat"],
            "ess": likelihood["ess_bulk"],
            "worst r_hat": summary["r_hat"].max(),
        }
        more |= covered(posterior, table, shown) if coverage else {}
    return {
        "score": min(score(table, shown, filled) for filled in fillings),
        "seconds": seconds,
    } | more


def held_out(method: str, table: pd.DataFrame) -> float:
    """The mean log probability of a fifth of the complete rows, over the same rounding boxes."""
    chosen = (np.random.default_rng(0).random(len(table)) < 0.2) & table.notna().all(axis=1)
    train, test = table[~chosen], table[chosen]
    if test.empty:
        return np.nan
    numbers = [name for name in table if not is_category(table[name])]
    steps = pd.Series({name: find_grid(train[name].dropna().to_numpy())[0] for name in numbers})
    if method == "lace":
        logs = peers.lace_log_probability(train, test, steps)
    else:
        logs = itf.fit(train, prior=PRIORS[method], progress_bar=False).log_prob(test)
    return float(np.mean(logs) + np.log(steps[steps > 0]).sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nhanes", help="path of NHANESraw as CSV; without it, NHANES is skipped")
    parser.add_argument("--tables", nargs="+", choices=[*SCORED, "NHANES", *DEVELOPMENT])
    parser.add_argument(
        "--methods", nargs="+", default=[*PRIORS, *PEERS], choices=[*PRIORS, *PEERS]
    )
    parser.add_argument("--no-density", action="store_true", help="skip held-out log probability")
    parser.add_argument("--coverage", action="store_true", help="also check our 90%% intervals")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = {}
    for name in options.tables or [*SCORED, *["NHANES"] * bool(options.nhanes)]:
        table = load(name, options.nhanes)
        for method in options.methods:
            rows[name, method] = impute(method, table, options.coverage)
            if not options.no_density and method in (*PRIORS, "lace"):
                rows[name, method]["log probability"] = held_out(method, table)
            print(
                name,
                method,
                {k: round(float(v), 3) for k, v in rows[name, method].items()},
                flush=True,
            )
    results = pd.DataFrame(rows).T
    print(
        results.round(3).to_string(),
        results.groupby(level=1).mean().round(3).to_string(),
        sep="\n\n",
    )


if __name__ == "__main__":
    main()
