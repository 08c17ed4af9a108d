"""How often `dependence` is right where the truth is known.

    python -m benchmarks.dependence [scenario] [ring] [xor] [200] [1000] [--help]

Each fit is two chains of 300 warm-up sweeps and 300 more, with 100 states kept in all.
"""

import argparse
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import rel_entr

import itf_numpyro as itf
from itf_numpyro.datasets import six_columns

LENGTHS = {"num_warmup": 300, "num_samples": 100, "sweeps_per_draw": 3, "num_states": 100}
STUDIES = ("scenario", "ring", "xor", "200", "1000")


def fitted(table: pd.DataFrame, name: str, cache: Path | None) -> itf.Posterior:
    file = None if cache is None else cache / f"{name}.pickle"
    if file is not None and file.exists():
        return pickle.loads(file.read_bytes())
    post = itf.fit(table, num_chains=2, progress_bar=False, **LENGTHS)
    if file is not None:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(pickle.dumps(post))
    return post


def calls(num_rows: int, seed: int, cache: Path | None) -> pd.DataFrame:
    """The scenario's pairs with the truth, and beside C2 and C3 their own table's MI."""
    table = six_columns(num_rows, seed=seed)
    pairs = fitted(table, f"six-{num_rows}-{seed}", cache).dependence()
    first, second = (pairs[side].isin(["C2", "C3"]) for side in "ab")
    joint = pd.crosstab(table["C2"], table["C3"], normalize=True).to_numpy()
    own = rel_entr(joint, np.outer(joint.sum(1), joint.sum(0))).sum()
    return pairs.assign(truth=first == second, table_mi=np.where(first & second, own, np.nan))


def scenario(cache: Path | None) -> None:
    pairs = calls(1000, 0, cache)
    print(pairs.round(4).to_string())
    print(f"right: {(pairs['dependent'] == pairs['truth']).sum()} of {len(pairs)}")


def rates(num_rows: int, count: int, cache: Path | None) -> None:
    pairs = pd.concat([calls(num_rows, seed, cache) for seed in range(1, count + 1)])
    for truth, part in pairs.groupby("truth"):
        print(
            f"{'dependent' if truth else 'independent'} pairs called: {part['dependent'].sum()} of "
            f"{len(part)}; mean MI {part['mi'].mean():.4f}, latent {part['latent_mi'].mean():.4f}"
        )
    errors = (pairs["mi"] - pairs["table_mi"]).dropna()
    print(
        f"C2 and C3, less their table's: mean {errors.mean():.4f}, worst {errors.abs().max():.4f}"
    )


def ring(cache: Path | None) -> None:
    rng = np.random.default_rng(0)
    angle, noise = rng.uniform(0, 2 * np.pi, 1000), rng.normal(size=(1000, 3))
    points = np.c_[np.cos(angle), np.sin(angle), np.zeros(1000)] + 0.1 * noise
    table = pd.DataFrame(points, columns=["x", "y", "noise"])
    print(f"correlation of x and y: {table['x'].corr(table['y']):.3f}")
    print(fitted(table, "ring", cache).dependence().round(4).to_string())


def xor(cache: Path | None) -> None:
    a, b = np.random.default_rng(0).random((2, 1000)) < 0.5
    post = fitted(pd.DataFrame({"a": a, "b": b, "c": a ^ b}), "xor", cache)
    print(post.dependence().round(4).to_string())
    print(f"all three, truly {np.log(2):.3f}: {post.total_correlation(['a', 'b', 'c']).to_dict()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--cache", type=Path, help="a folder of your own in which to keep the fits")
    parser.add_argument("--data-sets", type=int, default=20, help="how many of each size")
    options = parser.parse_args()
    warnings.simplefilter("ignore", itf.ConvergenceWarning)
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"there is no study {unknown.pop()!r}")
    for study in options.studies or STUDIES:
        print(f"\n{study}", flush=True)
        if study.isdigit():
            rates(int(study), options.data_sets, options.cache)
        else:
            {"scenario": scenario, "ring": ring, "xor": xor}[study](options.cache)


if __name__ == "__main__":
    main()
