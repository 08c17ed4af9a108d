"""Plots of the answers to questions: quantiles, probabilities, scenarios, importance, surprises."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

from itf_numpyro.show.canvas import MODEL, OBSERVED, bare, cluster_colour, single
from itf_numpyro.show.words import brief, label

Target = Axes | Figure | None
_MOST_NAMED, _MOST_LABELLED, _MOST_POINTS = 30, 8, 2000
_SMALLEST = 1e-12  # p-value, at which smaller ones are drawn


def quantiles(
    found: pd.DataFrame, rows: pd.DataFrame | None, column: Hashable, target: Target
) -> Axes:
    if any(x is None or pd.api.types.is_list_like(x) for x in found.iloc[:1, 0]):
        raise ValueError(f"Column {column!r} holds objects. Draw those with `plot_imputations`.")
    ax, shares = single(target, 6.4, 3.8), list(found)
    places, order, joined = _along(ax, found[shares[len(shares) // 2]], rows, column)
    values = [_plotted(found[x])[order] for x in shares]
    for depth in range(len(shares) // 2):
        name = f"{shares[depth]:.0%} to {shares[-1 - depth]:.0%}"
        ends, alpha = (values[depth], values[-1 - depth]), min(0.2 + 0.15 * depth, 0.8)
        if joined:
            ax.fill_between(places, *ends, color=MODEL, alpha=alpha, linewidth=0, label=name)
        else:
            ax.vlines(places, *ends, color=MODEL, alpha=alpha, linewidth=7, label=name)
    if len(shares) % 2:
        middle = len(shares) // 2
        ax.plot(
            places,
            values[middle],
            "-" if joined else "o",
            color=MODEL,
            label=f"{shares[middle]:.0%}",
        )
    ax.legend(fontsize=8, frameon=False, title="quantiles", title_fontsize=8)
    return _finished(ax, label(column, 50) + _unit(found[shares[0]]))


def probability(found: pd.DataFrame, rows: pd.DataFrame | None, event: str, target: Target) -> Axes:
    ax = single(target, 6.4, 3.8)
    places, order, joined = _along(ax, found["mean"], rows, None)
    _estimates(ax, places, found.iloc[order], joined, MODEL, None)
    ax.set_ylim(bottom=0)
    return _finished(ax, f"P({label(event, 50)})")


def what_if(found: pd.DataFrame, column: Hashable, target: Target) -> Axes:
    ax, keys = single(target, 6.4, 3.8), found.index.to_frame(index=False)
    first, others = keys.iloc[:, 0], keys.iloc[:, 1:]
    names = [
        ", ".join(f"{label(k)} = {label(brief(x))}" for k, x in row.items())
        for _, row in others.iterrows()
    ]
    lines, joined = list(dict.fromkeys(names)), _is_quantity(first)
    places, levels = (_plotted(first), []) if joined else pd.factorize(first)
    for turn, name in enumerate(lines):
        own = np.flatnonzero(np.array(names) == name)
        own = own[np.argsort(places[own], kind="stable")]
        at = places[own] if joined else places[own] + 0.5 * ((turn + 0.5) / len(lines) - 0.5)
        colour = cluster_colour(turn) if len(lines) > 1 else MODEL
        _estimates(ax, at, found.iloc[own], joined, colour, f" {name}" if name else None)
    if not joined:
        _name_places(ax, list(levels))
    if 1 < len(lines) <= _MOST_LABELLED + 1:
        ax.legend(fontsize=8, frameon=False)
    ax.set_xlabel(label(first.name, 50) + _unit(first), fontsize=9)
    what = "probability of each level" if column in keys else "mean"
    return _finished(ax, f"{what} of {label(column, 40)}{_unit(found['mean'])}")


def importance(found: pd.DataFrame, column: Hashable, target: Target) -> Axes:
    found = found[:_MOST_NAMED]
    ax, places = single(target, 6.4, 1.2 + 0.22 * len(found)), -np.arange(len(found))
    ax.axvline(0, color=OBSERVED, linewidth=1)
    ax.hlines(places, found["low"], found["high"], color=MODEL, linewidth=1.5)
    ax.plot(found["mean"], places, "o", color=MODEL, ms=4)
    ax.set_yticks(places, [label(x) for x in found.index])
    ax.set_xlabel(
        f"log probability of {label(column)} that is lost without it, in nats", fontsize=9
    )
    return _finished(ax, "")


def surprises(found: pd.DataFrame, target: Target) -> Axes:
    """A quantile plot. Cells above the line are more surprising than chance would make any."""
    ax, count = single(target, 6.4, 4.2), len(found)
    ranks = np.unique(np.geomspace(1, max(count, 1), _MOST_POINTS).round().astype(int))[:count]
    chance = -np.log10((ranks - 0.5) / max(count, 1))
    seen = -np.log10(found["p_value"].to_numpy()[ranks - 1].clip(_SMALLEST))
    ax.axline((0, 0), slope=1, color=OBSERVED, linewidth=1)
    ax.plot(chance, seen, "o", color=MODEL, ms=3)
    far = np.flatnonzero(seen[:_MOST_LABELLED] > -np.log10(0.05 / max(count, 1)))
    for place in far:
        row, column, value, expected, _ = found.iloc[place]
        words = f"row {label(row, 12)}: {label(column, 16)} is {label(brief(value), 12)}"
        ax.annotate(
            f"{words}, expected {label(brief(expected), 12)}",
            (chance[place], seen[place]),
            (0.03, 0.95 - 0.055 * place),
            textcoords="axes fraction",
            fontsize=7,
            va="center",
            arrowprops={"arrowstyle": "-", "color": OBSERVED, "linewidth": 0.6, "relpos": (1, 0.5)},
        )
    ax.set_xlabel("−log₁₀ of the p-value of that rank in a table without errors", fontsize=9)
    return _finished(ax, "−log₁₀ of each cell's p-value")


def _along(
    ax: Axes, middle: pd.Series, rows: pd.DataFrame | None, but: Hashable
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Lay out some rows. Return their places, their order, and whether a line may join them."""
    varied = [] if rows is None else [x for k, x in rows.items() if k != but and _varies(x)]
    if len(varied) == 1 and _is_quantity(varied[0]):
        order = np.argsort(places := _plotted(varied[0]), kind="stable")
        ax.set_xlabel(label(varied[0].name, 50) + _unit(varied[0]), fontsize=9)
        return places[order], order, True
    places = np.arange(len(middle))
    if len(middle) > _MOST_NAMED:
        ax.set_xlabel("rows, in the order of their answers", fontsize=9)
        return places, np.argsort(_plotted(middle), kind="stable"), True
    _name_places(ax, list(varied[0] if len(varied) == 1 else middle.index))
    ax.set_xlabel(
        label(varied[0].name, 50) if len(varied) == 1 else "row" * bool(varied), fontsize=9
    )
    return places, places, False


def _varies(cells: pd.Series) -> bool:
    return bool(cells.astype(str).nunique(dropna=False) > 1)


def _is_quantity(cells: pd.Series) -> bool:
    return cells.dtype.kind in "fiuMm" and not cells.isna().any() and cells.nunique() > 2


def _plotted(cells: pd.Series) -> np.ndarray:
    if cells.dtype.kind == "m":
        return cells.dt.total_seconds().to_numpy() / 86_400
    return cells.to_numpy(float) if cells.dtype.kind in "fiu" else cells.to_numpy()


def _unit(cells: pd.Series) -> str:
    return ", in days" * (cells.dtype.kind == "m")


def _name_places(ax: Axes, names: list[object]) -> None:
    texts = [label(brief(x), 14) for x in names]
    ax.set_xticks(range(len(texts)), texts, rotation=90 * (sum(map(len, texts)) > 70))
    ax.set_xlim(-0.5, max(len(texts), 1) - 0.5)


def _estimates(
    ax: Axes,
    places: np.ndarray,
    found: pd.DataFrame,
    joined: bool,
    colour: ColorType,
    name: str | None,
) -> None:
    mean, low, high = (_plotted(found[x]) for x in ("mean", "low", "high"))
    if joined:
        ax.fill_between(places, low, high, color=colour, alpha=0.2, linewidth=0)
    else:
        ax.vlines(places, low, high, color=colour, linewidth=1.5)
    marker = "o" * (len(places) <= _MOST_NAMED)
    ax.plot(places, mean, marker + "-" * joined, color=colour, ms=4, label=name)


def _finished(ax: Axes, name: str) -> Axes:
    ax.set_ylabel(name, fontsize=9)
    bare(ax)
    ax.tick_params(labelsize=8)
    return ax
