"""What each level of a category adds to each number, in the number's units."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from itf_numpyro.kernels import Document, Shape
from itf_numpyro.kernels._fitted import frequencies_of, levels_of, margins_of
from itf_numpyro.queries.conditioning.numbers.cells import typical_scores
from itf_numpyro.queries.conditioning.predictive import Predictive

_ROWS = (np.arange(200) + 0.5) / 200  # quantiles that stand for the rows
_FIGURES = ["mean", "low", "high"]


def effects(predictive: Predictive, prob: float, scores: bool = False) -> pd.DataFrame:
    """Without `scores`, a linked object's are summed into the effect on its average value."""
    table, rows, draws = predictive.table, [], dict(_draws(predictive))
    for column, own in () if scores else table.embeddings.items():
        for parent in dict.fromkeys(parent for parent, name in draws if name in own.names):
            parts = [draws.pop((parent, name), 0) for name in own.names]
            if not isinstance(own.kernel, Document | Shape):  # whose averages are fixed
                draws[parent, column] = np.asarray(sum(map(np.multiply, parts, own.averages)))
    for (parent, column), shifts in draws.items():
        ends = np.quantile(shifts, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        figures = zip(levels_of(table.kernels[parent]), shifts.mean(0), *ends, strict=True)
        rows += [(parent, level, column, *found) for level, *found in figures]
    found = pd.DataFrame(rows, columns=["category", "level", "column", *_FIGURES], dtype=object)
    return found.astype(dict.fromkeys(_FIGURES, float))


def _draws(predictive: Predictive) -> Iterator[tuple[tuple[Hashable, Hashable], np.ndarray]]:
    """For each category and number, (states, levels).

    An effect is added to the score. In the number's units it is the mean change over the rows, were
    they all given that level, from their mean over the levels.
    """
    table, cells = predictive.table, predictive.typical_cells
    kernels = table.kernels
    for name, numbers in predictive.local.numbers.items():
        scores = typical_scores(cells[name])
        for parent, shifts in numbers.effects.items():
            shares, seen = frequencies_of(kernels[parent]), ~np.isnan(cells[parent])
            shifts = shifts - (shares @ shifts)[:, None]
            own = np.where(
                seen[:, None], shifts.mean(0)[np.nan_to_num(cells[parent]).astype(int)], 0
            )
            for axis, column in enumerate(table.columns_of(name)):
                smooth = replace(margins_of(kernels[name])[axis], step=0.0)
                grid = np.linspace(shifts[..., axis].min(), shifts[..., axis].max(), 65)
                others = np.nanquantile((scores - own)[:, axis], _ROWS)
                means = smooth.inverse(grid[:, None] + others).mean(1)
                draws = np.interp(shifts[..., axis], grid, means)
                yield (parent, column), draws - (draws @ shares)[:, None]
