"""How often a linked object is called dependent on another column, where the truth is known.

Each table has 200 rows. Two hidden numbers make the object. One column is correlated 0.4 with the
first, a category shifts the second by 0.8, and four numbers and four categories are independent of
both. Each fit is two chains of 300 warm-up sweeps and 300 more.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import itf_numpyro as itf
from benchmarks.dependence import LENGTHS

ROWS, GRID = 200, np.linspace(0, 1, 20)
KINDS = ("Curve", "Autoregressive", "Image", "Shape", "Document")


def objects(kind: str, waves: np.ndarray, rng: np.random.Generator) -> list:
    """A curve shows two to six of its values."""
    if kind == "Curve":
        return [pd.Series(x, GRID).sample(rng.integers(2, 7), random_state=rng) for x in waves]
    if kind == "Document":
        return [dict(enumerate(rng.poisson(30 * np.exp(x / 3)).tolist())) for x in waves]
    if kind == "Shape":
        return list((1 + waves[..., None] / 20) * np.c_[np.cos(6 * GRID), np.sin(6 * GRID)])
    return list(waves.reshape(-1, 4, 5) if kind == "Image" else waves)


def calls(kind: str, seed: int) -> pd.Series:
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    (first, second, noise), arm = rng.normal(size=(3, ROWS)), rng.random(ROWS) < 0.5
    waves = rng.normal(np.outer(first, np.sin(6 * GRID)) + np.outer(second + 0.8 * arm, GRID), 0.2)
    table = pd.DataFrame({"related number": 0.4 * first + 0.84**0.5 * noise, "related arm": arm})
    for k in range(4):
        table[f"number {k}"] = rng.gamma(4.0**k, size=ROWS)
        table[f"category {k}"] = pd.Categorical(rng.integers(2 + k, size=ROWS))
    table["object"] = np.fromiter(objects(kind, waves, rng), object)
    kernels = {"object": getattr(itf.kernels, kind)(linked=True)}
    pairs = itf.fit(table, kernels, num_chains=2, progress_bar=False, **LENGTHS).dependence()
    return pairs.query("b == 'object'").set_index("a")["dependent"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=8, help="of each kind")
    count = parser.parse_args().tables
    warnings.simplefilter("ignore", itf.ConvergenceWarning)
    for kind in KINDS:
        found = pd.concat([calls(kind, seed) for seed in range(count)])
        tally = found.groupby(found.index.str.startswith("related")).agg(["sum", "size"])
        print(kind, tally.rename({False: "independent", True: "related"}).T.to_dict(), flush=True)


if __name__ == "__main__":
    main()
