"""What a table cannot tell of a regression: terms that are not identified, and separation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from itf_numpyro._warnings import warn
from itf_numpyro.tables.analysis.factors import Factor
from itf_numpyro.tables.analysis.response import Response
from itf_numpyro.tables.held import Held
from itf_numpyro.tables.rules.expression import Unreadable

_LEAST = 2e-6  # of a column's size, that the others must leave for single precision to see it
_FIRST_ROWS = 2000  # if these are not separated, all the rows are not
_NAMED = 6

#: From some rows of some terms, and those rows' places, to the columns that are at fault.
Finder = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Terms(NamedTuple):
    """The design in the rows that show the outcome."""

    names: list[str]
    matrix: np.ndarray  # (rows, terms), with NaN where a hole leaves a term unknown

    @property
    def complete(self) -> np.ndarray:
        return self.matrix[~np.isnan(self.matrix).any(1)]

    @property
    def are_plenty(self) -> bool:
        """Whether the complete rows alone give a fair picture of the design."""
        return len(own := self.complete) >= 5 * own.shape[1] and not len(_dependent(own))

    def fewest(self, find: Finder) -> np.ndarray:
        """`narrowed`, less each term without which the fault remains."""
        terms = self.narrowed(find, np.arange(len(self.names)))
        for term in terms[: 2 * _NAMED][::-1]:
            if term in terms and len(fewer := self.narrowed(find, terms[terms != term])):
                terms = fewer
        return terms

    def narrowed(self, find: Finder, terms: np.ndarray) -> np.ndarray:
        """Those of these terms that `find` blames in every row that shows them.

        It starts from the complete rows. A fault of those alone is none, since holes are filled.
        """
        while len(terms):
            rows = np.flatnonzero(~np.isnan(self.matrix[:, terms]).any(1))
            if len(rows) <= len(terms):
                return terms[:0]
            blamed = terms[find(self.matrix[np.ix_(rows, terms)], rows)]
            if len(blamed) == len(terms):
                break
            terms = blamed
        return terms

    def listed(self, terms: np.ndarray) -> str:
        names = [self.names[x] for x in terms]
        names = [x for x in names if x != "Intercept"] or names
        return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (
            len(names) > _NAMED
        )


def check_finite(text: str, factor: Factor, held: Held) -> None:
    values = held.by_name(held.known)
    with np.errstate(all="ignore"):
        wrong = ~np.isfinite(factor.term.at(values))
    wrong &= ~np.isnan(sum(values[x.name] for x in factor.term.columns))
    if wrong.any():
        rows, row = held.table.columns, int(wrong.argmax())
        shown = ", ".join(
            sorted(f"{x.name} is {rows[x.name].shown(row)}" for x in factor.term.columns)
        )
        raise Unreadable(
            f"{text} is not finite in row {rows.label(row)!r}, where {shown}. Change the term, as "
            "from log to log1p, or make the cell a hole."
        )


def _dependent(matrix: np.ndarray, _: object = None) -> np.ndarray:
    """The first column that earlier ones determine, and those; or none."""
    scaled = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    upper = np.asarray(np.linalg.qr(scaled, mode="r"))
    for last in np.flatnonzero(np.abs(np.diag(upper)) < _LEAST)[:1]:
        weights = np.linalg.solve(upper[:last, :last], upper[:last, last])
        return np.r_[np.flatnonzero(np.abs(weights) > 1e-5), last]
    return np.zeros(0, int)


def check_identified(terms: Terms) -> None:
    rows, count = terms.matrix.shape
    if rows <= count:
        raise Unreadable(
            f"its {count} coefficients cannot be identified from the {rows} rows that show the "
            "outcome. Drop some terms."
        )
    for place in np.flatnonzero(~(np.abs(terms.matrix) > 0).any(0)):
        raise Unreadable(
            f"the term {terms.names[place]} cannot be identified, since no row that shows the "
            "outcome has it. Drop the term or the unused level, or pool rare levels."
        )
    if len(blamed := terms.fewest(_dependent)):
        last, others = terms.names[blamed[-1]], terms.listed(blamed[:-1])
        cause = "does not vary" if others == "Intercept" else f"follows from {others}"
        raise Unreadable(
            f"the term {last} cannot be identified, since it {cause} in every row that shows it. "
            "Drop one of these collinear terms; or, if a number lies far from zero, use center()."
        )


def _separating(matrix: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The few columns whose sum can have each row's sign, or be zero, without being zero in all."""
    from scipy.optimize import linprog  # when first needed: it is slow to load

    if len(matrix) > _FIRST_ROWS:
        first = np.random.default_rng(0).permutation(len(matrix))[:_FIRST_ROWS]
        if not len(_dependent(matrix[first])) and not len(_separating(matrix[first], signs[first])):
            return np.zeros(0, int)
    scaled = matrix / np.maximum(np.sqrt((matrix**2).mean(0)), 1e-300)
    both = np.c_[scaled, -scaled]
    margins, level = (np.unique(x, axis=0) for x in (both * signs[:, None], both[signs == 0]))
    bounds = -np.r_[margins, margins.sum(0, keepdims=True)], -np.r_[np.zeros(len(margins)), 1e3]
    found = linprog(np.ones(both.shape[1]), *bounds, level, np.zeros(len(level)))
    weights = np.abs(found.x).reshape(2, -1).sum(0) if found.success else np.zeros(1)
    return np.flatnonzero(weights > 1e-7 * weights.max())


def warn_of_separation(terms: Terms, response: Response, values: np.ndarray) -> None:
    """Then the likelihood rises for ever along some direction (Albert and Anderson 1984).

    `values` are the outcome's, or the event's. For counts and events, it finds terms that single
    out rows without any.
    """
    if response.family == "normal" or (response.family == "cox" and response.event is None):
        return
    signs = np.where(values > 0, float(response.family == "binomial"), -1)
    if len(blamed := terms.fewest(lambda own, rows: _separating(own, signs[rows]))):
        warn(
            f"There is separation: {terms.listed(blamed)} can foretell {response.columns[-1]!r} "
            "perfectly in some rows. The data give those coefficients a sign and no size, so "
            "their size comes from the prior. Pool rare levels, or drop the term."
        )
