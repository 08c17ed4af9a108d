"""A proposal for the scores of partly seen objects, given the rest of their rows.

It is their exact law, a mixture of normals, where the transforms are straight, the relations are
too, and the rows' other numbers are points or holes. Importance weights make up for the rest.
"""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy.special import logsumexp, ndtri

from itf_numpyro._numerics.special import LOG_ROOT_TWO_PI
from itf_numpyro._process import without_blas_threads
from itf_numpyro.kernels._transforms.margins import Margin
from itf_numpyro.queries.conditioning.component import choose
from itf_numpyro.queries.conditioning.numbers import normals
from itf_numpyro.queries.conditioning.numbers.cells import as_cells, typical_scores
from itf_numpyro.queries.conditioning.numbers.patterns import split_by
from itf_numpyro.queries.conditioning.numbers.regressed import Numbers
from itf_numpyro.tables.embeddings import Glimpses

_WIDEST = 2.5  # an interval of scores says little more for being wider


def laid_out(glimpses: Glimpses, rows: int) -> np.ndarray:
    """(rows, scores, 1 + scores): each row's mean and root, or NaN. It goes with their cells."""
    size = glimpses.means.shape[1]
    found = np.full((rows, size, 1 + size), np.nan)
    found[glimpses.rows] = np.concatenate([glimpses.means[..., None], glimpses.roots], 2)
    return found


def balanced(uniforms: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Four draws that share their `uniforms` become two mirrored pairs, half a range apart."""
    found = (uniforms + turn // 2 % 2 / 2) % 1
    found[1:] = np.where(turn % 2, 1 - found[1:], found[1:])
    return found


class Glimpsed:
    """One object's scores, which are these `axes` of a `variable`."""

    def __init__(
        self, variable: Hashable, axes: Sequence[int], numbers: Numbers, margins: Sequence[Margin]
    ) -> None:
        self.variable, self.axes, self.numbers = variable, np.array(axes), numbers
        self._margins = [margins[axis] for axis in axes]

    def are_latent(self, cells: np.ndarray, glimpses: np.ndarray) -> np.ndarray:
        """(rows,)"""
        return np.asarray(np.isnan(cells[:, self.axes[0], 0]) & ~np.isnan(glimpses[:, 0, 0]))

    def _forward(self, values: np.ndarray) -> np.ndarray:
        """(2, ..., scores): the transformed scores, and the logs of their slopes."""
        return np.stack([x.forward(values[..., k]) for k, x in enumerate(self._margins)], -1)

    def propose(
        self,
        uniforms: np.ndarray,
        cells: np.ndarray,
        glimpses: np.ndarray,
        row: np.ndarray,
        state: np.ndarray,
        offsets: np.ndarray,
        chances: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`cells` with the scores drawn, and the logs of their weights. Each draw has its own
        cells, `row` of the `glimpses`, state, offsets and prior `chances` of the clusters.

        :param uniforms: (1 + scores, draws)
        """
        means, roots = glimpses[..., 0], glimpses[..., 1:]
        # Each transform is taken as straight over the glimpse.
        spreads = np.linalg.norm(roots, axis=2)
        low, high = (self._forward(np.nan_to_num(means + x * spreads))[0] for x in (-1, 1))
        slopes, errors = (high - low) / (2 * spreads), typical_scores(cells).astype(float)
        errors[:, self.axes] = ((low + high) / 2)[row]
        errors -= offsets
        noise = np.minimum(np.abs(cells[..., 1]), _WIDEST) ** 2 / 12
        values, log_weights = np.empty((len(row), len(self.axes))), np.empty(len(row))
        with without_blas_threads():
            for own in split_by(row):
                first = row[own[0]]
                values[own], log_weights[own] = self._in_row(
                    (means[first], roots[first], slopes[first]),
                    noise[own[0]],
                    state[own],
                    errors[own],
                    chances[own],
                    uniforms[:, own],
                )
        cells, (scores, log_slopes) = cells.copy(), self._forward(values)
        cells[:, self.axes] = as_cells(scores)
        return cells, log_weights + log_slopes.sum(1)

    def _in_row(
        self,
        glimpse: tuple[np.ndarray, np.ndarray, np.ndarray],
        noise: np.ndarray,
        state: np.ndarray,
        errors: np.ndarray,
        chances: np.ndarray,
        uniforms: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A draw is the glimpse's mean plus its root times a vector, which is normal in each
        cluster. Arrays are (states, clusters, coordinates, a state's draws)."""
        (mean, root, slopes), size = glimpse, len(self.axes)
        states, place, counts = np.unique(state, return_inverse=True, return_counts=True)
        turn = place.argsort(kind="stable").argsort() - (counts.cumsum() - counts)[place]

        def by_state(vectors: np.ndarray) -> np.ndarray:
            found = np.zeros((len(states), 1, vectors.shape[1], counts.max()))
            found[place, 0, :, turn] = vectors
            return found

        live, order = self.numbers.live[states], np.r_[np.flatnonzero(~np.isnan(noise)), self.axes]
        trils = self.numbers.trils[states][live][:, order].astype(float)
        covariances = trils @ trils.mT + np.diag(np.nan_to_num(noise[order]) + 1e-10)
        whitening = normals.invert_lower(np.linalg.cholesky(covariances))
        reach = whitening[:, -size:, -size:] @ (slopes[:, None] * root)
        factor = np.linalg.cholesky(reach.mT @ reach - root.T @ root + np.eye(size) * (1 + 1e-9))
        whitening, reach, factor, inverse = (
            _in_slots(x, live) for x in (whitening, reach, factor, normals.invert_lower(factor))
        )
        centres = np.where(live[..., None], self.numbers.means[states][..., order], 0)
        white = whitening @ (by_state(errors[:, order]) - centres[..., None])
        pulls = inverse @ ((mean @ root)[:, None] - reach.mT @ white[:, :, -size:])
        heights = _log_diagonal(factor)
        logs = ((pulls**2).sum(2) - (white**2).sum(2)) / 2 + _log_diagonal(whitening) - heights
        logs = np.where(live[place], logs[place, :, turn] + np.log(chances + 1e-30), -np.inf)
        logs -= logsumexp(logs, axis=1, keepdims=True)

        label, normal = (
            choose(uniforms[0], np.exp(logs).T),
            ndtri(uniforms[1:].clip(1e-12, 1 - 1e-12).T),
        )
        vectors = (inverse.mT @ (pulls + by_state(normal)))[place, label, :, turn]
        densities = heights - ((factor.mT @ by_state(vectors) - pulls) ** 2).sum(2) / 2
        values = mean + vectors @ root.T
        ratios = ((values**2).sum(1) - (vectors**2).sum(1)) / 2 + size * LOG_ROOT_TWO_PI
        return values, ratios - logsumexp(logs + densities[place, :, turn], axis=1)


def _in_slots(matrices: np.ndarray, live: np.ndarray) -> np.ndarray:
    found = np.tile(np.eye(matrices.shape[1]), (*live.shape, 1, 1))
    found[live] = matrices
    return found


def _log_diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.log(np.einsum("skaa->ska", matrices)).sum(2, keepdims=True)
