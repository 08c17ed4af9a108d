"""What it costs to weigh a mode by how often chains fall into it, against enumeration.

Two rows lie between two groups of three, and belong with one or the other. The more columns there
are, the higher is the barrier between those two modes. The two rows lack a last column, in which
the groups differ, so its imputation shows each mode's weight.
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

import itf_numpyro as itf

ALPHA, PRIOR, HOLE = 0.1, 1.0, 3  # the concentrations of clusters and of levels; a row


def two_modes(width: int) -> pd.DataFrame:
    """The middle rows side with each group in `width` columns, and with the first in one more.
    Columns in which all rows agree keep them from forming a cluster of their own."""
    first, second, last = [0] * 5 + [1] * 3, [0] * 3 + [1] * 5, [0] * 3 + [np.nan] * 2 + [1] * 3
    columns = [first, second, [0] * 8, [0] * 8] * width + [first, last]
    return pd.DataFrame(np.transpose(columns)).add_prefix("c")


def partitions(rows: int) -> Iterator[list[int]]:
    for labels in partitions(rows - 1) if rows > 1 else [[]]:
        yield from ([*labels, label] for label in range(max(labels, default=-1) + 2))


def exactly(table: pd.DataFrame) -> tuple[float, float]:
    """The probabilities that the middle row is with the first group, and that its hole is 0."""
    cells, logs, answers = table.to_numpy()[..., None] == [0, 1], [], []
    for labels in partitions(len(table)):
        members = np.eye(max(labels) + 1)[labels]
        counts = PRIOR + np.tensordot(members.T, cells, 1)
        fit = special.betaln(counts[..., 0], counts[..., 1]) - special.betaln(PRIOR, PRIOR)
        logs.append(fit.sum() + (np.log(ALPHA) + special.gammaln(members.sum(0))).sum())
        own = counts[labels[HOLE], -1]
        answers.append((labels[HOLE] == labels[0], own[0] / own.sum()))
    return tuple(special.softmax(logs) @ np.array(answers))


def fitted(table: pd.DataFrame, **run: int | None) -> itf.Posterior:
    kernel = itf.kernels.Categorical(levels=[0.0, 1.0], prior_concentration=PRIOR)
    model = {"prior": "dpm", "alpha": ALPHA, "find_rules": False}
    return itf.fit(table, dict.fromkeys(table, kernel), **model, **run, progress_bar=False)


def measure(width: int, num_chains: int | None, seed: int) -> dict[str, float]:
    table = two_modes(width)
    posterior = fitted(table, num_chains=num_chains, seed=seed)
    (mass, chance), verdicts = exactly(table), posterior.diagnose()
    found = posterior.predict(table.columns[-1]).iloc[HOLE, 0]
    return {
        "chains": posterior.idata.posterior.sizes["chain"],
        "the first mode's mass": mass,
        "its share of the draws": posterior.coclustering()[0, HOLE],
        "seen error": abs(found - chance) / np.sqrt(chance * (1 - chance)),
        "stated error": verdicts.loc["imputations", "error"],
        "imputations reliable": verdicts.loc["imputations", "reliable"],
        "clusters reliable": verdicts.loc["clusters", "reliable"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--widths", nargs="+", type=int, default=[2, 12])
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for width in options.widths:
        for num_chains, seeds in ((None, options.seeds), (128, 1)):
            found = pd.DataFrame(measure(width, num_chains, seed) for seed in range(seeds))
            print(f"\n{4 * width + 2} columns\n{found.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
