"""What each score of a linked object does to it."""

import numpy as np
from matplotlib.figure import Figure

from itf_numpyro import kernels
from itf_numpyro.results.findings import Patterns
from itf_numpyro.show import objects
from itf_numpyro.show.canvas import MODEL, OBSERVED, bare, cluster_colour, sized
from itf_numpyro.show.words import label

_ACROSS, _WORDS = 4, 6


def patterns(found: Patterns, figure: Figure | None) -> np.ndarray:
    kernel, count = found.kernel, len(found.names)
    across, down = min(count, _ACROSS), -(-count // _ACROSS)
    figure = sized(figure, max(2.5 * across, 5), 1.8 * down + 0.4)
    grid = figure.add_gridspec(down, across)
    axes = [figure.add_subplot(grid[place]) for place in range(count)]
    low_side, high_side = "left", "right"
    for ax, name, low, high in zip(axes, found.names, found.low, found.high, strict=True):
        bare(ax)
        ax.set_title(label(name, 28), fontsize=9, loc="left")
        if isinstance(kernel, kernels.Document):
            first, second = (objects.word_shares(kernel, [x]) for x in (low, high))
            gains = second.sub(first, fill_value=0)
            for place, own in ((0.25, -gains), (0.75, gains)):
                lines = "\n".join(label(x, 12) for x in own[own > 0].nlargest(_WORDS).index)
                ax.text(place, 0.5, lines, ha="center", va="center", fontsize=7.5)
            ax.set_axis_off()
        elif objects.is_image(kernel, low):
            limits = objects.value_range([*found.low, *found.high])
            objects.draw_images(ax, [[low, found.centre, high]], limits)
        else:
            low_side, high_side = "orange", "blue"
            for value, colour in (found.centre, OBSERVED), (low, cluster_colour(1)), (high, MODEL):
                objects.draw_lines(ax, kernel, [value], color=colour)
    figure.suptitle(f"{low_side}: a score of −2; {high_side}: a score of +2", fontsize=9)
    return np.array(axes, object)
