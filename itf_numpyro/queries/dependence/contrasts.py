"""Each level's shift of each number under the whole model, with the other categories held fixed.

In each kept state it is the least-squares regression of the number on all the categories, in a
large simulated table. So it counts what the clusters and the curves carry.
"""

from collections.abc import Hashable

import numpy as np
from scipy.sparse import csr_array

from itf_numpyro._threads import in_threads
from itf_numpyro.columns.wild import are_wild
from itf_numpyro.queries.conditioning.population import draw_population
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.tables.rules.scalars import Scalar, scalar
from itf_numpyro.tables.table import Table

_STATES = 48
_TIMES, _FEWEST_ROWS, _MOST_ROWS = 16, 2**12, 2**16  # that are simulated, for the fitted ones
_MOST_CELLS, _MOST_LEVELS = 2**20, 1000  # in one simulated table
_REACH = 1.0  # of a column's range, beyond which a draw is taken to come from an empty cluster


def contrasts(predictive: Predictive, table: Table) -> dict[tuple[Hashable, Hashable], np.ndarray]:
    """By category and number, (states, levels): shifts from the average over the levels.

    The `table` is the predictive's, with values in any columns that are latent there.
    """
    columns = {name: x for name in table.owners if (x := scalar(table, name)) and not x.period}
    numbers = [x for x in columns.values() if not x.levels]
    categories = sorted((x for x in columns.values() if x.levels), key=lambda x: len(x.levels))
    sizes = np.cumsum([len(x.levels) for x in categories], dtype=int)
    categories = categories[: np.searchsorted(sizes, _MOST_LEVELS, "right")]
    if not numbers or not categories:
        return {}
    most = min(_MOST_ROWS, _MOST_CELLS // len(columns))
    count = max(min(_TIMES * table.num_rows, most), _FEWEST_ROWS)
    firsts, ends = np.r_[0, sizes[: len(categories)]], [_ends(x) for x in numbers]
    size = int(firsts[-1])

    def regression(state: int) -> np.ndarray:
        drawn = draw_population(predictive, state, columns, count, np.random.default_rng(state))
        codes = np.stack([drawn[x.name] for x in categories], 1).astype(int) + firsts[:-1]
        starts = np.arange(0, codes.size + 1, len(categories))
        design = csr_array((np.ones(codes.size), codes.ravel(), starts), (count, size))
        values = np.stack(
            [drawn[x.name].clip(*own) for x, own in zip(numbers, ends, strict=True)], 1
        )
        # The ridge splits a shift evenly between categories that the rows cannot tell apart.
        squares = (design.T @ design).toarray() + 1e-2 * np.eye(size)
        return np.linalg.solve(squares, design.T @ (values - values.mean(0)))

    found = np.array(in_threads(regression, predictive.states.spread(_STATES).tolist()))
    shifts = dict[tuple[Hashable, Hashable], np.ndarray]()
    for category, own in zip(categories, np.split(found, firsts[1:-1], 1), strict=True):
        codes = category.read(category.source)
        counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=own.shape[1])
        own = own - (counts / counts.sum() @ own)[:, None]
        shifts |= {(category.name, x.name): own[..., axis] for axis, x in enumerate(numbers)}
    return shifts


def _ends(column: Scalar) -> tuple[float, float]:
    own = column.source
    seen = own.numbers[~own.holes & ~are_wild(own, own)]
    return seen.min() - _REACH * np.ptp(seen), seen.max() + _REACH * np.ptp(seen)
