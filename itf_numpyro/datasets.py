"""Generated tables whose structure is known."""

import numpy as np
import pandas as pd


def six_columns(num_rows: int = 1000, *, seed: int = 0) -> pd.DataFrame:
    """Three reals and C1 follow one hidden group; C2 and C3 follow another, independent of it."""
    rng = np.random.default_rng(seed)
    group, side = rng.integers(3, size=num_rows), rng.integers(2, size=num_rows)
    centres = np.array([[-3, 0, 3], [2, -2, 2], [0, 0, 3]]).T
    table = pd.DataFrame(
        centres[group] + rng.normal(size=(num_rows, 3)), columns=["R1", "R2", "R3"]
    )
    table["C1"] = _levels(rng, (0.1 + 0.7 * np.eye(3))[group])
    for name in ("C2", "C3"):
        table[name] = _levels(rng, np.array([[0.8, 0.15, 0.05], [0.05, 0.15, 0.8]])[side])
    return table


def _levels(rng: np.random.Generator, probs: np.ndarray) -> pd.Categorical:
    codes = rng.multinomial(1, probs).argmax(1)
    return pd.Categorical.from_codes(codes, list("abcdefgh"[: probs.shape[1]]))
