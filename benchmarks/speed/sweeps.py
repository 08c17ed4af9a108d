"""One chain of a table's default model, below `fit`, so that its sweeps can be timed alone."""

import time
from collections.abc import Callable

import pandas as pd

import itf_numpyro as itf
from itf_numpyro._threads import count_cores
from itf_numpyro.sampler.driver.chains import Chains


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least of a few timings."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def warmed(table: pd.DataFrame, sweeps: int, **options) -> Chains:
    """As many chains as cores, so that each runs on one core, as in a default fit."""
    lengths = {"num_warmup": sweeps, "num_samples": 1, "sweeps_per_draw": 1}
    posterior = itf.fit(table, num_chains=count_cores(), progress_bar=False, **lengths, **options)
    return Chains.of(posterior._record)


def sweep_seconds(chains: Chains, sweeps: int) -> float:
    return seconds(lambda: chains.advance(chains.teams[0], sweeps)) / sweeps
