"""What users write: a kernel and its options, in the data's units, on the host.

A kernel translates between the user's values and *cells*: one float array with the rows first,
and NaN in the holes. Its `Family` does the arithmetic on cells, in JAX.
"""

import copy
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Literal, Self, dataclass_transform

import jax
import numpy as np
from jax import Array
from typing_extensions import override

from itf_numpyro._numerics import is_traced
from itf_numpyro.columns.errors import CellError, naming
from itf_numpyro.kernels._core.family import Atoms, Family
from itf_numpyro.kernels._core.values import Floats, Values

MOST_SCORES = 32  # of a linked object

#: As in `scale: float | Pending`: a field that is None, or as the user wrote it, until the kernel
#: has been checked and resolved. mypy holds each use to the other type, without a test for None.
Pending = Any


def derived(default: object = None) -> Any:
    """A field that `resolve` works out from the data, and that users do not pass."""
    return dataclasses.field(default=default, init=False, repr=False)


@dataclass_transform(frozen_default=True, kw_only_default=True)
class _Options(ABC):  # noqa: B024
    @override
    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)


class Kernel(_Options):
    """The distribution of one variable within a cluster, and the prior of its parameters, its
    *atoms*.

    This is the base class of all kernels. Options are keywords. One that you give is fixed, and is
    in the data's own units; one that you leave out is scaled to the data.

    :param columns: the table's columns that the variable covers; by default, the one with its name.

    >>> isinstance(itf.kernels.Poisson(), itf.kernels.Kernel)
    True
    """

    columns: Sequence[Hashable] | None = None

    #: What one of its columns holds. A "category" kernel has `levels`, and its family's `mean`
    #: gives their probabilities.
    kind: ClassVar[Literal["number", "category", "object"]] = "number"
    #: Whether `columns` may name several, whose values then come as an array (rows, columns).
    takes_several_columns: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if isinstance(self.columns, str):
            raise TypeError(f"`columns` takes a list of names: write [{self.columns!r}].")

    @abstractmethod
    def resolve(self, values: Values | None) -> Self:
        """This kernel with every option that was left out filled in from `values`.

        `values` is None where the data are absent or depend on latent sites.
        """

    @abstractmethod
    def family(self) -> Family:
        """The JAX side of a resolved kernel."""

    @abstractmethod
    def encode(self, values: Values) -> Floats:
        """Check values, fitted or new, and return their cells."""

    def own_values(self, index: Sequence[Hashable]) -> Values | None:
        """The values, for rows with these labels, of a variable that is not in the table."""
        return None

    def decode(self, cells: np.ndarray) -> Values:
        """The values of cells that the family drew."""
        return cells

    def decode_mean(self, means: np.ndarray) -> Values:
        """The values to impute, from a weighted average of the family's `mean`."""
        return self.decode(means)

    def log_jacobian(self, values: Values) -> np.ndarray:
        """What to add to each row's log density to bring it from the cells' units to the data's."""
        return np.zeros(values.shape[0] if hasattr(values, "shape") else len(values))

    def sample_atoms(self, key: Array, num_atoms: int) -> Atoms:
        """Draw clusters' parameters from their prior. The kernel must have been given all its
        scales.

        :param key: a JAX random key.
        :param num_atoms: how many independent atoms.
        :return: a dict with an array for each parameter, whose first axis is the atom.

        >>> itf.kernels.Poisson(prior_rate=1.0).sample_atoms(jax.random.key(0), 3)["rate"].shape
        (3,)
        """
        with naming([type(self).__name__]), jax.default_matmul_precision("highest"):
            return self.resolve(None).family().sample_prior(key, num_atoms)

    def _with(self, **fields: object) -> Self:
        changed = copy.copy(self)
        vars(changed).update(fields)
        return changed

    def _filled(self, **defaults: object) -> Self:
        """A copy with these values in the fields that are still None."""
        return self._with(**{k: v for k, v in defaults.items() if getattr(self, k) is None})

    def _require(self, *options: str) -> None:
        """For `resolve(None)`: refuse unless these options were given."""
        if absent := [f"{name}=" for name in options if getattr(self, name) is None]:
            raise CellError(
                f"{type(self).__name__} cannot take its scale from data that are absent, traced "
                f"or dependent on latent sites. Give it {', '.join(absent)}."
            )

    def _check_positive(self, *options: str) -> None:
        for name in options:
            value = getattr(self, name)
            if value is None or is_traced(value):
                continue
            if not np.all(np.isfinite(value) & (np.asarray(value) > 0)):
                raise ValueError(
                    f"{type(self).__name__}'s {name} must be a positive number, not {value!r}."
                )

    def _check_parents(self, allowed: bool, needs: str) -> None:
        if (parents := vars(self)["parents"]) is None:
            return
        if isinstance(parents, str):
            raise TypeError(f"`parents` takes a list of names: write [{parents!r}].")
        if not allowed:
            raise ValueError(f"A {type(self).__name__} with `parents` needs {needs}.")
        vars(self)["parents"] = tuple(dict.fromkeys(parents))

    @override
    def __repr__(self) -> str:
        shown = [
            f"{field.name}={text}"
            for field in dataclasses.fields(self)  # type: ignore[arg-type]
            if field.repr and (text := _brief(getattr(self, field.name))) != _brief(field.default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


class ObjectKernel(Kernel):
    """A kernel of objects, whose leading scores can join the table's numbers instead."""

    linked: bool | int = False

    kind = "object"

    @override
    def __post_init__(self) -> None:
        super().__post_init__()
        if (
            not isinstance(self.linked, int | np.integer | np.bool_)
            or not 0 <= self.linked <= MOST_SCORES
        ):
            raise ValueError(
                f"`linked` must be True, False or a number of scores up to {MOST_SCORES}, not "
                f"{self.linked!r}."
            )

    @abstractmethod
    def as_vectors(self, values: Values) -> np.ndarray:
        """(rows, entries): objects as vectors of one length, with NaN for what is missing."""

    def count_values(self, values: Values) -> np.ndarray:
        """(rows,): each object's number of values, if `as_vectors` interpolates between them."""
        return np.full(len(values), np.inf)

    @abstractmethod
    def from_vectors(
        self, vectors: np.ndarray, shown: Values, rng: np.random.Generator | None
    ) -> Values:
        """Objects in the form of the `shown` cells, or in the usual form where those are holes.

        With `rng` they are draws, and without it typical objects.
        """


def _brief(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    if getattr(value, "ndim", 0):
        return f"<array of shape {value.shape}>"
    if isinstance(value, list | tuple) and len(value) > 20:
        return f"<{len(value)} values>"
    return repr(value)
