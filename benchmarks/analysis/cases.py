"""Four regressions with known coefficients, and holes in their covariates.

A covariate with holes loses 30% of its cells, at random given the outcome.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

ROWS, HIDDEN = 500, 0.3


class Case(NamedTuple):
    draw: Callable[[np.random.Generator], pd.DataFrame]
    family: str
    terms: str
    truth: dict[str, float]
    holed: tuple[str, ...]

    @property
    def formula(self) -> str:
        return f"y ~ {self.terms}"

    def sample(self, number: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The whole table, and the table with its holes."""
        rng = np.random.default_rng(number)
        whole = self.draw(rng)
        cause = _standard(whole["y"])
        if self.family == "cox":
            cause = _standard(_standard(whole["event"]) - _standard(np.log(whole["y"])))
        level = optimize.brentq(lambda x: special.expit(cause + x).mean() - HIDDEN, -9, 9)
        hidden = {x: rng.random(ROWS) < special.expit(cause + level) for x in self.holed}
        return whole, whole.assign(**{x: whole[x].mask(own) for x, own in hidden.items()})


def _standard(values: pd.Series | np.ndarray) -> np.ndarray:
    return np.asarray((values - values.mean()) / values.std(ddof=1))


def _arm(treated: np.ndarray) -> pd.Categorical:
    return pd.Categorical.from_codes(treated.astype(int), ["control", "drug"])


def _interaction(rng: np.random.Generator) -> pd.DataFrame:
    """The number is normal in each arm, as the parametric rival assumes."""
    treated = rng.random(ROWS) < 0.5
    x = rng.normal(0.5 * treated, 1)
    y = 0.5 * x + 0.5 * treated + 0.6 * x * treated + rng.normal(size=ROWS)
    return pd.DataFrame({"y": y, "x": x, "arm": _arm(treated)})


def _square(rng: np.random.Generator) -> pd.DataFrame:
    """The number is skewed."""
    treated = rng.random(ROWS) < 0.5
    x = rng.gamma(2 + treated, 0.6)
    y = -x + 0.4 * x**2 + 0.5 * treated + rng.normal(size=ROWS)
    return pd.DataFrame({"y": y, "x": x, "arm": _arm(treated)})


def _logistic(rng: np.random.Generator) -> pd.DataFrame:
    """The number with holes has two humps of unequal size."""
    x = rng.normal(np.where(rng.random(ROWS) < 0.3, 2, -1), 0.5)
    z = rng.normal(0.3 * x, 1)
    y = rng.random(ROWS) < special.expit(-0.5 + x - 0.5 * z)
    return pd.DataFrame({"y": y.astype(int), "x": x, "z": z})


def _cox(rng: np.random.Generator) -> pd.DataFrame:
    """The number is log-normal, the hazard is Weibull, and about 40% of the rows are censored."""
    treated = rng.random(ROWS) < 0.5
    x = rng.lognormal(0.3 * treated, 0.6)
    time = (rng.exponential(size=ROWS) / np.exp(0.6 * x - 0.5 * treated)) ** (1 / 1.5)
    last = rng.uniform(0, 1.6, ROWS)
    columns = {"y": np.minimum(time, last), "event": (time < last).astype(int)}
    return pd.DataFrame(columns | {"x": x, "arm": _arm(treated)})


CASES = {
    "interaction": Case(
        _interaction,
        "normal",
        "x * arm",
        {"x": 0.5, "arm[T.drug]": 0.5, "x:arm[T.drug]": 0.6},
        ("x", "arm"),
    ),
    "square": Case(
        _square,
        "normal",
        "x + I(x**2) + arm",
        {"x": -1.0, "I(x ** 2)": 0.4, "arm[T.drug]": 0.5},
        ("x",),
    ),
    "logistic": Case(_logistic, "binomial", "x + z", {"x": 1.0, "z": -0.5}, ("x",)),
    "cox": Case(_cox, "cox", "x + arm", {"x": 0.6, "arm[T.drug]": -0.5}, ("x",)),
}
