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


def customers(num_rows: int = 400, *, seed: int = 0, missing: float = 0.1) -> pd.DataFrame:
    """A shop's customers, with a share `missing` of the cells hidden at random.

    Age, spending, visits, plan and satisfaction follow a hidden kind of customer. Distance and
    transport follow the customer's area, which is independent of the kind.
    """
    rng = np.random.default_rng(seed)
    kind, area = rng.choice(3, num_rows, p=[0.4, 0.35, 0.25]), rng.integers(2, size=num_rows)
    plans = np.array([[0.85, 0.1, 0.05], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]])
    transports = np.array([[0.6, 0.3, 0.1], [0.02, 0.13, 0.85]])
    table = pd.DataFrame(
        {
            "age": rng.normal(np.array([26, 42, 63])[kind], 4).clip(18).round().astype(int),
            "spending": rng.lognormal(np.array([3.0, 4.8, 3.9])[kind], 0.35).round(2),
            "visits": rng.poisson(np.array([2, 5, 12])[kind]),
            "satisfaction": rng.normal(np.array([0.2, -1.0, 1.5])[kind], 0.6).round(2),
            "plan": _levels(rng, plans[kind]).rename_categories(["basic", "family", "premium"]),
            "distance_km": rng.gamma(6, np.array([0.3, 2.0])[area]).round(1),
            "transport": _levels(rng, transports[area]).rename_categories(["walk", "bus", "car"]),
        }
    ).astype({"age": "Int64", "visits": "Int64"})
    return table.mask(rng.random(table.shape) < missing)


def _levels(rng: np.random.Generator, probs: np.ndarray) -> pd.Categorical:
    codes = rng.multinomial(1, probs).argmax(1)
    return pd.Categorical.from_codes(codes, list("abcdefgh"[: probs.shape[1]]))
