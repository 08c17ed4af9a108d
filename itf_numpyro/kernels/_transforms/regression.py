"""The normal regression on which transforms and curves are judged, before any chain is run."""

import numpy as np

_ROWS = 1500
_ROWS_PER_TERM = 4  # the fewest that are worth a regression
_RIDGE = 2.0  # rows lent to each level, with no effect


def rows_to_read(rows: int, columns: int, levels: int) -> np.ndarray | None:
    """Some of the rows; or None if they are too few for so many columns and levels."""
    found = np.random.default_rng(0).permutation(rows)[:_ROWS]
    return None if len(found) < _ROWS_PER_TERM * (10 + columns + levels) else found


class Regression:
    """A multivariate normal regression of scores with holes, fitted by EM."""

    def __init__(self, seen: np.ndarray) -> None:
        self.seen = seen
        self.patterns, self.pattern = np.unique(seen, axis=0, return_inverse=True)
        self.means = np.zeros(seen.shape)
        self._set(np.eye(seen.shape[1]))

    def _set(self, covariance: np.ndarray) -> None:
        both = self.patterns[:, :, None] & self.patterns[:, None]
        inverses = np.linalg.inv(np.where(both, covariance, np.eye(len(covariance)))) * both
        self.covariance, self.precisions = covariance, inverses[self.pattern.ravel()]

    def update(self, scores: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Take a few steps, and return the scores with their means in the holes."""
        design = np.c_[np.ones(len(levels)), levels]
        solver = np.linalg.solve(design.T @ design + _RIDGE * np.eye(design.shape[1]), design.T)
        for _ in range(3):
            old = self.covariance
            filled = self.means + self.pulls(scores) @ old
            self.means = design @ (solver @ filled)
            errors, unknown = filled - self.means, old - old @ self.precisions.mean(0) @ old
            self._set(errors.T @ errors / len(errors) + unknown + 1e-4 * np.eye(len(old)))
        return filled

    def pulls(self, scores: np.ndarray) -> np.ndarray:
        """Each row's errors times their precision matrix, and zero in the holes."""
        return np.einsum("nab,nb->na", self.precisions, scores - self.means)

    def noise(self) -> np.ndarray:
        """What takes each row's holes from their means to a draw."""
        normals = np.random.default_rng(0).normal(size=self.seen.shape)
        errors = normals @ np.linalg.cholesky(self.covariance).T
        return errors - np.einsum("nab,nb->na", self.precisions, errors) @ self.covariance

    def given_the_rest(self, scores: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of each observed score in a column."""
        own = self.seen[:, axis]
        line = self.precisions[own, axis]
        pull = (line * (scores - self.means)[own]).sum(1)
        return scores[own, axis] - pull / line[:, axis], line[:, axis] ** -0.5
