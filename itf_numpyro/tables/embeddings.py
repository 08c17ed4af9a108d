"""Linked objects. Their leading principal scores stand for them among the table's numbers.

object = centre + Σ score × pattern + residual, where the residual is independent of all else.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import svds

from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import Column
from itf_numpyro.columns.errors import CellError, naming
from itf_numpyro.kernels import Document, Kernel
from itf_numpyro.kernels._core.kernel import MOST_SCORES, ObjectKernel
from itf_numpyro.kernels._core.values import Values
from itf_numpyro.kernels._fitted import is_linked

_RESIDUALS = 64  # of fitted rows, kept to be added to draws
_FEWEST = 5  # objects that must show a score
_MOST_LEVELS = 30  # of a category that helps to choose the number of scores


@dataclass(frozen=True)
class Embedding:
    kernel: ObjectKernel  # resolved
    names: tuple[str, ...]  # of the scores' columns
    centre: np.ndarray  # (entries,)
    patterns: np.ndarray  # (scores, entries), each times its score's standard deviation
    noise: float  # the variance that they leave in an entry
    residuals: np.ndarray  # (some rows, entries)

    def scores(self, cells: Values) -> np.ndarray:
        """(rows, scores). Those of a partly missing object are their means given the rest of it.

        An object of k values shows k scores at most. The later ones would be functions of those,
        and such rows would form a flat cluster in which no category can have an effect.
        """
        centred = self.kernel.as_vectors(cells) - self.centre
        most = np.minimum(self.kernel.count_values(cells), (~np.isnan(centred)).sum(1))
        scores = _scores(centred, self.patterns, self.noise)
        return np.where(np.arange(len(self.names)) < most[:, None], scores, np.nan)

    def objects(
        self, scores: np.ndarray, shown: Values, rng: np.random.Generator | None = None
    ) -> Values:
        """Typical objects with these scores; or, given `rng`, draws."""
        # A saved fit may have scores that no row shows, and that its model therefore lacks.
        vectors = self.centre + np.nan_to_num(scores) @ self.patterns
        if rng is not None and len(self.residuals):
            vectors += rng.choice(self.residuals, len(scores))
        return self.kernel.from_vectors(vectors, shown, rng)

    def with_scores(self, rows: Columns, column: Hashable) -> Columns:
        with naming([column], rows.index):
            return rows.adding(self.names, self.scores(rows[column].objects))


def with_scores(
    table: Columns, named: Mapping[Hashable, Kernel | None], earlier: Mapping[Hashable, Embedding]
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
                own = embedding_of(table[column], kernel, others)
            embeddings[column] = own = replace(own, kernel=kernel)
        if taken := set(own.names) & set(table):
            raise ValueError(
                f"The scores of {column!r} need the name {taken.pop()!r}. Rename that column."
            )
        table, kernels[column] = own.with_scores(table, column), None
    return table, kernels, embeddings


def embedding_of(column: Column, kernel: ObjectKernel, others: Sequence[Column]) -> Embedding:
    vectors = kernel.as_vectors(column.objects)
    rows = np.flatnonzero(~np.isnan(vectors).all(1))
    vectors, seen = vectors[rows], ~np.isnan(vectors[rows])
    centre = np.nansum(vectors, 0) / np.maximum(seen.sum(0), 1)
    filled = centred = np.nan_to_num(vectors - centre)
    if len(rows) < _FEWEST or not centred.any():
        raise CellError(
            "there are too few different objects to take scores from. Drop linked=True."
        )
    asked = 0 if isinstance(kernel.linked, bool | np.bool_) else int(kernel.linked)
    shown = np.sort(np.minimum(kernel.count_values(column.objects)[rows], seen.sum(1)))
    if asked > shown[-1]:
        raise CellError(f"no object has over {shown[-1]:.0f} values. Lower `linked` to that.")
    most = asked or int(np.clip(min(len(rows) // 8, shown[-_FEWEST]), 1, MOST_SCORES))
    for rank in [most] if seen.all() else [1, 2, 2, 4, 4, 8, 8, most, most]:  # holes, as in EM
        left, singular, right = _leading(filled, min(rank, most))
        filled = np.where(seen, centred, left * singular @ right)
    if asked > len(singular):
        raise CellError(f"these objects vary in only {len(singular)} ways. Lower `linked`.")
    rank = asked or _choose_rank(left, singular**2 / (filled**2).sum(), others, rows)
    patterns = right[:rank] * singular[:rank, None] / np.sqrt(len(rows))
    residuals = np.where(seen, centred - (left * singular)[:, :rank] @ right[:rank], 0)
    kept = 0 if isinstance(kernel, Document) else _RESIDUALS  # a document's noise is its counts'
    whole = np.argsort(-seen.sum(1) + np.random.default_rng(0).random(len(rows)))[:kept]
    names = tuple(f"{column.name}[{k + 1}]" for k in range(rank))
    noise = max(float((residuals[seen] ** 2).mean()), 1e-12 * float((centred**2).mean()))
    return Embedding(kernel, names, centre, patterns, noise, residuals[whole])


def _leading(matrix: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular value decomposition, up to `rank` terms that are not rounding error."""
    if min(matrix.shape) > 500:
        left, singular, right = svds(matrix, rank, v0=np.cos(np.arange(min(matrix.shape))))
    else:
        left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    order = np.argsort(-singular)[: min(rank, (singular > 1e-6 * singular.max()).sum())]
    signs = np.sign(right[order, np.abs(right[order]).argmax(1)])
    return left[:, order] * signs, singular[order], right[order] * signs[:, None]


def _choose_rank(
    scores: np.ndarray, shares: np.ndarray, others: Sequence[Column], rows: np.ndarray
) -> int:
    """Enough scores to describe the objects, and as many more as help to predict other columns.

    The help is that of linear regressions, each row left out in turn. Of the ranks within one
    standard error of the best, the smallest is taken.
    """
    describing = min(
        np.searchsorted(shares.cumsum(), 0.9) + 1, np.sqrt(len(scores)) / 2, len(shares)
    )
    losses = np.zeros((len(shares), len(scores)))
    for column in others:
        seen = ~column.holes[rows]
        if (targets := _targets(column, rows[seen])) is None or seen.sum() < 2 * len(shares) + 5:
            continue
        basis = np.linalg.qr(np.c_[np.ones(seen.sum()), scores[seen]])[0]
        errors, leverage = targets, basis[:, 0] ** 2
        for rank, direction in enumerate(basis.T[1:]):
            errors, leverage = (
                errors - np.outer(direction, direction @ errors),
                leverage + direction**2,
            )
            losses[rank, seen] += (
                (errors**2).sum(1) / np.maximum(1 - leverage, 1e-3) ** 2 / targets.var(0).sum()
            )
    excess = losses - losses[losses.sum(1).argmin()]
    good = excess.mean(1) <= excess.std(1) / np.sqrt(len(scores))
    return int(max(describing, good.argmax() + 1))


def _targets(column: Column, rows: np.ndarray) -> np.ndarray | None:
    """Observed rows of a column of numbers or of a few levels, centred; None for any other."""
    if len(rows) == 0 or column.holds_arrays:
        return None
    if column.kind != "other" and not column.levels:
        values = column.numbers[rows, None]
    else:
        present, codes = np.unique(column.codes[rows], return_inverse=True)
        if len(present) > _MOST_LEVELS:
            return None
        values = np.eye(len(present))[codes]
    return values - values.mean(0) if np.isfinite(values).all() and values.var(0).any() else None


def _scores(centred: np.ndarray, patterns: np.ndarray, noise: float) -> np.ndarray:
    seen = ~np.isnan(centred)
    scores = np.nan_to_num(centred) @ patterns.T / (patterns**2).sum(1)
    for row in np.flatnonzero(seen.any(1) & ~seen.all(1)):
        own = patterns[:, seen[row]]
        scores[row] = np.linalg.solve(
            own @ own.T + noise * np.eye(len(own)), own @ centred[row, seen[row]]
        )
    return scores
