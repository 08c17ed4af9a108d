"""The largest clusters side by side."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from itf_numpyro import kernels
from itf_numpyro.columns.column import Column
from itf_numpyro.kernels._fitted import period_of
from itf_numpyro.show import objects
from itf_numpyro.show.canvas import OBSERVED, bare, cluster_colour, sized
from itf_numpyro.show.words import brief, counted, label
from itf_numpyro.tables.table import Table

MOST_CLUSTERS = 10
_MEMBERS = 8


def profiles(
    table: Table, partition: pd.Series, typical: pd.DataFrame, figure: Figure | None
) -> np.ndarray:
    """`typical` has a row for each cluster: its size, and then its value in each column."""
    labels, typical = partition.to_numpy(), typical.iloc[:MOST_CLUSTERS]
    columns = list(typical.columns[1:])
    drawn = [c for c in columns if _is_object(table, c, typical[c])]
    written = [c for c in columns if c not in drawn]
    heights = [0.22 * len(written) + 0.5] * bool(written) + [1.3] * len(drawn)
    figure = sized(figure, max(2 + 0.85 * len(typical), 6), sum(heights) + 0.4)
    grid, axes = figure.add_gridspec(len(heights), len(typical), height_ratios=heights), []
    heads = [f"cluster {k}\n{counted(size, 'row')}" for k, size in enumerate(typical.iloc[:, 0])]
    if written:
        axes.append(figure.add_subplot(grid[0, :]))
        _values(axes[0], table, labels, typical[written], heads)
        axes[0].set_xlabel(
            "medians, from low (blue) to high (red); commonest levels, greener where unusually so",
            fontsize=8,
        )
    for place, name in enumerate(drawn, bool(written)):
        row = [figure.add_subplot(grid[place, k]) for k in range(len(typical))]
        _objects(row, table, name, labels, list(typical[name]))
        for ax, head in zip(row, heads, strict=True):
            ax.set_title(head if place == 0 else "", fontsize=8)
        axes += row
    return np.array(axes, object)


def _is_object(table: Table, column: Hashable, typical: pd.Series) -> bool:
    kernel = table.kernel_shown(column)
    return isinstance(kernel, kernels.Document) or isinstance(typical.iloc[0], np.ndarray)


def _values(
    ax: Axes, table: Table, labels: np.ndarray, typical: pd.DataFrame, heads: list[str]
) -> None:
    colours, names = np.ones((*typical.shape[::-1], 4)), []
    for row, (name, values) in enumerate(typical.items()):
        kernel = table.kernels[table.variable_of(name)]
        names.append(
            f"{label(name, 16)}: links" if isinstance(kernel, kernels.Network) else label(name)
        )
        for k, value in enumerate(values):
            text = str(value) if kernel.kind == "category" and value is not None else brief(value)
            ax.text(k, row, label(text, 12), ha="center", va="center", fontsize=7.5)
        if kernel.kind == "category":
            colours[row] = colormaps["Greens"](0.55 * _excess(table.columns[name], labels, values))
        elif (
            kernel.kind == "number"
            and table.columns[name].kind != "other"
            and period_of(kernel) is None
        ):
            colours[row] = colormaps["RdBu_r"](0.2 + 0.6 * _ranks(table.columns[name], values))
        colours[row, values.isna().to_numpy()] = 1
    ax.imshow(colours, aspect="auto", interpolation="nearest")
    ax.set_xticks(range(len(heads)), heads, fontsize=8)
    ax.set_yticks(range(len(names)), names, fontsize=8)
    ax.tick_params(length=0, labeltop=True, labelbottom=len(names) > 25)
    ax.spines[:].set_visible(False)


def _ranks(column: Column, medians: pd.Series) -> np.ndarray:
    """Each median's place among all the column's values, from 0 to 1."""
    values, points = np.sort(column.numbers[~column.holes]), column.like(medians).numbers
    places = np.searchsorted(values, points, "left") + np.searchsorted(values, points, "right")
    return places / max(2 * len(values), 1)


def _excess(column: Column, labels: np.ndarray, modes: pd.Series) -> np.ndarray:
    """How far each mode's share goes from its share of the column towards all of its cluster."""
    seen, excess = ~column.holes, np.zeros(len(modes))
    values = column.objects[seen]
    for k, mode in enumerate(modes):
        if mode is not None:
            same = np.array([value == mode for value in values])
            excess[k] = (same[labels[seen] == k].mean() - same.mean()) / max(1 - same.mean(), 1e-9)
    return np.clip(excess, 0, 1)


def _objects(
    axes: list[Axes], table: Table, column: Hashable, labels: np.ndarray, means: list[ArrayLike]
) -> None:
    kernel, seen = table.kernel_shown(column), ~table.columns[column].holes
    values, labels = table.columns[column].objects[seen], labels[seen]
    overall = objects.word_shares(kernel, values) if isinstance(kernel, kernels.Document) else None
    for k, (ax, mean) in enumerate(zip(axes, means, strict=True)):
        bare(ax)
        members = values[labels == k]
        if overall is not None:
            _words(
                ax, objects.word_shares(kernel, members) if len(members) else overall[:0], overall
            )
        elif objects.is_image(kernel, mean):
            objects.draw_images(ax, [[mean]], objects.value_range(means))
        else:
            if len(members):
                objects.draw_lines(
                    ax, kernel, list(members[:_MEMBERS]), color=OBSERVED, linewidth=0.6
                )
            objects.draw_lines(ax, kernel, [mean], color=cluster_colour(k), linewidth=1.6)
            if k:
                ax.sharey(axes[0])
                ax.tick_params(labelleft=False)
                ax.autoscale()
    axes[0].set_ylabel(label(column, 16), fontsize=8)


def _words(ax: Axes, shares: pd.Series, overall: pd.Series) -> None:
    """The words that do most to set a cluster apart."""
    shares = shares[shares > 0]
    telling = (shares * np.log(shares / overall.reindex(shares.index))).nlargest(7)
    lines = "\n".join(label(x, 12) for x in telling.index)
    ax.text(0.5, 0.5, lines, ha="center", va="center", fontsize=7.5)
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
