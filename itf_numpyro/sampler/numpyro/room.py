"""The room for clusters under `MCMC`, whose arrays cannot grow as those of `fit` do."""

from typing import NamedTuple

import numpy as np

from itf_numpyro.results.chain import Sizes
from itf_numpyro.sampler.layout import head_for

_MANY_ROWS = 5000


class Room(NamedTuple):
    draws: Sizes
    sweeps: Sizes
    spare: Sizes  # for a sweep that did not fit
    head: np.ndarray


def room_for(max_clusters: int | None, head: int | None, filled_rows: int | None = None) -> Room:
    """`filled_rows` are the rows of the table of `itf.filled`, if the model has one. Its default
    kernels make many top clusters and few lower ones."""
    if max_clusters is not None and max_clusters < 4:
        raise ValueError(f"max_clusters must be at least 4, not {max_clusters}.")
    if head is not None and not 1 <= head < (max_clusters or 32):
        raise ValueError(f"head must be from 1 to max_clusters − 1, not {head}.")
    if max_clusters is None and filled_rows is not None:
        many = filled_rows >= _MANY_ROWS
        sweeps = Sizes(64, 48 if many else 32)
        heads = np.minimum(head_for(sweeps), [64, 24 if many else 12]).astype(np.int32)
        room = Room(Sizes(64, 64), sweeps, Sizes(256, 256), heads)
    else:
        most = max_clusters or 32
        sizes = Sizes(most, most)
        room = Room(sizes, sizes, Sizes(8 * most, 8 * most), head_for(sizes))
    return room if head is None else room._replace(head=np.full(2, head, np.int32))
