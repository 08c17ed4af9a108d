"""A finite mixture for complete rows, fitted by EM: latent classes of numbers and levels.

Within a class the numbers are jointly normal, and the levels are independent of them and of each
other. Each covariance is drawn towards the pooled one, and that towards its diagonal.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import entr, softmax

_MOST_CLASSES, _ROWS_EACH = 20, 10  # unasked. With fewer rows each, BIC is no guide.
_PATIENCE = 3  # further classes that are tried after the best number so far
_BRIEF, _LONG = 8, 100  # steps of EM from each start, and from the best
_TOLERANCE = 1e-4  # of the log likelihood, for each row


class Rows(NamedTuple):
    numbers: np.ndarray  # (rows, numbers), standardised
    levels: np.ndarray  # (rows, the levels of all categories), indicators
    grain: np.ndarray  # (numbers, numbers): a covariance that every class has, as rounding gives

    def take(self, rows: np.ndarray | slice) -> "Rows":
        return Rows(self.numbers[rows], self.levels[rows], self.grain)


@dataclass(frozen=True)
class Mixture:
    """Arrays have the classes first."""

    sizes: np.ndarray
    means: np.ndarray
    trils: np.ndarray
    log_probs: np.ndarray
    pooling: float  # how many rows the pooled covariance counts for in each class

    @classmethod
    def of(cls, rows: Rows, weights: np.ndarray, pooling: float) -> Self:
        """The estimates from each row's `weights` in each class, (rows, classes)."""
        sizes, size = weights.sum(0) + 1e-9, rows.numbers.shape[1]
        means = weights.T @ rows.numbers / sizes[:, None]
        errors = rows.numbers - means[:, None]
        scatters = (errors * weights.T[..., None]).mT @ errors
        pooled, doubt = scatters.sum(0) / sizes.sum(), size / (size + sizes.sum())
        pooled = (1 - doubt) * pooled + np.diag(doubt * pooled.diagonal())
        own = (sizes / (sizes + pooling))[:, None, None]
        covariances = own * scatters / sizes[:, None, None] + (1 - own) * pooled + rows.grain
        shares = rows.levels.mean(0)  # each class gets one average row
        probs = (weights.T @ rows.levels + shares) / (sizes[:, None] + 1)
        log_probs = np.log(np.where(shares > 0, probs, 1))  # a level never seen says nothing
        return cls(sizes, means, np.linalg.cholesky(covariances), log_probs, pooling)

    def log_joint(self, rows: Rows) -> np.ndarray:
        """(rows, classes), up to a constant."""
        errors = (rows.numbers - self.means[:, None]) @ np.linalg.inv(self.trils).mT
        heights = np.log(self.sizes / self.sizes.sum())
        heights -= np.log(np.einsum("kaa->ka", self.trils)).sum(1)
        squares = np.einsum("kna,kna->nk", errors, errors)
        return heights - squares / 2 + rows.levels @ self.log_probs.T

    def memberships(self, rows: Rows) -> np.ndarray:
        return np.asarray(softmax(self.log_joint(rows), 1))

    def log_likelihood(self, rows: Rows) -> float:
        return float(np.logaddexp.reduce(self.log_joint(rows), 1).sum())

    def refitted(self, rows: Rows, weights: np.ndarray | None = None, steps: int = _LONG) -> Self:
        """The mode that EM reaches from here, with `weights` on the rows."""
        weights = np.ones(len(rows.numbers)) if weights is None else weights
        last, mixture = -np.inf, self
        for _ in range(steps):
            logs = mixture.log_joint(rows)
            totals = np.logaddexp.reduce(logs, 1, keepdims=True)
            if abs((mean := np.average(totals[:, 0], weights=weights)) - last) < _TOLERANCE:
                break
            last, mixture = (
                mean,
                self.of(rows, np.exp(logs - totals) * weights[:, None], self.pooling),
            )
        return mixture

    def only(self, classes: np.ndarray) -> Self:
        names = "sizes", "means", "trils", "log_probs"
        return replace(self, **{name: getattr(self, name)[classes] for name in names})

    def bic(self, rows: Rows) -> float:
        """On the scale of the log likelihood. A covariance counts as far as its rows make it."""
        size = rows.numbers.shape[1]
        each = 1 + size + rows.levels.any(0).sum() - rows.levels[0].sum()
        own = self.sizes / (self.sizes + self.pooling)
        covariances = (own + (1 - own) * self.sizes / self.sizes.sum()).sum()
        parameters = len(self.sizes) * each + covariances * size * (size + 1) / 2
        return float(self.log_likelihood(rows) - parameters * np.log(len(rows.numbers)) / 2)

    def icl(self, rows: Rows) -> float:
        """BIC less the doubt about the rows' classes (Biernacki, Celeux and Govaert 2000). Classes
        that overlap much may fit better, but they are no grouping."""
        return self.bic(rows) - float(entr(self.memberships(rows)).sum())


def search(rows: Rows, count: int | None) -> Mixture:
    """The best mixture of `count` classes by BIC; or of any number, by ICL."""
    rng, size = np.random.default_rng(0), rows.numbers.shape[1]
    poolings = [2.0 * size + 5, np.inf] if size else [np.inf]
    path = [Mixture.of(rows, np.ones((len(rows.numbers), 1)), poolings[0])]
    if not size + rows.levels.shape[1]:
        return path[0]
    scores, views = [path[0].icl(rows)], _views(rows)
    most = count or min(_MOST_CLASSES, len(rows.numbers) // _ROWS_EACH)
    for classes in range(2, min(most, len(rows.numbers)) + 1):
        starts = [_k_means(rng, view, classes) for view in views]
        starts += _splits(rng, path[-1].memberships(rows), views)
        found = [_best_from(starts, rows, pooling) for pooling in poolings]
        path.append(max(found, key=lambda x: x.bic(rows)))
        scores.append(path[-1].icl(rows))
        if count is None and classes > np.argmax(scores) + _PATIENCE:
            break
    return path[-1 if count else int(np.argmax(scores))]


def _best_from(starts: list[np.ndarray], rows: Rows, pooling: float) -> Mixture:
    brief = (Mixture.of(rows, x, pooling).refitted(rows, steps=_BRIEF) for x in starts)
    return max(brief, key=lambda x: x.log_likelihood(rows)).refitted(rows)


def _views(rows: Rows) -> list[np.ndarray]:
    """The rows' principal scores as they are, half whitened and whitened. Classes may lie along
    the longest axes, or across them."""
    together = np.c_[rows.numbers, rows.levels]
    left, singular, _ = np.linalg.svd(together - together.mean(0), full_matrices=False)
    singular = np.where(singular > 1e-6, singular, 0)
    return [(left * singular**power)[:, :most] for power, most in ((1, 30), (0.5, 20), (1e-9, 10))]


def _k_means(rng: np.random.Generator, points: np.ndarray, count: int) -> np.ndarray:
    """(rows, count): indicators of the best of a few runs from k-means++ starts."""
    found = []
    for _ in range(4):
        centres, nearest = np.empty((count, points.shape[1])), np.ones(len(points))
        for k in range(count):
            centres[k] = points[rng.choice(len(points), p=nearest / nearest.sum())]
            squares = ((points - centres[k]) ** 2).sum(1) + 1e-12
            nearest = np.minimum(nearest, squares) if k else squares
        for _ in range(12):
            costs = (centres**2).sum(1) - 2 * points @ centres.T
            members = np.eye(count)[costs.argmin(1)]
            centres = members.T @ points / members.sum(0).clip(1)[:, None]
        found.append((costs.min(1).sum(), members))
    return min(found, key=lambda x: x[0])[1]


def _splits(
    rng: np.random.Generator, memberships: np.ndarray, views: list[np.ndarray]
) -> list[np.ndarray]:
    """Starts with one more class, in which one of the three largest is cut in two."""
    starts, labels = [], memberships.argmax(1)
    for label in np.argsort(-np.bincount(labels))[:3]:
        if (own := labels == label).sum() > 1:
            start = np.c_[memberships, np.zeros(len(labels))]
            halves = _k_means(rng, views[1][own], 2) * memberships[own, label, None]
            start[own, label], start[own, -1] = halves.T
            starts.append(start)
    return starts
