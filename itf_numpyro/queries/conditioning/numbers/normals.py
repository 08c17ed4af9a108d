"""Many normal distributions at once, given points and intervals. The normals lie on the last axis.

This is in NumPy because its shapes change with each pattern of holes, and JAX would compile each.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import erfcx

from itf_numpyro._numerics.special import LOG_ROOT_TWO_PI

_LEAST_WIDTH = 0.02  # in standard deviations. A narrower interval's mass is lost to rounding.
_STRONG = 0.5  # the correlation between intervals from which one pass over them will not do
_PASSES = 4  # of expectation propagation
_BEND = 3.0  # Mills' ratio is nearly a polynomial in 1 / (x + this)


def _exact_mills(x: np.ndarray) -> np.ndarray:
    return math.sqrt(math.pi / 2) * erfcx(x * math.sqrt(0.5))


@cache
def _mills_terms() -> list[float]:
    def scaled(t: np.ndarray) -> np.ndarray:
        return _exact_mills(1 / t - _BEND) / t

    fitted = np.polynomial.Chebyshev.interpolate(scaled, 8, [0, 1 / _BEND])
    return fitted.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


def _mills(x: np.ndarray) -> np.ndarray:
    """The normal's upper tail over its density, for x ≥ 0. SciPy's is slow in float32."""
    if x.dtype != np.float32:
        return _exact_mills(x)
    t, (first, *others) = 1 / (x + _BEND), _mills_terms()
    total = first * t
    for term in others:
        total += term
        total *= t
    return total


def on_interval(low: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A standard normal on an interval: its log average density, its mean and its variance."""
    half = width * 0.5
    middle, nearest = low + half, np.maximum(low, -(low + width))  # mirrored to lie above zero
    span = np.maximum(width, _LEAST_WIDTH)
    near = np.maximum(nearest - (span - width) * 0.5, -6)
    far = near + span
    # The density at the far end, and the interval's mass, both over the density at the near end.
    fall = np.exp(np.clip((near + far) * span * -0.5, -60, 0))
    square = near * near * 0.5
    mass = np.exp(np.minimum(square, 18) + LOG_ROOT_TWO_PI) * np.signbit(near)
    mass += np.copysign(_mills(np.abs(near)), near) - fall * _mills(np.abs(far))
    mean = (1 - fall) / mass
    variance = 1 + (near - far * fall) / mass - mean * mean
    # Bounds that close in as the interval narrows, where those differences lose their digits.
    flat = np.minimum(half * half * (1 / 3), 1)
    least = flat * np.maximum(1 - (half + half * np.abs(middle)) ** 2 * 0.2, 0)
    mean = np.minimum(np.maximum(mean, nearest), nearest + width)
    return (
        np.log(mass / span) - square - LOG_ROOT_TWO_PI,
        np.copysign(mean, middle),
        np.minimum(np.maximum(variance, least), flat),
    )


def condition(
    covariance: Sequence[np.ndarray],
    variances: np.ndarray,
    errors: np.ndarray,
    noise: np.ndarray,
    widths: np.ndarray,
    ranges: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log density of some rows under each normal, and the moments of their holes.

    The coordinates are points, then intervals, then holes. One Cholesky factor of the points'
    covariance serves all rows. The intervals are taken in turn, and after each the normal is
    refitted to the truncated moments (Mendell and Elston 1974).

    :param covariance: its upper triangle's rows, for the points and the intervals.
    :param variances: (coordinates, normals), its whole diagonal.
    :param errors: (coordinates, rows, normals): each point or low end, less its mean.
    :param noise: (points, normals), a variance that is added to each point's.
    :param widths: (intervals, rows, normals). The intervals are worked on in their precision.
    :param ranges: (intervals, normals). Where such an interval is strongly correlated with another,
        `_propagate` takes them all together. That is several times as slow.
    :return: the logs, (rows, normals); and each hole's error from its new mean and its variance.
    """
    points, floor = len(noise), np.finfo(errors.dtype).eps * variances
    factor = np.empty((points, *variances.shape), errors.dtype)
    white = np.empty((points, *errors.shape[1:]), errors.dtype)
    constant = np.full(errors.shape[2], points * LOG_ROOT_TWO_PI, errors.dtype)

    def given_points(axis: int) -> np.ndarray:
        done = factor[: min(axis, points), axis:]
        return covariance[axis] - np.einsum("pn,pan->an", done[:, 0], done)

    for axis in range(points):
        column = given_points(axis)
        inverse = 1 / np.sqrt(np.maximum(column[0], floor[axis]) + noise[axis])
        np.multiply(column, inverse, out=factor[axis, axis:])
        known = np.einsum("pn,prn->rn", factor[:axis, axis], white[:axis])
        np.multiply(errors[axis] - known, inverse, out=white[axis])
        constant -= np.log(inverse)
    logs = np.einsum("prn,prn->rn", white, white) * -0.5 - constant
    errors = errors[points:] - np.einsum("pan,prn->arn", factor[:, points:], white)
    of_holes = factor[:, points + len(widths) :]
    left = variances[points + len(widths) :, None]
    left = left - np.einsum("pan,pan->an", of_holes, of_holes)[:, None]

    columns = [given_points(points + x)[:, None].astype(widths.dtype) for x in range(len(widths))]
    floors = [
        np.maximum(np.finfo(x.dtype).eps * x[0], least, dtype=x.dtype)
        for x, least in zip(columns, floor[points:], strict=False)
    ]
    errors, left = errors.astype(widths.dtype, copy=False), left.astype(widths.dtype, copy=False)
    coupled = _strongly_correlated(columns, floors, ranges)
    if len(coupled):
        own = [x[..., coupled] for x in columns], [x[:, coupled] for x in floors]
        more, moved, fall = _propagate(
            *own, errors[: len(widths), :, coupled], widths[..., coupled]
        )
        better = (
            logs[:, coupled] + more,
            errors[len(widths) :, :, coupled] - moved,
            left[..., coupled] - fall,
        )
    for step, width in enumerate(widths):
        inverse = 1 / np.sqrt(np.maximum(columns[step][0], floors[step]))
        log_density, mean, variance = on_interval(errors[step] * inverse, width * inverse)
        logs += log_density + np.log(inverse)
        gain = columns[step][1:] * inverse
        errors[step + 1 :] -= gain * mean
        removed, later = gain * (1 - variance), len(widths) - step - 1
        for ahead in range(later):
            columns[step + 1 + ahead] = columns[step + 1 + ahead] - removed[ahead] * gain[ahead:]
        left = left - removed[later:] * gain[later:]
    if len(coupled):
        logs[:, coupled], errors[len(widths) :, :, coupled], left[..., coupled] = better
    return logs, errors[len(widths) :], np.maximum(left, 0)


def _strongly_correlated(
    columns: Sequence[np.ndarray], floors: Sequence[np.ndarray], ranges: np.ndarray | None
) -> np.ndarray:
    """The normals under which one of the `ranges` is so with another interval."""
    if ranges is None or not ranges.any():
        return np.zeros(0, int)
    bounds = _STRONG * np.vstack(
        [np.maximum(x[0], y) for x, y in zip(columns, floors, strict=True)]
    )
    strong = [
        (x[1 : len(columns) - axis, 0] ** 2 > bounds[axis] * bounds[axis + 1 :])
        & (ranges[axis] | ranges[axis + 1 :])
        for axis, x in enumerate(columns)
    ]
    return np.flatnonzero(np.concatenate(strong).any(0))


def _propagate(
    columns: Sequence[np.ndarray], floors: Sequence[np.ndarray], low: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Expectation propagation over some intervals, under normals of mean zero.

    One pass forgets that the earlier scores cannot leave their intervals, which is far wrong if
    the later ones pull them that way. Each further pass refits an interval's *site*, the normal
    factor that stands for it, given the others'.

    :return: the log average density; and each hole's mean, and the fall in its variance.
    """
    count, shape = len(low), low.shape[1:]
    covariance = np.empty((count, len(columns[0]), *shape))
    for axis, column in enumerate(columns):
        covariance[axis, axis:], covariance[axis, :axis] = column, covariance[:axis, axis]
        covariance[axis, axis] = np.maximum(column[0], floors[axis])
    priors = 1 / np.einsum("aa...->a...", covariance[:, :count])
    means, fall = np.zeros(covariance.shape[1:]), np.zeros(covariance[0, count:].shape)
    logs, (precisions, pulls, heights) = np.zeros(shape), np.zeros((3, count, *shape))
    for axis in list(range(count)) * _PASSES:
        mean, variance = means[axis], np.maximum(covariance[axis, axis], 1e-12 / priors[axis])
        # The cavity is the score's distribution without its own site.
        precision = np.maximum(1 / variance - precisions[axis], priors[axis])
        pull, root = mean / variance - pulls[axis], np.sqrt(precision)
        log_density, shift, left = on_interval(low[axis] * root - pull / root, widths[axis] * root)
        new_mean, new_variance = (pull / root + shift) / root, left.clip(1e-6) / precision
        height = log_density + np.log(root) - _log_area(new_mean, new_variance)
        height += _log_area(pull / precision, 1 / precision)
        logs += height - heights[axis] + _log_area(new_mean, new_variance)
        logs -= _log_area(mean, variance)
        heights[axis], precisions[axis] = height, 1 / new_variance - precision
        pulls[axis] = new_mean / new_variance - pull
        gain = covariance[axis] / variance
        means = means + gain * (new_mean - mean)
        removed = gain * (variance - new_variance)
        covariance -= gain[:count, None] * removed
        fall += gain[count:] * removed[count:]
    return logs, means[count:], fall


def _log_area(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Of a normal curve whose height at zero is one, up to a constant."""
    return (mean * mean / variance + np.log(variance)) / 2


def invert(matrices: np.ndarray) -> np.ndarray:
    """Invert positive definite matrices, (size, size, normals), in place. Return their log
    determinants."""
    logs = np.zeros(matrices.shape[2], matrices.dtype)
    floor = np.finfo(matrices.dtype).eps * np.einsum("aan->an", matrices)
    for axis in range(len(matrices)):
        pivot, column = np.maximum(matrices[axis, axis], floor[axis]), matrices[:, axis].copy()
        matrices[:, axis], matrices[axis, axis], column[axis] = 0, 1, 0
        matrices[axis] /= pivot
        matrices -= column[:, None] * matrices[axis]
        logs += np.log(pivot)
    return logs


def invert_lower(trils: np.ndarray) -> np.ndarray:
    """The inverses of lower triangular matrices, (normals, size, size), a half at a time."""
    if (half := trils.shape[1] // 2) == 0:
        return 1 / trils
    found, early, late = np.zeros_like(trils), slice(half), slice(half, None)
    first = found[:, early, early] = invert_lower(trils[:, early, early])
    last = found[:, late, late] = invert_lower(trils[:, late, late])
    found[:, late, early] = -(last @ trils[:, late, early] @ first)
    return found
