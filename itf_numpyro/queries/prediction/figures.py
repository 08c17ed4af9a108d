"""The figures that a prediction of a number gives."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np


class Figures(NamedTuple):
    """The mean, the spread, the ends of a central interval of probability `prob`, and quantiles."""

    prob: float
    quantiles: tuple[float, ...] = ()

    @property
    def names(self) -> list[Hashable]:
        return ["mean", "sd", "low", "high", *self.quantiles]

    def points(
        self, draws: np.ndarray, axis: int = 0, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """The interval's ends and then the quantiles, on the first axis. Each is one of `draws`."""
        shares = [(1 - self.prob) / 2, (1 + self.prob) / 2, *self.quantiles]
        return np.quantile(draws, shares, axis, method="inverted_cdf", weights=weights)

    def of_point(self, value: object, spread: float | None) -> tuple[object, ...]:
        """Of a value that is certain; or, without a `spread`, of one that has no order."""
        return value, spread, *[None if spread is None else value] * (2 + len(self.quantiles))

    def refuse_quantiles(self, column: Hashable) -> None:
        if self.quantiles:
            raise ValueError(
                f"Column {column!r} has a probability for each level, and no quantiles. Leave "
                "`quantiles` out."
            )
