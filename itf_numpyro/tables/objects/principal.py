"""The principal components of objects that are vectors of one length, some with holes."""

import numpy as np
from scipy.sparse.linalg import svds

from itf_numpyro.tables.objects.readings import Reading, Weights

MOST_PATTERNS = 64
_FOLDS, _ROWS = 4, 2000  # that find how far new objects lie along the patterns
_DRAWS = 6  # rounds in which the holes are drawn


def leading(matrix: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular value decomposition, up to `rank` terms that are not rounding error."""
    if min(matrix.shape) > 500:
        left, singular, right = svds(matrix, rank, v0=np.cos(np.arange(min(matrix.shape))))
    else:
        left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    order = np.argsort(-singular)[: min(rank, (singular > 1e-6 * singular.max()).sum())]
    signs = np.sign(right[order, np.abs(right[order]).argmax(1)])
    return left[:, order] * signs, singular[order], right[order] * signs[:, None]


def count_patterns(rows: int, entries: int) -> int:
    """How many patterns so many objects can show. Some room is left for the noise."""
    return max(1, min(MOST_PATTERNS, rows // 3, entries - 1))


def held_out_variances(centred: np.ndarray, rank: int) -> tuple[np.ndarray, float]:
    """The variance of objects along each pattern that others gave, and in each further direction.

    The objects that gave the patterns lie further along them than a new one will, and nearer to
    their span.
    """
    centred = centred[np.random.default_rng(0).permutation(len(centred))[:_ROWS]]
    fold, along = np.arange(len(centred)) % _FOLDS, np.zeros(rank)
    for held in (fold == x for x in range(_FOLDS)):
        right = leading(centred[~held], rank)[2]
        along[: len(right)] += ((centred[held] @ right.T) ** 2).sum(0) / len(centred)
    total = (centred**2).sum() / len(centred)
    rest = (total - along.sum()) / max(centred.shape[1] - rank, 1)
    return along, max(rest, 1e-10 * total / centred.shape[1])


def beyond_noise(right: np.ndarray, variances: np.ndarray, noise: float) -> np.ndarray:
    """Unit patterns, each times the standard deviation that the noise does not account for."""
    return right * np.sqrt(np.maximum(variances[: len(right), None] - noise, 0))


def with_holes_drawn(filled: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The vectors after some rounds of stochastic EM. Holes at their means vary too little."""
    filled, rng, rank = filled.copy(), np.random.default_rng(0), count_patterns(*filled.shape)
    for _ in range(_DRAWS):
        centre = filled.mean(0)
        variances, noise = held_out_variances(filled - centre, rank)
        patterns = beyond_noise(leading(filled - centre, rank)[2], variances, noise)
        for row in np.flatnonzero(~seen.all(1)):
            reading = Reading.of_entries(np.where(seen[row], filled[row], np.nan))
            weights = Weights.given(reading, centre, patterns, noise).completing(np.zeros(0), rng)
            drawn = rng.normal(centre + weights @ patterns, np.sqrt(noise))
            filled[row] = np.where(seen[row], filled[row], drawn)
    return filled
