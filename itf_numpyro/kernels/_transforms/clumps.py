"""A rough search for clumps, sets of rows that stand well apart, before any chain is run."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special
from scipy.cluster.vq import kmeans2

from itf_numpyro._process import ignoring

_MOST = 6
_STEPS = 10


def find_clumps(points: np.ndarray) -> np.ndarray:
    """(rows, clumps): centred indicators, drawn from a normal mixture with one covariance.

    The number of clumps is chosen by the integrated completed likelihood (Biernacki, Celeux and
    Govaert 2000), under which clumps that overlap count as one.
    """
    if not points.shape[1]:
        return points
    rng = np.random.default_rng(0)
    fits = _mixtures(rng, points)
    return _drawn(rng, max(fits, key=lambda x: x.max(1).sum() - _penalty(points, x)))


def finer_clumps(points: np.ndarray, categories: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """The same for each category, with clumps that may overlap and that have weights of their own
    at each of its levels. A category comes as (rows, levels), with no indicator in a hole."""
    rng = np.random.default_rng(0)
    fits = [x for _ in range(3) for x in _mixtures(rng, points)]
    best = max(fits, key=lambda x: special.logsumexp(x, 1).sum() - _penalty(points, x))
    for levels in categories:
        logs, groups = best, np.c_[levels, ~levels.any(1)] * 1.0
        for _ in range(3 * _STEPS):
            shares = special.softmax(logs, axis=1)
            by_level = np.log(groups.T @ shares + 1e-9) - np.log(shares.sum(0) + 1e-9)
            logs = _log_joint(points, shares) + groups @ by_level
        yield _drawn(rng, logs)


def _mixtures(rng: np.random.Generator, points: np.ndarray) -> list[np.ndarray]:
    """`_log_joint` under each number of clumps."""
    fits = []
    for count in range(1, _MOST + 1):
        with ignoring(Warning):  # of a clump that is left empty
            labels = kmeans2(points, count, minit="++", seed=rng)[1]
        shares = np.eye(count)[labels]
        for _ in range(_STEPS):
            logs = _log_joint(points, shares)
            shares = special.softmax(logs, axis=1)
        fits.append(logs)
    return fits


def _penalty(points: np.ndarray, logs: np.ndarray) -> float:
    return float(logs.shape[1] * (points.shape[1] + 1) * np.log(len(points)) / 2)


def _drawn(rng: np.random.Generator, logs: np.ndarray) -> np.ndarray:
    """Drawn labels, unlike the likeliest ones, leave each clump its tails."""
    drawn = np.eye(logs.shape[1])[(logs + rng.gumbel(size=logs.shape)).argmax(1)]
    return drawn - drawn.mean(0)


def _log_joint(points: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each row's log density jointly with each clump, which is fitted to these shares of rows."""
    counts = shares.sum(0) + 1e-9
    means = shares.T @ points / counts[:, None]
    within = (points.T @ points - means.T @ (means * counts[:, None])) / len(points)
    root = np.linalg.inv(np.linalg.cholesky(within + 1e-4 * np.eye(len(within))))
    squares = (((points @ root.T)[:, None] - means @ root.T) ** 2).sum(2)
    return np.log(counts / len(points)) + np.log(np.diag(root)).sum() - squares / 2
