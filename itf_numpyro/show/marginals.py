"""Observed against predicted marginals."""

from collections.abc import Sequence

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from itf_numpyro import kernels
from itf_numpyro.columns.calendars import DAY
from itf_numpyro.kernels._fitted import levels_of
from itf_numpyro.results.findings import Check
from itf_numpyro.show import objects
from itf_numpyro.show.canvas import MODEL, OBSERVED, bare, cluster_colour, sized
from itf_numpyro.show.words import label

_BARS, _LEVELS = 24, 8


def imputed(checks: Sequence[Check], figure: Figure | None) -> np.ndarray:
    if not checks:
        raise ValueError("None of these columns has a hole that can be drawn.")
    axes = marginals(checks, figure)
    title = "grey: observed; blue: imputed, with the range over five tables"
    if any(check.shown is not None for check in checks):
        title += "\nobjects: a few rows' seen points, means and 90% bands"
    axes[0].figure.suptitle(title, fontsize=9)
    return axes


def marginals(checks: Sequence[Check], figure: Figure | None) -> np.ndarray:
    if not checks:
        raise ValueError("There is no column to plot. List one, or use `plot_network`.")
    across = len(checks) if len(checks) <= 3 else 3 if len(checks) in (5, 6, 9) else 4
    down = -(-len(checks) // across)
    figure = sized(figure, max(2.5 * across, 5), 1.6 * down + 0.4)
    grid = figure.add_gridspec(down, across)
    axes = [figure.add_subplot(grid[place]) for place in range(len(checks))]
    for ax, check in zip(axes, checks, strict=True):
        bare(ax)
        ax.set_title(label(check.column, 28), fontsize=9, loc="left")
        if len(check.observed):
            {"category": _levels, "object": _objects}.get(check.holds, _numbers)(ax, check)
        else:
            ax.text(0.5, 0.5, "never observed", ha="center", fontsize=8)
            ax.set_axis_off()
    title = "grey: observed; blue: the model's replicates, with 90% ranges"
    if any(check.censored is not None for check in checks):
        title += "\nhatched: censored cells, each drawn inside its range"
    figure.suptitle(title, fontsize=9)
    return np.array(axes, object)


def _bands(shares: np.ndarray | list[np.ndarray]) -> np.ndarray:
    return np.quantile(shares, [0.05, 0.5, 0.95], axis=0)


def _numbers(ax: Axes, check: Check) -> None:
    unit = 1 if check.holds == "number" else DAY
    observed, replicates = check.observed / unit, check.replicates / unit
    edges = _edges(np.r_[observed, replicates[0]])
    shares = [np.histogram(x, edges)[0] / len(x) for x in (observed, *replicates)]
    low, middle, high = _bands(shares[1:])
    if check.holds == "time":
        edges = edges + dates.date2num(np.datetime64(0, "s"))
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=5))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    if check.holds == "span":
        ax.set_xlabel("days", fontsize=7)
    ax.stairs(shares[0], edges, fill=True, color=OBSERVED)
    if check.censored is not None:
        drawn = np.histogram(observed[check.censored], edges)[0] / len(observed)
        ax.stairs(drawn, edges, fill=True, facecolor="white", edgecolor=OBSERVED, hatch="/////")
    ax.stairs(high, edges, baseline=low, fill=True, color=MODEL, alpha=0.25, linewidth=0)
    ax.stairs(middle, edges, baseline=None, color=MODEL, linewidth=1)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)


def _edges(values: np.ndarray) -> np.ndarray:
    """Bars over all but the outliers, each holding equally many of a rounded column's values."""
    low, high = np.quantile(values, [0.002, 0.998], method="nearest")
    distinct = np.unique(values)
    step = np.diff(distinct).min() if len(distinct) > 1 else max(1, abs(low) * 1e-6)
    width = step * max(1, np.ceil((high - low) / step / _BARS))
    return low - step / 2 + width * np.arange((high - low + step / 2) // width + 2)


def _levels(ax: Axes, check: Check) -> None:
    levels = levels_of(check.kernel)
    tallies = [
        np.bincount(x.astype(int), minlength=len(levels))
        for x in (check.observed, *check.replicates)
    ]
    shares = np.array(tallies) / np.sum(tallies, 1, keepdims=True)
    shown = np.sort(np.argsort(-shares[0], kind="stable")[: _LEVELS - (len(levels) > _LEVELS)])
    names, shares = [levels[i] for i in shown], shares[:, shown]
    if len(shown) < len(levels):
        names.append(f"{len(levels) - len(shown)} others")
        shares = np.c_[shares, 1 - shares.sum(1)]
    _bars(ax, names, shares)


def _bars(ax: Axes, names: Sequence[object], shares: np.ndarray) -> None:
    places, (low, middle, high) = np.arange(len(names)), _bands(shares[1:])
    ax.barh(places, shares[0], color=OBSERVED)
    ax.hlines(places, low, high, color=MODEL, linewidth=1)
    ax.plot(middle, places, "o", color=MODEL, markersize=2.5)
    ax.set_yticks(places, [label(name, 14) for name in names])
    ax.xaxis.set_major_locator(ticker.MaxNLocator(3, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    ax.invert_yaxis()


def _objects(ax: Axes, check: Check) -> None:
    kernel, observed, drawn = check.kernel, check.observed, check.replicates[0]
    if isinstance(kernel, kernels.Document):
        seen = objects.word_shares(kernel, observed).iloc[:_LEVELS]
        made = objects.word_shares(kernel, drawn).reindex(seen.index, fill_value=0)
        _bars(ax, list(seen.index), np.array([seen, made]))
    elif check.shown is not None and objects.is_image(kernel, observed[0]):
        draws = np.array(check.replicates.tolist(), float)
        blank = np.full(draws.shape[2:], np.nan)
        shown = [blank if np.ndim(x) == 0 else x for x in check.shown]
        objects.draw_images(ax, [shown, draws.mean(0), draws[0]], objects.value_range(observed))
        ax.set_xlabel("seen above, then the mean and a draw", fontsize=7)
    elif check.shown is not None and not isinstance(kernel, kernels.Shape):
        objects.draw_lines(ax, kernel, list(observed), color=OBSERVED, linewidth=0.4)
        for place, (shown, draws) in enumerate(zip(check.shown, check.replicates.T, strict=True)):
            objects.draw_band(ax, kernel, shown, draws, cluster_colour(place))
    elif objects.is_image(kernel, observed[0]):
        objects.draw_images(
            ax, [list(observed[:5]), list(drawn[:5])], objects.value_range(observed)
        )
        ax.set_xlabel("observed above, replicates below", fontsize=7)
    else:
        objects.draw_lines(ax, kernel, list(observed), color=OBSERVED, linewidth=0.8)
        objects.draw_lines(ax, kernel, list(drawn[:12]), color=MODEL, linewidth=0.5, alpha=0.7)
