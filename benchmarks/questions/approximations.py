"""How far `log_prob` is moved by its two shortcuts, on real tables.

Many missing levels are sampled, and could be listed. Coarsely rounded values are taken in one
pass, and could be taken by expectation propagation.
"""

import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import itf_numpyro as itf
from benchmarks.real_tables import load
from itf_numpyro.queries.conditioning.numbers import normals

#: Categories with more joint levels than are ever listed.
HIDDEN = {
    "credit_data": ["Home", "Marital", "Job"],
    "NMES1988": ["health", "region", "gender", "married", "employed"],
}


def sampled_less_listed(post: itf.Posterior, rows: pd.DataFrame, hidden: list[str]) -> np.ndarray:
    levels = pd.MultiIndex.from_product([rows[x].cat.categories for x in hidden], names=hidden)
    every = (rest := rows.drop(columns=hidden)).merge(levels.to_frame(index=False), how="cross")
    listed = logsumexp(post.log_prob(every).to_numpy().reshape(len(rows), -1), 1)
    return post.log_prob(rest).to_numpy() - listed


def one_pass_less_propagated(post: itf.Posterior, rows: pd.DataFrame) -> np.ndarray:
    def all_normals(columns: list[np.ndarray], *_: object) -> np.ndarray:
        return np.arange(columns[0].shape[-1] if len(columns) > 1 else 0)

    with patch.object(normals, "_strongly_correlated", all_normals):
        propagated = post.log_prob(rows)
    return (post.log_prob(rows) - propagated).to_numpy()


def main() -> None:
    warnings.simplefilter("ignore")
    for name, hidden in HIDDEN.items():
        post = itf.fit(table := load(name), progress_bar=False)
        rows = table.dropna().sample(200, random_state=0)
        gaps = {
            "sampled levels": sampled_less_listed(post, rows[:40], hidden),
            "one pass": one_pass_less_propagated(post, rows),
        }
        for what, x in gaps.items():
            print(f"{name}, {what}: {np.mean(x**2) ** 0.5:.3f} RMS, {np.abs(x).max():.3f} at most")


if __name__ == "__main__":
    main()
