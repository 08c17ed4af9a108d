"""The bias and coverage of `fit(analysis=...)`, beside other ways to treat the same holes.

It needs `statsmodels`; and, for the peers, R with mice and smcfcs, which are `r-cran-mice` and
`r-cran-smcfcs` on Debian. Results are kept in `--folder`, so that a run goes on where it stopped.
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
from statsmodels.formula import api as smf

import itf_numpyro as itf
from benchmarks.analysis.cases import CASES, Case
from benchmarks.batches import in_batches

IMPUTATIONS = 20
#: Each chain is as long as by default. More of them would only lower the Monte Carlo error.
_FOUR_CHAINS = partial(itf.fit, num_chains=4, progress_bar=False)
Samples = list[tuple[pd.DataFrame, pd.DataFrame]]  # each whole, and with its holes
Results = Iterator[pd.DataFrame]  # by term: estimate, std_error, low, high
_IN_R = {"armdrug": "arm[T.drug]", "x:armdrug": "x:arm[T.drug]", "I(x^2)": "I(x ** 2)"}


def analyse(case: Case, table: pd.DataFrame):
    if case.family == "cox":
        return smf.phreg(case.formula, table, status=table["event"].to_numpy()).fit()
    if case.family == "binomial":
        return smf.logit(case.formula, table).fit(disp=False)
    return smf.ols(case.formula, table).fit()


def as_they_are(case: Case, samples: Samples, whole: bool) -> Results:
    for sample in samples:
        yield itf.pool([analyse(case, sample[0] if whole else sample[1].dropna())] * 2)


def _cumulative_hazard(table: pd.DataFrame) -> pd.Series:
    ordered = table.sort_values("y")
    return (ordered["event"] / np.arange(len(table), 0, -1)).cumsum().sort_index()


def imputing_first(case: Case, samples: Samples) -> Results:
    """For survival, it is given the cumulative hazard in place of the time, as mice is."""
    for _, table in samples:
        shown = table.assign(y=_cumulative_hazard(table)) if case.family == "cox" else table
        types = {"binomial": {"y": "category"}, "cox": {"event": "category"}}.get(case.family)
        began = time.perf_counter()
        tables = _FOUR_CHAINS(shown, types=types, num_samples=25).imputations(IMPUTATIONS, seed=0)
        seconds = time.perf_counter() - began
        filled = (table.assign(**{x: each[x] for x in case.holed}) for each in tables)
        yield itf.pool(analyse(case, each) for each in filled).assign(seconds=seconds)


def jointly(case: Case, samples: Samples) -> Results:
    event = "event" if case.family == "cox" else None
    analysis = itf.Analysis(case.formula, case.family, event=event)
    for _, table in samples:
        began = time.perf_counter()
        posterior = _FOUR_CHAINS(table, analysis=analysis, num_samples=100)
        found = posterior.coefficients(prob=0.95).assign(seconds=time.perf_counter() - began)
        yield found.rename(columns={"mean": "estimate", "sd": "std_error"})


def in_r(case: Case, samples: Samples, method: str) -> Results:
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{number}.csv" for number in range(len(samples))]
        for path, (_, table) in zip(paths, samples, strict=True):
            table.to_csv(path, index=False)
        script = Path(__file__).with_name("peers.R")
        command = ["Rscript", script, method, case.family, case.terms, str(IMPUTATIONS)]
        subprocess.run(command, input="\n".join(paths) + "\n", text=True, check=True)
        for path, (whole, _) in zip(paths, samples, strict=True):
            long = pd.read_csv(f"{path}.out", index_col="term").rename(_IN_R)
            pairs = [(x["estimate"], x["variance"].to_numpy()) for _, x in long.groupby("number")]
            dof = whole["event"].sum() if case.family == "cox" else len(whole)
            pooled = itf.pool(pairs, dof=dof - len(pairs[0][0]))
            yield pooled.assign(seconds=long["seconds"].iloc[0])


METHODS = {
    "whole": partial(as_they_are, whole=True),
    "complete": partial(as_they_are, whole=False),
    "plain": imputing_first,
    "mice": partial(in_r, method="mice"),
    "smcfcs": partial(in_r, method="smcfcs"),
    "analysis": jointly,
}


def study(name: str, method: str, count: int, folder: Path) -> pd.DataFrame:
    """A row for each sample and term."""
    case = CASES[name]

    def analyse(numbers: range) -> Iterator[pd.DataFrame]:
        return map(pd.DataFrame, METHODS[method](case, list(map(case.sample, numbers))))

    found = in_batches(analyse, range(count), folder / f"{name}-{method}")
    return found.loc[:, list(case.truth), :]


def summary(case: Case, found: pd.DataFrame, whole: pd.DataFrame) -> pd.DataFrame:
    """Biases are in the method's own mean standard error. The first is measured from the whole
    table's estimate, whose sampling error and small-sample bias then drop out."""
    truth = found.index.get_level_values("term").map(case.truth).to_numpy()
    figures = found.filter(["std_error", "r_hat", "seconds"]).assign(
        bias=found["estimate"] - whole["estimate"],
        from_truth=found["estimate"] - truth,
        covered=(found["low"] <= truth) & (truth <= found["high"]),
    )
    terms = figures.groupby("term", sort=False)
    means = terms.mean().assign(bias_error=terms["bias"].sem())
    biases = ["bias", "bias_error", "from_truth"]
    means[biases] = means[biases].div(means["std_error"], axis=0)
    return means[[*biases, *means.columns.drop(biases)]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--folder", type=Path, default=Path("build/analysis"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    options.folder.mkdir(parents=True, exist_ok=True)
    for name in options.cases:
        run = partial(study, name, count=options.samples, folder=options.folder)
        found = {x: summary(CASES[name], run(x), run("whole")) for x in options.methods}
        print(f"\n{name}\n{pd.concat(found).round(3).to_string(na_rep='')}", flush=True)


if __name__ == "__main__":
    main()
