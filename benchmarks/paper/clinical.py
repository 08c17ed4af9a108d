"""The Osteoarthritis Initiative study, on NHANES in its place and on a generated table of its size.

As in the paper, each real has a Normal kernel of its own, each category a Categorical, and each
series a wavelet basis.
"""

import argparse
import resource
import time
import warnings

import numpy as np
import pandas as pd

import itf_numpyro as itf
from benchmarks.real_tables import is_category, load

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


def relative_error(truth: pd.Series, guess: pd.Series, shown: pd.Series) -> str:
    """As a percentage of the error of the mean or the mode, with its standard error over rows."""
    if is_category(truth):
        ours, trivial = ((truth != x).to_numpy(float) for x in (guess, shown.mode()[0]))
    else:
        truth, guess, shown = (np.stack(x.dropna().to_numpy()) for x in (truth, guess, shown))
        ours, trivial = (
            ((truth - x) ** 2).reshape(len(truth), -1).sum(1) for x in (guess, shown.mean(0))
        )
    ratio = ours.sum() / trivial.sum()
    return f"{100 * ratio:.1f} ± {100 * np.linalg.norm(ours - ratio * trivial) / trivial.sum():.1f}"


def compare(table: pd.DataFrame, held_out: dict[str, list[str]], sweeps: int) -> itf.Posterior:
    """Hide each variable in its own tenth of the rows, and predict it under each model."""
    tenth, shown = np.random.default_rng(0).integers(10, size=len(table)), table.copy()
    for place, (name, telling) in enumerate(held_out.items()):
        shown.loc[tenth == place, [name, *telling]] = np.nan
    kernels = {name: kernel_for(column) for name, column in table.items()}
    lengths = {"num_warmup": sweeps, "num_samples": 20, "sweeps_per_draw": sweeps // 40}
    results = {}
    paper = {"kernels": kernels, "local": False}
    for model, options in {"default": {}, "dpm": paper | {"prior": "dpm"}, "itf": paper}.items():
        began = time.perf_counter()
        posterior = itf.fit(shown, num_chains=2, progress_bar=False, **options, **lengths)
        seconds, filled, summary = (
            time.perf_counter() - began,
            posterior.impute(),
            posterior.summary(),
        )
        hidden = {name: table[name].notna() & shown[name].isna() for name in held_out}
        results[model] = {
            name: relative_error(table[name][rows], filled[name][rows], shown[name])
            for name, rows in hidden.items()
        } | {
            "seconds": seconds,
            "top clusters": summary.loc["num_top_clusters", "mean"],
            "R-hat": summary.loc["total_log_likelihood", "r_hat"],
        }
    print(pd.DataFrame(results).round(2).to_string())
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")
    return posterior


def nhanes(path: str, sweeps: int) -> None:
    posterior = compare(load("NHANES", path), HELD_OUT, sweeps)
    began = time.perf_counter()
    pairs = posterior.dependence()
    seconds = time.perf_counter() - began
    print(f"{pairs['dependent'].sum()} of {len(pairs)} pairs are dependent ({seconds:.0f} s)")
    for name, telling in HELD_OUT.items():
        own = pairs[pairs["dependent"] & pairs[["a", "b"]].eq(name).any(axis=1)]
        related = own["mi"].set_axis(own["b"].where(own["a"] == name, own["a"]))
        print(name, related.drop(telling, errors="ignore").nlargest(4).round(3).to_dict())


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
    parser.add_argument("--sweeps", type=int, default=320, help="of warm-up; half as many follow")
    options = parser.parse_args()
    warnings.simplefilter("ignore", itf.ConvergenceWarning)
    if options.nhanes:
        nhanes(options.nhanes, options.sweeps)
    else:
        held_out = {name: [] for name in ("real 0", "category 1", "series 0")}
        compare(generated_table(), held_out, options.sweeps)


if __name__ == "__main__":
    main()
