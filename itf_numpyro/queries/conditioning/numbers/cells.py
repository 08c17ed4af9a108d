"""Cells of transformed numbers: (..., 2), the low end of an interval of scores and its width."""

import numpy as np

from itf_numpyro.kernels._gaussian.scores import typical

#: The width of the range that stands for a drawn score, which is a point and yet still unknown.
SLIVER = 1e-3


def as_cells(scores: np.ndarray) -> np.ndarray:
    """Scores as intervals of no width."""
    return np.stack([scores, np.zeros_like(scores)], -1).astype(float)


def unknown(cells: np.ndarray) -> np.ndarray:
    """(rows, coordinates): where intervals of scores stand for holes or for ranges."""
    return ~(cells[..., 1] >= 0)


def typical_scores(cells: np.ndarray) -> np.ndarray:
    """A score inside each interval, which may have no end on one side."""
    return typical(cells[..., 0], np.abs(cells[..., 1]))
