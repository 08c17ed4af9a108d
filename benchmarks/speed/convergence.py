"""Whether the chains agree at the default lengths, and whether their start matters."""

import time
import warnings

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


def from_either_start(nhanes: str | None) -> None:
    for name in ("credit_data", "NMES1988", *["NHANES"] * bool(nhanes)):
        table = load(name, nhanes)
        for init in ("one", "spread"):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", itf.ConvergenceWarning)
                posterior = itf.fit(hide(table), init=init, num_chains=2, progress_bar=False)
            print(
                f"{name} from {init}: score {score(table, hide(table), posterior.impute()):.3f};",
                f"R-hat {posterior.summary().loc['total_log_likelihood', 'r_hat']:.2f};",
                f"warned: {any(w.category is itf.ConvergenceWarning for w in caught)}",
                flush=True,
            )
