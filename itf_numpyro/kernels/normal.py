"""Real numbers and vectors of them."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from typing_extensions import override

from itf_numpyro._numerics import Number, Numbers, is_traced
from itf_numpyro.columns.errors import CellError
from itf_numpyro.columns.ranges import ends_of, is_range
from itf_numpyro.kernels._core.kernel import Kernel, Pending, derived
from itf_numpyro.kernels._core.values import Floats, Values, as_numbers, refuse
from itf_numpyro.kernels._gaussian.curved import Curved, reach_of
from itf_numpyro.kernels._gaussian.factored import Factored
from itf_numpyro.kernels._gaussian.gaussian import Gaussian
from itf_numpyro.kernels._gaussian.regressed import Regressed
from itf_numpyro.kernels._gaussian.scores import SCORE_GRID, LearntScores, Scores, typical
from itf_numpyro.kernels._transforms.drivers import find_drivers
from itf_numpyro.kernels._transforms.joint_margins import refit, refit_without_strays
from itf_numpyro.kernels._transforms.margins import Margin, centre_and_scale, find_grid, is_fine
from itf_numpyro.kernels._transforms.principal import MOST_FACTORS, first_loadings
from itf_numpyro.kernels._transforms.stand_ins import stand_ins

# A scatter that is expected to be smaller than the data's favours collinear columns. Where no row
# can object, that drives a partial correlation to ±1, unless its prior is this much wider.
_VAGUE = 25.0
_WITHIN = 0.2  # the prior's guess at the share of a column's variance that is within clusters
_WITHIN_GROUPS = 0.8  # the same in a table of groups


class _Numeric(Kernel):
    """What `Normal` and `MultivariateNormal` share. Derived fields have one entry a coordinate."""

    prior_mean: Number | Numbers | Pending = None
    prior_kappa: Number = 0.02
    resolution: float | np.ndarray | Pending = None
    transform: bool = False
    hierarchical: bool = False
    parents: Sequence[Hashable] | None = None
    _margins: tuple[Margin, ...] | None = derived()
    _takes_ranges: bool = derived(False)
    _vague: tuple[int, ...] = derived(())  # coordinates whose learnt scatter has a wide prior
    _unseen_effects: tuple[tuple[Hashable, int], ...] = derived(())  # a parent and a coordinate
    _minds_tails: bool = derived(False)  # as the second default model does
    _drivers: tuple[int, ...] = derived(())  # coordinates that shift the others along curves
    _of_groups: bool = derived(False)  # whose prior is weaker, and expects no tight clusters
    _loadings: np.ndarray | None = derived()  # (coordinates, factors), where the chains start
    # Cells are (value − shift) / unit, which is the value itself wherever float32 can hold it.
    _shift: np.ndarray | Pending = derived()
    _unit: np.ndarray = derived()
    _origin: np.ndarray = derived()

    _scale_option: ClassVar[str]
    _dof_option: ClassVar[str]

    @override
    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_positive("prior_kappa")
        self._check_parents(self.hierarchical, "transform=True and hierarchical=True")
        fixed = [self.prior_mean, self.resolution, getattr(self, self._scale_option)]
        if self.transform and any(option is not None for option in fixed):
            raise ValueError(
                f"With transform=True, prior_mean, {self._scale_option} and resolution come from "
                "the data. Leave them out, or drop the transform."
            )
        learnt = ("prior_kappa", self._dof_option)
        if self.hierarchical and not (
            self.transform and all(getattr(self, k) == getattr(type(self), k) for k in learnt)
        ):
            raise ValueError(
                f"hierarchical=True needs transform=True, and learns {' and '.join(learnt)}. "
                "Leave those out, or drop it."
            )
        for name, least in (("prior_mean", -np.inf), ("resolution", 0)):
            value = getattr(self, name)
            if value is not None and not is_traced(value):  # noqa: SIM102
                if not np.all(np.isfinite(value) & (np.asarray(value) >= least)):
                    raise ValueError(f"{type(self).__name__}'s {name} cannot be {value!r}.")

    @property
    def _size(self) -> int:
        """A resolved kernel's number of coordinates."""
        return len(self._shift if self._margins is None else self._margins)

    @property
    def _is_refitted(self) -> bool:
        """Whether its transforms are to suit a regression of each column on all others."""
        return self.parents is not None

    def _matrix(self, values: Values) -> Floats:
        """Values as (rows, coordinates)."""
        raise NotImplementedError

    def _with_scales(self, centres: np.ndarray, scales: np.ndarray) -> Self:
        raise NotImplementedError

    def _wishart(self, size: int) -> tuple[Number, Numbers | Pending]:
        """The prior's degrees of freedom and its scatter in the cells' units, if it is known."""
        raise NotImplementedError

    @override
    def resolve(self, values: Values | None) -> Self:
        if self._margins is not None or self._shift is not None:
            return self
        if values is None:
            if self.transform:
                raise CellError("a transform needs concrete data. Use transform=False.")
            self._require("prior_mean", self._scale_option)
            zeros = np.zeros(np.size(self.prior_mean))
            return self._filled(resolution=0.0, _shift=zeros, _unit=zeros + 1, _origin=zeros)
        if self.transform:
            matrix, ends = self._points_and_ranges(values)
            margins = []
            for column, (low, high) in zip(matrix.T, ends.transpose(2, 0, 1), strict=True):
                seen, ranged = column[~np.isnan(column)], ~np.isnan(low)
                more = stand_ins(seen, low[ranged], high[ranged]) if ranged.any() else seen[:0]
                margin = Margin.fit(own := np.r_[seen, more], self._is_refitted)
                margins.append(margin.kept_positive(own) if self._minds_tails else margin)
            return self._with(_margins=tuple(margins), _takes_ranges=not np.isnan(ends).all())
        columns = [column[~np.isnan(column)] for column in self._matrix(values).T]
        centres, scales = np.array([centre_and_scale(column) for column in columns]).T
        steps, origins = np.array([find_grid(column) for column in columns]).T
        if getattr(self, self._scale_option) is not None:
            steps = np.zeros_like(steps)
        steps = np.where(list(map(is_fine, steps, scales)), 0.0, steps)
        awkward = (np.abs(centres) > 1e3 * scales) | (np.abs(np.log10(scales)) > 6)
        # A kernel that needs nothing from the data has the same units with them and without.
        awkward &= self.prior_mean is None or getattr(self, self._scale_option) is None
        shift, unit = np.where(awkward, centres, 0.0), np.where(awkward, scales, 1.0)
        kernel = self._filled(resolution=steps, _shift=shift, _unit=unit, _origin=origins)
        return kernel._with_scales(centres, scales)

    def _straightened(self, values: Values, levels: np.ndarray, groups: np.ndarray | None) -> Self:
        """This kernel with transforms, and any curves, that suit a regression on these indicators
        of levels."""
        if self._takes_ranges or not self._is_refitted:
            return self
        fitter = refit_without_strays if self._minds_tails else refit
        kernel = self._with(
            _margins=fitter(self._margins or (), self._matrix(values), levels, groups)
        )
        if not self._minds_tails:
            return kernel
        return kernel._with(_drivers=find_drivers(kernel._typical_scores(values), levels))

    def _typical_scores(self, values: Values) -> np.ndarray:
        low, width, _ = np.moveaxis(self._intervals(values), 2, 0)
        return typical(low, np.abs(width))

    @override
    def family(self) -> Gaussian:
        size = self._size if self._loadings is None else self._loadings.shape[1]
        dof, scatter = self._wishart(size)
        common: dict[str, Any] = {
            "kappa": self.prior_kappa * 1.0,
            "dof": dof * 1.0,
            "active": np.ones(size),
            "scalar": not self.takes_several_columns,
        }
        if self._margins is None:
            resolution = self.resolution / self._unit
            return Gaussian(
                **common,
                centre=(self.prior_mean - self._shift) / self._unit,
                scatter=scatter,
                resolution=resolution,
                origin=(self._origin - self._shift) / self._unit,
                rounded=bool(np.any(resolution > 0)),
            )
        scatter = (_WITHIN_GROUPS if self._of_groups else _WITHIN) * (dof - size + 1) * np.eye(size)
        start = {"scatter": scatter, "kappa": 0.2, "spare": 8.0}
        common |= {
            "centre": np.zeros(size),
            "scatter": scatter * np.where(np.isin(range(size), self._vague), _VAGUE, 1)[None],
            "shared": start if self.hierarchical else scatter,
            "resolution": np.zeros(size),
            "origin": np.zeros(size),
            "rounded": self.parents is not None
            or self._takes_ranges
            or any(margin.step > 0 for margin in self._margins),
            "ranged": self._takes_ranges,
            "extended": self._minds_tails,
            "table": np.stack([self._tabulated(margin) for margin in self._margins]),
        }
        common |= {"extra_dof": 0.0} if self._of_groups else {}
        if self.parents is None:
            return (LearntScores if self.hierarchical else Scores)(**common)
        if self._loadings is not None:
            return Factored(**common).starting(self._loadings)
        if self._drivers:
            drivers, reach = reach_of(self._drivers, size)
            return Curved(**common, drivers=drivers, reach=reach).starting()
        return Regressed(**common)

    def _tabulated(self, margin: Margin) -> np.ndarray:
        """The standardised values on the grid of scores. Means go on beyond it with the slopes of
        its ends, which rounding would leave flat or far too steep."""
        values = margin.inverse(SCORE_GRID)
        if self._minds_tails:
            ends, inner = [0, -1], [1, -2]
            smooth = replace(margin, step=0.0).inverse(SCORE_GRID[ends + inner])
            values[ends] = values[inner] + smooth[:2] - smooth[2:]
        return (values - margin.centre) / margin.scale

    def _points_and_ranges(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The matrix, with NaN for each range; and the ranges' ends, (2, rows, coordinates)."""
        if is_traced(values) or not (ranged := is_range(values)).any():
            matrix = self._matrix(values)
            return matrix, np.broadcast_to(np.nan, (2, *matrix.shape))
        matrix = self._matrix(np.where(ranged, np.nan, values).astype(float))
        return matrix, ends_of(values).reshape(2, *matrix.shape)

    def _intervals(self, values: Values) -> np.ndarray:
        """(rows, coordinates, 3): low, width and log Jacobian. A range's width is negative."""
        matrix, ends = self._points_and_ranges(values)
        found = np.empty((*matrix.shape, 3))
        for axis, margin in enumerate(self._margins or ()):
            found[:, axis] = np.transpose(margin.intervals(matrix[:, axis]))
            if (rows := np.flatnonzero(~np.isnan(ends[0, :, axis]))).size:
                low, width = margin.ranges(*ends[:, rows, axis])
                own = np.stack([low, -width, np.log(width)], 1)
                found[rows, axis] = np.where(
                    np.isnan(width)[:, None], [np.nan, np.nan, -np.inf], own
                )
        return found

    def _as_values(self, matrix: Numbers) -> Numbers:
        return matrix if self.takes_several_columns else matrix[:, 0]

    @override
    def encode(self, values: Values) -> Floats:
        if self._margins is not None:
            return self._intervals(values)[..., :2]
        matrix = self._matrix(values)
        cells = (matrix - self._shift[None]) / self._unit[None]
        if is_traced(matrix) and np.any(self.resolution):
            raise CellError("values that depend on latent sites lie on no grid. Drop resolution=.")
        if not is_traced(cells):
            cure = "Correct it, or give the kernel transform=True."
            refuse(np.abs(cells) > 1e16, matrix, "{} is too far from the other values. " + cure)
        return self._as_values(cells)

    @override
    def decode(self, cells: np.ndarray) -> Values:
        if self._margins is not None:
            pairs = zip(self._margins, (cells[..., 0] + cells[..., 1] / 2).T, strict=True)
            return self._as_values(np.stack([margin.inverse(z) for margin, z in pairs], 1))
        values = self._shift + self._unit * cells.reshape(len(cells), len(self._shift))
        step = np.where(self.resolution > 0, self.resolution, 1)
        on_grid = self._origin + step * np.round((values - self._origin) / step)
        return self._as_values(np.where(self.resolution > 0, on_grid, values))

    @override
    def decode_mean(self, means: np.ndarray) -> Values:
        if self._margins is None:
            return self._as_values(self._shift + self._unit * means)
        centre, scale, edge = np.array([(m.centre, m.scale, m.edge) for m in self._margins]).T
        # The mean of values that are not negative can dip below zero by rounding error alone.
        return self._as_values(
            np.maximum(centre + scale * means, np.where(edge > -np.inf, 0, edge))
        )

    @override
    def log_jacobian(self, values: Values) -> np.ndarray:
        if self._margins is not None:
            return self._intervals(values)[..., 2].sum(1)
        if (self._unit == 1).all():
            return np.zeros(len(values))
        seen = ~(jnp if is_traced(values) else np).isnan(self._matrix(values))
        return -(seen * np.log(self._unit)[None]).sum(1)


class Normal(_Numeric):
    """A real number, normal within each cluster.

    A cluster's variance is InverseGamma(prior_shape, prior_rate), and its mean is
    Normal(prior_mean, variance / prior_kappa).

    :param columns: the name of its column, in a list, if the variable has another name.
    :param prior_mean: where the clusters' means are centred; by default, the column's mean.
    :param prior_kappa: a cluster's variance over that of the means. Small values let clusters lie
        far apart.
    :param resolution: the step that values were rounded to, so that each stands for an interval; 0
        for none. It is read from the data unless `prior_rate` is given.
    :param transform: whether to model a monotone transform of the column, and learn the prior's
        scale. Censored cells need this.
    :param hierarchical: with a transform, whether to learn `prior_kappa` and `prior_shape` too.
    :param parents: centred categories that shift the mean, alike in every cluster. It needs
        `hierarchical`.
    :param prior_shape: how alike the clusters' variances are.
    :param prior_rate: by default, `prior_shape` times a fifth of the column's variance.

    >>> itf.kernels.Normal(prior_mean=0.0, prior_rate=0.5)
    Normal(prior_mean=0, prior_rate=0.5)
    """

    prior_shape: Number = 2.0
    prior_rate: Number | None = None

    _scale_option, _dof_option = "prior_rate", "prior_shape"

    @override
    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_positive("prior_shape", "prior_rate")

    @override
    def _matrix(self, values: Values) -> Floats:
        return as_numbers(values)[:, None]

    @override
    def _with_scales(self, centres: np.ndarray, scales: np.ndarray) -> Self:
        kernel = self._with(resolution=float(np.ravel(self.resolution)[0]))
        rate = _WITHIN * self.prior_shape * float(scales[0]) ** 2
        return kernel._filled(prior_mean=float(centres[0]), prior_rate=rate)

    @override
    def _wishart(self, size: int) -> tuple[Number, Numbers | Pending]:
        if self.prior_rate is None:
            return 2 * self.prior_shape, None
        return 2 * self.prior_shape, 2 * self.prior_rate / self._unit[None] / self._unit[None]


class MultivariateNormal(_Numeric):
    """Several real numbers, jointly normal within each cluster. Any of them may be missing.

    A cluster's covariance is InverseWishart(prior_dof, prior_scatter), and its mean is
    Normal(prior_mean, covariance / prior_kappa).

    :param columns: the table's columns that make the vector. Without it, one column holds an array
        in each cell.
    :param prior_mean: where the clusters' means are centred; by default, the columns' means.
    :param prior_kappa: a cluster's covariance over that of the means.
    :param resolution: as for `Normal`, for all coordinates or for each.
    :param transform: as for `Normal`.
    :param hierarchical: with a transform, whether to learn `prior_kappa` and `prior_dof` too.
    :param parents: as for `Normal`.
    :param prior_dof: how alike the clusters' covariances are; by default, the length plus 3, or
        plus 10 with a transform.
    :param prior_scatter: a positive definite matrix; by default, diagonal and scaled to the
        coordinates' variances.
    :param factors: for many columns, the number of latent factors that they share, up to 32. The
        clusters and the parents' effects are then the factors', and each column is a linear
        function of those plus its own noise. It needs `parents`, which may be an empty list.

    >>> kernels = {"size": itf.kernels.MultivariateNormal(columns=["height", "weight"])}
    """

    prior_dof: Number | Pending = None
    prior_scatter: Numbers | Pending = None
    factors: int | None = None

    takes_several_columns = True
    _scale_option, _dof_option = "prior_scatter", "prior_dof"

    @override
    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_positive("prior_dof")
        if self.factors is not None:
            whole = isinstance(self.factors, int | np.integer) and not isinstance(
                self.factors, bool
            )
            if not whole or not 1 <= self.factors <= MOST_FACTORS:
                raise ValueError(
                    f"`factors` must be a number from 1 to {MOST_FACTORS}, not {self.factors!r}."
                )
            if self.parents is None:
                raise ValueError("A MultivariateNormal with `factors` needs `parents`, such as [].")
        for name in ("prior_mean", "prior_scatter", "resolution"):
            if isinstance(getattr(self, name), list | tuple):
                array = jnp if is_traced(getattr(self, name)) else np
                vars(self)[name] = array.asarray(getattr(self, name), dtype=float)
        scatter = self.prior_scatter
        if scatter is not None and not is_traced(scatter):
            symmetric = np.ndim(scatter) == 2 and np.shape(scatter)[0] == np.shape(scatter)[1]
            symmetric = symmetric and np.allclose(scatter, np.transpose(scatter))
            if not (symmetric and np.linalg.eigvalsh(scatter).min() > 0):
                raise ValueError("prior_scatter must be a symmetric, positive definite matrix.")

    @override
    def _matrix(self, values: Values) -> Floats:
        known = self._shift if self._margins is None else self._margins
        if np.ndim(values) == 1 and np.dtype(values.dtype).kind == "f":
            empty = known is not None and not is_traced(values) and np.isnan(values).all()
            values = np.full((len(values), len(known)), np.nan) if empty else values[:, None]
        matrix = as_numbers(values, None if known is None else (len(known),))
        if matrix.ndim != 2:
            raise CellError("each row should hold a vector. Name its `columns`, or flatten it.")
        return matrix

    @override
    def resolve(self, values: Values | None) -> Self:
        kernel = self
        if values is None and np.ndim(self.prior_mean) == 0 and self.prior_scatter is not None:
            ones = np.ones(len(self.prior_scatter))
            kernel = (
                self if self.prior_mean is None else self._with(prior_mean=self.prior_mean * ones)
            )
        kernel = super(MultivariateNormal, kernel).resolve(values)
        size = kernel._size
        known = self.prior_dof is not None and not is_traced(self.prior_dof)
        if known and self.prior_dof <= size - 1:
            raise CellError(f"prior_dof must exceed {size - 1}, the vector's length less one.")
        mean, scatter = np.shape(self.prior_mean), np.shape(self.prior_scatter)
        if mean not in ((), (size,)) or scatter not in ((), (size, size)):
            raise CellError(f"prior_mean and prior_scatter must fit vectors of length {size}.")
        if self.factors and self._loadings is None:
            if self.factors >= size:
                raise CellError(f"{size} columns need fewer than {self.factors} `factors`.")
            return kernel._with(
                _loadings=first_loadings(kernel._typical_scores(values), self.factors)
            )
        return kernel

    @property
    @override
    def _is_refitted(self) -> bool:
        return self.parents is not None and self.factors is None

    def _dof(self, size: int) -> Number:
        # Clusters may be held closer to a scatter that is learnt than to a guess.
        spare = 10.0 if self.transform else 3.0
        return size + spare if self.prior_dof is None else self.prior_dof

    @override
    def _with_scales(self, centres: np.ndarray, scales: np.ndarray) -> Self:
        spare = self._dof(len(scales)) - len(scales) + 1
        return self._filled(prior_mean=centres, prior_scatter=_WITHIN * spare * np.diag(scales**2))

    @override
    def _wishart(self, size: int) -> tuple[Number, Numbers | Pending]:
        if self.prior_scatter is None:
            return self._dof(size), None
        return self._dof(size), self.prior_scatter / self._unit[:, None] / self._unit[None]
