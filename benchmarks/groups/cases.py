"""Four mixed models with known parameters, and holes at random given what is seen."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

Tables = tuple[pd.DataFrame, pd.DataFrame]  # whole, and with its holes
SCHOOLS, PUPILS, PATIENTS, VISITS = 60, 10, 100, 6


class Case(NamedTuple):
    draw: Callable[[np.random.Generator], Tables]
    slope: str | None  # the column whose slope varies by group
    truth: dict[str, float]  # the fixed effects, and then the variances

    def sample(self, number: int) -> Tables:
        return self.draw(np.random.default_rng(number))


def _hidden(rng: np.random.Generator, cause: np.ndarray, share: float) -> np.ndarray:
    cause = (cause - cause.mean()) / cause.std()
    level = optimize.brentq(lambda x: special.expit(cause + x).mean() - share, -9, 9)
    return rng.random(len(cause)) < special.expit(cause + level)


def _schools(rng: np.random.Generator, between: float, slopes: float) -> pd.DataFrame:
    group = np.repeat(np.arange(SCHOOLS), PUPILS)
    w, mean, intercept, slope = rng.normal(size=(4, SCHOOLS))[:, group]
    x = 0.3 * w + 0.4 * mean + 0.85 * rng.normal(size=len(group))
    y = (0.5 + slopes**0.5 * slope) * x + 0.4 * w + between**0.5 * intercept
    y += (1 - between) ** 0.5 * rng.normal(size=len(group))
    return pd.DataFrame({"group": group, "y": y, "x": x, "w": w})


def _intercepts(between: float, rng: np.random.Generator) -> Tables:
    """30% of y are hidden given x, and 25% of the groups' w given their mean x."""
    whole = _schools(rng, between, 0.0)
    lacking = _hidden(rng, whole.groupby("group")["x"].mean().to_numpy(), 0.25)[whole["group"]]
    y = whole["y"].mask(_hidden(rng, whole["x"].to_numpy(), 0.3))
    return whole, whole.assign(y=y, w=whole["w"].mask(lacking))


def _slopes(rng: np.random.Generator) -> Tables:
    """30% of y are hidden given x."""
    whole = _schools(rng, 0.3, 0.15)
    return whole, whole.assign(y=whole["y"].mask(_hidden(rng, whole["x"].to_numpy(), 0.3)))


def _dropout(rng: np.random.Generator) -> Tables:
    """From the third visit on, a patient leaves for good with a chance that rises with the last
    value seen. About half have left by the end."""
    w, intercept, slope = rng.normal(size=(3, PATIENTS, 1))
    x = np.arange(VISITS)[None]
    y = (
        (0.3 + 0.25 * slope) * x
        + 0.4 * w
        + 0.8 * intercept
        + 0.6 * rng.normal(size=(PATIENTS, VISITS))
    )
    leaves = rng.random(y.shape) < special.expit(np.roll(y, 1, 1) - 2.7)
    gone = (leaves & (x >= 2)).cumsum(1) > 0
    columns = np.broadcast_arrays(np.arange(PATIENTS)[:, None], y, x, w)
    whole = pd.DataFrame(
        {k: own.ravel() for k, own in zip(["group", *"yxw"], columns, strict=True)}
    )
    return whole, whole.assign(y=whole["y"].mask(gone.ravel()))


def _truth(x: float, *variances: float) -> dict[str, float]:
    return {"x": x, "w": 0.4} | dict(
        zip(["residual", "intercepts", "slopes"], variances, strict=False)
    )


CASES = {
    "low": Case(partial(_intercepts, 0.1), None, _truth(0.5, 0.9, 0.1)),
    "high": Case(partial(_intercepts, 0.5), None, _truth(0.5, 0.5, 0.5)),
    "slope": Case(_slopes, "x", _truth(0.5, 0.7, 0.3, 0.15)),
    "dropout": Case(_dropout, "x", _truth(0.3, 0.36, 0.64, 0.0625)),
}
