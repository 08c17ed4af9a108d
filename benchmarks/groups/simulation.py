"""The bias and coverage of a mixed model on tables that `fit(groups=...)` completes.

For the peers it needs R with mice, pan and jomo, which are `r-cran-mice`, `r-cran-pan` and
`r-cran-jomo` on Debian. Results are kept in `--folder`, so that a run goes on where it stopped.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import itf_numpyro as itf
from benchmarks.batches import in_batches
from benchmarks.groups.cases import CASES, Case, Tables
from benchmarks.groups.mixed import mixed

IMPUTATIONS = 20
Completed = Iterator[tuple[list[pd.DataFrame], float]]  # for each sample; and the seconds taken


def as_they_are(case: Case, samples: list[Tables], whole: bool) -> Completed:
    return (([sample[0 if whole else 1]], np.nan) for sample in samples)


def ours(case: Case, samples: list[Tables], grouped: bool) -> Completed:
    """Four chains, each as long as by default. More would only lower the Monte Carlo error."""
    groups = itf.Groups("group", slopes=[case.slope] if case.slope else [])
    options = {"groups": groups} if grouped else {"types": {"group": "category"}}
    for _, table in samples:
        began = time.perf_counter()
        post = itf.fit(table, **options, num_chains=4, num_samples=25, progress_bar=False)
        yield post.imputations(IMPUTATIONS, seed=0), time.perf_counter() - began


def in_r(case: Case, samples: list[Tables], method: str) -> Completed:
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{number}.csv" for number in range(len(samples))]
        for path, (_, table) in zip(paths, samples, strict=True):
            table.to_csv(path, index=False)
        script = Path(__file__).with_name("peers.R")
        command = ["Rscript", script, method, str(bool(case.slope)), str(IMPUTATIONS)]
        subprocess.run(command, input="\n".join(paths) + "\n", text=True, check=True)
        for long in (pd.read_csv(f"{path}.out") for path in paths):
            yield [x for _, x in long.groupby(".imp")], long["seconds"].iloc[0]


METHODS = {
    "whole": partial(as_they_are, whole=True),
    "complete": partial(as_they_are, whole=False),
    "category": partial(ours, grouped=False),
    "mice": partial(in_r, method="mice"),
    "jomo": partial(in_r, method="jomo"),
    "groups": partial(ours, grouped=True),
}


def pooled(case: Case, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Rubin's rules, with the groups' degrees of freedom; and the variances' means."""
    fits = [mixed(x, "y", ["x", "w"], "group", case.slope) for x in tables]
    pairs = [fit[:2] for fit in fits] * (2 if len(fits) == 1 else 1)
    found = pd.DataFrame(itf.pool(pairs, dof=tables[0]["group"].nunique() - 2))
    return pd.concat([found, (sum(fit[2] for fit in fits) / len(fits)).to_frame("estimate")])


def study(name: str, method: str, first: int, count: int, folder: Path) -> pd.DataFrame:
    """A row for each sample and term."""
    case = CASES[name]

    def analyse(numbers: range) -> Iterator[pd.DataFrame]:
        for tables, seconds in METHODS[method](case, list(map(case.sample, numbers))):
            yield pooled(case, tables).assign(seconds=seconds)

    found = in_batches(analyse, range(first, first + count), folder / f"{name}-{method}")
    return found.loc[:, list(case.truth), :]


def summary(case: Case, found: pd.DataFrame, whole: pd.DataFrame) -> pd.DataFrame:
    """A fixed effect's bias is in the method's own mean standard error, and a variance's is a share
    of its true value. The first is measured from the whole table's estimate."""
    truth = found.index.get_level_values("term").map(case.truth).to_numpy()
    covered = (found["low"] <= truth) & (truth <= found["high"])
    figures = found[["std_error"]].assign(
        bias=found["estimate"] - whole["estimate"],
        from_truth=found["estimate"] - truth,
        covered=covered.astype(float).where(found["low"].notna()),
    )
    terms = figures.groupby("term", sort=False)
    means = terms.mean().assign(bias_error=terms["bias"].sem(), seconds=found["seconds"].median())
    biases = ["bias", "bias_error", "from_truth"]
    means[biases] = means[biases].div(means["std_error"].fillna(pd.Series(case.truth)), axis=0)
    return means[[*biases, *means.columns.drop(biases)]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first sample's seed")
    parser.add_argument("--folder", type=Path, default=Path("build/groups"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    options.folder.mkdir(parents=True, exist_ok=True)
    for name in options.cases:
        run = partial(
            study, name, first=options.first, count=options.samples, folder=options.folder
        )
        found = {x: summary(CASES[name], run(x), run("whole")) for x in options.methods}
        print(f"\n{name}\n{pd.concat(found).round(3).to_string(na_rep='')}", flush=True)


if __name__ == "__main__":
    main()
