"""Functions seen at any points: a cluster's curve, a row's own deviation from it, and noise."""

from typing import Literal, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, special
from typing_extensions import override

from itf_numpyro._numerics import (
    ByCluster,
    Cells,
    Labels,
    Number,
    Numbers,
    is_traced,
    random,
    static,
)
from itf_numpyro.columns.errors import CellError
from itf_numpyro.kernels._algebra.matrices import log_determinant, transpose
from itf_numpyro.kernels._algebra.normal_inverse_gamma import (
    Moments,
    NormalInverseGamma,
    inverse_root,
)
from itf_numpyro.kernels._core import Atoms, ragged
from itf_numpyro.kernels._core.kernel import ObjectKernel, Pending, derived
from itf_numpyro.kernels._core.values import Floats, Values
from itf_numpyro.kernels._transforms.margins import centre_and_scale

_EXPECTED = "a 1-D array of values, an (m, 2) array of (t, y) pairs, or a Series indexed by t"
_TABLE = np.linspace(0, 1, 1024)  # the basis is tabulated here, and is linear in between
_PILOT_ROWS = 400

_Either = TypeVar("_Either", Array, np.ndarray)


class Curve(ObjectKernel):
    """A function seen at some points: its cluster's curve, plus the row's own deviation, plus
    noise.

    A cell is a 1-D array of values, an (m, 2) array of (t, y) pairs, or a pandas Series indexed by
    t. Any value may be NaN. Curves and deviations lie in one basis, whose first function is 1.
    Deviations are normal, independent across the basis, and summed out. A cluster's `variance`
    multiplies both theirs and the noise's.

    `prior_mean`, `spread` and `deviation` take an entry for each function, or one number, which is
    shared out in favour of the smooth ones. Left out, they and `noise` come from a fit to all rows.

    :param columns: the name of its column, in a list, if the variable has another name.
    :param linked: True puts its leading principal scores among the table's numbers, in place of the
        mixture above, so that it predicts other columns smoothly. A whole number fixes how many
        scores.
    :param basis: "spline" for cubic splines, or "wavelet" for wavelets and a straight line, which
        needs the extra `wavelets`.
    :param num_basis: how many functions; by default, half the distinct points, up to 24 splines or
        32 wavelets.
    :param wavelet: the name in PyWavelets of an orthogonal wavelet.
    :param grid: the points t of cells that hold values alone. Without it, they lie evenly across
        `domain`.
    :param domain: the range of t; by default, the data's. For half its width beyond, curves are
        held level.
    :param prior_mean: where the clusters' curves are centred.
    :param spread: their standard deviation around that.
    :param deviation: the standard deviation of a row's curve around its cluster's.
    :param noise: that of a value around its row's curve.
    :param prior_shape: a cluster's `variance` is InverseGamma(prior_shape, prior_shape).

    >>> kernels = {"spectrum": itf.kernels.Curve(linked=True)}
    """

    basis: Literal["spline", "wavelet"] = "spline"
    num_basis: int | None = None
    wavelet: str = "sym4"
    grid: np.ndarray | Pending = None
    domain: tuple[float, float] | Pending = None
    prior_mean: Number | Numbers | Pending = None
    spread: Number | Numbers | Pending = None
    deviation: Number | Numbers | Pending = None
    noise: Number | Pending = None
    prior_shape: Number = 3.0
    _table: np.ndarray | Pending = derived()  # (len(_TABLE), functions)
    # A curve that is wholly missing is drawn at these points, as pairs or as values alone.
    _points: np.ndarray = derived()
    _paired: bool = derived()
    _shift: float = derived()
    _unit: float = derived()
    _longest: int = derived(0)

    @override
    def __post_init__(self) -> None:
        super().__post_init__()
        if self.basis not in ("spline", "wavelet"):
            raise ValueError(f'Curve\'s basis must be "spline" or "wavelet", not {self.basis!r}.')
        ragged.check_counts(self, num_basis=4)
        size = self.num_basis or 4
        if size > 512 or (self.basis == "wavelet" and size & (size - 1)):
            raise ValueError("num_basis must be at most 512, and a power of two for wavelets.")
        for name in ("grid", "domain", "prior_mean", "spread", "deviation"):
            value = getattr(self, name)
            if value is not None and not is_traced(value):
                vars(self)[name] = np.asarray(value, float) if np.ndim(value) else float(value)
                if not np.isfinite(getattr(self, name)).all():
                    raise ValueError(f"Curve's {name} must be finite, not {value!r}.")
        self._check_positive("spread", "noise", "prior_shape")
        if self.deviation is not None and not is_traced(self.deviation):  # noqa: SIM102
            if np.any(self.deviation < 0):
                raise ValueError("Curve's deviation cannot be negative.")
        if self.grid is not None and (np.ndim(self.grid) != 1 or not len(self.grid)):
            raise ValueError("Curve's grid must list the points t, one for each value.")
        if self.domain is not None:
            if np.shape(self.domain) != (2,) or self.domain[0] >= self.domain[1]:
                raise ValueError(f"Curve's domain must be (low, high), not {self.domain!r}.")
            vars(self)["domain"] = tuple(map(float, self.domain))

    @override
    def resolve(self, values: Values | None) -> Self:
        if values is None and self._table is None:
            self._require("grid", "prior_mean", "spread", "deviation", "noise")
        rows = {} if values is None else _read(values)
        kernel = self._with(_longest=max([self._longest, *(len(row.y) for row in rows.values())]))
        if self._table is not None:
            return kernel
        seen = np.concatenate([np.empty(0), *(row.y[~np.isnan(row.y)] for row in rows.values())])
        scales = self.prior_mean, self.spread, self.deviation, self.noise
        if not len(seen) and any(option is None for option in (self.grid, *scales)):
            raise CellError(
                "no value is observed. Give the kernel its grid and scales, or drop it."
            )
        shift, unit = centre_and_scale(seen)
        kernel = kernel._with_points(list(rows.values()))._with(_shift=shift, _unit=unit)
        kernel = kernel._with_basis(rows)
        if all(option is not None for option in scales):
            return kernel
        mean, spread, deviation, noise = _fit_pooled(kernel._table, kernel.encode(values))
        return kernel._filled(
            prior_mean=unit * mean + shift * np.eye(len(mean))[0],
            spread=unit * spread,
            deviation=unit * deviation,
            noise=unit * noise,
        )

    def _with_points(self, rows: list["_Row"]) -> Self:
        grids = [row.t for row in rows if row.t is not None and np.isfinite(row.t).any()]
        known = np.concatenate([np.empty(0), *grids, [] if self.grid is None else self.grid])
        low, high = (np.nanmin(known), np.nanmax(known)) if len(known) else (0.0, 1.0)
        kernel = self._filled(domain=(float(low), float(high if high > low else low + 1)))
        common = bool(grids) and all(np.array_equal(t, grids[0]) for t in grids)
        if self.grid is not None or common:
            points = grids[0] if self.grid is None else self.grid
        else:
            lengths = sorted(len(row.y) for row in rows if len(row.y))
            points = np.linspace(
                kernel.domain[0],
                kernel.domain[1],
                max(lengths[len(lengths) // 2], 20 * bool(grids)),
            )
        paired = any(row.paired for row in rows) or (bool(grids) and not common)
        return kernel._with(_points=points, _paired=paired)

    def _with_basis(self, rows: dict[int, "_Row"]) -> Self:
        places = [self._positions(row, index) for index, row in rows.items()]
        half = max(4, len(np.unique(np.concatenate(places or [self._points]).round(6))) // 2)
        if self.basis == "spline":
            size = self.num_basis or min(half, 24)
            table = _splines(size)
        else:
            size = self.num_basis or min(2 ** (half - 1).bit_length(), 32)
            table = _wavelets(size, self.wavelet)
        for name in ("prior_mean", "spread", "deviation"):
            if np.shape(getattr(self, name)) not in ((), table.shape[1:]):
                raise CellError(f"{name} must be one number, or {table.shape[1]}: one a function.")
        return self._with(num_basis=size, _table=table)

    def _position(self, t: np.ndarray) -> np.ndarray:
        return (t - self.domain[0]) / (self.domain[1] - self.domain[0])

    def _positions(self, row: "_Row", index: int | None) -> np.ndarray:
        """A row's points, with the domain as [0, 1]."""
        if row.t is None and self.grid is None:
            return np.linspace(0, 1, len(row.y))
        t = self.grid if row.t is None else row.t
        if len(t) != len(row.y):
            raise CellError(
                f"the cell has {len(row.y)} values, but the grid has {len(t)} points. "
                "Put NaN where a value is missing, or give (t, y) pairs.",
                index,
            )
        if (far := np.abs(self._position(t) - 0.5) > 1).any():
            raise CellError(
                f"t = {t[far][0]:g} is far outside the domain {self.domain}. "
                "Correct it, or fit with a wider `domain`.",
                index,
            )
        return self._position(t)

    def _curves(self, values: Values) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        return {k: (self._positions(row, k), row.y) for k, row in _read(values).items()}

    @property
    def _width(self) -> int:
        return max(self._longest, len(self._points))

    @override
    def family(self) -> "CurveFamily":
        size = self._table.shape[1]
        level, decay = np.eye(size)[0], 1 / np.arange(1, size + 1)

        def per_function(value: Number | Numbers, shares: np.ndarray) -> Floats:
            return value if np.ndim(value) else value * shares / np.linalg.norm(shares)

        return CurveFamily(
            centre=(per_function(self.prior_mean, level) - self._shift * level) / self._unit,
            spread=per_function(self.spread, decay) / self._unit,
            deviation=per_function(self.deviation, decay) / self._unit,
            noise=self.noise / self._unit,
            shape=self.prior_shape * 1.0,
            rate=self.prior_shape * np.ones(()),
            table=self._table,
            points=self._position(self._points),
            paired=float(self._paired),
            width=self._width,
        )

    @override
    def encode(self, values: Values) -> Floats:
        """(rows, 1 + points, 2): the row's length and whether it came as pairs, then each
        point's position in the domain and its standardised value."""
        if is_traced(values):
            if values.shape[1:] != self._points.shape:
                raise CellError(f"the values have shape {values.shape}, not (rows, grid points).")
            size = len(self._points)
            traced = jnp.full((len(values), 1 + self._width, 2), jnp.nan)
            traced = traced.at[:, 0].set(jnp.array([[size, 0.0]]))
            traced = traced.at[:, 1 : 1 + size, 0].set(self._position(self._points)[None])
            return traced.at[:, 1 : 1 + size, 1].set((values - self._shift) / self._unit)
        rows = _read(values)
        width = max([self._width, *(len(row.y) for row in rows.values())])
        cells = np.full((len(values), 1 + width, 2), np.nan)
        for index, row in rows.items():
            standard = (row.y - self._shift) / self._unit
            ragged.check_reach(standard, index)
            cells[index, 0] = len(standard), row.paired
            cells[index, 1 : 1 + len(standard)] = np.c_[self._positions(row, index), standard]
        return cells

    @override
    def decode(self, cells: np.ndarray) -> Values:
        usual = self._position(self._points)

        def one(cell: np.ndarray) -> np.ndarray:
            position, standard = cell[1 : 1 + round(cell[0, 0])].T
            y = self._shift + self._unit * standard
            if cell[0, 1] < 0.5:
                return y
            if position.shape == usual.shape and np.allclose(position, usual, 0, 1e-5):
                return np.c_[self._points, y]  # free of float32's rounding
            return np.c_[self.domain[0] + position * (self.domain[1] - self.domain[0]), y]

        return ragged.as_objects(map(one, np.asarray(cells, float)))

    @override
    def as_vectors(self, values: Values) -> np.ndarray:
        """Its values at the usual points."""
        points = self._position(self._points)
        vectors = np.full((len(values), len(points)), np.nan)
        for index, row in _read(values).items():
            vectors[index] = ragged.resampled(points, self._positions(row, index), row.y)
        return vectors

    @override
    def count_values(self, values: Values) -> np.ndarray:
        return ragged.count_seen({k: row.y for k, row in _read(values).items()}, len(values))

    @override
    def from_vectors(
        self, vectors: np.ndarray, shown: Values, rng: np.random.Generator | None
    ) -> Values:
        rows, order = _read(shown), np.argsort(self._points)
        usual, points = (
            _Row(self._points, self._points, self._paired),
            self._position(self._points)[order],
        )

        def one(index: int, vector: np.ndarray) -> np.ndarray:
            row = rows.get(index, usual)
            y = np.interp(self._positions(row, index), points, vector[order])
            return np.c_[row.t, y] if row.paired else y

        return ragged.as_objects(map(one, range(len(vectors)), vectors))

    @override
    def log_jacobian(self, values: Values) -> np.ndarray:
        seen = (jnp if is_traced(values) else np).isfinite(self.encode(values)[:, 1:, 1])
        return -seen.sum(1) * np.log(self._unit)


class _Row(NamedTuple):
    t: np.ndarray | None
    y: np.ndarray
    paired: bool


def _read(values: Values) -> dict[int, _Row]:
    values, rows = list(values), {}
    for index, cell in ragged.arrays(values, _EXPECTED):
        if cell.ndim == 2 and cell.shape[1] == 2:
            t, y = cell.T
        elif cell.ndim != 1:
            raise ragged.wrong_shape(cell, index, _EXPECTED)
        elif hasattr(values[index], "to_numpy") and hasattr(values[index], "index"):
            t, y = np.asarray(values[index].index), cell
            if len(t) and (t.dtype.kind not in "iuf" or np.isinf(t).any()):
                raise CellError("a Series must be indexed by numbers, such as elapsed days.", index)
        else:
            rows[index] = _Row(None, cell, False)
            continue
        t = t.astype(float)
        if (np.isnan(t) & ~np.isnan(y)).any():
            raise CellError("a value has no t. Give it one, or drop the pair.", index)
        rows[index] = _Row(t, y, cell.ndim == 2)
    return rows


def _line() -> np.ndarray:
    """A constant and a slope, orthonormal on the table."""
    return np.c_[np.ones(len(_TABLE)), (_TABLE - 0.5) / _TABLE.std()]


def _splines(size: int) -> np.ndarray:
    """Orthonormal cubic splines, from the smoothest to the roughest (Demmler and Reinsch)."""
    knots = np.arange(-3, size + 1) / (size - 3)
    from scipy import interpolate  # when first needed: it is slow to load

    design = interpolate.BSpline.design_matrix(_TABLE, knots, 3).toarray()
    bends = np.diff(np.eye(size), 2, axis=0)
    curved = design @ linalg.eigh(bends.T @ bends, design.T @ design / len(design))[1][:, 2:]
    return np.c_[_line(), curved * np.sign(curved[0])]


def _wavelets(size: int, name: str) -> np.ndarray:
    """Periodic wavelets from coarse to fine, and a slope so that a curve's ends need not meet."""
    try:
        import pywt
    except ImportError:
        raise ImportError(
            'A wavelet basis needs PyWavelets: pip install "itf-numpyro[wavelets]".'
        ) from None
    if name not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal:
        raise ValueError(f'{name!r} is no orthogonal wavelet. Try "haar", "db2" or "sym4".')
    levels = np.split(np.eye(len(_TABLE), size), 2 ** np.arange(len(_TABLE).bit_length() - 1))
    functions = pywt.waverec(levels, name, mode="periodization", axis=0)
    return np.c_[_line(), functions[:, 1:] * np.sqrt(len(_TABLE))]


def _evaluate(table: _Either, positions: _Either) -> _Either:
    """(..., functions): the basis at these positions, in NumPy or in JAX."""
    place = positions.clip(0, 1) * (len(table) - 1)
    left = place.astype(int).clip(0, len(table) - 2)
    share = (place - left.astype(place.dtype))[..., None]
    return table[left] * (1 - share) + table[left + 1] * share


def _fit_pooled(
    table: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The mean, spread, deviation and noise, by marginal likelihood with the rows pooled."""
    cells = cells[np.isfinite(cells[:, 1:, 1]).any(1), 1:]
    cells = cells[:: -(-len(cells) // _PILOT_ROWS)]
    seen = np.isfinite(cells[..., 1])
    positions, y = np.nan_to_num(cells).transpose(2, 0, 1)
    y = y.clip(-30, 30)  # so that a few wild values do not set the scales
    basis = _evaluate(table, positions) * seen[..., None]
    gram, sums = basis.mT @ basis, np.einsum("nta,nt->na", basis, y)
    smooth = 1 / np.arange(1, table.shape[1] + 1) ** 2
    variance, noise = smooth / 2, 0.1
    for _ in range(30):
        # MacKay's fixed point. `learnt` is how far a row's values decide its own deviation.
        inverse = np.linalg.inv(gram + np.diag(noise / variance))
        learnt, alone = inverse @ gram, np.einsum("nab,nb->na", inverse, sums)
        precision = learnt.sum(0) / variance[:, None] + np.diag(0.1 / smooth)
        mean = np.linalg.solve(precision, alone.sum(0) / variance)
        own, degrees = alone - learnt @ mean, np.einsum("naa->a", learnt)
        residual = y - np.einsum("nta,na->nt", basis, mean + own)
        noise = max((residual**2).sum() / max(seen.sum() - degrees.sum(), 1), 1e-6)
        variance = np.maximum((own**2).sum(0) / np.maximum(degrees, 1e-9), 1e-2 * noise * smooth)
    spread = np.sqrt(2 * variance + noise / seen.sum(1).mean())
    return mean, spread, np.sqrt(variance) * _share_within(own), float(np.sqrt(noise))


def _share_within(own: np.ndarray) -> np.ndarray:
    """The share of each column's standard deviation that lies within clusters, roughly.

    The closest tenth of the pairs of rows are mostly within one, as in Rousseeuw and Croux's Qn.
    Without this, deviations would absorb any gap between clusters that one function spans.
    """
    if len(own) < 10:
        return np.ones(own.shape[1])
    first, second = np.triu_indices(len(own), 1)
    close = np.quantile(np.abs(own[first] - own[second]), 0.1, axis=0)
    if_normal = np.sqrt(2) * special.ndtri(0.55) * own.std(0)
    return np.clip(close / np.maximum(if_normal, 1e-300), 0.05, 1)


class CurveFamily(NormalInverseGamma):
    """A regression on the basis, whose errors are correlated within a row by its deviation."""

    deviation: Numbers  # (functions,)
    noise: Number
    table: Numbers
    points: Numbers
    paired: float
    width: int = static()

    @property
    @override
    def cell_shape(self) -> tuple[int, ...]:
        return (1 + self.width, 2)

    @override
    def observed(self, cells: Cells) -> Array:
        return ~jnp.isnan(cells[:, 1:, 1]).all(1)

    def _split(self, cells: Cells) -> tuple[Array, Array, Array]:
        """The basis at each row's points, its values with zero in the holes, and which are seen."""
        seen = ~jnp.isnan(cells[:, 1:, 1])
        basis = _evaluate(jnp.asarray(self.table), jnp.nan_to_num(cells[:, 1:, 0]))
        return basis, jnp.where(seen, cells[:, 1:, 1], 0), seen

    def _deviations(self, basis: Array, seen: Array) -> tuple[Array, Array]:
        """How a standard deviation vector loads on each row's values, in units of the noise, and
        a root of its covariance given them."""
        loadings = (
            basis * seen[..., None].astype(basis.dtype) * (self.deviation / self.noise)[None, None]
        )
        gram, identity = transpose(loadings) @ loadings, jnp.eye(basis.shape[-1])[None]
        # The product's rounding error is added back, or a row of few points could lose rank.
        error = 8 * jnp.finfo(gram.dtype).eps
        return loadings, inverse_root(gram + identity * (1 + error * gram))

    @override
    def prepare(self, cells: Cells) -> Moments:
        basis, values, seen = self._split(cells)
        loadings, root = self._deviations(basis, seen)
        whitened = self._whiten(basis, values, self.centre[None, None], self.spread[None, None])
        whitened = jnp.where(seen[..., None], whitened / self.noise, 0)
        # Woodbury's identity as a sum of two squares, which cannot cancel.
        explained = transpose(root) @ (root @ (transpose(loadings) @ whitened))
        parts = jnp.concatenate([whitened - loadings @ explained, explained], 1)
        count = seen.sum(1, dtype=values.dtype)
        constant = log_determinant(root) / 2 - count * jnp.log(self.noise)
        return Moments(transpose(parts) @ parts, count, constant)

    def _fill(self, cells: Cells, coefficients: Array, deviations: Array, noise: Array) -> Array:
        """Cells with their holes filled, by Matheron's rule: an unconditional curve for each
        row, corrected by the deviation that its misfit implies."""
        header = jnp.stack([len(self.points) * 1.0, self.paired])
        usual = jnp.full(cells.shape[1:], jnp.nan).at[0].set(header)
        usual = usual.at[1 : 1 + len(self.points), 0].set(self.points)
        cells = jnp.where(jnp.isnan(cells[:, :1, :1]), usual[None], cells)
        basis, values, seen = self._split(cells)
        loadings, root = self._deviations(basis, seen)
        own = coefficients + self.deviation[None] * deviations
        curve = jnp.einsum("nta,na->nt", basis, own) + self.noise * noise
        misfit = transpose(loadings) @ ((values - curve) / self.noise)[..., None]
        correction = self.deviation[None] * (transpose(root) @ (root @ misfit))[..., 0]
        curve += jnp.einsum("nta,na->nt", basis, correction)
        wanted = ~seen & ~jnp.isnan(cells[:, 1:, 0])
        return cells.at[:, 1:, 1].set(jnp.where(wanted, curve, cells[:, 1:, 1]))

    @override
    def sample(self, key: Array, atoms: Atoms, labels: Labels, cells: Cells) -> Cells:
        size = len(self.centre)
        normals = random.normal(key, (len(cells), size + cells.shape[1] - 1))
        scaled = normals * jnp.sqrt(atoms["variance"])[labels, None]
        return self._fill(cells, atoms["coefficients"][labels], *jnp.split(scaled, [size], 1))

    @override
    def mean(self, atoms: Atoms, weights: ByCluster, cells: Cells) -> Array:
        # The conditional mean is linear in the coefficients, and free of the variance.
        coefficients = weights.T @ atoms["coefficients"]
        return self._fill(cells, coefficients, jnp.zeros_like(coefficients), jnp.zeros(()))
