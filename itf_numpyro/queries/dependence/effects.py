"""What each level of a category adds to each number, in the number's units."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from itf_numpyro.kernels import Document, Shape
from itf_numpyro.kernels._fitted import frequencies_of, levels_of, margins_of
from itf_numpyro.queries.conditioning.groups.effects import GROUPS
from itf_numpyro.queries.conditioning.numbers.cells import typical_scores
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.dependence.contrasts import contrasts

Pair = tuple[Hashable, Hashable]  # a category and a number
Draws = Iterator[tuple[Pair, np.ndarray]]
_ROWS = (np.arange(200) + 0.5) / 200  # quantiles that stand for the rows
_FIGURES = ["mean", "low", "high"]


def effects(
    predictive: Predictive, prob: float, scores: bool = False, whole: bool = False
) -> pd.DataFrame:
    """The regression's own effects, or the `whole` model's contrasts. Without `scores`, a linked
    object's are summed into the effect on its average value."""
    table, rows = predictive.table, []
    draws = contrasts(predictive, table) if whole else dict(_draws(predictive))
    if table.nesting is not None and table.of_groups is not None:
        upper, own_effects = predictive.of_groups, table.nesting.effects
        theirs = contrasts(upper, table.of_groups) if whole else dict(_draws(upper, own_effects))
        draws |= dict(_of_groups(predictive, theirs if whole else None))
        draws |= {key: x for key, x in theirs.items() if key[1] not in own_effects}
    for column, own in () if scores else table.embeddings.items():
        for parent in dict.fromkeys(parent for parent, name in draws if name in own.names):
            parts = [draws.pop((parent, name), 0) for name in own.names]
            if not isinstance(own.kernel, Document | Shape):  # whose averages are fixed
                draws[parent, column] = np.asarray(sum(map(np.multiply, parts, own.averages)))
    tables = [table, *([table.of_groups] if table.of_groups else [])]
    kernels = {name: x.kernel_of(name) for x in tables for name in x.owners}
    for (parent, column), shifts in draws.items():
        ends = np.quantile(shifts, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        figures = zip(levels_of(kernels[parent]), shifts.mean(0), *ends, strict=True)
        rows += [(parent, level, column, *found) for level, *found in figures]
    found = pd.DataFrame(rows, columns=["category", "level", "column", *_FIGURES], dtype=object)
    return found.astype(dict.fromkeys(_FIGURES, float))


def _draws(predictive: Predictive, but: Collection[Hashable] = ()) -> Draws:
    table = predictive.table
    for name, numbers in predictive.local.numbers.items():
        for parent, shifts in numbers.effects.items():
            levels = predictive.typical_cells[parent], frequencies_of(table.kernels[parent])
            for column, own in _in_units(predictive, name, shifts, *levels, but):
                yield (parent, column), own


def _of_groups(predictive: Predictive, whole: Mapping[Pair, np.ndarray] | None) -> Draws:
    """What the groups' own categories add to the rows' numbers, through the intercepts: by the
    regression, or by the `whole` contrasts of the groups' table."""
    upper, groups = predictive.of_groups, predictive.local.groups
    assert groups is not None
    if (name := (nesting := groups.nesting).variable) is None:
        return
    theirs = upper.table.owners[nesting.effects[0]]
    places = nesting.places_of_numbers(predictive.local.numbers[name].size)[0]
    axes = [upper.table.columns_of(theirs).index(nesting.effects[x]) for x in places]
    members = predictive.fitted_context[GROUPS][:, 0].astype(int)
    if whole is None:
        by_parent = {k: x[..., axes] for k, x in upper.local.numbers[theirs].effects.items()}
    else:
        names = [nesting.effects[x] for x in places]
        parents = dict.fromkeys(parent for parent, _ in whole)
        by_parent = {k: np.stack([whole[k, x] for x in names], 2) for k in parents}
    for parent, shifts in by_parent.items():
        codes = upper.typical_cells[upper.table.owners[parent]]
        if whole is None:
            shares = frequencies_of(upper.table.kernel_of(parent))
        else:
            counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=shifts.shape[1])
            shares = counts / counts.sum()
        lifts = shifts * nesting.units[places]
        for column, own in _in_units(predictive, name, lifts, codes[members], shares):
            yield (parent, column), own


def _in_units(
    predictive: Predictive,
    name: Hashable,
    shifts: np.ndarray,
    levels: np.ndarray,
    shares: np.ndarray,
    but: Collection[Hashable] = (),
) -> Iterator[tuple[Hashable, np.ndarray]]:
    """For each number of a variable, (states, levels). `levels` are the rows' own.

    An effect is added to the score. In the number's units it is the mean change over the rows, were
    they all given that level, from their mean over the levels.
    """
    table, scores = predictive.table, typical_scores(predictive.typical_cells[name])
    shifts, seen = shifts - (shares @ shifts)[:, None], ~np.isnan(levels)
    own = np.where(seen[:, None], shifts.mean(0)[np.nan_to_num(levels).astype(int)], 0)
    for axis, column in ((k, x) for k, x in enumerate(table.columns_of(name)) if x not in but):
        smooth = replace(margins_of(table.kernels[name])[axis], step=0.0)
        grid = np.linspace(shifts[..., axis].min(), shifts[..., axis].max(), 65)
        others = np.nanquantile((scores - own)[:, axis], _ROWS)
        draws = np.interp(shifts[..., axis], grid, smooth.inverse(grid[:, None] + others).mean(1))
        yield column, draws - (draws @ shares)[:, None]
