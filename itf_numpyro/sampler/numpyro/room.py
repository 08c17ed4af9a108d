"""The room for clusters under `MCMC`, whose arrays cannot grow as those of `fit` do."""

from typing import NamedTuple

import numpy as np

from itf_numpyro.kernels._local.parents import all_local
from itf_numpyro.results.chain import Sizes
from itf_numpyro.sampler.layout import head_for
from itf_numpyro.tables.table import Table

_MANY_ROWS = 5000


class Room(NamedTuple):
    draws: Sizes
    sweeps: Sizes
    spare: Sizes  # for a sweep that did not fit; if they are no larger, it is not redone
    head: np.ndarray


def room_for(max_clusters: int | None, head: int | None, filled: Table | None = None) -> Room:
    """`filled` is the table of `itf.filled`, if the model has one. Its default kernels make many
    top clusters and few lower ones. A small table never needs spare room for those, and a second
    sweep would double its wait for compiling."""
    if max_clusters is not None and max_clusters < 4:
        raise ValueError(f"max_clusters must be at least 4, not {max_clusters}.")
    if head is not None and not 1 <= head < (max_clusters or 32):
        raise ValueError(f"head must be from 1 to max_clusters − 1, not {head}.")
    if max_clusters is None and filled is not None:
        many, sweeps = filled.num_rows >= _MANY_ROWS, Sizes(64, 48)
        heads = np.minimum(head_for(sweeps), [64, 24 if many else 12]).astype(np.int32)
        spare = sweeps if all_local(filled.kernels) and not many else Sizes(256, 256)
        room = Room(Sizes(64, 64), sweeps, spare, heads)
    else:
        most = max_clusters or 32
        sizes = Sizes(most, most)
        room = Room(sizes, sizes, Sizes(8 * most, 8 * most), head_for(sizes))
    return room if head is None else room._replace(head=np.full(2, head, np.int32))
