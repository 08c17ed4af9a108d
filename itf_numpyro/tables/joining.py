"""Which numeric columns are joint: they make one multivariate variable."""

import numpy as np
from scipy.special import ndtri

from itf_numpyro.kernels._transforms.principal import count_factors

LARGEST_APART = 16  # columns in one variable, without local dependence
LARGEST_LOCAL = 48  # and with it
WEAKEST_CORRELATION = 0.1
_ROWS_PER_COLUMN = 10  # from which a whole covariance matrix is as good as known
_ROWS = 20_000  # enough to estimate a correlation


def together(numbers: np.ndarray) -> list[list[int]]:
    """All the columns of (rows, columns) as one variable, or as few as their number allows.

    A variable's cost grows with the cube of its size, and its covariance needs rows to learn from.
    """
    largest = int(np.clip(len(numbers) // 2, LARGEST_APART, LARGEST_LOCAL))
    packed: list[list[int]] = []
    for members in sorted(related(numbers, largest), key=len, reverse=True):
        home = next((each for each in packed if len(each) + len(members) <= largest), None)
        if home is None:
            packed.append(members)
        else:
            home += members
    return _most_repeated_last(packed, numbers)


def factors_for(numbers: np.ndarray, sets: list[list[int]]) -> int | None:
    """How many factors all the columns should share; or None, if these sets of them do better."""
    rows, size = numbers.shape
    if size <= LARGEST_APART or rows < 20 or (len(sets) == 1 and rows >= _ROWS_PER_COLUMN * size):
        return None
    ranks, seen = _ranks(_some_rows(numbers))
    return count_factors(np.where(seen, ndtri((ranks / seen.sum(0).clip(1) + 1) / 2), np.nan), sets)


def related(numbers: np.ndarray, largest: int = LARGEST_APART) -> list[list[int]]:
    """Sets of the columns of (rows, columns), by their rank correlations.

    The two sets with the strongest correlation join first. It is counted less two standard errors,
    so chance joins few.
    """
    correlations, overlap = _rank_correlations(_some_rows(numbers))
    strengths = np.abs(correlations) - 2 / np.sqrt(np.maximum(overlap, 1))
    sets = {index: [index] for index in range(numbers.shape[1])}
    firsts, seconds = np.nonzero(np.triu(strengths >= WEAKEST_CORRELATION, 1))
    home = list(range(numbers.shape[1]))
    for pair in np.argsort(-strengths[firsts, seconds], kind="stable"):
        first, second = home[firsts[pair]], home[seconds[pair]]
        if first != second and len(sets[first]) + len(sets[second]) <= largest:
            for index in sets[second]:
                home[index] = first
            sets[first] += sets.pop(second)
    return _most_repeated_last(list(sets.values()), numbers)


def _some_rows(numbers: np.ndarray) -> np.ndarray:
    return numbers[:: max(1, len(numbers) // _ROWS)]


def _most_repeated_last(sets: list[list[int]], numbers: np.ndarray) -> list[list[int]]:
    """The density treats the intervals of a variable's last columns most exactly."""
    repeats = []
    for column in _some_rows(numbers).T:
        counts = np.sort(np.unique(column[~np.isnan(column)], return_counts=True)[1])[::-1]
        repeats.append(((counts / max(counts.sum(), 1)) ** 2).sum())
    return [sorted(members, key=lambda index: (repeats[index], index)) for members in sets]


def _ranks(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Twice each cell's rank in its column, centred, with zeros in holes; and which are seen."""
    seen, ranks = ~np.isnan(numbers), np.zeros(numbers.shape)
    for column, own, rows in zip(numbers.T, ranks.T, seen.T, strict=True):
        _, which, counts = np.unique(column[rows], return_inverse=True, return_counts=True)
        own[rows] = (2 * counts.cumsum() - counts - rows.sum())[which]
    return ranks, seen


def _rank_correlations(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's correlation of ranks over the rows that show both, and their number."""
    ranks, seen = _ranks(numbers)
    weights = seen.astype(float)
    overlap, sums = weights.T @ weights, ranks.T @ weights
    variances = overlap * ((ranks**2).T @ weights) - sums**2
    scales = np.sqrt(np.maximum(variances, 0) * np.maximum(variances.T, 0))
    covariances = overlap * (ranks.T @ ranks) - sums * sums.T
    return np.divide(covariances, scales, np.zeros(scales.shape), where=scales > 0), overlap
