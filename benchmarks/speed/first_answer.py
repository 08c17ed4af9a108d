"""The wait for `fit(table).impute()`, in whole processes, beside the forest and an earlier release.

The first process has an empty compile cache. The second has the first's, and another tenth of the
cells hidden. Give `--release` a checkout, such as `git worktree add ../release a3ed1f7`. Run it on
an idle machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks.real_tables import hide, load, score

HERE = Path(__file__).parents[2]
TABLES = ["penguins", "pbc", "CPS1985", "credit_data", "NMES1988"]

# Each reads a table and writes it filled. They use only what every release has.
_AROUND = """
import resource, sys, pandas as pd
table, notes = pd.read_pickle(sys.argv[1]), {{}}
{}
notes["peak GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
pd.to_pickle((filled, notes), sys.argv[1])
"""
_OURS = """
import itf_numpyro as itf
posterior = itf.fit(table, progress_bar=False)
filled, notes["draws"] = posterior.impute(), posterior._record.num_draws
"""
_FOREST = """
from benchmarks.peers import forest
filled = forest(table)
"""
_SWEEPS = """
from threadpoolctl import threadpool_limits
from benchmarks.speed.sweeps import sweep_seconds, warmed
chains, filled = warmed(table, 95), None
with threadpool_limits(1, "blas"):
    notes["ms a sweep"] = 1e3 * sweep_seconds(chains, 16)
"""


def in_a_process(
    program: str, table: pd.DataFrame, seed: int, checkout: Path, cache: str
) -> dict[str, float]:
    shown, path = hide(table, seed), Path(cache, "table.pickle")
    shown.to_pickle(path)
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", _AROUND.format(program), path],
        cwd=checkout,
        env=environment | {"ITF_CACHE_DIR": cache},
        check=True,
    )
    seconds, (filled, notes) = time.perf_counter() - began, pd.read_pickle(path)
    if filled is None:
        return {"ms a sweep": notes["ms a sweep"]}
    return {"seconds": seconds, "score": score(table, shown, filled)} | notes


def compare(table: pd.DataFrame, release: Path | None, sweeps: bool) -> pd.DataFrame:
    found = {}
    with tempfile.TemporaryDirectory() as cache:
        for seed, name in enumerate(["first", "second"]):
            found[name] = in_a_process(_OURS, table, seed, HERE, cache)
        found["forest"] = in_a_process(_FOREST, table, 0, HERE, cache)
        if sweeps:
            found["first"] |= in_a_process(_SWEEPS, table, 0, HERE, cache)
        for program in [_OURS, *[_SWEEPS] * sweeps] if release else []:
            found.setdefault("release", {}).update(in_a_process(program, table, 0, release, cache))
    frame = pd.DataFrame(found).T
    for peer in frame.index[2:]:
        frame[f"over the {peer}'s"] = frame["seconds"] / frame.loc[peer, "seconds"]
    return frame


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES, help="also diamonds and NHANES")
    parser.add_argument("--release", type=Path)
    parser.add_argument("--nhanes", help="the path of NHANESraw as a CSV file")
    parser.add_argument("--sweeps", action="store_true", help="time a warm sweep too")
    options = parser.parse_args()
    for name in options.tables:
        found = compare(load(name, options.nhanes), options.release, options.sweeps)
        print(f"\n{name}\n{found.round(3).to_string(na_rep='')}", flush=True)


if __name__ == "__main__":
    main()
