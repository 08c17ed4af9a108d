"""Imputation scores, held-out log probabilities and times on real tables, beside the peers."""

import argparse
import time
import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

import itf_numpyro as itf
from benchmarks import peers
from benchmarks.real_tables import (
    DEVELOPMENT,
    SCORED,
    Cells,
    hidden_cells,
    hide,
    is_category,
    load,
    score,
)
from itf_numpyro.kernels._shared.margins import find_grid

PRIORS = ("itf", "dpm")
FORESTS = {"forest": peers.forest, "miceforest": peers.mice_forest}
METHODS = (*PRIORS, "lace", *FORESTS)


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


def cells_to_weigh(table: pd.DataFrame, shown: pd.DataFrame) -> Cells:
    """At most 1,000 hidden cells. A level that is never shown is left out: Lace has none."""
    levels = {name: set(column.dropna()) for name, column in shown.items() if is_category(column)}
    cells = [
        (row, name)
        for row, name in hidden_cells(table, shown)
        if name not in levels or table.at[row, name] in levels[name]
    ]
    return [cells[i] for i in np.random.default_rng(0).permutation(len(cells))[:1000]]


def rounding(shown: pd.DataFrame) -> dict[str, float]:
    """Each column's step, as `fit` finds it; zero for a category or an unrounded number."""
    return {
        name: 0.0 if is_category(column) else find_grid(column.dropna().to_numpy())[0]
        for name, column in shown.items()
    }


def by_start(posterior: itf.Posterior, table: pd.DataFrame, shown: pd.DataFrame) -> dict:
    """The score of the chains that began in one cluster, and of those that began spread."""
    record, scores = posterior._record, {}
    for parity, init in enumerate(("one", "spread")):
        states = record.states.select(record.states.chain % 2 == parity)
        filled = itf.Posterior(replace(record, states=states)).impute()
        scores[f"score from {init}"] = score(table, shown, filled)
    return scores


def ours(prior: str, table: pd.DataFrame, shown: pd.DataFrame, cells: Cells, checks: bool):
    began = time.perf_counter()
    posterior = itf.fit(shown, prior=prior, progress_bar=False)
    filled = posterior.impute()
    seconds, summary = time.perf_counter() - began, posterior.summary()

    without = shown.loc[[row for row, _ in cells]].reset_index(drop=True)
    restored = without.copy()
    for place, (row, name) in enumerate(cells):
        restored.at[place, name] = table.at[row, name]
    logs = posterior.log_prob(restored) - posterior.log_prob(without)
    figures = {
        "score": score(table, shown, filled),
        "seconds": seconds,
        "r_hat": summary.loc["total_log_likelihood", "r_hat"],
        "ess": summary.loc["total_log_likelihood", "ess_bulk"],
        "worst r_hat": summary["r_hat"].max(),
    }
    if checks:
        figures |= covered(posterior, table, shown) | by_start(posterior, table, shown)
        began = time.perf_counter()
        posterior.dependence()
        figures["seconds for dependence"] = time.perf_counter() - began
    return figures, logs.to_numpy()


def lace(table: pd.DataFrame, shown: pd.DataFrame, cells: Cells):
    began = time.perf_counter()
    model = peers.Lace(shown)
    fillings = model.fillings(hidden_cells(table, shown))
    seconds, steps = time.perf_counter() - began, rounding(shown)
    logs = [model.log_prob(row, name, table.at[row, name], steps[name]) for row, name in cells]
    best = min(score(table, shown, filled) for filled in fillings)
    return {"score": best, "seconds": seconds}, np.array(logs)


def measure(method: str, table: pd.DataFrame, checks: bool) -> dict[str, float]:
    shown, began = hide(table), time.perf_counter()
    if method in FORESTS:
        filled = FORESTS[method](shown)
        return {"score": score(table, shown, filled), "seconds": time.perf_counter() - began}
    cells, steps = cells_to_weigh(table, shown), rounding(shown)
    if method == "lace":
        figures, logs = lace(table, shown, cells)
    else:
        figures, logs = ours(method, table, shown, cells, checks and method == "itf")
    logs = logs + np.log([steps[name] or 1 for _, name in cells])
    return figures | {"log probability": logs.mean(), "its error": logs.std() / len(logs) ** 0.5}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nhanes", help="path of NHANESraw as CSV; without it, NHANES is skipped")
    parser.add_argument("--tables", nargs="+", choices=[*SCORED, "NHANES", *DEVELOPMENT])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument(
        "--checks", action="store_true", help="also our intervals, starts and time for dependence"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_compilation_cache", False)
    rows = {}
    for name in options.tables or [*SCORED, *["NHANES"] * bool(options.nhanes)]:
        table = load(name, options.nhanes)
        for method in options.methods:
            rows[name, method] = figures = measure(method, table, options.checks)
            print(name, method, {k: round(float(x), 3) for k, x in figures.items()}, flush=True)
    results = pd.DataFrame(rows).T
    for figure in results.columns.intersection(["score", "log probability", "seconds"]):
        by_method = results[figure].dropna().unstack()
        by_method.loc["mean"] = by_method.mean()
        print(f"\n{figure}\n{by_method.round(3).to_string()}")


if __name__ == "__main__":
    main()
