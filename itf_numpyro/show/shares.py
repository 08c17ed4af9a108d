"""Clusters' means and probabilities of levels, with their intervals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from itf_numpyro.show.canvas import bare, cluster_colour, sized
from itf_numpyro.show.profiles import MOST_CLUSTERS
from itf_numpyro.show.words import label
from itf_numpyro.tables.table import Table

_MOST_COLUMNS, _MOST_LEVELS, _ACROSS = 30, 10, 4


def shares(table: Table, found: pd.DataFrame, figure: Figure | None) -> np.ndarray:
    """A panel for the clusters' shares of the rows, and one for each column of long profiles."""
    found = found[found["cluster"] < MOST_CLUSTERS]
    codes = pd.factorize(found["column"])[0]  # the clusters' shares have no column, and so −1
    panels = [found[codes == code] for code in range(-1, min(codes.max() + 1, _MOST_COLUMNS))]
    across = min(len(panels), _ACROSS)
    down = -(-len(panels) // across)
    figure = sized(figure, 2.6 * across + 1, 1.9 * down)
    axes = [figure.add_subplot(down, across, place + 1) for place in range(len(panels))]
    for ax, panel in zip(axes, panels, strict=True):
        _panel(ax, panel)
        name = panel["column"].iloc[0]
        timed = ax is not axes[0] and table.columns[name].kind in ("time", "span")
        title = "share of the rows" if ax is axes[0] else label(name) + ", in seconds" * timed
        ax.set_title(title, fontsize=8)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", fontsize=8)
    return np.array(axes, object)


def _panel(ax: Axes, panel: pd.DataFrame) -> None:
    count = panel["cluster"].max() + 1
    mean, low, high = (panel[x].to_numpy().reshape(count, -1) for x in ("mean", "low", "high"))
    shown = np.sort(np.argsort(-mean.max(0), kind="stable")[:_MOST_LEVELS])
    for k in range(count):
        places = np.arange(len(shown)) + 0.7 * ((k + 0.5) / count - 0.5)
        ax.vlines(places, low[k, shown], high[k, shown], color=cluster_colour(k), linewidth=1.2)
        ax.plot(places, mean[k, shown], "o", color=cluster_colour(k), ms=3.5, label=f"cluster {k}")
    levels = panel["level"].iloc[shown]
    if levels.notna().all():
        ax.set_xticks(range(len(shown)), [label(x, 12) for x in levels], rotation=30)
        ax.set_ylim(-0.03, 1.03)
    else:
        ax.set_xticks([])
    ax.set_xlim(-0.5, len(shown) - 0.5)
    bare(ax)
