"""A quick mixed model for one column, which sets the units of its effects before any chain runs."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

#: Steps of EM. Where groups do not differ, so few leave a variance near the least that could show.
_STEPS = 25


class Rough(NamedTuple):
    """Of effects on some terms, the first of which is an intercept."""

    centres: np.ndarray  # (terms,): their means
    spreads: np.ndarray  # (terms,)
    draws: np.ndarray  # (groups, terms): from their posterior, less the centres
    peers: np.ndarray  # (rows,): what each row's group adds to it, judged by the other rows


def rough(
    values: np.ndarray, terms: np.ndarray, groups: np.ndarray, rng: np.random.Generator
) -> Rough:
    """`values` have NaN in their holes, and `terms` are (rows, terms)."""
    seen, size = ~np.isnan(values), terms.shape[1]
    values, count = np.nan_to_num(values), max(seen.sum(), 1)
    members = csr_array((1.0 * seen, (groups, np.arange(len(groups)))))
    squares = members @ (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)
    squares, sums = squares.reshape(-1, size, size), members @ (terms * values[:, None])
    noise = (values[seen].var() if seen.any() else 0.0) or 1.0
    least, variances = 1e-4 * noise, np.full(size, noise / 4)
    shown = squares[:, 0, 0] > 0 if seen.any() else np.ones(len(squares), bool)
    for _ in range(_STEPS):
        covariances = np.linalg.inv(squares / noise + np.diag(1 / variances))
        keeps = np.eye(size) - squares @ covariances / noise
        centres = np.linalg.solve(
            (keeps @ squares).sum(0) + 1e-6 * np.eye(size), np.einsum("gab,gb->a", keeps, sums)
        )
        means = np.einsum("gab,gb->ga", covariances, sums - squares @ centres) / noise
        errors = np.where(seen, values - (terms * (centres + means[groups])).sum(1), 0)
        noise = max((errors @ errors + (squares * covariances).sum()) / count, least)
        variances = np.maximum((means**2 + np.einsum("gaa->ga", covariances))[shown].mean(0), least)
    leverages = np.einsum("na,nab,nb->n", terms, covariances[groups], terms) / noise
    peers = (terms * means[groups]).sum(1) - errors * leverages / np.maximum(1 - leverages, 1e-3)
    normals = rng.standard_normal(means.shape)
    draws = means + np.einsum("gab,gb->ga", np.linalg.cholesky(covariances), normals)
    return Rough(centres, np.sqrt(variances), draws, peers)
