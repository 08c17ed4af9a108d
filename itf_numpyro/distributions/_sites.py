"""The distributions of `mixture`'s sites, where the public ones would mislead NumPyro's tools."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpyro.distributions import Distribution, constraints

from itf_numpyro._numerics import is_traced
from itf_numpyro.distributions.itf import ITF
from itf_numpyro.distributions.itm import ITM
from itf_numpyro.kernels._core.kernel import Kernel
from itf_numpyro.kernels._core.values import Floats
from itf_numpyro.kernels._gaussian.regressed import EFFECT_SCALE
from itf_numpyro.kernels._local.completions import given_parents
from itf_numpyro.kernels._units import in_units, shape_in_units

T = TypeVar("T")
Kernels = Mapping[Hashable, Kernel]
ONLY_SWEEPS = "which only itf.fit and itf.SliceGibbs can sample"


def side_by_side(parts: list[Floats], leading: int) -> Floats:
    """Rows from their variables. The user's numbers stay on the host, where they are float64."""
    array = np if all(isinstance(x, np.ndarray) for x in parts) else jnp
    return array.concatenate([x.reshape(*x.shape[:leading], -1) for x in parts], -1)


class _AnyRow(constraints.Constraint):
    """It offers no feasible row, so a mask leaves the observed ones as they are."""

    event_dim = 1

    def __call__(self, value: Floats) -> Array:
        return ~jnp.isinf(value).any(-1)

    def tree_flatten(self) -> tuple[tuple[object, ...], tuple[object, ...]]:
        return (), ((), {})


class InDataUnits(Distribution):
    """The rows of an `ITM`, as the data's numbers and not as cells.

    Values become cells on the host, so the only rows that it can score are the `observed` ones.
    `score` gives their log densities.
    """

    pytree_data_fields = ("rows", "observed", "score")
    pytree_aux_fields = ("kernels",)
    support = _AnyRow()

    def __init__(
        self,
        rows: ITM,
        kernels: Kernels,
        num_rows: int,
        observed: Floats | None = None,
        score: Callable[[], Array] | None = None,
    ) -> None:
        self.rows, self.kernels = rows, tuple(kernels.values())
        self.observed, self.score = observed, score
        width = sum(math.prod(shape_in_units(kernel)) for kernel in self.kernels)
        super().__init__((num_rows,), (width,), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Floats:
        shape = sample_shape + self.batch_shape
        cells = self.rows.unpack(self.rows.sample(key, shape)).values()
        return side_by_side(list(map(in_units, self.kernels, cells)), len(shape))

    def unpack(self, rows: Array) -> dict[Hashable, Array]:
        shapes = [shape_in_units(kernel) for kernel in self.kernels]
        parts = jnp.split(rows, np.cumsum([math.prod(x) for x in shapes])[:-1], axis=-1)
        each = zip(self.rows.names, parts, shapes, strict=True)
        return {name: part.reshape(rows.shape[:-1] + shape) for name, part, shape in each}

    def log_prob(self, value: Floats) -> Array:
        if self.score is None or not _same(value, self.observed):
            raise ValueError(
                "This mixture's kernels transform or rescale their values, so its site can score "
                "only the rows of its `obs`. Pass the rows there."
            )
        with jax.default_matmul_precision("highest"):
            return self.score()


def _same(first: Floats, second: Floats) -> bool:
    return first is second or (
        not is_traced((first, second)) and np.array_equal(first, second, equal_nan=True)
    )


def scoring(
    rows: ITM,
    kernels: Kernels,
    cells: Mapping[Hashable, Floats],
    effects: Mapping[Hashable, list[Array]],
    extra: Floats,
) -> Callable[[], Array]:
    """The log densities of these cells plus `extra`, worked out only if they are asked for."""
    return Partial(partial(_score, kernels), rows, list(cells.values()), [*effects.values()], extra)


def _score(
    kernels: Kernels, rows: ITM, cells: list[Floats], effects: list[list[Array]], extra: Floats
) -> Array:
    def named(parts: Sequence[T]) -> dict[Hashable, T]:
        return dict(zip(kernels, parts, strict=True))

    completed, row = given_parents(kernels, named(rows.families), named(cells), named(effects))
    logs, count = rows.log_prob(rows.pack(completed)), len(extra)
    if len(row) > count:
        peak = jax.ops.segment_max(logs, row, count).clip(min=-1e30)
        logs = peak + jnp.log(jax.ops.segment_sum(jnp.exp(logs - peak[row]), row, count))
    return logs + extra


class SweptFactors(ITF):
    """The factors under local dependence. With no density, they stop any sampler that needs one."""

    def log_prob(self, value: Array) -> Array:
        raise ValueError(f"This mixture has local dependence, {ONLY_SWEEPS}.")


class Effects(Distribution):
    """A category's effects, (levels, coordinates), with their spread τ drawn and forgotten, but
    for each coordinate whose τ² is `fixed` above zero."""

    support = constraints.independent(constraints.real, 2)

    pytree_data_fields = ("fixed",)

    def __init__(self, levels: int, fixed: np.ndarray) -> None:
        self.fixed = fixed
        super().__init__((), (levels, len(fixed)))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        scale_key, normal_key = jax.random.split(key)
        scales = jax.random.cauchy(scale_key, (*sample_shape, 1, self.event_shape[1]))
        fixed = jnp.broadcast_to(self.fixed, scales.shape)
        scales = jnp.where(fixed > 0, fixed**0.5, EFFECT_SCALE * scales)
        return scales * jax.random.normal(normal_key, self.shape(sample_shape))

    log_prob = SweptFactors.log_prob


class Unfitted(Distribution):
    """A column's holes outside `SliceGibbs`. Its draws take their place, and without any they get
    values that the column shows."""

    support = constraints.independent(constraints.real, 1)

    pytree_data_fields = ("values",)

    def __init__(self, values: Floats) -> None:
        self.values = values
        super().__init__((), (len(values),))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jax.random.choice(key, jnp.asarray(self.values), self.shape(sample_shape))

    def log_prob(self, value: Array) -> Array:
        raise ValueError(
            "This model calls itf.filled, whose holes only itf.SliceGibbs can sample. Use "
            "MCMC(itf.SliceGibbs(model), ...), which gives the other sites to NUTS."
        )
