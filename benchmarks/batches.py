"""A simulation in batches of samples. Each is kept in a file, so that a stopped run can go on."""

from collections.abc import Callable, Iterable
from pathlib import Path

import pandas as pd

_BATCH = 10


def in_batches(
    analyse: Callable[[range], Iterable[pd.DataFrame]], samples: range, stem: Path
) -> pd.DataFrame:
    """A row for each sample and term. `analyse` gives a frame of terms for each sample's number."""
    parts = []
    for start in samples[::_BATCH]:
        path, numbers = Path(f"{stem}-{start}.csv"), range(start, start + _BATCH)
        if not path.exists():
            pd.concat(analyse(numbers), keys=numbers, names=["sample", "term"]).to_csv(path)
        parts.append(pd.read_csv(path, index_col=["sample", "term"]))
    return pd.concat(parts)
