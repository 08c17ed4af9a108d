"""Linked objects. Their leading principal scores stand for them among the table's numbers.

object = centre + Σ score × pattern + residual, where the residual is independent of all else. It is
itself a sum of *minor* patterns, plus noise. A partly seen object gives only a *glimpse* of its
scores: their normal law given its values alone.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from itf_numpyro._process import without_blas_threads
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import Column
from itf_numpyro.columns.errors import CellError, naming
from itf_numpyro.kernels import Autoregressive, Document, Kernel, Shape
from itf_numpyro.kernels._core.kernel import MOST_SCORES, ObjectKernel
from itf_numpyro.kernels._core.values import Values, is_hole
from itf_numpyro.kernels._fitted import curves_of, is_linked, usual_points_of
from itf_numpyro.tables.objects import principal
from itf_numpyro.tables.objects.rank import choose_rank
from itf_numpyro.tables.objects.readings import Reading, Weights
from itf_numpyro.tables.objects.sparse_curves import FEW_POINTS, fit_sparse_curves

_RESIDUALS = 64  # of fitted rows, kept to be added to draws
_FEWEST = 5  # objects that must show a score


class Glimpses(NamedTuple):
    """The scores of partly seen objects, were they standard normal and nothing else were known.

    That law over the standard normal one, times the density, is the likelihood of the scores.
    """

    rows: np.ndarray
    means: np.ndarray  # (rows, scores)
    roots: np.ndarray  # (rows, scores, scores), of the covariances
    log_densities: np.ndarray  # of the values seen


@dataclass(frozen=True)
class Embedding:
    kernel: ObjectKernel  # resolved
    names: tuple[str, ...]  # of the scores' columns
    centre: np.ndarray  # (entries,)
    patterns: np.ndarray  # (scores, entries), each times its score's standard deviation
    noise: float  # the variance that all patterns leave in a value
    residuals: np.ndarray  # (some rows, entries)
    #: The residual's patterns. Without them, a partly seen object's scores are taken as known.
    minor: np.ndarray | None = None
    sparse: bool = False  # fitted to curves of few points, so that no curve counts as whole

    def readings(self, cells: Values) -> dict[int, Reading]:
        """Of each row whose object is partly seen."""
        if self.minor is None:
            return {}
        found, points = {}, usual_points_of(self.kernel)
        if not self.sparse:
            vectors = self.kernel.as_vectors(cells)
            holed = np.flatnonzero(np.isnan(vectors).any(1)).tolist()
            found = {row: Reading.of_entries(vectors[row]) for row in holed}
        for row, (t, y) in curves_of(self.kernel, cells).items():
            if self.sparse or _is_sparse(points, t, y):
                found[row] = Reading.between(points, t, y)
        return {row: found[row] for row in sorted(found) if len(found[row].values)}

    @property
    def averages(self) -> np.ndarray:
        """What a unit of each score adds to the average value of a curve, a series or an image."""
        if isinstance(self.kernel, Autoregressive):  # whose vector ends in its length
            return self.kernel.scale * self.patterns[:, :-1].mean(1)
        return self.patterns.mean(1)

    @property
    def _all_patterns(self) -> np.ndarray:
        return self.patterns if self.minor is None else np.r_[self.minor, self.patterns]

    def _weights(self, readings: Mapping[int, Reading]) -> dict[int, Weights]:
        law = self.centre, self._all_patterns, self.noise
        with without_blas_threads():
            return {row: Weights.given(own, *law) for row, own in readings.items()}

    def glimpses(self, cells: Values) -> Glimpses:
        found, size = self._weights(self.readings(cells)), len(self.names)
        return Glimpses(
            np.array(list(found), int),
            np.reshape([x.mean[-size:] for x in found.values()], (-1, size)),
            np.reshape([x.root_of_last(size) for x in found.values()], (-1, size, size)),
            np.array([x.log_density for x in found.values()]),
        )

    def scores(self, cells: Values) -> np.ndarray:
        """(rows, scores). Those of a partly seen object are their means given the rest of it.

        A whole object of k values shows k scores at most. The later ones would be functions of
        those, and such rows would form a flat cluster in which no category can have an effect.
        """
        centred = self.kernel.as_vectors(cells) - self.centre
        seen, glimpses = ~np.isnan(centred), self.glimpses(cells)
        scores = np.nan_to_num(centred) @ self.patterns.T / (self.patterns**2).sum(1)
        for row in np.setdiff1d(np.flatnonzero(seen.any(1) & ~seen.all(1)), glimpses.rows):
            own = Reading.of_entries(centred[row]), 0 * self.centre, self.patterns, self.noise
            scores[row] = Weights.given(*own).mean
        most = np.minimum(self.kernel.count_values(cells), seen.sum(1))
        scores = np.where(np.arange(len(self.names)) < most[:, None], scores, np.nan)
        scores[glimpses.rows] = glimpses.means
        return scores

    def have_holes(self, cells: Values) -> np.ndarray:
        """(rows,): whether an object is missing, or any of its values."""
        if not len(usual_points_of(self.kernel)):
            return np.asarray(np.isnan(self.kernel.as_vectors(cells)).any(1))
        return np.array([is_hole(x) or np.isnan(np.asarray(x, float)).any() for x in cells], bool)

    def objects(
        self, scores: np.ndarray, shown: Values, rng: np.random.Generator | None = None
    ) -> Values:
        """Typical objects with these scores and `shown` values; or, given `rng`, draws.

        A partly seen object whose scores are NaN takes them from its own values alone.
        """
        # A saved fit may have scores that no row shows, and that its model therefore lacks.
        vectors = self.centre + np.nan_to_num(scores) @ self.patterns
        noisy = np.full(len(scores), not len(self.residuals))
        if rng is not None and len(self.residuals):
            vectors += rng.choice(self.residuals, len(scores))
        elif rng is not None and self.minor is not None:
            vectors += rng.standard_normal((len(scores), len(self.minor))) @ self.minor
        patterns = self._all_patterns
        for row, weights in self._weights(self.readings(shown)).items():
            known = np.zeros(0) if np.isnan(scores[row]).any() else scores[row]
            vectors[row], noisy[row] = self.centre + weights.completing(known, rng) @ patterns, True
        if rng is None or self.minor is None:
            return self.kernel.from_vectors(vectors, shown, rng)
        spreads = noisy * np.sqrt(self.noise)
        if not len(usual_points_of(self.kernel)):
            return self.kernel.from_vectors(rng.normal(vectors, spreads[:, None]), shown, rng)
        curves = self.kernel.from_vectors(vectors, shown, rng)
        for curve, spread in zip(curves, spreads, strict=True):  # at the curve's own times
            np.atleast_2d(curve.T)[-1] += rng.normal(0, spread, len(curve))
        return curves

    def log_densities_given_scores(self, cells: Values) -> np.ndarray:
        """(rows,): what turns the density of a whole object's scores into that of its values.

        It is zero for any other, and for an object whose vector is not its values.
        """
        if self.minor is None or self.sparse or isinstance(self.kernel, Autoregressive):
            return np.zeros(len(cells))
        centred, counts = (
            self.kernel.as_vectors(cells) - self.centre,
            self.kernel.count_values(cells),
        )
        lengths = np.linalg.norm(patterns := self._all_patterns, axis=1)
        along = centred @ patterns.T / lengths
        left, further = centred - along / lengths @ patterns, centred.shape[1] - len(patterns)
        minor, variances = along[:, : len(self.minor)], lengths[: len(self.minor)] ** 2 + self.noise
        squares = (left**2).sum(1) / self.noise + (minor**2 / variances).sum(1)
        logs = np.log(2 * np.pi * variances).sum() + further * np.log(2 * np.pi * self.noise)
        found = -(squares + logs) / 2 - np.log(lengths[len(self.minor) :]).sum()
        found[list(self.readings(cells))] = np.nan
        return np.where(np.isin(counts, [centred.shape[1], np.inf]) & ~np.isnan(found), found, 0)

    def with_all_scores(self, rows: Columns, column: Hashable) -> np.ndarray:
        """The rows' objects, with a hole for each of which a score is hidden."""
        hidden = np.any([rows[name].missing for name in self.names], 0)
        return np.where(hidden, np.array(None), rows[column].objects)

    def with_scores(self, rows: Columns, column: Hashable) -> Columns:
        with naming([column], rows.index):
            return rows.adding(self.names, self.scores(rows[column].objects))


def with_scores(
    table: Columns,
    named: Mapping[Hashable, Kernel | None],
    earlier: Mapping[Hashable, Embedding],
    latent: bool,
) -> tuple[Columns, dict[Hashable, Kernel | None], dict[Hashable, Embedding]]:
    """The table with a column for each score; the kernels, with the linked objects left out of the
    model; and each one's embedding, which is the `earlier` one if that had the same options."""
    linked = {
        (x.columns or [k])[0]: x
        for k, x in named.items()
        if isinstance(x, ObjectKernel) and x.linked
    }
    kernels, embeddings = {k: x for k, x in named.items() if not is_linked(x)}, {}
    others = [table[x] for x in table if x not in linked and named.get(x, True) is not None]
    for column, kernel in linked.items():
        if column not in table:
            raise ValueError(f"There is a kernel for column {column!r}, which is not in the table.")
        with naming([column], table.index):
            kernel, own = kernel.resolve(table[column].objects), earlier.get(column)
            if own is None or repr(own.kernel) != repr(kernel):
                own = embedding_of(table[column], kernel, others, latent)
            embeddings[column] = own = replace(own, kernel=kernel)
        if taken := set(own.names) & set(table):
            raise ValueError(
                f"The scores of {column!r} need the name {taken.pop()!r}. Rename that column."
            )
        table, kernels[column] = own.with_scores(table, column), None
    return table, kernels, embeddings


def embedding_of(
    column: Column, kernel: ObjectKernel, others: Sequence[Column], latent: bool = False
) -> Embedding:
    """With `latent`, it has minor patterns, unless such objects are always whole or missing."""
    vectors, counts = kernel.as_vectors(column.objects), kernel.count_values(column.objects)
    rows = np.flatnonzero(~np.isnan(vectors).all(1))
    vectors, seen = vectors[rows], ~np.isnan(vectors[rows])
    centre = np.nansum(vectors, 0) / np.maximum(seen.sum(0), 1)
    filled = centred = np.nan_to_num(vectors - centre)
    if len(rows) < _FEWEST or not centred.any():
        raise CellError(
            "there are too few different objects to take scores from. Drop linked=True."
        )
    asked = 0 if isinstance(kernel.linked, bool | np.bool_) else int(kernel.linked)
    shown = np.sort(np.minimum(counts[rows], seen.sum(1)))
    if asked > shown[-1]:
        raise CellError(f"no object has over {shown[-1]:.0f} values. Lower `linked` to that.")
    most = asked or int(np.clip(min(len(rows) // 8, shown[-_FEWEST]), 1, MOST_SCORES))
    latent &= not isinstance(kernel, Document | Shape)
    if latent and np.median(counts[rows]) < FEW_POINTS:
        curves, points = curves_of(kernel, column.objects), usual_points_of(kernel)
        curves = {row: curves[row] for row in rows.tolist() if row in curves}
        if any(_is_sparse(points, *x) for x in curves.values()):
            return _of_sparse_curves(column, kernel, curves, others, asked, most)
    for rank in [most] if seen.all() else [1, 2, 2, 4, 4, 8, 8, most, most]:  # holes, as in EM
        left, singular, right = principal.leading(filled, min(rank, most))
        filled = np.where(seen, centred, left * singular @ right)
    if latent and not seen.all():
        filled = principal.with_holes_drawn(filled, seen)
        centre, centred = centre + filled.mean(0), filled - filled.mean(0)
        left, singular, right = principal.leading(filled := centred, most)
    _check_rank(asked, len(singular))
    rank = asked or choose_rank(left, singular**2 / (filled**2).sum(), others, rows)
    patterns = right[:rank] * singular[:rank, None] / np.sqrt(len(rows))
    residuals = np.where(seen | latent, centred - (left * singular)[:, :rank] @ right[:rank], 0)
    kept = 0 if isinstance(kernel, Document) else _RESIDUALS  # a document's noise is its counts'
    whole = np.argsort(-seen.sum(1) + np.random.default_rng(0).random(len(rows)))[:kept]
    noise = max(float((residuals[seen] ** 2).mean()), 1e-12 * float((centred**2).mean()))
    found = Embedding(kernel, _names(column, rank), centre, patterns, noise, residuals[whole])
    if not latent:
        return found
    count = max(rank, principal.count_patterns(*filled.shape))
    variances, noise = principal.held_out_variances(filled, count)
    minor = principal.beyond_noise(principal.leading(filled, count)[2], variances, noise)[rank:]
    return replace(found, noise=noise, minor=minor[minor.any(1)])


def _of_sparse_curves(
    column: Column,
    kernel: ObjectKernel,
    curves: Mapping[int, tuple[np.ndarray, np.ndarray]],
    others: Sequence[Column],
    asked: int,
    most: int,
) -> Embedding:
    """The leading patterns are those that vary most where the curves are seen."""
    points = usual_points_of(kernel)
    law = fit_sparse_curves(points, list(curves.values()))
    visits = Reading.between(points, *map(np.concatenate, zip(*curves.values(), strict=True)))
    shares = np.bincount(visits.left, 1 - visits.share, len(points))
    shares += np.bincount(visits.right, visits.share, len(points))
    roots = np.sqrt(shares + shares.mean() / 20)
    _, variances, axes = principal.leading(law.covariance * np.outer(roots, roots), FEW_POINTS)
    patterns = axes * np.sqrt(variances[:, None]) / roots
    _check_rank(asked, len(patterns))

    def with_rank(rank: int) -> Embedding:
        own = law.mean, patterns[:rank], law.noise, patterns[:0], patterns[rank:]
        return Embedding(kernel, _names(column, len(patterns[:rank])), *own, sparse=True)

    if asked:
        return with_rank(asked)
    rows, means, *_ = with_rank(most).glimpses(column.objects)
    return with_rank(choose_rank(means, variances[:most] / variances.sum(), others, rows))


def _is_sparse(points: np.ndarray, t: np.ndarray, y: np.ndarray) -> bool:
    """Whether a curve shows few values, and not one at each of the usual points."""
    whole = t.shape == points.shape and np.allclose(t, points) and not np.isnan(y).any()
    return bool(not whole and np.count_nonzero(~np.isnan(y)) < FEW_POINTS)


def _check_rank(asked: int, ways: int) -> None:
    if asked > ways:
        raise CellError(f"these objects vary in only {ways} ways. Lower `linked`.")


def _names(column: Column, rank: int) -> tuple[str, ...]:
    return tuple(f"{column.name}[{k + 1}]" for k in range(rank))
