"""Time and peak memory of whole processes, imports and compiling included."""

import os
import subprocess
import sys
import time

_TABLE = """
import sys
from benchmarks.real_tables import hide, load
table = hide(load(*sys.argv[1:]))
"""
_OURS = _TABLE + "import itf_numpyro as itf; itf.fit(table, progress_bar=False).impute()"
_FOREST = _TABLE + "from benchmarks.peers import forest; forest(table)"
_PEAK = """
import resource, sys
import itf_numpyro as itf
from benchmarks.speed.scaling import generated
rows, columns, draws = map(int, sys.argv[1:])
lengths = dict(num_warmup=1, num_samples=draws, sweeps_per_draw=1, num_states=60)
itf.fit(generated(rows, columns), **lengths, progress_bar=False)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""


def _run(program: str, *arguments: object, timeout: float | None = None) -> tuple[float, str]:
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", program, *map(str, arguments)],
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        stdout=subprocess.PIPE,
        text=True,
        timeout=timeout,
        check=True,
    )
    return time.perf_counter() - began, done.stdout


def against_the_forest(nhanes: str | None) -> None:
    for table in (["credit_data"], *[["NHANES", nhanes]] * bool(nhanes)):
        ours = _run(_OURS, *table)[0]
        try:
            theirs = f"{_run(_FOREST, *table, timeout=ours)[0]:.0f} s"
        except subprocess.TimeoutExpired:
            theirs = "longer, and was stopped"
        print(f"{table[0]}: ours takes {ours:.0f} s, and the forest {theirs}", flush=True)


def memory() -> None:
    for rows, columns, draws in ((1000, 12, 100), (1000, 12, 1000), (1_000_000, 20, 2)):
        peak = float(_run(_PEAK, rows, columns, draws)[1])
        print(f"{rows:,} × {columns}, four chains of {draws} draws: {peak:.2f} GB", flush=True)
