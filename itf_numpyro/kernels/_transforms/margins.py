"""One numeric column's grid, scale and monotone transform, in float64 on the host."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

_FINEST = 1e-3  # of the scale: a finer grid is beyond float32, and is as good as continuous
_HEAP = 0.005  # the share of the rows from which a tie is a heap
_LONG = 3.0  # standard deviations for each unit of score; a normal column has 1
_ABOVE_ZERO = 100  # steps of a grid
_EDGE = -50.0  # the score of the lower end of the support
_FAR = 8.2  # the score beyond which wild values are drawn in; no mean looks so far


def centre_and_scale(values: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation, unless a few wild values would decide them."""
    if len(values) == 0:
        return 0.0, 1.0
    middle = np.median(values)
    distances = np.abs(values - middle)
    if not distances.any():
        return float(middle), float(abs(middle)) or 1.0
    reach = 20 * np.quantile(distances[distances > 0], 0.75, method="lower")
    tamed = np.clip(values - middle, -reach, reach) / reach
    return float(middle + reach * tamed.mean()), float(reach * tamed.std())


def find_grid(values: np.ndarray) -> tuple[float, float]:
    """The step and a point of the grid that the values were rounded to; step 0 if none.

    Tied values off any grid get the smallest gap as their step.
    """
    if len(values) == 0:
        return 0.0, 0.0
    distinct, counts = np.unique(values, return_counts=True)
    origin = float(distinct[counts.argmax()])
    whole = bool((distinct % 1 == 0).all() and np.abs(distinct).max() < 2.0**53)
    scale = centre_and_scale(values)[1]
    if len(distinct) == 1:
        return 1.0 if whole else scale * _FINEST, origin
    gaps = np.diff(distinct)
    if whole:
        return float(np.gcd.reduce(gaps.astype(np.int64))), origin
    if counts.max() == 1:
        return 0.0, origin
    smallest = gaps[gaps > 1e-9 * scale].min()
    for step in smallest / np.arange(1, 11):
        multiples = gaps / step
        if step > 1e-6 * scale and np.abs(multiples - multiples.round()).max() < 0.02:
            return float(f"{gaps.sum() / multiples.round().sum():.12g}"), origin
    heavy = counts.max() > max(2, 0.01 * len(values))
    return float(max(smallest, scale * _FINEST)) if heavy else 0.0, origin


def tidy(values: np.ndarray, step: float, origin: float) -> np.ndarray:
    """Points of a decimal grid as they would be typed: 0.3, and not 0.30000000000000004."""
    for places in range(10):
        if round(step, places) == step and round(origin, places) == origin:
            return np.round(values, places) if abs(origin) + step < 1e15 else values
    return values


def grid_within(
    low: np.ndarray | float, high: np.ndarray | float, step: float, origin: float
) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last point of a grid from `low` to `high`. They cross if there is none."""

    def point(index: np.ndarray) -> np.ndarray:
        return tidy(origin + step * index, step, origin)

    first, last = (np.round((end - origin) / step) for end in (low, high))
    return point(first + (point(first) < low)), point(last - (point(last) > high))


def is_fine(step: float, scale: float) -> bool:
    return step < scale * _FINEST * 0.999


@dataclass(frozen=True, eq=False)
class Margin:
    """A smooth increasing map from a column's support onto the line of *scores*.

    Values are standardised, then stretched near `edge`, where there is one, by an inverse
    softplus, then sent through a rational quadratic spline (Gregory and Delbourgo 1982) that is
    linear beyond its knots.
    """

    centre: float
    scale: float
    step: float
    origin: float
    edge: float  # the lower end of the support, in the data's units; −inf if none
    softness: float  # how far from the edge the stretch reaches, in units of `scale`
    knots: np.ndarray
    scores: np.ndarray
    least: float = -np.inf  # to which lower values on a grid are rounded up

    @classmethod
    def fit(cls, values: np.ndarray, eager: bool = False) -> Self:
        """Normal scores for a skewed or heavily tied column; otherwise nearly linear.

        If `eager`, a column that ends abruptly gets them too.
        """
        tame = _tame(values)
        centre, scale = centre_and_scale(tame)
        step, origin = find_grid(tame)
        edge, softness = -np.inf, 1.0
        if len(values) and values.min() >= 0:
            if step == 0 and values.min() == 0:
                step, origin = scale * _FINEST, 0.0
            lowest = origin - step * np.floor(origin / step + 1e-6) if step else 0.0
            edge = max(lowest, 0.0) - step / 2
            softness = float(np.clip(np.quantile(tame - edge, 0.02) / scale, 1e-100, 0.25))
        scores = np.array([-1.0, 1.0])
        margin = cls(centre, scale, step, origin, edge, softness, scores, scores)
        knots = scores + (centre - margin._anchor) / scale
        if needs_scores(tame) or (eager and ends_abruptly(tame)):
            scored = margin._with_normal_scores(tame)
            if len(scored.knots) > 1:
                knots, scores = scored.knots, scored.scores
        margin = replace(margin, knots=knots, scores=scores)
        return margin if len(tame) == len(values) else margin.reaching(values.min(), values.max())

    def kept_positive(self, values: np.ndarray) -> Self:
        """If the values lie far above zero on their grid, as wages in cents do, no score gives
        zero. An analysis of such a column often takes its logarithm."""
        if not self.step or not len(values) or values.min() < _ABOVE_ZERO * self.step:
            return self
        least = grid_within(self.step / 100, np.inf, self.step, self.origin)[0]
        return replace(self, least=float(least))

    def _with_normal_scores(self, values: np.ndarray, heaps: bool = False) -> Self:
        points, normal = _normal_scores(values, self.step, self.edge, heaps)
        knots, distinct = np.unique(self._stretch(points)[0], return_index=True)
        return replace(self, knots=knots, scores=normal[distinct])

    def with_free_knots(self, values: np.ndarray) -> Self | None:
        """A start for refitting; or None if the values are too alike or too wild for that."""
        if len(_tame(values)) < len(values) or len(np.unique(values)) < 3:
            return None
        scored = self._with_normal_scores(values, heaps=True)
        return scored if len(scored.knots) > 2 else None

    def stretched_cells(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends (2, rows) of each value's cell on the knots' scale, and whether it is open
        below. A value on no grid gets a very short one."""
        low, high = (self._stretch(values + side * self.step / 2)[0] for side in (-1, 1))
        at_edge = values - self.step / 2 <= self.edge + 1e-6 * self.step
        return np.stack([np.where(at_edge, high, np.minimum(low, high - 1e-5)), high]), at_edge

    def reaching(self, least: float, most: float) -> Self:
        """This map, extended so that wild values get scores near ±10.

        Within ±`_FAR` it is unchanged.
        """
        knots, scores = self.knots, self.scores
        # Each pass mirrors the spline and extends its upper end.
        for end in self._stretch(np.array([least, most]))[0] * [-1, 1]:
            knots, scores = -knots[::-1], -scores[::-1]
            far = np.array([_FAR, _FAR + 1])
            slope = (scores[-1] - scores[-2]) / (knots[-1] - knots[-2])
            line = knots[-1] + (far - scores[-1]) / slope
            if end > line[-1] + 1 / slope and scores[-1] < _FAR:
                knots, scores = np.r_[knots, line, end], np.r_[scores, far, _FAR + 2]
        return replace(self, knots=knots, scores=scores)

    @property
    def has_long_tail(self) -> bool:
        """Whether, beyond an end knot, a unit of score is worth several standard deviations."""
        beyond = self.scores[[0, -1], None] + [[-1, 0], [0, 1]]
        return bool(np.diff(replace(self, step=0.0).inverse(beyond)).max() > _LONG * self.scale)

    @property
    def _anchor(self) -> float:
        """What values are measured from. Near an edge, the centre would swamp the smallest."""
        return self.edge if self.centre - self.edge < 10 * self.scale else self.centre

    def _stretch(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Standardised and stretched values, and the log derivative."""
        standard = (values - self._anchor) / self.scale
        if self.edge == -np.inf:
            return standard, np.full(values.shape, -np.log(self.scale))
        above = np.maximum((values - self.edge) / (self.scale * self.softness), 1e-300)
        log_share = np.log(-np.expm1(-above))
        return standard + self.softness * log_share, -log_share - np.log(self.scale)

    def _segments(self, bounds: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each point's segment: its corner, its sides, and the slopes at its two ends."""
        widths, heights = np.diff(self.knots), np.diff(self.scores)
        secants = heights / widths
        inner = 2 / (1 / secants[:-1] + 1 / secants[1:])
        slopes = np.concatenate([secants[:1], inner, secants[-1:]])
        i = np.clip(np.searchsorted(bounds, at) - 1, 0, len(widths) - 1)
        return self.knots[i], self.scores[i], widths[i], heights[i], slopes[i], slopes[i + 1]

    def forward(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scores, and the log derivative."""
        x, log_slope = self._stretch(values)
        x0, z0, width, height, left, right = self._segments(self.knots, x)
        secant, t = height / width, np.clip((x - x0) / width, 0, 1)
        below = secant + (left + right - 2 * secant) * t * (1 - t)
        slope = (right * t**2 + 2 * secant * t * (1 - t) + left * (1 - t) ** 2) * (
            secant / below
        ) ** 2
        inside = z0 + height * (secant * t**2 + left * t * (1 - t)) / below
        return inside + slope * (x - x0 - t * width), log_slope + np.log(slope)

    def inverse(self, scores: np.ndarray) -> np.ndarray:
        """The values, on the column's grid, that have these scores."""
        x0, z0, width, height, left, right = self._segments(self.scores, scores)
        secant, rise = height / width, np.clip(scores - z0, 0, height)
        bend = rise * (left + right - 2 * secant)
        a, b = height * (secant - left) + bend, height * left - bend
        t = 2 * secant * rise / (b + np.sqrt(np.maximum(b * b + 4 * a * secant * rise, 0)))
        x = x0 + t * width + (scores - z0 - rise) / np.where(scores < z0, left, right)
        if self.edge == -np.inf:
            values = self.centre + self.scale * x
        else:
            above = (x + (self._anchor - self.edge) / self.scale) / self.softness
            with np.errstate(invalid="ignore"):  # holes pass through
                values = self.edge + self.scale * self.softness * np.logaddexp(0, above)
            values = np.maximum(values, self.edge + 1e-4 * self.step)  # rounding stays inside
        if self.step == 0:
            return values
        values = self.origin + self.step * np.round((values - self.origin) / self.step)
        values = tidy(values, self.step, self.origin)
        return np.maximum(np.where(np.abs(values) < 1e-5 * self.step, 0.0, values), self.least)

    def ranges(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower end and the width of each range's scores. The width is NaN if the range holds
        no value that the column can take."""
        if self.step:
            low, high = grid_within(low, high, self.step, self.origin)
        ends = np.stack([low - self.step / 2, high + self.step / 2])
        inside = np.isfinite(ends) & (ends > self.edge + 1e-6 * self.step)
        start, stop = np.clip(self.forward(np.where(inside, ends, self.centre))[0], -1e6, 1e6)
        start = np.where(inside[0], start, np.minimum(_EDGE, stop - 1))
        stop = np.where(inside[1], stop, np.maximum(-_EDGE, start + 1))
        possible = (low <= high) & (inside[1] | np.isposinf(high))
        return start, np.where(possible, np.maximum(stop - start, 1e-9), np.nan)

    def intervals(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each value's interval of scores, as low and width, and its log Jacobian.

        The family reports an average density over the interval. Times the Jacobian, that is the
        interval's probability over the grid's step. A value outside the support is a hole with
        a log Jacobian of −inf.
        """
        outside = (self.edge > -np.inf) & (values < 0 if self.step else values <= 0)
        values = np.where(outside, np.nan, values)
        point, log_jacobian = self.forward(values)
        low, width = point, np.where(np.isnan(values), np.nan, 0.0)
        if self.step:
            high = self.forward(values + self.step / 2)[0]
            at_edge = values - self.step / 2 <= self.edge + 1e-6 * self.step
            start = np.where(
                at_edge, np.minimum(_EDGE, high - 1), self.forward(values - self.step / 2)[0]
            )
            wide = high - start > _FINEST
            low, width = np.where(wide, start, point), np.where(wide, high - start, width)
            log_jacobian = np.where(
                wide, np.log(np.where(wide, width, 1) / self.step), log_jacobian
            )
        log_jacobian = np.where(outside, -np.inf, np.where(np.isnan(values), 0, log_jacobian))
        return np.clip(low, -1e6, 1e6), width, log_jacobian


def _tame(values: np.ndarray) -> np.ndarray:
    """The values, without the few at either end that lie ten times the others' range away from
    them."""
    if len(values) < 5:
        return values
    ordered, few = np.sort(values), max(1, len(values) // 50)
    low, high = ordered[few], ordered[-1 - few]
    if low == high:
        return values
    above, below = ordered[-1 - few :], ordered[few::-1]
    wild_above = np.diff(above) > 10 * (above[:-1] - low)
    wild_below = np.diff(below) < 10 * (below[:-1] - high)
    top, bottom = above[np.argmax([*wild_above, True])], below[np.argmax([*wild_below, True])]
    return values[(bottom <= values) & (values <= top)]


def needs_scores(values: np.ndarray) -> bool:
    """Whether a column is skewed, heavy-tailed or heavily tied."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 3 or len(values) < 10:
        return False
    standard = (values - distinct[len(distinct) // 2]) / (distinct[-1] - distinct[0])
    around = np.convolve(counts, [0.5, 0, 0.5], mode="same")
    spike = ((counts > 0.05 * len(values)) & (counts > 3 * around + 5)).any()
    standard = (standard - standard.mean()) / standard.std()
    skew, excess_kurtosis = (standard**3).mean(), (standard**4).mean() - 3
    return bool(spike or abs(skew) > 0.75 or excess_kurtosis > 3)


def ends_abruptly(values: np.ndarray) -> bool:
    """Whether a tail is less than half as long as a normal's, as a uniform column's are.

    It takes many normal clusters to build such an edge. Well-separated clumps have normal tails.
    """
    if len(values) < 50 or len(np.unique(values)) < 3:
        return False
    low, high = np.abs(np.diff(np.quantile(values, [[0.005, 0.05, 0.25], [0.995, 0.95, 0.75]])))
    return bool(low[0] < 0.45 * low[1] or high[0] < 0.45 * high[1])


def _normal_scores(
    values: np.ndarray, step: float, edge: float, heaps: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Knots: both sides of each heavy tie, and quantiles about evenly spaced in score.

    With `heaps`, lighter ties count too, and the gap between two values is lent half a row so that
    it has knots of its own. A heap then fills its share of the scores, and needs no cluster.
    """
    distinct, counts = np.unique(values, return_counts=True)
    rows, upto = len(values), np.cumsum(counts)
    # Each value's own cell. The extremes keep half a row beyond them, for the tails.
    points = np.stack([distinct - step / 2, distinct + step / 2], 1).ravel()
    shares = np.stack([upto - counts + heaps / 4, upto - heaps / 4], 1).ravel()
    least = min(max(5, 0.03 * rows), max(9, _HEAP * rows) if heaps else np.inf)
    heavy = np.repeat((counts > least) & (step > 0), 2)
    scores = special.ndtri((shares + 0.5) / (rows + 1))
    spacing = max(0.4, 4 / rows ** (1 / 3))
    kept: list[int] = []
    marks = np.searchsorted(scores, np.arange(scores[0], scores[-1] - spacing / 2, spacing))
    for i in np.union1d(np.append(marks, len(points) - 1), np.flatnonzero(heavy)):
        apart = not kept or (
            points[i] - points[kept[-1]] > step / 2 and scores[i] > scores[kept[-1]]
        )
        if apart and points[i] > edge + 1e-6 * step:
            kept.append(i)
    return points[kept], scores[kept]
