"""Draws of transformed numbers' holes and ranges, given the rest of their rows.

A row's scores are a mean plus a triangular factor times standard normals, in the order points,
intervals, holes. The points fix their normals, and the holes leave theirs free. Each interval's is
drawn given the earlier ones, which is exact for one. Several are then put right by Gibbs sweeps.
"""

from itertools import product

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from itf_numpyro._process import without_blas_threads
from itf_numpyro.queries.conditioning.numbers.cells import as_cells, unknown
from itf_numpyro.queries.conditioning.numbers.patterns import (
    BLURRED,
    HOLE,
    INTERVAL,
    distinct,
    kinds_of,
    split_by,
)
from itf_numpyro.queries.conditioning.numbers.regressed import Numbers
from itf_numpyro.queries.conditioning.repeating import Randomness

_SWEEPS = 5
_ENTRIES = 2**20  # of the factors that are held at once
_TINY = 1e-16


def draw(
    rng: Randomness,
    numbers: Numbers,
    cells: np.ndarray,
    source: np.ndarray,
    state: np.ndarray,
    label: np.ndarray,
    offsets: np.ndarray | float = 0.0,
) -> np.ndarray:
    """`cells[source]`, with the holes and ranges of each drawn under its state's and label's atom,
    whose mean is moved by its `offsets`."""
    found = cells[source]
    if not len(wanted := np.flatnonzero(unknown(found).any(1))):
        return found
    kinds, widths = kinds_of(numbers, cells), np.nan_to_num(np.abs(cells[..., 1]))
    lows = np.nan_to_num(cells[..., 0] + (kinds < INTERVAL) * widths / 2)
    order = kinds.argsort(1, kind="stable")
    kinds, widths, lows = (np.take_along_axis(x, order, 1) for x in (kinds, widths, lows))
    noise = (kinds == BLURRED) * widths**2 / 12
    points, intervals = (kinds < INTERVAL).sum(1), ((kinds >= INTERVAL) & (kinds < HOLE)).sum(1)
    means = np.take_along_axis(numbers.means[state, label] + offsets, order[source], 1)

    uniforms = rng.random((numbers.size, len(source))).clip(_TINY, 1 - _TINY)
    further = rng.random((intervals.max() * (intervals.max() > 1), _SWEEPS, len(source)))
    pattern = distinct(np.c_[order, noise])[1]
    keys = np.ravel_multi_index((pattern[source], state, label), (len(cells), *numbers.live.shape))
    wanted = wanted[keys[wanted].argsort(kind="stable")]
    for at in np.array_split(wanted, 1 + len(wanted) * numbers.size**2 // _ENTRIES):
        row = source[at]
        _, first, shared = np.unique(keys[at], return_index=True, return_inverse=True)
        trils = numbers.trils[state[at[first], None], label[at[first], None], order[row[first]]]
        factors = _factors(trils.astype(float), noise[row[first]])[shared]
        low, width = lows[row] - means[at], widths[row]
        # The first uniforms, which may be the most even, go to the first free coordinates.
        own = uniforms[(np.arange(numbers.size) - points[row, None]), at[:, None]]
        normals = _in_turn(own, factors, kinds[row], low, width)
        for alike in split_by(intervals[row]):
            if (count := intervals[row[alike[0]]]) > 1:
                block = alike[:, None], points[row[alike], None] + np.arange(count)
                slack = np.einsum("nab,nb->na", factors[block], normals[alike]) - low[block]
                part = factors[block[0][..., None], block[1][..., None], block[1][:, None]]
                own = further[:count, :, at[alike]]
                normals[block] = _swept(own, part, normals[block], slack, width[block])
        scores = np.empty_like(normals)
        drawn = means[at] + np.einsum("nab,nb->na", factors, normals)
        np.put_along_axis(scores, order[row], drawn, 1)
        found[at] = np.where(unknown(found[at])[..., None], as_cells(scores), found[at])
    return found


def in_clusters(
    rng: np.random.Generator, means: np.ndarray, trils: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """(rows, coordinates): normal draws from these clusters of one state."""
    scores = rng.standard_normal((len(labels), means.shape[1]), np.float32)
    for label in np.flatnonzero(np.bincount(labels)):
        rows = np.flatnonzero(labels == label)
        scores[rows] = scores[rows] @ trils[label].T + means[label]
    return scores


def _factors(trils: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Triangular factors again, of factors whose rows have been reordered, with added noise."""
    with without_blas_threads():
        covariances = trils @ trils.swapaxes(1, 2)
        diagonals = np.einsum("naa->na", covariances)
        diagonals += noise + 1e-13 * diagonals
        return np.linalg.cholesky(covariances)


def _in_turn(
    uniforms: np.ndarray, factors: np.ndarray, kinds: np.ndarray, low: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """(draws, coordinates): standard normals, each drawn given the earlier ones alone."""
    normals = np.zeros(kinds.shape)
    normals[kinds == HOLE] = ndtri(uniforms[kinds == HOLE])
    for axis in range((kinds < HOLE).sum(1).max()):
        earlier = np.einsum("nb,nb->n", factors[:, axis, :axis], normals[:, :axis])
        scale, kind = factors[:, axis, axis], kinds[:, axis]
        own = (low[:, axis] - earlier) / scale
        at = np.flatnonzero((kind >= INTERVAL) & (kind < HOLE))
        own[at] = truncated(uniforms[at, axis], own[at], own[at] + width[at, axis] / scale[at])
        np.copyto(normals[:, axis], own, where=kind < HOLE)
    return normals


def _swept(
    uniforms: np.ndarray,
    factors: np.ndarray,
    normals: np.ndarray,
    slack: np.ndarray,
    width: np.ndarray,
) -> np.ndarray:
    """Gibbs sweeps over the intervals' normals. `slack` is how far each score is above its low end.

    A score that moves alone mixes well where the intervals pull against the correlations, and a
    normal that moves alone does where they go with them. So the sweeps take turns.
    """
    count = normals.shape[1]
    own = (factors, np.linalg.inv(factors), normals, slack, width)
    columns, alone, normals, slack, width = (np.ascontiguousarray(x.T) for x in own)
    spreads = 1 / np.linalg.norm(alone, axis=1)  # of each score, given the others
    inverses = 1 / np.where(np.abs(columns) > 1e-12, columns, 1e-12)
    for sweep, axis in product(range(_SWEEPS), range(count)):
        room = slack[axis:].clip(0, width[axis:])
        if sweep % 2:
            down, up = -room * inverses[axis, axis:], (width[axis:] - room) * inverses[axis, axis:]
            now, ends = normals[axis], (np.minimum(down, up).max(0), np.maximum(down, up).min(0))
            step = truncated(uniforms[axis, sweep], now + ends[0], now + ends[1]) - now
            slack[axis:] += columns[axis, axis:] * step
            normals[axis] += step
        else:
            now = np.einsum("an,an->n", alone[axis], normals) * spreads[axis]
            low = now - room[0] / spreads[axis]
            step = truncated(uniforms[axis, sweep], low, low + width[axis] / spreads[axis]) - now
            slack[axis] += step * spreads[axis]
            normals += alone[axis] * (step * spreads[axis])
    return normals.T


def truncated(uniforms: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Standard normal draws between two ends, however far out these lie."""
    sign = np.where(low + high > 0, -1, 1)
    far, near = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
    log_near, uniforms = log_ndtr(near), uniforms.clip(_TINY, 1 - _TINY)
    share = uniforms + (1 - uniforms) * np.exp(log_ndtr(far) - log_near)
    return sign * ndtri_exp(log_near + np.log(share)).clip(far, near)
