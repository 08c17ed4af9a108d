"""How long queries take, in fresh processes, beside the fit and an earlier release.

Give `--release` a checkout of it, such as `git worktree add ../release a3ed1f7`. Both checkouts
then answer from one saved fit, which the release makes, so that they work on the same states.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.real_tables import hide, load

NEW_ROWS = 2000
# It uses only what every release has. A query is the first in its process, so it pays to compile.
_PROGRAM = """
import json, sys, time
import pandas as pd, itf_numpyro as itf
folder, task = sys.argv[1:]
table, new = pd.read_pickle(f"{folder}/tables.pickle")
if task == "compiled fit":
    itf.fit(table, progress_bar=False)
elif task != "fit":
    posterior = itf.load(f"{folder}/fit.nc")
start = time.perf_counter()
if task == "impute":
    posterior.impute(new)
elif task == "dependence":
    posterior.dependence()
else:
    posterior = itf.fit(table, progress_bar=False)
print(json.dumps(time.perf_counter() - start))
if "fit" in task:
    posterior.save(f"{folder}/fit.nc")
"""


def wide() -> pd.DataFrame:
    """100 rows of 150 numbers, which follow five factors."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(100, 5)) @ rng.normal(size=(5, 150)) + rng.normal(size=(100, 150))
    return pd.DataFrame(values).add_prefix("x")


def in_a_process(checkout: Path, folder: str, task: str) -> float:
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    printed = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", _PROGRAM, folder, task],
        cwd=checkout,
        env=environment | {"ITF_CACHE_DIR": "off", "PYTHONPATH": str(checkout.resolve())},
    )
    return json.loads(printed)


def measure(table: pd.DataFrame, query: str, release: Path | None) -> dict[str, float]:
    """The query's time; for dependence, also over that of a fit whose programs are compiled."""
    now, found = Path(__file__).parents[2], {}
    with tempfile.TemporaryDirectory() as folder:
        new = hide(table, seed=1)
        pd.to_pickle((hide(table), new[:NEW_ROWS]), Path(folder, "tables.pickle"))
        if query == "dependence":
            found["compiled fit"] = in_a_process(now, folder, "compiled fit")
        if release or not found:
            in_a_process(release or now, folder, "fit")
        found["now"] = in_a_process(now, folder, query)
        if release:
            found["release"] = in_a_process(release, folder, query)
    return found | {f"over the {k}": found["now"] / x for k, x in found.items() if k != "now"}


def main() -> None:
    tables = {"credit_data": "impute", "wide": "dependence", "NHANES": "dependence"}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; by default, all")
    parser.add_argument("--release", type=Path)
    parser.add_argument("--nhanes", help="the path of NHANESraw.csv, without which it is left out")
    options = parser.parse_args()
    for name in options.tables or [x for x in tables if options.nhanes or x != "NHANES"]:
        table = wide() if name == "wide" else load(name, options.nhanes)
        found = pd.Series(measure(table, tables[name], options.release))
        print(f"\n{tables[name]} on {name}, in seconds\n{found.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
