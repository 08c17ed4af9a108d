"""Whether the chains agree at the default lengths, and stay finite in long runs."""

import time

import jax
import numpy as np

import itf_numpyro as itf
from benchmarks.real_tables import hide, load, score


def at_the_defaults() -> None:
    tables = {name: load(name) for name in ("penguins", "Auto", "pbc", "CPS1985")}
    for name, table in ({"six columns": itf.datasets.six_columns()} | tables).items():
        began = time.perf_counter()
        posterior = itf.fit(table, progress_bar=False)
        seconds, summary = time.perf_counter() - began, posterior.summary()
        likelihood = summary.loc["total_log_likelihood"]
        others = summary["r_hat"].drop("total_log_likelihood")
        print(
            f"{name}: {posterior.idata.posterior.sizes['draw']} draws a chain in {seconds:.0f} s;",
            f"R-hat {likelihood['r_hat']:.3f} and ESS {likelihood['ess_bulk']:.0f};",
            f"worst other R-hat {others.max():.3f}, of {others.idxmax()}",
            flush=True,
        )


def stays_finite(nhanes: str | None) -> None:
    """Eight chains of 2,000 sweeps in float32, on columns that nearly fix each other."""
    if nhanes is None:
        print("Skipped: it needs --nhanes.")
        return
    shown = hide(table := load("NHANES", nhanes))
    lengths = {"num_warmup": 400, "num_samples": 20, "sweeps_per_draw": 80, "num_chains": 8}
    posterior = itf.fit(shown, progress_bar=False, **lengths)
    record = posterior._record
    kept = [(x.atoms, x.effects, x.holes) for x in record.states.variables]
    for name, part in {
        "traces": record.trace,
        "sums over all sweeps": record.sums,
        "kept states": kept,
        "last states": record.ends,
    }.items():
        arrays = jax.tree.leaves(part)
        wrong = sum(np.count_nonzero(~np.isfinite(x)) for x in arrays)
        print(f"{name}: {wrong} of {sum(map(np.size, arrays)):,} numbers are not finite")
    print(f"score {score(table, shown, posterior.impute()):.3f}", flush=True)
