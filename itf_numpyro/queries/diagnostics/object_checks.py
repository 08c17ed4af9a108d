"""Drawn objects, to hold beside the observed ones."""

from collections.abc import Hashable

import numpy as np

from itf_numpyro.kernels import Curve, Document, Shape
from itf_numpyro.kernels._core.kernel import ObjectKernel
from itf_numpyro.kernels._core.ragged import as_objects
from itf_numpyro.kernels._fitted import curves_of, usual_points_of
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.imputation.filling import completed
from itf_numpyro.queries.imputation.holes import Holes
from itf_numpyro.results.findings import Check, Patterns
from itf_numpyro.tables.table import Table

OBJECTS = 30  # in one picture
_EXAMPLES, _DRAWS = 3, 100
_PATTERNS, _REACH = 8, 2.0


def _some_seen(table: Table, column: Hashable) -> np.ndarray:
    own = table.columns[column]
    return own.objects[np.random.default_rng(0).permutation(np.flatnonzero(~own.holes))[:OBJECTS]]


def of_linked(predictive: Predictive, column: Hashable) -> Check:
    """Replicates of a linked object, in new rows that show nothing."""
    table, rng = predictive.table, np.random.default_rng(0)
    blank, own = table.columns.blank(range(OBJECTS)), table.embeddings[column]
    if table.nesting is not None:
        some = table.columns.take(rng.integers(table.num_rows, size=OBJECTS), range(OBJECTS))
        blank = blank.replacing(some[x] for x in (table.nesting.name, *table.nesting.slopes))
    last = predictive.select(np.array([len(predictive.states) - 1]))
    filled = table.filled(blank, Holes(predictive, blank, own.names).draws(rng, last, 1)[0])
    scores = np.stack([filled[name].numbers for name in own.names], 1)
    drawn = as_objects(own.objects(scores, [None] * OBJECTS, rng))
    return Check(column, own.kernel, "object", _some_seen(table, column), drawn[None])


def completions(predictive: Predictive, column: Hashable) -> Check | None:
    """Draws of a few objects that have holes, the partly seen ones first; or None if none has."""
    table = predictive.table
    cells, kernel = table.columns[column], table.kernel_shown(column)
    if not isinstance(kernel, ObjectKernel):
        return None
    partly = np.zeros(table.num_rows, bool)
    if not isinstance(kernel, Document | Shape):
        partly[~cells.holes] = [
            np.isnan(np.asarray(x, float)).any() for x in cells.objects[~cells.holes]
        ]
    rows = np.r_[np.flatnonzero(partly), np.flatnonzero(cells.holes)][:_EXAMPLES]
    if not len(rows) or cells.holes.all():
        return None
    shown, rng = cells.objects[rows], np.random.default_rng(0)
    if predictive.networks:  # there are no new rows
        drawn = [x[column].objects[rows] for x in completed(predictive, 20, None, None, rng)]
    else:
        new = table.own_columns.take(rows)
        shown = _over_the_domain(kernel, shown) if isinstance(kernel, Curve) else shown
        frame = new.with_values({column: shown}).to_frame()
        drawn = [x[column].objects for x in completed(predictive, _DRAWS, frame, None, rng)]
    return Check(column, kernel, "object", _some_seen(table, column), np.stack(drawn), shown=shown)


def _over_the_domain(kernel: Curve, cells: np.ndarray) -> np.ndarray:
    """The curves as pairs, with a hole at each of the usual points that they do not show."""
    (low, high), curves, found = kernel.domain, curves_of(kernel, cells), []
    for t, y in (curves.get(row, np.zeros((2, 0))) for row in range(len(cells))):
        t, y = t[~np.isnan(y)], y[~np.isnan(y)]
        more = np.setdiff1d(usual_points_of(kernel), t)
        pairs = np.c_[low + (high - low) * np.r_[t, more], np.r_[y, more * np.nan]]
        found.append(pairs[pairs[:, 0].argsort(kind="stable")])
    return as_objects(found)


def patterns(table: Table, column: Hashable) -> Patterns:
    """The typical object at a low and at a high value of each of its leading scores."""
    if not isinstance(column, Hashable) or column not in table.embeddings:
        raise ValueError(
            f"{column!r} is no linked object, so it has no patterns. The linked ones are "
            f"{list(table.embeddings)}. To link an object, give its kernel linked=True."
        )
    own = table.embeddings[column]
    steps = _REACH * np.eye(len(own.names))[:_PATTERNS]
    centre, low, high = (
        as_objects(own.objects(x, [None] * len(x))) for x in (0 * steps[:1], -steps, steps)
    )
    return Patterns(column, own.kernel, own.names[:_PATTERNS], centre[0], low, high)
