"""Whether the chains agree at the default lengths."""

import time

import itf_numpyro as itf
from benchmarks.real_tables import load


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
