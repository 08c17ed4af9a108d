"""Transforms under which numbers are as nearly linear in each other and in the levels as can be.

Normal scores make each column normal on its own. That is wrong for a column that a category
splits, and it bends a straight relation, which clusters then have to mend. So each transform is
refitted by maximum likelihood, in a normal regression on the rest of its row (Hothorn, Möst and
Bühlmann 2018). Holes are summed out, and a rounded value counts as its interval. Clumps of rows
that stand well apart count as one more category, or the transforms would close the gaps between
them. A transform stays straight unless the rows speak against that: a bend that is only noise would
mislead every hole that lies beyond the values shown.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import optimize, special

from itf_numpyro._process import without_blas_threads
from itf_numpyro.columns.wild import are_strays
from itf_numpyro.kernels._transforms.clumps import find_clumps
from itf_numpyro.kernels._transforms.margins import Margin
from itf_numpyro.kernels._transforms.regression import Regression, rows_to_read

_SEARCHES = 3  # for clumps, each on the transforms that the last one led to
_BEND = 0.25  # the prior's scale for a change in the log slope from one knot to the next
_LEAST_VALUES = 30
_FURTHER = 30  # updates of the regression, which is slow to reach holes far from the values shown
_LEVEL = 0.005  # of each of the two tests of a straight transform
_COPY = 0.9999  # the correlation of a column with itself in other units


def refit(
    margins: Sequence[Margin],
    values: np.ndarray,
    levels: np.ndarray,
    groups: np.ndarray | None = None,
    sparing: bool = False,
) -> tuple[Margin, ...]:
    """Better margins for `values` (rows, columns), given `levels` (rows, centred indicators).

    If `sparing`, those that show no evidence of a bend have none. Where rows lie in `groups`, the
    evidence of each group counts as one piece.
    """
    if (rows := rows_to_read(len(values), len(margins), levels.shape[1])) is None:
        return tuple(margins)
    columns = [_Column(margin, own, rows) for margin, own in zip(margins, values.T, strict=True)]
    seen, smooth = ~np.isnan(values[rows]), [column.smooth for column in columns]
    scores = np.stack([column.latent(0.0, 1.0) for column in columns], 1)
    regression = Regression(seen)
    for axis in _copies(margins, values[rows]) if sparing else ():
        columns[axis].straight = True

    def improve(design: np.ndarray, passes: int) -> np.ndarray:
        for _ in range(passes):
            regression.update(scores, design)
            for axis, column in enumerate(columns):
                scores[:, axis] = column.refit(*regression.given_the_rest(scores, axis))
        return regression.update(scores, design)

    with without_blas_threads():  # the products are too small to share out
        # Clumps come second, or a curve that is yet to be straightened would pass for a row of
        # them.
        filled = improve(levels[rows], 2)
        for _ in range(_SEARCHES):
            # Holes at their means lie in a plane, which would pass for clumps too.
            clumps = find_clumps((filled + regression.noise() if sparing else filled)[:, smooth])
            filled = improve(design := np.c_[levels[rows], clumps], 3)
            if not clumps.any():
                break
        if sparing:
            members = None if groups is None else groups[rows]
            for _ in range(2):  # one column's bend may only have answered another's
                given = (regression.given_the_rest(scores, axis) for axis in range(len(columns)))
                if not sum(
                    x.straightens(*own, members) for x, own in zip(columns, given, strict=True)
                ):
                    break
                improve(design, 2)
            for _ in range(_FURTHER):
                filled = regression.update(scores, design)
            # The prior expects the whole column to be standardised, and not only what it shows.
            variances = regression.covariance.diagonal() + regression.means.var(0)
            for column, centre, variance in zip(columns, filled.mean(0), variances, strict=True):
                column.scores = (column.scores - centre) / np.sqrt(max(variance, 1))
    return tuple(column.finished() for column in columns)


def refit_without_strays(
    margins: Sequence[Margin],
    values: np.ndarray,
    levels: np.ndarray,
    groups: np.ndarray | None = None,
) -> tuple[Margin, ...]:
    """The same, with tails that go on as the bulk of each column ends.

    A stray value would be an end knot. The gap before it would then lie within a short stretch of
    scores, where ordinary rows fall, and its slope would be the whole tail's.
    """
    strays = np.stack([are_strays(column) for column in values.T], 1)
    found = refit(margins, np.where(strays, np.nan, values), levels, groups, sparing=True)
    return tuple(
        new.reaching(np.nanmin(own), np.nanmax(own))
        if apart.any() and new.knots is not old.knots
        else new
        for old, new, own, apart in zip(margins, found, values.T, strays.T, strict=True)
    )


def _copies(margins: Sequence[Margin], values: np.ndarray) -> set[int]:
    """The columns that have a straight first transform, and a copy that has one too. Any bend would
    pass the tests, which take one column at a time, so long as the copy shared it."""
    found = set()
    for pair in combinations([k for k, x in enumerate(margins) if len(x.knots) == 2], 2):
        both = values[:, pair][~np.isnan(values[:, pair]).any(1)]
        varied = len(both) >= _LEAST_VALUES and np.ptp(both, axis=0).all()
        if varied and abs(np.corrcoef(both.T)[0, 1]) > _COPY:
            found |= set(pair)
    return found


class _Column:
    """A transform in the making, taken as linear between its knots."""

    def __init__(self, margin: Margin, values: np.ndarray, rows: np.ndarray) -> None:
        enough = np.count_nonzero(~np.isnan(values[rows])) >= _LEAST_VALUES
        free = margin.with_free_knots(values[~np.isnan(values)]) if enough else None
        self.fixed, self.margin, self.straight = free is None, free or margin, False
        self.seen, self.scores = ~np.isnan(values[rows]), self.margin.scores
        ties = np.unique(values[rows][self.seen], return_counts=True)[1]
        self.smooth = not self.fixed and ties.max(initial=0) < 0.1 * self.seen.sum()
        ends, self.open = self.margin.stretched_cells(values[rows][self.seen])
        # A score is the first knot's, plus these shares of each rise from one knot to the next.
        shares = (ends[..., None] - self.margin.knots[:-1]) / np.diff(self.margin.knots)
        first = np.arange(shares.shape[-1]) == 0
        self.shares = shares.clip(np.where(first, -np.inf, 0), np.where(first[::-1], np.inf, 1))

    def _interval(
        self, scores: np.ndarray, mean: np.ndarray | float, spread: np.ndarray | float
    ) -> tuple[np.ndarray, ...]:
        """Standardised ends, log probabilities, and the derivatives of those at each end.

        `normal_interval` would not serve: it works in JAX's precision, compiles for each shape, and
        takes a narrow interval as flat.
        """
        low, high = (scores[0] + self.shares @ np.diff(scores) - mean) / spread
        low = np.where(self.open, np.minimum(high, 0) - 30, np.minimum(low, high - 1e-8))
        near, far = special.log_ndtr(np.where(low + high > 0, [-low, -high], [high, low]))
        logs, ends = near + np.log(-np.expm1(far - near)), np.stack([low, high])
        return ends, logs, np.exp(-(ends**2) / 2 - logs) * [[-1], [1]] / np.sqrt(2 * np.pi)

    def latent(self, mean: np.ndarray | float, spread: np.ndarray | float) -> np.ndarray:
        """Each score's mean inside its interval, and zero in the holes. The transform is first
        moved and scaled so that the scores have mean 0 and variance 1."""
        ends, _, slopes = self._interval(self.scores, mean, spread)
        shift = -slopes.sum(0)
        inside, left = mean + spread * shift, (1 - (ends * slopes).sum(0) - shift**2).clip(0, 1)
        found = np.zeros(len(self.seen))
        if not self.fixed:
            centre, scale = inside.mean(), np.sqrt(inside.var() + (left * spread**2).mean())
            self.scores, inside = (self.scores - centre) / scale, (inside - centre) / scale
        found[self.seen] = inside
        return found

    def refit(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Move the transform to its posterior mode, and return the latent scores."""
        if not self.fixed:
            self.scores, mean, _ = self._mode(mean, spread, 0 if self.straight else None)
        return self.latent(mean, spread)

    def straightens(self, mean: np.ndarray, spread: np.ndarray, groups: np.ndarray | None) -> bool:
        """Whether a transform that was free is straight from now on. It is, unless a likelihood
        ratio finds a steady bend in it, or bends of any shape."""
        if self.fixed or self.straight:
            return False
        straight, *bent = (self._mode(mean, spread, x)[2] for x in (0, 1, None))
        bounds = special.chdtri([1, len(self.scores) - 2], _LEVEL) / 2
        gains = np.array([float(x.sum()) for x in bent]) - float(straight.sum())
        if groups is not None:  # for independent rows, these squares sum to twice the gain
            squares = np.array(
                [(np.bincount(groups[self.seen], x - straight) ** 2).sum() for x in bent]
            )
            gains *= np.clip(2 * gains / squares.clip(1e-9), 0, 1)
        self.straight = bool((gains < bounds).all())
        return self.straight

    def _mode(
        self, mean: np.ndarray, spread: np.ndarray, degree: int | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The knots' best scores, the means rescaled to suit, and each row's log likelihood.

        :param degree: of the log slope, as a polynomial in the knots' order. None leaves it free.
        """
        log_widths, log_rises = np.log(np.diff(self.margin.knots)), np.log(np.diff(self.scores))
        basis, offset = np.eye(len(log_widths)), np.zeros(len(log_widths))
        first, limits = log_rises, (-7, 2.5)
        if degree is not None:
            basis = np.vander(np.linspace(-1, 1, len(log_widths)), degree + 1)
            offset = log_widths + np.log(np.ptp(self.scores) / np.ptp(self.margin.knots))
            first, limits = np.zeros(degree + 1), (-5, 5)

        def unpack(free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rises = np.exp(offset + basis @ free[2:])
            return free[0] + np.r_[0, rises.cumsum()], free[1] * mean

        def loss(free: np.ndarray) -> tuple[float, np.ndarray]:
            _, logs, slopes = self._interval(*unpack(free), spread)
            slopes /= spread
            log_rises = offset + basis @ free[2:]
            by_rise = np.tensordot(slopes, self.shares, 2) * np.exp(log_rises)
            # A steady bend, as a power has, is free. A heavy tie may pay for a sharp one.
            bends = np.diff(log_rises - log_widths)
            bends -= bends.mean()
            push = 4 * bends / (_BEND**2 + bends**2)
            by_rise += np.diff(np.r_[0, push - push.mean(), 0])
            gradient = np.r_[slopes.sum(), -slopes.sum(0) @ mean, by_rise @ basis]
            return 2 * np.log1p((bends / _BEND) ** 2).sum() - logs.sum(), -gradient

        start, bounds = np.r_[self.scores[0], 1, first], [(-50, 50), (0, 5), *[limits] * len(first)]
        best = optimize.minimize(loss, start, jac=True, bounds=bounds, options={"maxiter": 30}).x
        return *unpack(best), self._interval(*unpack(best), spread)[1]

    def finished(self) -> Margin:
        return replace(self.margin, scores=self.scores)
