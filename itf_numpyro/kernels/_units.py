"""The units of a resolved kernel's cells, for sites that must speak in the data's own."""

import zlib
from dataclasses import astuple

import jax
import jax.numpy as jnp
import numpy as np

from itf_numpyro._numerics import is_traced
from itf_numpyro.kernels._core.kernel import Kernel
from itf_numpyro.kernels._core.values import Floats, Values
from itf_numpyro.kernels._fitted import levels_of, margins_of
from itf_numpyro.kernels.autoregressive import Autoregressive
from itf_numpyro.kernels.curve import Curve
from itf_numpyro.kernels.document import Document
from itf_numpyro.kernels.image import Image
from itf_numpyro.kernels.normal import _Numeric
from itf_numpyro.kernels.shape import Shape


def resolve_in_model(kernel: Kernel, values: Values | None) -> Kernel:
    """A model runs with its data, with them traced and without them, on the same atoms. So a kernel
    that can do without the data does not take its units from them."""
    resolved = kernel.resolve(values)
    if isinstance(kernel, Curve) and kernel._table is None:
        options = [kernel.grid, kernel.prior_mean, kernel.spread, kernel.deviation, kernel.noise]
    elif isinstance(kernel, Image) and kernel._unit is None:
        options = [kernel.centre, kernel.patterns, kernel.noise]
    else:
        return resolved
    return resolved if any(x is None for x in options) else resolved._with(_shift=0.0, _unit=1.0)


def affine(kernel: Kernel, cell_shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The shift and the unit of each entry of a cell, short of any transform."""
    shift, unit = np.zeros(cell_shape), np.ones(cell_shape)
    if isinstance(kernel, _Numeric | Image) and not margins_of(kernel):
        shift.flat[:], unit.flat[:] = kernel._shift, kernel._unit
    elif isinstance(kernel, Autoregressive):
        shift[1:], unit[1:] = kernel.centre, kernel.scale
    elif isinstance(kernel, Curve):
        low, high = kernel.domain
        shift[1:], unit[1:] = (low, kernel._shift), (high - low, kernel._unit)
    return shift, unit


def has_own_units(kernel: Kernel) -> bool:
    """Whether its cells hold scores or standardised values, and not the data's numbers."""
    shift, unit = affine(kernel, kernel.family().cell_shape)
    return bool(margins_of(kernel) or shift.any() or (unit != 1).any())


def shape_in_units(kernel: Kernel) -> tuple[int, ...]:
    """That of one row of `in_units`."""
    if margins := margins_of(kernel):
        return (len(margins),) if kernel.takes_several_columns else ()
    return kernel.family().cell_shape


def in_units(kernel: Kernel, cells: Floats) -> Floats:
    """Drawn cells, with any leading axes, in the data's units. An object keeps its layout."""
    cell_shape = kernel.family().cell_shape
    if not margins_of(kernel):
        shift, unit = (np.broadcast_to(x, cells.shape) for x in affine(kernel, cell_shape))
        return shift + unit * cells
    own, dtype = shape_in_units(kernel), cells.dtype

    def decode(scores: np.ndarray) -> np.ndarray:
        values = kernel.decode(np.asarray(scores, float).reshape(-1, *cell_shape))
        return values.reshape(scores.shape[:-2] + own).astype(dtype)

    result = jax.ShapeDtypeStruct(cells.shape[:-2] + own, dtype)
    return jax.pure_callback(decode, result, jnp.asarray(cells), vmap_method="expand_dims")


def as_observed(kernel: Kernel, values: Values, cells: Floats) -> Floats:
    """Values in the form that `in_units` gives, with NaN for a censored one."""
    if isinstance(kernel, _Numeric):
        return kernel._as_values(kernel._points_and_ranges(values)[0])
    return in_units(kernel, cells)


def fingerprint(kernel: Kernel) -> int:
    """A number that differs between kernels whose atoms do not mean the same."""
    numbers: list[Floats] = [x for margin in margins_of(kernel) for x in astuple(margin)]
    if isinstance(kernel, _Numeric | Image | Curve) and not numbers:
        numbers = [kernel._shift, kernel._unit, getattr(kernel, "domain", ())]
    elif isinstance(kernel, Autoregressive):
        numbers = [kernel.centre, kernel.scale]
    elif isinstance(kernel, Shape):
        numbers = [kernel.spread, kernel._modes.round(6)]
    if isinstance(kernel, Image) and not is_traced(kernel.centre):
        numbers.append(kernel.centre)
    names = [kernel.vocabulary] if isinstance(kernel, Document) else levels_of(kernel)
    # A level may come as 1 from one array, and as 1.0 from another that has a hole.
    parts = [float(x) if isinstance(x, int) else x for x in names]
    parts += [f"{x + 0.0:.8g}" for each in numbers for x in np.ravel(each)]
    return zlib.crc32(repr(parts).encode()) >> 8  # which float32 holds exactly
