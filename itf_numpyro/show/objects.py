"""Curves as curves, shapes as shapes, images as images, and documents as words."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from itf_numpyro import kernels
from itf_numpyro.kernels.document import UNSEEN


def is_image(kernel: kernels.Kernel, value: ArrayLike) -> bool:
    drawn_as_line = isinstance(kernel, kernels.Curve | kernels.Shape | kernels.Document)
    return isinstance(kernel, kernels.Image) or (np.ndim(value) > 1 and not drawn_as_line)


def draw_images(ax: Axes, rows: Sequence[Sequence[ArrayLike]], limits: tuple[float, float]) -> None:
    """A mosaic, with `limits` at black and white."""
    tiles = np.array([[np.atleast_3d(np.asarray(x, float)) for x in row] for row in rows])
    tiles = tiles.reshape(*tiles.shape[:4], -1)
    mosaic = np.concatenate(np.concatenate(tiles, axis=1), axis=1)
    scaled = np.clip((mosaic - limits[0]) / ((limits[1] - limits[0]) or 1), 0, 1)
    shown = np.nan_to_num(scaled[..., :3]) if scaled.shape[2] in (3, 4) else scaled.mean(2)
    ax.imshow(shown, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    ax.set(xticks=[], yticks=[])


def value_range(values: Iterable[ArrayLike]) -> tuple[float, float]:
    numbers = np.concatenate([np.ravel(np.asarray(x, float)) for x in values])
    return float(np.nanmin(numbers)), float(np.nanmax(numbers))


def draw_lines(ax: Axes, kernel: kernels.Kernel, values: Sequence[ArrayLike], **style: Any) -> None:
    if isinstance(kernel, kernels.Shape):
        # Through the kernel and back, which takes out position, size and rotation.
        for points in kernel.decode(kernel.encode(np.fromiter(values, object, len(values)))):
            ax.plot(*np.concatenate([points, points[:1]]).T, **style)
        ax.set(aspect="equal", xticks=[], yticks=[])
        return
    for value in values:
        t, y = _points(kernel, value)
        order = np.argsort(t)
        order = order[~np.isnan(y[order])]
        ax.plot(t[order], y[order], **style)


def draw_band(
    ax: Axes,
    kernel: kernels.Kernel,
    shown: ArrayLike,
    draws: Iterable[ArrayLike],
    colour: ColorType,
) -> None:
    """A curve's or a series' seen points, and the mean and the 90% band of the others."""
    times, values = zip(*(_points(kernel, x) for x in draws), strict=True)
    t, y = times[0], np.array(values)
    seen = ~np.isnan(_points(kernel, shown)[1]) if np.ndim(shown) else np.zeros(len(t), bool)
    ax.plot(t[seen], y[0, seen], "o", color=colour, markersize=2.5)
    # Where holes outnumber the points, a band through those would be jagged.
    order = np.argsort(t)
    order = order[~seen[order]] if 2 * seen.sum() < len(t) else order
    low, high = np.quantile(y[:, order], [0.05, 0.95], axis=0)
    ax.fill_between(t[order], low, high, color=colour, alpha=0.2, linewidth=0)
    ax.plot(t[order], y[:, order].mean(0), color=colour, linewidth=1)


def _points(kernel: kernels.Kernel, value: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    y = np.asarray(value, float)
    if not isinstance(kernel, kernels.Curve):
        return np.arange(y.size), y.ravel()
    if isinstance(value, pd.Series):
        return value.index.to_numpy(float), y
    if y.ndim == 2:
        return y[:, 0], y[:, 1]
    start, stop = kernel.domain
    on_grid = kernel.grid is not None and len(kernel.grid) == len(y)
    return (np.asarray(kernel.grid) if on_grid else np.linspace(start, stop, len(y))), y


def word_shares(kernel: kernels.Kernel, values: Iterable[object]) -> pd.Series:
    """Each known word's share of these documents, from the commonest down."""
    counts: Counter[Hashable] = Counter()
    for bag in kernel.decode(kernel.encode(np.fromiter(values, object))):
        if isinstance(bag, str):
            counts.update(bag.split())
        else:
            counts.update(bag if isinstance(bag, Mapping) else dict(enumerate(bag)))
    total = counts.total()
    counts.pop(UNSEEN, None)
    words = pd.Index(list(counts), dtype=object, tupleize_cols=False)
    shares = pd.Series(list(counts.values()), words, float) / max(total, 1)
    return shares.sort_values(ascending=False, kind="stable")
