"""Where a chain stands: all that a run must leave so that another can go on from it."""

from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Float

from itf_numpyro._numerics import Labels, Pytree, static
from itf_numpyro.kernels._core import Atoms, Data, Shared

#: The held columns in the data's units, with levels by their positions.
Matrix = Float[Array, "columns rows"]
Parameters = dict[str, Any]  # an outcome's, as arrays and dicts of more


class Sizes(NamedTuple):
    """The buffers: room for top labels, and for each variable's labels."""

    top: int
    lower: int


class Effects(NamedTuple):
    """What one stack of local categories does to one stack of regressed numbers."""

    shifts: Float[Array, "variables categories levels coordinates"]  # B
    variances: Float[Array, "variables categories coordinates"]  # τ²


class Filling(NamedTuple):
    """What a chain keeps where an outcome reads its holes."""

    values: Matrix
    cells: tuple[Array, ...]  # completed, of each stack outside the regression that has held holes
    parameters: Parameters


class Chain(Pytree):
    """One chain's state. Weights are not part of it: each sweep draws them from the labels."""

    key: Array
    step: Array
    num_warmup: Array
    alpha: Array
    beta: Float[Array, "variables top_clusters_or_one"]
    top_labels: Labels
    labels: Labels  # of the free variables
    atoms: tuple[Atoms, ...]  # per stack
    latent: tuple[Data, ...]
    shared: tuple[Shared, ...]
    #: Per stack of regressed numbers, and within that per stack of local categories.
    effects: tuple[tuple[Effects, ...], ...] = ()
    filling: Filling | None = None
    groups: "Chain | None" = None  # of the groups' table, in the same buffers
    sizes: Sizes = static()
