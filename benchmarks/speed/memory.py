"""The peak memory of a whole process, imports and compiling included."""

import os
import subprocess
import sys

_PROGRAM = """
import resource, sys
import itf_numpyro as itf
from benchmarks.speed.scaling import generated
rows, columns, chains, draws = map(int, sys.argv[1:])
lengths = dict(num_warmup=1, num_samples=draws, sweeps_per_draw=1, num_states=64)
itf.fit(generated(rows, columns), **lengths, num_chains=chains, progress_bar=False)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""
_CASES = {  # rows, columns, chains and draws
    "draws": [(1000, 12, 4, 100), (1000, 12, 4, 1000)],
    "chains": [(10_000, 12, 4, 16), (10_000, 12, 16, 16), (10_000, 12, 64, 16)],
    "rows": [(1_000_000, 20, 4, 2)],
}


def peaks(growing: str) -> None:
    for case in _CASES[growing]:
        printed = subprocess.check_output(
            [sys.executable, "-W", "ignore", "-c", _PROGRAM, *map(str, case)],
            env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "ITF_CACHE_DIR": "off"},
        )
        print(
            "{:,} × {}, {} chains of {} draws: {:.2f} GB".format(*case, float(printed)), flush=True
        )
