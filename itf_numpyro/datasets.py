"""Generated tables whose structure is known."""

from typing import NamedTuple

import numpy as np
import pandas as pd

__all__ = ["customers", "households", "scenario_1", "scenario_2", "six_columns"]


def six_columns(num_rows: int = 1000, *, seed: int = 0) -> pd.DataFrame:
    """Generate three reals and C1, which follow one hidden group, and C2 and C3, which follow
    another.

    :param num_rows: how many rows to generate.
    :param seed: the same seed gives the same table.
    :return: a DataFrame in which seven pairs of columns are dependent, and eight are not.

    >>> list(itf.datasets.six_columns())
    ['R1', 'R2', 'R3', 'C1', 'C2', 'C3']
    """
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
    """Generate a shop's customers.

    Age, spending, visits, plan and satisfaction follow a hidden kind of customer. Distance and
    transport follow the customer's area, which is independent of the kind.

    :param num_rows: how many rows to generate.
    :param seed: the same seed gives the same table.
    :param missing: the share of cells that are hidden, completely at random.
    :return: a DataFrame of five numbers and two categories.

    >>> itf.datasets.customers().shape
    (400, 7)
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


def households(num_rows: int = 400, *, seed: int = 0, missing: float = 0.15) -> pd.DataFrame:
    """Generate a survey whose rows obey rules.

    `people` is `adults` plus `children`, which are Poisson with means 2 and 1; `per_day` is zero
    exactly where `smokes` is "no"; and `stars` is one of 1 to 5.

    :param num_rows: how many rows to generate.
    :param seed: the same seed gives the same table.
    :param missing: the share of cells that are hidden, completely at random.
    :return: a DataFrame of those six columns.

    >>> bool(itf.datasets.households(missing=0).eval("people == adults + children").all())
    True
    """
    rng = np.random.default_rng(seed)
    adults, children = rng.poisson([2, 1], (num_rows, 2)).T
    smokes = rng.random(num_rows) < 0.3
    table = pd.DataFrame(
        {
            "adults": adults,
            "children": children,
            "people": adults + children,
            "smokes": pd.Categorical(np.where(smokes, "yes", "no")),
            "per_day": smokes * (1 + rng.poisson(9, num_rows)),
            "stars": np.clip(np.round(rng.normal(3.2 + children / 4 - smokes, 1.3)), 1, 5).astype(
                int
            ),
        }
    )
    return table.mask(rng.random(table.shape) < missing)


def scenario_1(num_rows: int = 1000, *, seed: int = 0) -> pd.DataFrame:
    """Generate the paper's first scenario, in which all five columns follow one of three clusters.

    :param num_rows: how many rows to generate.
    :param seed: the same seed gives the same table.
    :return: a DataFrame of a series T, a vector R, and categories C1, C2 and C3.

    >>> itf.datasets.scenario_1()["T"][0].shape
    (20,)
    """
    return _SCENARIOS[1].draw(num_rows, np.random.default_rng(seed))


def scenario_2(num_rows: int = 1000, *, seed: int = 0) -> pd.DataFrame:
    """Generate the paper's second scenario. T, R and C1 have three clusters each, which are
    related; C2 and C3 share two others.

    :param num_rows: how many rows to generate.
    :param seed: the same seed gives the same table.
    :return: a DataFrame of a series T, a vector R, and categories C1, C2 and C3.

    >>> itf.datasets.scenario_2()["R"][0].shape
    (4,)
    """
    return _SCENARIOS[2].draw(num_rows, np.random.default_rng(seed))


class _Scenario(NamedTuple):
    """The paper gives no generating values, so these are ours. C1 follows T's cluster."""

    joint: np.ndarray  # the probability of each triple of clusters: T's, R's, and C2 and C3's
    c2_and_c3: np.ndarray  # (clusters, levels)
    c1: np.ndarray = 0.1 + 0.7 * np.eye(3)
    # T is a stationary AR(1) with unit innovations.
    length: int = 20
    level: np.ndarray = np.array([-2.0, 0.0, 2.0])
    persistence: np.ndarray = np.array([0.7, -0.5, 0.3])
    # R is normal.
    centre: np.ndarray = np.array([[-2.0, -2, 0, 0], [2, 0, -2, 0], [0, 2, 2, 2]])
    covariance: np.ndarray = 0.3 + 0.7 * np.eye(4)

    def draw(self, num_rows: int, rng: np.random.Generator) -> pd.DataFrame:
        triples = rng.choice(self.joint.size, num_rows, p=self.joint.ravel())
        t, r, c = np.unravel_index(triples, self.joint.shape)
        series = rng.normal(size=(self.length, num_rows))
        series[0] /= np.sqrt(1 - self.persistence[t] ** 2)
        for step in range(1, self.length):
            series[step] += self.persistence[t] * series[step - 1]
        noise = rng.normal(size=(num_rows, 4)) @ np.linalg.cholesky(self.covariance).T
        return pd.DataFrame(
            {
                "T": list((series + self.level[t]).T),
                "R": list(self.centre[r] + noise),
                "C1": _levels(rng, self.c1[t]),
                "C2": _levels(rng, self.c2_and_c3[c]),
                "C3": _levels(rng, self.c2_and_c3[c]),
            }
        )


_SCENARIOS = {
    1: _Scenario(np.eye(3)[:, :, None] * np.eye(3) / 3, 0.15 + 0.55 * np.eye(3)),
    2: _Scenario(
        (0.05 + 0.85 * np.eye(3))[:, :, None] * np.ones(2) / 6,
        np.array([[0.8, 0.15, 0.05], [0.05, 0.15, 0.8]]),
    ),
}


def _levels(rng: np.random.Generator, probs: np.ndarray) -> pd.Categorical:
    codes = rng.multinomial(1, probs).argmax(1)
    return pd.Categorical.from_codes(codes, list("abcdefgh"[: probs.shape[1]]))
