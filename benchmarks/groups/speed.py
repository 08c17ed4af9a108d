"""The cost of groups: the wait for a default fit with them, over that for the same rows without.

Groups have five rows. There are four numbers, two categories and a number of the group's own, and
a tenth of the cells are hidden. Each timing is of a whole process with an empty compile cache.
"""

import argparse
import os
import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd

import itf_numpyro as itf


def table_of(count: int) -> pd.DataFrame:
    rng, group = np.random.default_rng(0), np.arange(5 * count) // 5
    own = rng.normal(size=count)[group]
    scores = rng.normal(size=(5 * count, 6)) + 0.7 * rng.normal(size=(5 * count, 1))
    scores += 0.6 * rng.normal(size=(count, 6))[group] + 0.4 * own[:, None]
    table = pd.DataFrame(scores[:, :4], columns=list("abcd"))
    table["p"], table["q"] = np.where(scores[:, 4:] > 0, "yes", "no").T
    table = table.mask(rng.random(table.shape) < 0.1)
    return table.assign(own=np.where(rng.random(count)[group] < 0.1, np.nan, own), group=group)


def run(count: int, grouped: bool) -> None:
    table = table_of(count)
    options = {"groups": "group"} if grouped else {"kernels": {"group": None}}
    post = itf.fit(table, **options, progress_bar=False)
    post.impute()
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "counts", type=int, nargs="*", default=[200, 5000, 20_000], help="of groups"
    )
    parser.add_argument("--only", choices=["with", "without"], help="run here, and time nothing")
    options = parser.parse_args()
    if options.only:
        return run(options.counts[0], options.only == "with")
    for count in options.counts:
        found = {}
        for what in ("without", "with"):
            began, command = time.perf_counter(), [sys.executable, "-m", __spec__.name, str(count)]
            settings = os.environ | {"ITF_CACHE_DIR": "off"}
            peak = subprocess.check_output([*command, "--only", what], env=settings, text=True)
            found[what] = {"seconds": time.perf_counter() - began, "peak GB": float(peak)}
        figures = pd.DataFrame(found).assign(ratio=lambda x: x["with"] / x["without"])
        print(f"\n{count:,} groups\n{figures.round(2)}", flush=True)


if __name__ == "__main__":
    main()
