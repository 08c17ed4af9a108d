"""An analysis, fitted to its table: the design, and priors that follow the data's scale.

The sampler sees the design *whitened*, so that its columns are uncorrelated and of unit size. Each
of those has a normal prior, which is thus the same however the terms are scaled or coded.

A column outside the formula may tell of the outcome too. Holes that were drawn as if it could not
would be wrong. So they are drawn under a *wider* regression, which has those columns as well, and
the analysis is fitted to each table that they complete.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial, reduce
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from itf_numpyro._numerics import Code, namespace
from itf_numpyro.kernels._local.levels import MOST_CHILD_LEVELS
from itf_numpyro.tables.analysis import checks
from itf_numpyro.tables.analysis.factors import Factor, FactorReader
from itf_numpyro.tables.analysis.formula import Formula, Product, blaming, coded
from itf_numpyro.tables.analysis.response import Response
from itf_numpyro.tables.held import Held
from itf_numpyro.tables.rules.expression import Unreadable

PRIOR_SCALE = 2.5  # of each whitened coefficient, in the outcome's units
LEAST_NOISE = 1e-3  # σ² has the prior of one residual of this size, in the outcome's units
_OF_OTHERS = 0.5  # the Cauchy scale of their coefficients, times the root of their number


class Others(NamedTuple):
    """The wider regression's further terms. Each is a standardised number or indicator."""

    places: np.ndarray  # among the held columns
    levels: np.ndarray  # −1 for a number
    centres: np.ndarray
    scales: np.ndarray
    bounds: np.ndarray  # (2, terms), which keep a far value from deciding a coefficient

    def at(self, matrix: Any) -> Any:
        """(terms, rows), from the held columns."""
        xp, own = namespace(matrix), matrix[self.places]
        bounded = xp.clip(own, self.bounds[0][:, None], self.bounds[1][:, None])
        own = xp.where(self.levels[:, None] < 0, bounded, own == self.levels[:, None])
        return (own - self.centres[:, None]) / self.scales[:, None]

    @property
    def prior_scale(self) -> float:
        return _OF_OTHERS / max(len(self.places), 1) ** 0.5


@dataclass(frozen=True)
class Regression:
    """Saved fits hold these fields. The whitened design is (design − means) @ whitening + shift."""

    formula: str
    response: Response
    factors: tuple[str, ...]
    offsets: tuple[str, ...]
    terms: tuple[str, ...]
    products: tuple[Product, ...]
    means: np.ndarray
    whitening: np.ndarray
    shift: np.ndarray
    #: The linear predictor is centre + unit × (whitened design @ whitened coefficients) + offset.
    centre: float
    unit: float
    base: np.ndarray  # the coefficients that give `centre`
    others: Others

    def design(self, held: Held) -> Code:
        """From the held columns to the design, (terms, rows), and the offsets."""
        reader = FactorReader(held)
        factors, offsets = ([reader.factor(x) for x in own] for own in (self.factors, self.offsets))
        identity = self.factors, self.offsets, self.products, held.identity, *reader.constants
        return Code(identity, partial(_design, held, factors, offsets, self.products))

    def in_units(
        self, whitened: np.ndarray, noise: np.ndarray, spread: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """The sampler's draws in the data's units. `whitened` has the terms last, and `spread` is
        that of any random intercepts."""
        found = {"coefficients": self.base + self.unit * whitened @ self.whitening.T}
        found |= {} if spread is None else {"group_sd": self.unit * spread}
        return found | ({"sigma": self.unit * noise} if self.response.family == "normal" else {})


def _design(
    held: Held, factors: list[Factor], offsets: list[Factor], products: tuple[Product, ...], at: Any
) -> tuple[Any, Any]:
    """A column is NaN where one of its factors is unknown."""
    xp, values = namespace(at), held.by_name(at)
    with np.errstate(all="ignore"):
        found, ones = [x.term.at(values) for x in factors], xp.ones(at.shape[1])

        def part(place: int, level: int) -> Any:
            return found[place] if level < 0 else (found[place] == level) + 0 * found[place]

        design = xp.stack([reduce(mul, (part(*x) for x in own), ones) for own in products])
        return design, sum((x.term.at(values) for x in offsets), 0 * ones)


def regression_of(formula: Formula, response: Response, held: Held) -> Regression:
    def refuse(name: Hashable) -> None:
        if name in response.columns:
            raise Unreadable(f"{name!r} is the outcome, so it cannot be a covariate too.")

    cox, reader = response.family == "cox", FactorReader(held, refuse)
    with blaming(formula.text):
        factors = [reader.factor(x) for x in formula.factors]
        offsets = [reader.factor(x) for x in formula.offsets]
        products = coded(formula, factors, intercept=cox)
        if not products.keys() - ({"Intercept"} if cox else set()):
            raise Unreadable("it has no term to estimate. Add a covariate.")
        design = partial(_design, held, factors, offsets, tuple(products.values()))
        known = response.read(held.table.columns)
        seen = ~np.isnan(sum(known.values()))
        for text, factor in zip(formula.labels + formula.offsets, factors + offsets, strict=True):
            checks.check_finite(text, factor, held)
        terms = checks.Terms(list(products), design(held.known)[0].T[seen])
        checks.check_identified(terms)
    checks.warn_of_separation(terms, response, known[response.columns[-1]][seen])

    matrix, offset = (x.T[seen] for x in design(held.at_random(np.random.default_rng(0))))
    usable = np.isfinite(matrix).all(1) & np.isfinite(offset)
    centre, unit = _scale(response, known[response.name][seen][usable], offset[usable])
    if cox:  # whose baseline hazard takes the intercept's place
        del products["Intercept"]
    matrix = terms.complete if terms.are_plenty else matrix[usable]
    means, whitening = matrix[:, cox:].mean(0), _whitening(matrix)[cox:, cox:]
    constant = whitening @ (means @ whitening) * (not cox)
    if not np.allclose(matrix[:, cox:] @ constant, 1, atol=1e-6) and not cox:
        # With no intercept, the coefficients must reach the outcome's level by themselves.
        centre, unit = 0.0, float(np.hypot(centre, unit)) if response.family == "normal" else 1.0
    named = {x.name for factor in factors + offsets for x in factor.term.columns}
    return Regression(
        formula.text,
        response,
        tuple(formula.factors),
        tuple(formula.offsets),
        tuple(products),
        tuple(products.values()),
        means,
        whitening,
        means @ whitening * (not cox),
        centre,
        unit,
        centre * constant,
        _others(held, named, seen),
    )


def _whitening(matrix: np.ndarray) -> np.ndarray:
    """Upper triangular, so that the later columns are taken net of a first constant one."""
    sizes = np.sqrt((matrix**2).mean(0))
    padded = np.r_[matrix / sizes / len(matrix) ** 0.5, 1e-9 * np.eye(len(sizes))]
    return np.linalg.inv(np.linalg.qr(padded, mode="r")) / sizes[:, None]


def _scale(response: Response, values: np.ndarray, offset: np.ndarray) -> tuple[float, float]:
    """The linear predictor of a typical row, and the unit of the priors."""
    if response.family == "normal":
        own = response.modelled(values) - offset
        return float(own.mean()), float(own.std()) or 1.0
    if response.family == "poisson":
        return float(np.log((values.sum() + 0.5) / np.exp(offset).sum())), 1.0
    if response.family == "binomial":
        odds = (values.sum() + 0.5) / (len(values) - values.sum() + 0.5)
        return float(np.log(odds) - offset.mean()), 1.0
    return 0.0, 1.0


def _others(held: Held, named: set[Hashable], seen: np.ndarray) -> Others:
    """Where nothing is missing, there is no hole for them to matter to."""
    found = []
    for place, (name, column) in enumerate(held.columns.items()):
        known = held.known[place][~held.holes[place] & ~held.wild(name)]
        if name in named or not len(known) or (seen.all() and not held.rows):
            continue
        if column.kind != "level":
            low, high = np.quantile(known, [0.005, 0.995])
            own = np.clip(known, low, high)
            found.append((place, -1, own.mean(), own.std(), low, high))
            continue
        shares = np.bincount(known.astype(int)) / len(known)
        for level in np.argsort(-shares, kind="stable")[1:MOST_CHILD_LEVELS]:
            found.append((place, level, shares[level], 0.5 * (shares[level] > 0), 0, 0))
    places, levels, centres, scales, *bounds = np.reshape([x for x in found if x[3]], (-1, 6)).T
    return Others(places.astype(np.int32), levels, centres, scales, np.array(bounds))
