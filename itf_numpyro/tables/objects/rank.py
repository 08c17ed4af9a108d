"""How many of an object's scores join the table's numbers."""

from collections.abc import Sequence

import numpy as np

from itf_numpyro.columns.column import Column

_MOST_LEVELS = 30  # of a category that helps to choose the number of scores


def choose_rank(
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
