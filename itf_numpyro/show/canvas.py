"""Where a plot goes, and the colours that all share."""

from typing import Any

import matplotlib

OBSERVED, MODEL = "#b4b9c0", "#1f64ad"
_PALETTE = [c for i, c in enumerate(matplotlib.color_sequences["tab10"]) if i != 7]


def cluster_colour(cluster: int) -> Any:
    return _PALETTE[cluster] if cluster < len(_PALETTE) else "#7f7f7f"


def sized(figure: Any, width: float, height: float) -> Any:
    """An empty figure, or a new one of pyplot's, at this size in inches."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def single(target: Any, width: float, height: float) -> Any:
    """The axes given, or new ones that fill the figure given or a new one."""
    return target if hasattr(target, "imshow") else sized(target, width, height).add_subplot()


def bare(ax: Any) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=7, length=2)
