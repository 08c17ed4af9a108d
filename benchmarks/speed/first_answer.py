"""Where the time to a first answer goes, in fresh processes, beside an earlier release.

Give `--release` a checkout of it, such as `git worktree add ../release 353c234`.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.real_tables import hide, load

# It uses only what every release has. A run of one sweep pays for all tracing and compiling.
_PROGRAM = """
import json, resource, sys, time
marks, found, compiles = [time.perf_counter()], {}, []

def lap(name):
    marks.append(time.perf_counter())
    found[name] = marks[-1] - marks[-2]

import jax, pandas as pd, itf_numpyro as itf
lap("import")
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: compiles.append(seconds) if "backend_compile" in event else None
)
table, options = pd.read_pickle(sys.argv[1]), {"progress_bar": False}
itf.fit(table, num_warmup=0, num_samples=1, sweeps_per_draw=1, **options)
lap("tracing and compiling")
found["of which in XLA"] = sum(compiles)
if sys.argv[2] == "whole":
    posterior = itf.fit(table, **options)
    lap("sweeps")
    posterior.impute()
    lap("impute")
    found["whole"] = marks[-1] - marks[0]
    found["peak GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    row, column = table.dropna()[:1], table.select_dtypes("number").columns[0]
    for _ in range(2):
        posterior.predict(column, row)
        lap("predict one row")
print(json.dumps(found))
"""


def in_a_process(table: pd.DataFrame, checkout: Path, cache: str, how: str) -> dict[str, float]:
    path = Path(cache, "table.pickle")
    table.to_pickle(path)
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    printed = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", _PROGRAM, path, how],
        cwd=checkout,
        env=environment | {"ITF_CACHE_DIR": cache},
    )
    return json.loads(printed)


def split(table: pd.DataFrame, checkout: Path, second: bool) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        found = in_a_process(table, checkout, cache, "whole")
        if second:
            again = in_a_process(table[len(table) // 10 :], checkout, cache, "first sweep")
            found["a second process, to its first sweep"] = again["tracing and compiling"]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["penguins", "pbc", "CPS1985", "credit_data"])
    parser.add_argument("--release", type=Path)
    options = parser.parse_args()
    checkouts = {"now": Path(__file__).parents[2]} | (
        {"release": options.release} if options.release else {}
    )
    for place, name in enumerate(options.tables):
        found = pd.DataFrame(
            {k: split(hide(load(name)), x, not place) for k, x in checkouts.items()}
        )
        if options.release:
            found["ratio"] = found["now"] / found["release"]
        print(f"\n{name}\n{found.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
