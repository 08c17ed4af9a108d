"""Categories that only roughly follow clumps of rows, and shift no number within those.

Effects could take the credit for such a category, at the price of a cluster for each mismatch. That
fits far worse than clusters alone do, but no move leads from the one to the other.
"""

from collections.abc import Sequence

import numpy as np

from itf_numpyro._process import without_blas_threads
from itf_numpyro.kernels._transforms.clumps import find_clumps, finer_clumps

_ROWS, _LEAST_ROWS = 1500, 200  # that show a whole block
_HEAP = 0.1  # the share of tied values from which a column has no say in the clumps
# Squared canonical correlations of a category. The first two bound their sum.
_NONE = 0.02  # with the numbers, below which it has no effect
_CLEAR = 0.15  # with the clumps, from which it follows them
_EXACT = 0.85  # the largest with the clumps, from which its effects can stand for them


def followers(blocks: Sequence[np.ndarray], categories: Sequence[np.ndarray]) -> list[int]:
    """Among `categories`, which are codes, for `blocks` of numbers. All have NaN in their holes."""
    whole = [np.flatnonzero(~np.isnan(numbers).any(1)) for numbers in blocks]
    if not categories or min(map(len, whole)) < _LEAST_ROWS:
        return []
    with without_blas_threads():
        rng = np.random.default_rng(0)
        parts = [
            _Block(numbers, categories, rng.permutation(rows)[:_ROWS])
            for numbers, rows in zip(blocks, whole, strict=True)
        ]
        found = sorted({place for block in parts for place in block.following()})
        for block in parts:
            found = block.without_effects(found)
    return found


class _Block:
    def __init__(
        self, numbers: np.ndarray, categories: Sequence[np.ndarray], rows: np.ndarray
    ) -> None:
        self.numbers = numbers[rows]
        self.levels = [x[rows, None] == np.unique(x[~np.isnan(x)]) for x in categories]
        ties = np.array([np.unique(x, return_counts=True)[1].max() for x in self.numbers.T])
        smooth = self.numbers[:, ties < _HEAP * len(rows)]
        self.points = (smooth - smooth.mean(0)) / smooth.std(0)

    def following(self) -> list[int]:
        """The categories that go with clumps which stand well apart."""
        clumps = find_clumps(self.points)
        return [k for k, x in enumerate(self.levels) if _canonical(x, clumps)[1] > _CLEAR]

    def without_effects(self, among: list[int]) -> list[int]:
        own = [self.levels[place] for place in among]
        each = (
            finer_clumps(self.points, own) if own and self.points.size else [self.points] * len(own)
        )
        return [
            place
            for place, levels, clumps in zip(among, own, each, strict=True)
            if _canonical(levels, clumps)[0] < _EXACT
            and _canonical(levels, self.numbers, clumps)[1] < _NONE
        ]


def _canonical(levels: np.ndarray, other: np.ndarray, *given: np.ndarray) -> tuple[float, float]:
    """The largest squared partial canonical correlation, over the rows that show a level; and
    their sum, less what chance gives."""
    if (seen := levels.any(1)).sum() < _LEAST_ROWS:
        return 1.0, 0.0
    known = _basis(np.column_stack([np.ones(len(levels)), *given])[seen])
    own = ((x - x.mean(0)) / x.std(0).clip(1e-300) for x in (levels[seen], other[seen]))
    left, right = (_basis(x - known @ (known.T @ x)) for x in own)
    squares = np.linalg.svd(left.T @ right, compute_uv=False) ** 2
    return squares.max(initial=0), squares.sum() - left.shape[1] * right.shape[1] / seen.sum()


def _basis(columns: np.ndarray) -> np.ndarray:
    axes, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return axes[:, singular > 1e-6]
