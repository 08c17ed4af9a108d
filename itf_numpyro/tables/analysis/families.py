"""Each family's likelihood, in NumPy or in JAX."""

from typing import Any, NamedTuple, Self

import numpy as np

from itf_numpyro._numerics import namespace

_FAR = 40.0  # beyond which a log rate is as good as infinite


def log_likelihood(family: str, outcome: Any, predictor: Any, scale: Any) -> Any:
    """Each row's, less a term that depends on its outcome alone.

    `scale` is a normal outcome's standard deviation. For "cox" it is the baseline hazard summed up
    to the row's time, and the outcome is the event.
    """
    xp = namespace(outcome, predictor)
    if family == "normal":
        return -(((outcome - predictor) / scale) ** 2) / 2 - xp.log(scale)
    if family == "binomial":
        return -xp.logaddexp(0, (1 - 2 * outcome) * predictor)
    predictor = xp.minimum(predictor, _FAR)
    if family == "cox":
        return outcome * predictor - scale * xp.exp(predictor)
    # From the count's own logarithm, so that a large count keeps its digits.
    gap = predictor - xp.log(xp.maximum(outcome, 1))
    return xp.where(outcome > 0, outcome * (gap - xp.expm1(gap)), -xp.exp(predictor))


class Risks(NamedTuple):
    """Who is at risk at each row's time. Ties share a risk set, as in Breslow's method."""

    order: np.ndarray  # of the rows, from the latest time to the earliest
    first: np.ndarray  # for each row, the first place in that order that has its time
    last: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray) -> Self:
        negated = -np.nan_to_num(times)
        order = np.argsort(negated, kind="stable")
        first, after = (np.searchsorted(negated[order], negated, x) for x in ("left", "right"))
        return cls(*(x.astype(np.int32) for x in (order, first, after - 1)))

    def totals(self, predictor: Any, seen: Any) -> Any:
        """For each row, the relative hazards of those at risk at its time."""
        xp = namespace(predictor)
        rates = xp.exp(xp.clip(predictor, -_FAR, _FAR)) * seen
        return xp.maximum(xp.cumsum(rates[self.order])[self.last], 1e-18)

    def hazards(self, predictor: Any, seen: Any, exponentials: Any) -> Any:
        """A draw of the baseline hazard, summed up to each row's time.

        It jumps at the events' times, and each jump has the prior 1 / h. Summing the jumps out then
        leaves Cox's partial likelihood (Kalbfleisch 1978). `exponentials` are standard ones in the
        rows that have an event, and zero elsewhere.
        """
        return self.summed(exponentials / self.totals(predictor, seen))

    def summed(self, jumps: Any) -> Any:
        """For each row, the sum over the rows whose times are no later than its own."""
        return namespace(jumps).cumsum(jumps[self.order][::-1])[::-1][self.first]
