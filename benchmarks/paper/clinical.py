"""The Osteoarthritis Initiative study, on NHANES in its place and on a generated table of its size.

As in the paper, each real has a Normal kernel of its own, each category a Categorical, and each
series a wavelet basis. Each model is fitted several times, to show the Monte Carlo error.
"""

import argparse
import resource
import time
import warnings
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

import itf_numpyro as itf
from benchmarks.real_tables import is_category, load

MODELS = ("ITF", "DPM", "default")
# Each variable that is held out, and the columns that would give it away.
HELD_OUT = {
    "BPSysAve": ["BPSys1", "BPSys2", "BPSys3"],
    "BMI": ["Weight", "BMI_WHO"],
    "DirectChol": [],
    "Diabetes": ["DiabetesAge"],
    "HealthGen": [],
}


def kernel_for(column: pd.Series) -> itf.kernels.Kernel:
    if column.dtype == object:
        return itf.kernels.Curve(basis="wavelet", num_basis=8)
    return itf.kernels.Categorical() if is_category(column) else itf.kernels.Normal()


def losses(truth: pd.Series, guess: pd.Series, shown: pd.Series) -> np.ndarray:
    """Each row's part of the error, which is a percentage of that of the mean or the mode."""
    if is_category(truth):
        ours, trivial = ((truth != x).to_numpy(float) for x in (guess, shown.mode()[0]))
    else:
        truth, guess, shown = (np.stack(x.dropna().to_numpy()) for x in (truth, guess, shown))
        ours, trivial = (
            ((truth - x) ** 2).reshape(len(truth), -1).sum(1) for x in (guess, shown.mean(0))
        )
    return 100 * ours / trivial.sum()


def fits(table: pd.DataFrame, model: str, count: int, sweeps: int) -> Iterator[itf.Posterior]:
    """Independent fits of two chains."""
    paper = {"kernels": {name: kernel_for(x) for name, x in table.items()}, "local": False}
    options = {"ITF": paper, "DPM": paper | {"prior": "dpm"}, "default": {}}[model]
    lengths = {"num_warmup": sweeps, "num_samples": 20, "sweeps_per_draw": sweeps // 40}
    for seed in range(count):
        yield itf.fit(table, num_chains=2, seed=seed, progress_bar=False, **options, **lengths)


def compare(table: pd.DataFrame, held_out: dict[str, list[str]], count: int, sweeps: int) -> None:
    """Hide each variable in its own tenth of the rows, and predict it under each model."""
    tenth, shown = np.random.default_rng(0).integers(10, size=len(table)), table.copy()
    for place, (name, telling) in enumerate(held_out.items()):
        shown.loc[tenth == place, [name, *telling]] = np.nan
    hidden = {name: table[name].notna() & shown[name].isna() for name in held_out}
    found = {name: {model: [] for model in MODELS} for name in held_out}
    for model in MODELS:
        began = time.perf_counter()
        for posterior in fits(shown, model, count, sweeps):
            filled, summary = posterior.impute(), posterior.summary()
            for name, rows in hidden.items():
                found[name][model].append(
                    losses(table[name][rows], filled[name][rows], shown[name])
                )
            notes = {name: own[model][-1].sum() for name, own in found.items()} | {
                "top clusters": summary.loc["num_top_clusters", "mean"],
                "R-hat": summary.loc["total_log_likelihood", "r_hat"],
                "seconds so far": time.perf_counter() - began,
            }
            print(model, pd.Series(notes, dtype=float).round(2).to_dict(), flush=True)
    print(pd.DataFrame({name: contrasts(own) for name, own in found.items()}).T.to_string())
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")


def contrasts(found: dict[str, list[np.ndarray]]) -> dict[str, str]:
    """Each model's error ± its standard error over fits. A difference has that over rows too."""
    totals = pd.DataFrame({model: np.sum(x, 1) for model, x in found.items()})
    means, errors = totals.mean(), totals.sem()
    texts = {model: f"{means[model]:.1f} ± {errors[model]:.1f}" for model in found}
    for a, b in combinations(found, 2):
        by_row = np.mean(found[a], 0) - np.mean(found[b], 0)
        over_fits, over_rows = np.hypot(errors[a], errors[b]), by_row.std() * len(by_row) ** 0.5
        texts[f"{a} - {b}"] = f"{by_row.sum():.1f} ± {over_fits:.1f} ({over_rows:.1f})"
    return texts


def generated_table(rows: int = 4750) -> pd.DataFrame:
    """70 reals, 44 categories and 6 series of 32 points. Each follows one of two hidden causes,
    which are independent and have four values."""
    rng = np.random.default_rng(0)
    causes, t, table = rng.integers(4, size=(2, rows)), np.linspace(0, 1, 32), {}
    for j in range(70):
        table[f"real {j}"] = 1.5 * rng.normal(size=4)[causes[j % 2]] + rng.normal(size=rows)
    for j in range(44):
        probs = rng.dirichlet(np.full(4, 0.5), 4)[causes[j % 2]]
        table[f"category {j}"] = pd.Categorical(rng.multinomial(1, probs).argmax(1))
    for j in range(6):
        bumps = 2 * np.exp(-(((t - rng.random((4, 1))) / 0.15) ** 2))
        own = 0.3 * rng.normal(size=(rows, 1)) + 0.3 * rng.normal(size=(rows, len(t)))
        table[f"series {j}"] = list(bumps[causes[j % 2]] + own)
    return pd.DataFrame(table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nhanes", help="path of NHANESraw as CSV; without it, a generated table")
    parser.add_argument("--sweeps", type=int, default=400, help="of warm-up; half as many follow")
    parser.add_argument("--fits", type=int, default=4, help="of each model")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.nhanes:
        compare(load("NHANES", options.nhanes), HELD_OUT, options.fits, options.sweeps)
    else:
        held_out = {name: [] for name in ("real 0", "category 1", "series 0")}
        compare(generated_table(), held_out, options.fits, options.sweeps)


if __name__ == "__main__":
    main()
