"""`Analysis`: a regression, as the user states it."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass

FAMILIES = ("normal", "binomial", "poisson", "cox")


@dataclass(frozen=True)
class Analysis:
    """A regression for `fit(table, analysis=...)`, which is fitted jointly with the table's holes.

    :param formula: such as "y ~ dose * arm + I(age**2)", as in statsmodels. It is read, and never
        run as code.
    :param family: "normal"; "binomial", for a logistic regression of an outcome with two values;
        "poisson", with a log link; or "cox", whose outcome is the time. If it is left out, it is
        "cox" given an `event`, "binomial" for a category, and otherwise "normal".
    :param event: for "cox", the column that is 1 or True where the event was seen, and 0 or False
        where the time is censored. Without it, no time is censored.

    >>> itf.Analysis("days ~ arm + log(bilirubin)", family="cox", event="died").event
    'died'
    """

    formula: str
    family: str | None = None
    _: KW_ONLY
    event: Hashable | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise TypeError(
                f"An analysis is a formula such as 'y ~ x + z', not {type(self.formula).__name__}. "
                "To run a function on completed tables, use `Posterior.pool`."
            )
        if self.family not in (None, *FAMILIES):
            raise ValueError(f"family must be one of {FAMILIES}, not {self.family!r}.")
        if self.event is not None and self.family not in (None, "cox"):
            raise ValueError(f'`event` belongs to family="cox", not to {self.family!r}.')
