"""Heat maps: of dependence between columns, and of co-clustering between rows."""

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from itf_numpyro.results.findings import Coclustering
from itf_numpyro.show.canvas import single
from itf_numpyro.show.words import label

_MOST_COLUMNS = 80
_WRITTEN = 14  # columns up to which each cell has room for its figure


def dependence(pairs: pd.DataFrame, target: Axes | Figure | None) -> Axes:
    if pairs.empty:
        raise ValueError("The model has only one column, so there is no dependence to plot.")
    names = list(dict.fromkeys([*pairs["a"], *pairs["b"]]))
    place = {name: index for index, name in enumerate(names)}
    first, second = ([place[name] for name in pairs[side]] for side in "ab")
    mi, called, unseen = (np.zeros((len(names),) * 2, kind) for kind in (float, bool, bool))
    for matrix, figure in ((mi, "mi"), (called, "dependent"), (unseen, "unseen")):
        matrix[first, second] = matrix[second, first] = pairs[figure].to_numpy()
    measured = np.zeros_like(called)  # with groups, pairs of the two levels are not
    measured[first, second] = measured[second, first] = True
    mi[unseen] = 0  # so that it sets neither the order nor the scale
    kept = np.sort(np.argsort(-mi.max(1), kind="stable")[:_MOST_COLUMNS])
    # exp(−2 MI) is 1 − ρ² for a normal pair.
    distances = squareform(np.exp(-2 * mi[np.ix_(kept, kept)]), checks=False)
    order = kept[
        hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=True))
    ]
    mi, called, unseen = (x[np.ix_(order, order)] for x in (mi, called, unseen))
    size, largest = len(order), mi.max()
    mi[unseen | ~measured[np.ix_(order, order)]] = np.nan

    side = float(np.clip(2 + 0.45 * size, 4.5, 10))
    ax = single(target, side + 0.8, side)
    darkest = np.clip(largest, 0.1, 1)
    scale = colors.PowerNorm(0.5, 0, darkest)
    shades = colormaps["Blues"].with_extremes(bad="#e8e8e8")
    image = ax.imshow(mi, cmap=shades, norm=scale, interpolation="nearest")
    extend = "max" if largest > 1 else "neither"
    bar = ax.figure.colorbar(image, ax=ax, shrink=min(0.8, 4 / side), extend=extend)
    bar.set_label("mutual information (nats)", fontsize=9)
    bar.ax.tick_params(labelsize=8)
    ink = np.where(np.nan_to_num(mi) > 0.35 * darkest, "white", "#222222")
    rows, columns = np.nonzero(called)
    written = size <= _WRITTEN
    ax.scatter(
        columns + 0.36 * written,
        rows - 0.36 * written,
        9 if size < 30 else 2.5,
        ink[called],
        linewidths=0,
    )
    for row, column in np.argwhere(~np.isnan(mi) & written):
        text = f"{mi[row, column]:.2f}"
        ax.text(column, row, text, ha="center", va="center", fontsize=8, color=ink[row, column])
    ticks, font = [label(names[index], 20) for index in order], np.clip(500 / size, 6, 9)
    for row, column in np.argwhere(unseen):
        ax.text(column, row, "?", ha="center", va="center", fontsize=font, color="#222222")
    ax.set_xticks(range(size), ticks, rotation=90, fontsize=font)
    ax.set_yticks(range(size), ticks, fontsize=font)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    subset = f"; the {size} most related of {len(names)} columns" * (size < len(names))
    doubt = "\n? marks a pair that too few rows show together" * bool(unseen.any())
    ax.set_title(f"a dot marks a dependent pair{subset}{doubt}", fontsize=9)
    return ax


def coclustering(found: Coclustering, target: Axes | Figure | None) -> Axes:
    matrix, labels, column = found.probabilities, found.labels, found.column
    firmness = matrix.mean(1, where=labels[:, None] == labels)
    order = np.lexsort((-firmness, labels))

    ax = single(target, 5.8, 4.8)
    image = ax.imshow(matrix[np.ix_(order, order)], cmap="Blues", vmin=0, vmax=1)
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.8)
    bar.set_label("probability of sharing a cluster", fontsize=9)
    sizes = np.bincount(labels)
    named = np.flatnonzero(sizes > 0.03 * len(labels))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks((sizes.cumsum() - sizes / 2 - 0.5)[named], map(str, named))
    for each in (ax, bar.ax):
        each.tick_params(labelsize=8)
    subset = f"{len(labels)} of {found.num_rows:,} rows" if len(labels) < found.num_rows else "rows"
    ax.set_xlabel(f"{subset}, by cluster", fontsize=9)
    title = "top clusters" if column is None else f"clusters of {label(column, 40)}"
    ax.set_title(title + ", after the categories' effects" * found.local, fontsize=9)
    return ax
