"""Unordered levels, with a Dirichlet prior on their probabilities."""

import math
from collections.abc import Hashable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from typing_extensions import override

from itf_numpyro._numerics import (
    ByCluster,
    Cells,
    Labels,
    Number,
    Numbers,
    PerCluster,
    is_traced,
    once,
    random,
)
from itf_numpyro._numerics.special import log_gamma
from itf_numpyro.columns.errors import CellError
from itf_numpyro.kernels._algebra.matrices import pad_to
from itf_numpyro.kernels._core import Atoms, Conjugate, Site
from itf_numpyro.kernels._core.kernel import Kernel, Pending, derived
from itf_numpyro.kernels._core.values import Floats, Values, is_hole
from itf_numpyro.kernels._local.levels import LENT, LocalLevels


class LevelKernel(Kernel):
    """A kernel whose cells are positions in a list of levels."""

    levels: tuple[Hashable, ...] | Pending = None

    kind = "category"

    @override
    def __post_init__(self) -> None:
        super().__post_init__()
        if self.levels is None:
            return
        listed = range(self.levels) if isinstance(self.levels, int | np.integer) else self.levels
        levels = tuple(map(_plain, listed))
        if not levels or len(set(levels)) < len(levels) or any(map(is_hole, levels)):
            raise ValueError(f"`levels` must list distinct values, not {self.levels!r}.")
        vars(self)["levels"] = levels

    def _with_levels(self, values: Values | None) -> Self:
        if values is None:
            self._require("levels")
        if self.levels is not None:
            return self
        seen = {_plain(value) for value in _flat(values) if not is_hole(value)}
        if not seen:
            raise CellError("no value is observed. Declare its `levels`, or leave it out.")
        return self._with(levels=in_order(seen))

    def _counts(self, values: Values | None) -> np.ndarray:
        """Each level's rows, and one more."""
        codes = np.empty(0) if values is None else self.encode(values)
        return np.bincount(codes[~np.isnan(codes)].astype(int), minlength=len(self.levels)) + 1.0

    @override
    def encode(self, values: Values) -> Floats:
        if is_traced(values):
            matches = jnp.asarray(values, float)[:, None] == jnp.asarray(self.levels, float)[None]
            return jnp.where(matches.any(1), matches.argmax(1).astype(float), jnp.nan)
        position = {level: float(code) for code, level in enumerate(self.levels)}
        values = _flat(values)
        codes = np.array([position.get(value, np.nan) for value in values], dtype=float)
        for row in np.flatnonzero(np.isnan(codes)):
            if not is_hole(values[row]):
                raise CellError(
                    f"{values[row]!r} is not among its levels. Correct it, or add it to `levels`.",
                    int(row),
                )
        return codes

    @override
    def decode(self, cells: np.ndarray) -> Values:
        return np.fromiter(self.levels, dtype=object)[cells.astype(int)]

    @override
    def decode_mean(self, means: np.ndarray) -> Values:
        return self.decode(means.argmax(1))


def in_order(levels: set[Hashable]) -> tuple[Hashable, ...]:
    """Levels in an order that does not depend on the rows'."""
    try:
        return tuple(sorted(levels))  # type: ignore[type-var]
    except TypeError:
        return tuple(sorted(levels, key=lambda level: (type(level).__name__, str(level))))


def _plain(value: Hashable) -> Hashable:
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


def _flat(values: Values) -> Sequence[Hashable]:
    values = np.asarray(values, dtype=object)
    if values.ndim != 1:
        raise CellError(f"each row should hold one level, not an array {values.shape[1:]}.")
    cells = values.tolist()
    if wrong := {kind for kind in set(map(type, cells)) if not issubclass(kind, Hashable)}:
        row, cell = next((row, x) for row, x in enumerate(cells) if type(x) in wrong)
        raise CellError(f"a {type(cell).__name__} cannot be a level. Use a tuple or text.", row)
    return cells


class Categorical(LevelKernel):
    """A level, with probabilities of its own in each cluster, which have a symmetric Dirichlet
    prior.

    :param columns: the name of its column, in a list, if the variable has another name.
    :param levels: the levels, seen or not; a number L stands for 0, …, L − 1. By default, those
        declared or seen.
    :param prior_concentration: the Dirichlet's parameter. The default, the smaller of 0.1 and 1 /
        levels, makes a cluster hold mostly one level.
    :param centred: takes that to its limit, where a level is a cluster. Each top cluster then has
        its own probabilities, from Dirichlet(β × number of levels × the column's frequencies).
    :param parents: one other centred category, in a list, at each level of which this one has its
        own probabilities. This one may have up to 16 levels, and its parent up to 8.

    >>> itf.kernels.Categorical(levels=["no", "yes", "refused"]).levels
    ('no', 'yes', 'refused')
    """

    prior_concentration: Number | Numbers | Pending = None
    centred: bool = False
    parents: Sequence[Hashable] | None = None
    _frequencies: np.ndarray | None = derived()
    _by_context: np.ndarray | None = derived()  # the frequencies at each level of the parent
    _learns_link: bool = derived(False)  # those are only a start, and the prior's centre is learnt

    @override
    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_positive("prior_concentration")
        if self.centred and self.prior_concentration is not None:
            raise ValueError(
                "A centred Categorical takes its concentration from beta. Give only one."
            )
        self._check_parents(self.centred, "centred=True")

    @override
    def resolve(self, values: Values | None) -> Self:
        kernel = self._with_levels(values)
        if not self.centred:
            return kernel._filled(prior_concentration=min(0.1, 1 / len(kernel.levels)))
        counts = kernel._counts(values)
        return kernel._filled(_frequencies=counts / counts.sum())

    @override
    def family(self) -> Conjugate:
        if self._by_context is not None:
            base = self._by_context * len(self.levels)
            if not self._learns_link:
                return LocalLevels(base=base, shared=1.0)  # type: ignore[arg-type]
            lent = np.ones_like(base) * self._frequencies * (LENT if self.parents else 0)
            return LocalLevels(base=base, shared=base, lent=lent)  # type: ignore[arg-type]
        if self._frequencies is not None:
            return CategoricalFamily(base=self._frequencies * len(self.levels), shared=1.0)
        return CategoricalFamily(base=self.prior_concentration * np.ones(len(self.levels)))


class CategoricalFamily(Conjugate):
    """The concentration is `base`, times β in `shared` if centred. Padding has base 0."""

    base: Numbers

    @property
    def concentration(self) -> Numbers:
        return self.base if self.shared is None else self.base * self.shared

    @override
    def follows_beta(self) -> bool:
        return self.shared is not None

    @override
    def prior(self, site: Site) -> Atoms:
        positive = jnp.maximum(self.concentration, 1e-30)
        return {"probs": site("probs", dist.Dirichlet(positive))}

    @override
    def log_prior(self, atoms: Atoms) -> Array:
        shape = self.concentration
        terms = (shape - 1)[None] * _log_probs(atoms) - lax.lgamma(jnp.maximum(shape, 1e-30))[None]
        return jnp.where(shape[None] > 0, terms, 0).sum(1) + lax.lgamma(shape.sum())

    @override
    def in_support(self, cells: Cells) -> Array:
        return jnp.isnan(cells) | ((cells >= 0) & (cells < len(self.base)) & (cells % 1 == 0))

    @override
    def prepare(self, cells: Cells) -> Array:
        return jnp.nan_to_num(cells).astype(jnp.int32)

    @override
    def log_likelihood(self, atoms: Atoms, data: Array) -> ByCluster:
        return jnp.take(_log_probs(atoms), data, axis=1, mode="clip")

    @override
    def log_likelihood_of(self, atoms: Atoms, data: Array, labels: Labels) -> Array:
        return _log_probs(atoms)[labels, data]

    @override
    def sample(self, key: Array, atoms: Atoms, labels: Labels, cells: Cells) -> Cells:
        drawn = random.choose(random.uniform(key, labels.shape), atoms["probs"].T[:, labels])
        return jnp.where(jnp.isnan(cells), drawn.astype(cells.dtype), cells)

    @override
    def mean(self, atoms: Atoms, weights: ByCluster, cells: Cells) -> Array:
        return weights.T @ atoms["probs"]

    @override
    def statistics(self, data: Array, labels: Labels, weights: Array, size: int) -> Array:
        width = len(self.base)
        return jax.ops.segment_sum(weights, labels * width + data, size * width).reshape(size, -1)

    @override
    def log_marginal(self, statistics: Array) -> PerCluster:
        shape = jnp.where(self.base > 0, self.concentration, 1)[None]
        total = self.concentration.sum()
        # The prior is one more cluster, with no rows, and the total one more level.
        counts = jnp.pad(statistics, ((1, 0), (0, 0)))
        logs = once(log_gamma(jnp.concatenate([total + counts.sum(1)[None], (shape + counts).T])))
        gains = logs[:, 1:] - logs[:, :1]
        return gains[1:].sum(0) - gains[0]

    @override
    def sample_posterior(self, key: Array, statistics: Array) -> Atoms:
        shape = self.concentration[None] + statistics
        logs = random.log_gamma_draws(key, jnp.where(shape > 0, shape, 1))
        return {"probs": jax.nn.softmax(jnp.where(shape > 0, logs, -jnp.inf), axis=1)}

    @override
    def estimate(self, statistics: Array) -> Atoms:
        shape = self.concentration[None] + statistics
        return {"probs": shape / shape.sum(1, keepdims=True)}

    @override
    def stacked_log_likelihood(self, atoms: Atoms, data: Array, observed: Array) -> Array:
        levels = self.base.shape[1]
        if levels > 16:
            logs = jax.vmap(CategoricalFamily.log_likelihood)(self, atoms, data)
            return jnp.where(observed[:, None], logs, 0).sum(0)
        # With few levels, one product with indicators is far quicker than looking each up.
        indicators = jax.nn.one_hot(jnp.where(observed, data, -1), levels, axis=1)
        logs = jnp.swapaxes(_log_probs(atoms), 0, 1)
        return logs.reshape(len(logs), -1) @ indicators.reshape(-1, data.shape[1])

    @override
    def size_class(self) -> Hashable:
        return self.shared is None, math.ceil(math.log(max(len(self.base), 2), 16))

    @override
    def pad_like(self, others: list[Self]) -> Self:
        width = max(len(other.base) for other in others)
        return self.replace(base=pad_to(self.base, (width,)))


def _log_probs(atoms: Atoms) -> Array:
    return once(jnp.log(jnp.maximum(atoms["probs"], 1e-30)))
