"""Rough factors of many columns: how many there are, and loadings for the chains to start from."""

from collections.abc import Sequence

import numpy as np

from itf_numpyro._process import without_blas_threads

MOST_FACTORS = 32
_ROWS = 2000
_FOLDS, _HELD = 3, 150  # and the most rows that they hold out between them
_FILLS = 3  # at each rank
_RANKS = 1, 2, 3, 4, 6, 8, 12, 16, 24, MOST_FACTORS
_RIDGES = 0.0003, 0.003, 0.03, 0.1, 0.3, 1.0


def _standardised(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some rows in a random order, with zeros in their holes; and which cells they show."""
    scores = scores[np.random.default_rng(0).permutation(len(scores))[:_ROWS]]
    seen = ~np.isnan(scores)
    counts = seen.sum(0).clip(1)
    scores = np.nan_to_num(scores - np.nansum(scores, 0) / counts)
    return scores / np.sqrt((scores**2).sum(0) / counts).clip(1e-9), seen


def _leading(scores: np.ndarray, rank: int) -> np.ndarray:
    """(columns, rank): principal axes times their standard deviations, by subspace iteration."""
    basis = np.random.default_rng(0).normal(size=(scores.shape[1], rank + 8))
    for _ in range(3):
        basis = np.linalg.qr(scores.T @ (scores @ basis))[0]
    _, singular, axes = np.linalg.svd(scores @ basis, full_matrices=False)
    found = (basis @ axes.T * singular)[:, :rank] / np.sqrt(len(scores))
    return np.pad(found, ((0, 0), (0, rank - found.shape[1])))


def first_loadings(scores: np.ndarray, rank: int) -> np.ndarray:
    """(columns, rank), from scores with NaN in their holes."""
    with without_blas_threads():
        return _leading(_standardised(scores)[0], rank)


def count_factors(scores: np.ndarray, sets: Sequence[Sequence[int]]) -> int | None:
    """The number of factors; or None if a covariance matrix for each set of columns does better.

    Each cell of held-out rows is predicted from the rest of its row. The best number gets a few
    more, since a factor that is not needed costs little.
    """
    scores, seen = _standardised(scores)
    ranks = [x for x in _RANKS if x <= min(scores.shape[1] // 2, len(scores) // 4)] or [1]
    places, errors = np.arange(len(scores)), []
    folds = [_Fold(scores, seen, (places % _FOLDS == k) & (places < _HELD)) for k in range(_FOLDS)]
    with without_blas_threads():
        for rank in ranks:
            errors.append(sum(fold.by_factors(rank) for fold in folds))
            if np.argmin(errors) < len(errors) - 2:
                break
        by_ridge = np.sum([fold.by_covariance(list(own)) for fold in folds for own in sets], 0)
    best = ranks[int(np.argmin(errors))]
    return min(best + 1 + best // 4, MOST_FACTORS) if min(errors) < by_ridge.min() else None


class _Fold:
    """Rows to fit, and rows to predict. Each method gives the squared error of those."""

    def __init__(self, scores: np.ndarray, seen: np.ndarray, held: np.ndarray) -> None:
        self.fitted, self.known = scores[~held], seen[~held]
        self.held, self.seen = scores[held], seen[held]

    def by_factors(self, rank: int) -> float:
        """Holes at their means would drown small factors, so it fills those of the fitted rows."""
        for _ in range(_FILLS):
            axes = _leading(self.fitted, rank)
            noise = ((self.fitted**2).mean(0) - (axes**2).sum(1)).clip(1e-5)
            scaled = axes / noise[:, None]
            factors = np.linalg.solve(np.eye(rank) + axes.T @ scaled, (self.fitted @ scaled).T)
            self.fitted = np.where(self.known, self.fitted, (axes @ factors).T)
        # Woodbury's identity gives each held row's precision matrix.
        weights, products = (
            self.seen / noise,
            (axes[:, :, None] * axes[:, None]).reshape(-1, rank**2),
        )
        inner = np.linalg.inv((weights @ products).reshape(-1, rank, rank) + np.eye(rank))
        means = np.einsum("nab,nb->na", inner, (weights * self.held) @ axes) @ axes.T
        leverages = weights * (inner.reshape(-1, rank**2) @ products.T)
        return float((((self.held - means) / (1 - leverages))[self.seen] ** 2).sum())

    def by_covariance(self, columns: list[int]) -> list[float]:
        """Under each ridge."""
        fitted, held, seen = (x[:, columns] for x in (self.fitted, self.held, self.seen))
        covariances = fitted.T @ fitted / len(fitted) * (seen[:, None] & seen[..., None])
        found = []
        for ridge in _RIDGES:
            precisions = np.linalg.inv(covariances + ridge * np.eye(len(columns)))
            errors = np.einsum("nab,nb->na", precisions, held) / np.einsum("naa->na", precisions)
            found.append(float((errors[seen] ** 2).sum()))
        return found
