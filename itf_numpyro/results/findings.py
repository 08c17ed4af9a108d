"""What queries find, as the plain values that plots and the report take."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from itf_numpyro.kernels import Kernel
from itf_numpyro.results.record import Record

#: What both a warning and a printed verdict say of a chain that has met NaN or infinity.
NOT_FINITE = (
    "a chain holds numbers that are not finite, and running longer will not mend it. Look for a "
    "column with extreme values or a prior that rules the data out, or fit again in float64, with "
    '`jax.config.update("jax_enable_x64", True)`.'
)
#: What both a warning and the report say of columns that are not seen together, and of far holes.
UNSEEN = (
    "Beyond what other columns imply, their relation in imputations and in `dependence` comes from "
    "the prior, and no longer run can mend that. Keep the two out of one analysis, or add rows "
    "that show both."
)
FAR_HOLES = (
    "Their imputations are extrapolations, which no row can check and no longer run can mend, so "
    "intervals may be far too narrow. If a column does not apply to those rows, leave them out of "
    "its analysis. Otherwise add rows that show it there, or see how far a result moves when its "
    "imputations are shifted."
)


@dataclass(frozen=True)
class Check:
    """One column. Values are floats, positions in the kernel's levels, or objects."""

    column: Hashable
    kernel: Kernel
    holds: str  # "category", "object", "number", "time" or "span"
    observed: np.ndarray  # (rows,)
    replicates: np.ndarray  # (replicates, rows)
    #: Which of `observed` are not values, but draws from inside a censored cell's range.
    censored: np.ndarray | None = None
    #: The objects with holes that `replicates` complete, if they are no replicates of `observed`.
    shown: np.ndarray | None = None


@dataclass(frozen=True)
class Patterns:
    """A linked object at its centre, and with each of some scores low and high."""

    column: Hashable
    kernel: Kernel
    names: tuple[str, ...]
    centre: Any
    low: np.ndarray  # (scores,) of objects
    high: np.ndarray


@dataclass(frozen=True)
class Coclustering:
    """How likely each two rows of a sample are to share a cluster."""

    column: Hashable | None  # whose variable's clusters these are; None for the top clusters
    probabilities: np.ndarray  # (sampled rows, sampled rows)
    labels: np.ndarray  # (sampled rows,), in the best single partition
    num_rows: int  # of the whole table
    local: bool  # whether the clusters describe what local dependence leaves


@dataclass(frozen=True)
class ClusteredNetwork:
    name: Hashable
    edges: np.ndarray  # (nodes, nodes): whether there is one, in either direction
    labels: np.ndarray  # (nodes,), in the best single partition


@dataclass(frozen=True)
class FarHoles:
    """A column with many holes far outside the rows that show it."""

    column: Hashable
    holes: int
    share: float  # of the holes, that lie so far
    by: tuple[Hashable, ...]  # the column that sets them apart, or the numbers that together do


@dataclass(frozen=True)
class BlindSpots:
    unseen: pd.DataFrame  # the pairs `a` and `b` that too few `rows` show together
    far: list[FarHoles]


@dataclass(frozen=True)
class Findings:
    """All that the report shows. Its frames and series are those of `Posterior`'s methods."""

    record: Record
    diagnosis: pd.DataFrame
    blind_spots: BlindSpots
    #: The columns that `imputed`, `pairs`, `replicates` and `surprises` cover, if not all.
    first_columns: list[Hashable] | None
    patterns: list[Patterns]
    imputed: list[Check]
    pairs: pd.DataFrame
    unlinked: str | None  # the warning on pairs that an unlinked object hides
    test_level: float  # the share of independent pairs that may be called dependent
    effects: pd.DataFrame
    partition: pd.Series
    profiles: pd.DataFrame | None  # None where the columns are too many
    coclustering: Coclustering
    networks: list[ClusteredNetwork]
    replicates: list[Check]
    summary: pd.DataFrame | None  # None where the draws are too few
    acceptance: pd.Series
    surprises: pd.DataFrame | None  # None where the mixture's variables are not the table's
    coefficients: pd.DataFrame | None = None
