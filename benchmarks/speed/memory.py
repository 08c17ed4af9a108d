"""The peak memory of a whole process, imports and compiling included."""

import os
import subprocess
import sys

_PROGRAM = """
import resource, sys
import itf_numpyro as itf
from benchmarks.speed.scaling import generated
rows, columns, draws = map(int, sys.argv[1:])
lengths = dict(num_warmup=1, num_samples=draws, sweeps_per_draw=1, num_states=60)
itf.fit(generated(rows, columns), **lengths, progress_bar=False)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""


def peaks() -> None:
    for rows, columns, draws in ((1000, 12, 100), (1000, 12, 1000), (1_000_000, 20, 2)):
        printed = subprocess.check_output(
            [sys.executable, "-W", "ignore", "-c", _PROGRAM, *map(str, (rows, columns, draws))],
            env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "ITF_CACHE_DIR": "off"},
        )
        peak = float(printed)
        print(f"{rows:,} × {columns}, four chains of {draws} draws: {peak:.2f} GB", flush=True)
