"""Imputation in generated tables of three patterns that are unrelated to each other."""

import argparse
import time

import numpy as np
import pandas as pd

import itf_numpyro as itf
from benchmarks.peers import forest
from benchmarks.real_tables import hide


def three_things(seed: int, rows: int = 1500) -> pd.DataFrame:
    """The sign of a product, a wave and a ring, which are independent of each other."""
    rng = np.random.default_rng(seed)
    (u, v), t = rng.uniform(-1, 1, (2, rows)), rng.uniform(0, 3, rows)
    angle, noise = rng.uniform(0, 2 * np.pi, rows), rng.normal(0, 0.1, (3, rows))
    return pd.DataFrame(
        {
            "u": u,
            "v": v,
            "sign": pd.Categorical(np.where(u * v > 0, "plus", "minus")),
            "t": t,
            "wave": np.sin(2 * np.pi * t) + noise[0],
            "x": np.cos(angle) + noise[1],
            "y": np.sin(angle) + noise[2],
        }
    )


def errors(whole: pd.DataFrame, shown: pd.DataFrame, filled: pd.DataFrame) -> dict[str, float]:
    wrong, squares = filled["sign"] != whole["sign"], (filled["wave"] - whole["wave"]) ** 2
    return {
        "sign, share wrong": wrong[shown["sign"].isna()].mean(),
        "wave, RMSE": squares[shown["wave"].isna()].mean() ** 0.5,
    }


def by_the_truth(shown: pd.DataFrame) -> pd.DataFrame:
    """The best guesses that knowing the law allows."""
    sign = np.where(shown["u"] * shown["v"] > 0, "plus", "minus")
    return pd.DataFrame({"sign": sign, "wave": np.sin(2 * np.pi * shown["t"]).fillna(0)})


METHODS = {
    "ours": lambda shown: itf.fit(shown, progress_bar=False).impute(),
    "default_model=1": lambda shown: itf.fit(shown, default_model=1, progress_bar=False).impute(),
    "the forest": forest,
    "the true law": by_the_truth,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=3)
    found = {}
    for seed in range(parser.parse_args().tables):
        whole = three_things(seed)
        shown = hide(whole, seed)
        for name, method in METHODS.items():
            began = time.perf_counter()
            found[name, seed] = errors(whole, shown, method(shown))
            found[name, seed]["seconds"] = time.perf_counter() - began
            print(name, seed, found[name, seed], flush=True)
    print(pd.DataFrame(found).T.groupby(level=0, sort=False).mean().round(3))


if __name__ == "__main__":
    main()
