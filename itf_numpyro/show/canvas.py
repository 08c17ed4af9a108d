"""Where a plot goes, and the colours that all share."""

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

OBSERVED, MODEL = "#b4b9c0", "#1f64ad"
_PALETTE = [c for i, c in enumerate(matplotlib.color_sequences["tab10"]) if i != 7]


def cluster_colour(cluster: int) -> ColorType:
    return _PALETTE[cluster] if cluster < len(_PALETTE) else "#7f7f7f"


def sized(figure: Figure | None, width: float, height: float) -> Figure:
    """An empty figure, or a new one of pyplot's, at this size in inches."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    if isinstance(figure, Figure):  # a part of a figure keeps its size
        figure.set_size_inches(width, height)
        figure.set_layout_engine("constrained")
    return figure


def single(target: Axes | Figure | None, width: float, height: float) -> Axes:
    """The axes given, or new ones that fill the figure given or a new one."""
    return target if isinstance(target, Axes) else sized(target, width, height).add_subplot()


def bare(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=7, length=2)
