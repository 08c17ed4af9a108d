"""What other rooms may ask of a kernel, and change in it, beyond the methods of `Kernel`.

A kernel's private fields are read in this room only. These are functions and not methods because
every method of a kernel is public.
"""

from collections.abc import Collection, Hashable, Mapping
from itertools import product

import numpy as np
from numpyro.distributions import Distribution

from itf_numpyro._numerics.seldom import seldom_pairs
from itf_numpyro.kernels._core.kernel import Kernel, ObjectKernel
from itf_numpyro.kernels._core.values import Values
from itf_numpyro.kernels._transforms.drivers import foretells
from itf_numpyro.kernels._transforms.margins import Margin
from itf_numpyro.kernels.categorical import Categorical, LevelKernel
from itf_numpyro.kernels.circular import Circular
from itf_numpyro.kernels.curve import Curve
from itf_numpyro.kernels.custom import Custom
from itf_numpyro.kernels.document import Document
from itf_numpyro.kernels.normal import MultivariateNormal, _Numeric

_ONE_SIDED = 0.5  # the correlation of a number with another's holes


def levels_of(kernel: Kernel | None) -> tuple[Hashable, ...]:
    """A category's levels, where they are known. Any other kernel has none."""
    return (kernel.levels or ()) if isinstance(kernel, LevelKernel) else ()


def with_levels(kernel: LevelKernel, levels: tuple[Hashable, ...] | None) -> Kernel:
    return kernel._with(levels=levels)


def is_centred(kernel: Kernel | None) -> bool:
    return isinstance(kernel, Categorical) and kernel.centred


def frequencies_of(kernel: Kernel) -> np.ndarray:
    """The shares of a resolved, centred category's levels in the fitted column."""
    assert isinstance(kernel, Categorical)
    assert kernel._frequencies is not None
    return kernel._frequencies


def period_of(kernel: Kernel) -> float | None:
    return kernel.period if isinstance(kernel, Circular) else None


def is_linked(kernel: Kernel | None) -> bool:
    """Whether an object's scores join the table's numbers in its place."""
    return isinstance(kernel, ObjectKernel) and bool(kernel.linked)


def usual_points_of(kernel: Kernel) -> np.ndarray:
    """Where a curve's vector has its entries, on a domain of [0, 1]. Other kernels have none."""
    return kernel._position(kernel._points) if isinstance(kernel, Curve) else np.zeros(0)


def curves_of(kernel: Kernel, values: Values) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """The points, on that scale, and the values of each row that holds a curve."""
    return kernel._curves(values) if isinstance(kernel, Curve) else {}


def takes_ranges(kernel: Kernel) -> bool:
    """Whether a kernel transforms its numbers, which lets a cell be a range."""
    return isinstance(kernel, _Numeric) and kernel.transform


def margins_of(kernel: Kernel | None) -> tuple[Margin, ...]:
    """The fitted transform of each coordinate. A kernel without transforms has none."""
    return (kernel._margins or ()) if isinstance(kernel, _Numeric) else ()


def factors_of(kernel: Kernel) -> int | None:
    return kernel.factors if isinstance(kernel, MultivariateNormal) else None


def drivers_of(kernel: Kernel) -> tuple[int, ...]:
    """The coordinates that shift the others along curves."""
    return kernel._drivers if isinstance(kernel, _Numeric) and kernel.parents is not None else ()


def minding_tails(kernel: Kernel) -> Kernel:
    """A kernel whose tails, if it transforms numbers, are those of the second default model."""
    return kernel._with(_minds_tails=True) if takes_ranges(kernel) else kernel


def minds_tails(kernel: Kernel) -> bool:
    return isinstance(kernel, _Numeric) and kernel._minds_tails


def long_tails_of(kernel: Kernel) -> np.ndarray:
    """Which coordinates have a long tail that their means must mind."""
    minds = minds_tails(kernel)
    return np.array([minds and margin.has_long_tail for margin in margins_of(kernel)], bool)


def with_transforms_of(kernel: Kernel, fitted: Kernel | None) -> Kernel:
    """A kernel that has yet to fit its transforms, with those of one over the same columns."""
    if not isinstance(fitted, _Numeric) or type(kernel) is not type(fitted):
        return kernel
    alike = list(kernel.columns or ()) == list(fitted.columns or ())
    if not (alike and takes_ranges(kernel) and fitted._margins) or margins_of(kernel):
        return kernel
    if factors_of(kernel) != factors_of(fitted):
        return kernel
    names = "_margins", "_takes_ranges", "_drivers", "_loadings"
    return kernel._with(**{name: getattr(fitted, name) for name in names})


def without_transforms(kernel: Kernel) -> Kernel:
    return kernel._with(_margins=None)


def with_margins_of(kernel: Kernel, other: Kernel) -> Kernel:
    """With the other's transforms, and with its own curves and priors."""
    return kernel._with(_margins=margins_of(other)) if margins_of(kernel) else kernel


def straightened(
    kernel: Kernel, values: Values, indicators: np.ndarray, groups: np.ndarray | None = None
) -> Kernel:
    """Regressed numbers' kernel, with transforms that suit these indicators of levels."""
    assert isinstance(kernel, _Numeric)
    return kernel._straightened(values, indicators, groups)


def typical_scores(kernel: Kernel, values: Values) -> np.ndarray:
    """(rows, coordinates): transformed numbers' scores, with NaN in the holes."""
    assert isinstance(kernel, _Numeric)
    return kernel._typical_scores(values)


def between_groups(kernel: Kernel) -> Kernel:
    """A resolved kernel of numbers, for the table of groups.

    Groups are often few, and their variances and contrasts are what a mixed model is asked for. So
    the prior is weak, expects no tight clusters, and does not shrink the categories' effects away.
    """
    assert isinstance(kernel, _Numeric)
    effects = tuple(product(kernel.parents or (), range(kernel._size)))
    return kernel._with(_of_groups=True, _unseen_effects=effects)


def with_drivers_among(kernel: Kernel, axes: Collection[int]) -> Kernel:
    return kernel._with(_drivers=tuple(axis for axis in drivers_of(kernel) if axis in axes))


def with_plain_scores(kernel: Kernel, axes: Collection[int]) -> Kernel:
    """Regressed numbers' kernel, in which these coordinates are not transformed and drive no
    curve. Their conditional law is then normal."""
    ends = np.array([-1.0, 1.0])
    plain = Margin(0.0, 1.0, 0.0, 0.0, -np.inf, 1.0, ends, ends)
    return kernel._with(
        _margins=tuple(plain if k in axes else x for k, x in enumerate(margins_of(kernel))),
        _drivers=tuple(axis for axis in drivers_of(kernel) if axis not in axes),
    )


def vague_where_unseen(
    kernel: Kernel, values: Values, parents: Mapping[Hashable, np.ndarray]
) -> Kernel:
    """With wide priors for transformed numbers that are seldom seen with another or with a parent,
    or that are seen on only one side of another. The usual ones would flatten their slopes.

    `parents` has the rows that show each parent.
    """
    assert isinstance(kernel, _Numeric)
    if factors_of(kernel):
        return kernel
    scores, names = kernel._typical_scores(values), list(parents)
    size, pairs = scores.shape[1], seldom_pairs(np.c_[~np.isnan(scores), *parents.values()])
    one_sided = np.flatnonzero(foretells(scores, _ONE_SIDED).any(0))
    axes = np.union1d(pairs[pairs < size], one_sided)
    effects = tuple((names[b - size], a) for a, b in pairs.tolist() if a < size <= b)
    if not len(axes):
        return kernel
    return kernel._with(_vague=tuple(axes.tolist()), _unseen_effects=effects)


def with_prior_of(kernel: Kernel, other: Document) -> Kernel:
    """A document's kernel, with another's prior on the words."""
    return kernel._with(prior_concentration=other.prior_concentration)


def custom_priors(kernel: Kernel) -> dict[str, Distribution]:
    """The prior of each of a `Custom` kernel's parameters. Any other kernel has none."""
    return dict(kernel._priors()) if isinstance(kernel, Custom) else {}
