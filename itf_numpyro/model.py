"""`mixture`: the ITF mixture as a statement in a NumPyro model."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from itf_numpyro._numerics import is_traced
from itf_numpyro.columns.errors import naming
from itf_numpyro.distributions import ITF, ITM
from itf_numpyro.distributions._sites import (
    ONLY_SWEEPS,
    Effects,
    InDataUnits,
    SweptFactors,
    scoring,
    side_by_side,
)
from itf_numpyro.kernels import Categorical, Kernel
from itf_numpyro.kernels._core import Atoms, Family, Relational, Shared
from itf_numpyro.kernels._core.values import Floats, Values
from itf_numpyro.kernels._fitted import is_centred, is_linked, levels_of
from itf_numpyro.kernels._gaussian.regressed import Regressed
from itf_numpyro.kernels._local.parents import fixed_variances, parents_of, with_contexts
from itf_numpyro.kernels._units import as_observed, fingerprint, has_own_units, resolve_in_model

PRIORS = ("itf", "dpm", "parafac")

Concentration: TypeAlias = ArrayLike | Distribution  # a value, or its prior
Concentrations: TypeAlias = Concentration | Sequence[Concentration] | Mapping[Any, Concentration]


@dataclass(frozen=True)
class Statement:
    """The arguments of one call to `mixture`, checked. `beta` has an entry per variable."""

    name: str
    alpha: Concentration
    beta: list[Concentration]
    beta_as_given: Concentrations
    beta_per_cluster: bool
    prior: str
    kernels: dict[Hashable, Kernel]  # resolved
    obs: dict[Hashable, Values] | None
    cells: dict[Hashable, Floats] | None
    given: tuple[Hashable, ...] = ()
    prefix: str = ""  # that `numpyro.handlers.scope` would put before each site
    source: Any = None  # of `filled`: the `Record` of the table that it models

    def site(self, *parts: Hashable) -> str:
        # A slash would be read as a path by xarray.
        return self.prefix + ".".join(str(part).replace("/", "_") for part in (self.name, *parts))

    def hole_site(self, column: Hashable) -> str:
        return self.prefix + hole_site(self.name, column)

    @property
    def tied(self) -> list[Hashable]:
        return [name for name, kernel in self.kernels.items() if is_tied(kernel, self.prior)]

    @property
    def log_jacobians(self) -> list[Floats]:
        """Per variable, what brings each row's log likelihood to the data's units."""
        return [self.kernels[name].log_jacobian(x) for name, x in (self.obs or {}).items()]

    @cached_property
    def log_jacobian(self) -> float | Array:
        total = sum(x.sum() for x in self.log_jacobians)
        return total if is_traced(total) else float(total)

    @property
    def has_own_units(self) -> bool:
        return any(map(has_own_units, self.kernels.values()))

    @property
    def units(self) -> np.ndarray:
        """Per variable, a number that tells which units its atoms are in."""
        return np.array(list(map(fingerprint, self.kernels.values())), np.int32)


def hole_site(name: str, column: Hashable) -> str:
    """The site with the values in a column's holes, where `filled` states the mixture."""
    return f"{name}.{column}.holes".replace("/", "_")


def is_tied(kernel: Kernel, prior: str) -> bool:
    """Whether the variable has one atom per top cluster, instead of clusters of its own."""
    return prior == "dpm" or value_is_label(kernel, prior)


def value_is_label(kernel: Kernel, prior: str) -> bool:
    return (
        prior != "dpm"
        and isinstance(kernel, Categorical)
        and (kernel.centred or prior == "parafac")
    )


def has_beta(kernel: Kernel, prior: str) -> bool:
    return not is_tied(kernel, prior) or is_centred(kernel)


_interpreter: ContextVar[Callable[[Statement], None] | None] = ContextVar("mixture", default=None)


@contextmanager
def interpreting(interpreter: Callable[[Statement], None]) -> Iterator[None]:
    """Hand `mixture`'s statements to an untruncated sampler, instead of making their sites."""
    token = _interpreter.set(interpreter)
    try:
        yield
    finally:
        _interpreter.reset(token)


def hand_over(call: Callable[[], object], source: object) -> bool:
    """If a sampler is reading the model, give it this call's statement, with a `source`."""
    if (interpreter := _interpreter.get()) is not None:
        with interpreting(lambda statement: interpreter(replace(statement, source=source))):
            call()
    return interpreter is not None


def mixture(
    name: str,
    alpha: Concentration,
    beta: Concentrations,
    kernels: Mapping[Any, Kernel],
    obs: Mapping[Any, Values] | None = None,
    *,
    num_rows: int | None = None,
    prior: str = "itf",
    beta_per_cluster: bool = False,
    truncation: int = 20,
    given: Sequence[Hashable] = (),
) -> dict[Hashable, Values]:
    """State, in a NumPyro model, that some rows come from an ITF mixture.

    :param name: the name of its site, and the start of its other sites' names.
    :param alpha: the concentration of the top clusters: a value, or a distribution to use as its
        prior.
    :param beta: likewise for each variable's clusters; or a vector in the order of `kernels`; or a
        dict.
    :param kernels: `{variable: kernel}`.
    :param obs: `{variable: array}`, with NaN where a value is missing. It may depend on other
        sites.
    :param num_rows: how many rows to draw, where there is no `obs`.
    :param prior: "itf", "dpm" or "parafac", as in `fit`.
    :param beta_per_cluster: whether each variable has a β of its own in each top cluster. Pass
        `beta` as a distribution.
    :param truncation: the number of sticks under `NUTS` and `Predictive`. `SliceGibbs` does not
        truncate, and ignores it.
    :param given: complete variables that the answers of `from_mcmc` are conditional on, as in
        `fit`.
    :return: `{variable: array}`, which is `obs` or else the drawn values.

    >>> def counts():
    ...     itf.mixture("y", 1.0, 1.0, {"k": itf.kernels.Poisson(prior_rate=0.2)}, num_rows=8)
    >>> numpyro.infer.Predictive(counts, num_samples=3)(jax.random.key(0))["y.k"].shape
    (3, 8)
    """
    statement, num_rows = _check(name, alpha, beta, kernels, obs, num_rows, prior, beta_per_cluster)
    statement = replace(statement, given=_check_given(statement, given))
    interpreter = _interpreter.get()
    if interpreter is None:
        if _is_local(statement.kernels) and (obs is None or numpyro.get_mask() is False):
            _refuse_parents(statement.kernels, ONLY_SWEEPS)  # Predictive masks the model
        with jax.default_matmul_precision("highest"):
            return _truncated(statement, num_rows, truncation)
    if statement.obs is None:
        raise ValueError(f"The mixture {name!r} has no `obs` to fit. Use Predictive to simulate.")
    interpreter(statement)
    return statement.obs


def _check_given(statement: Statement, given: Sequence[Hashable]) -> tuple[Hashable, ...]:
    names = (given,) if isinstance(given, str) else tuple(given)
    for name in names:
        if name not in statement.kernels:
            raise ValueError(f"The given variable {name!r} has no kernel. Add one, and its `obs`.")
        if is_traced(values := (statement.obs or {}).get(name)) or values is None:
            continue
        if np.any(pd.isna(values)):
            raise ValueError(f"The given variable {name!r} has a hole. Drop that row, or model it.")
    return names


def _is_local(kernels: Mapping[Hashable, Kernel]) -> bool:
    return any(parents_of(kernel) is not None for kernel in kernels.values())


def _refuse_parents(kernels: Mapping[Hashable, Kernel], reason: str) -> None:
    for name, kernel in kernels.items():
        if parents_of(kernel) is not None:
            raise ValueError(f"{name!r} takes part in local dependence, {reason}.")


def _truncated(statement: Statement, num_rows: int, truncation: int) -> dict[Hashable, Values]:
    def value_of(given: Concentration, site: str, shape: tuple[int, ...] = ()) -> Array:
        if isinstance(given, Distribution):
            return numpyro.sample(site, given.expand(shape).to_event())
        return jnp.broadcast_to(jnp.asarray(given, float), shape)

    alpha = value_of(statement.alpha, statement.site("alpha"))
    shape = (truncation,) if statement.beta_per_cluster else ()
    betas = {
        variable: value_of(beta, statement.site(variable, "beta"), shape)
        for (variable, kernel), beta in zip(statement.kernels.items(), statement.beta, strict=True)
        if has_beta(kernel, statement.prior)
    }
    # Sites that are substituted from the sampler's draws bring their own truncation.
    free = [jnp.resize(x, (truncation,)) for name, x in betas.items() if name not in statement.tied]
    kernels, local = statement.kernels, _is_local(statement.kernels)
    concentrations = jnp.array(free).reshape(-1, truncation)
    prior = (SweptFactors if local else ITF)(
        alpha, concentrations, truncation, beta_per_cluster=True
    )
    factors = numpyro.sample(statement.site("factors"), prior) + _check_units(statement)
    atoms, effects, learnt = {}, {}, []
    for variable, kernel in kernels.items():
        family = kernel.family()
        if family.follows_beta():
            family = family.replace(shared=betas[variable])
        atoms[variable], common = _atom_sites(statement, variable, family, factors.shape[-1])
        learnt.append(common)
        effects[variable] = _effect_sites(statement, variable, family)
    rows = ITM(factors, kernels, atoms, tied=statement.tied)
    pairs = zip(rows.families, learnt, strict=True)
    rows.families = tuple(x.replace(shared=own) if x.common else x for x, own in pairs)
    plate = numpyro.plate(statement.site("rows"), num_rows)
    if (obs := statement.obs) is None or (cells := statement.cells) is None:
        law = InDataUnits(rows, kernels, num_rows) if statement.has_own_units else rows
        with plate:
            drawn = numpyro.sample(statement.name, law)
        return {
            k: numpyro.deterministic(statement.site(k), x) for k, x in law.unpack(drawn).items()
        }

    extra = sum(statement.log_jacobians, np.zeros(num_rows))
    if local or statement.has_own_units or is_traced(extra) or extra.any():
        observed = side_by_side([as_observed(x, obs[k], cells[k]) for k, x in kernels.items()], 1)
        score = scoring(rows, kernels, cells, effects, extra)
        law = InDataUnits(rows, kernels, num_rows, observed, score)
    else:
        law, observed = rows, rows.pack(cells)
    with plate:
        numpyro.sample(statement.name, law, obs=observed)
    return obs


def _check_units(statement: Statement) -> Floats:
    """Zero; or NaN, if the draws that stand in for the sites were made in other units.

    Kernels take their units from `obs`, so other rows may get others. NumPyro traces the draws
    that it substitutes, and they can then be judged only when the program runs.
    """
    own = statement.units
    fitted = numpyro.deterministic(statement.site("units"), own)

    def message(differs: Floats) -> str:
        return (
            f"The kernel of {list(statement.kernels)[np.argmax(differs)]!r} takes its transform, "
            "units or levels from `obs`, and the draws were fitted to other rows, so they cannot "
            "score these. Use itf.from_mcmc(mcmc).log_prob, or give the model that fit's `kernels`."
        )

    if not is_traced(fitted):
        if np.any(differs := np.asarray(fitted) != own):
            raise ValueError(message(differs))
        return 0.0

    def tell(differs: np.ndarray) -> None:
        if differs.any():  # under vmap, a cond takes both branches
            warnings.warn(message(differs), RuntimeWarning, stacklevel=1)

    foreign = jnp.any(differs := fitted != own)
    jax.lax.cond(foreign, partial(jax.debug.callback, tell), lambda _: None, differs)
    return jnp.where(foreign, jnp.nan, 0.0)


def _effect_sites(statement: Statement, variable: Hashable, family: Family) -> list[Array]:
    if not isinstance(family, Regressed):
        return []
    return [
        numpyro.sample(
            statement.site(variable, "effect", parent),
            Effects(
                len(levels_of(statement.kernels[parent])),
                fixed_variances(statement.kernels, variable, parent, family.size),
            ),
        )
        for parent in parents_of(statement.kernels[variable]) or ()
    ]


def _atom_sites(
    statement: Statement, variable: Hashable, family: Family, size: int
) -> tuple[Atoms, Shared]:
    shared = family.hyperprior(
        lambda parameter, prior: numpyro.sample(statement.site(variable, parameter), prior)
    )
    family = family.replace(shared=shared)

    def site(parameter: str, distribution: Distribution) -> Array:
        name = statement.site(variable, "atom", parameter)
        prior = distribution.expand(family.atom_batch(size)).to_event()
        value = numpyro.sample(name, prior)
        if jnp.shape(value)[-prior.event_dim :] != prior.event_shape:
            raise ValueError(
                f"The draws of {name!r} have shape {jnp.shape(value)}, and the kernel needs "
                f"{prior.event_shape}: it took other levels or sizes from `obs`. Use "
                "itf.from_mcmc(mcmc).log_prob, or give the model that fit's `kernels`."
            )
        return value

    return family.prior(site), shared


def _check(
    name: str,
    alpha: Concentration,
    beta: Concentrations,
    kernels: Mapping[Hashable, Kernel],
    obs: Mapping[Hashable, Values] | None,
    num_rows: int | None,
    prior: str,
    beta_per_cluster: bool,
) -> tuple[Statement, int]:
    if prior not in PRIORS:
        raise ValueError(f"prior must be one of {PRIORS}, not {prior!r}.")
    check_kernels(kernels)
    if not kernels:
        raise ValueError("`kernels` is empty. Give {variable: kernel} for each variable.")
    _check_concentration("alpha", alpha)
    betas = _per_variable(beta, list(kernels))
    for variable, each in zip(kernels, betas, strict=True):
        _check_concentration(f"beta of {variable!r}", each)
    if obs is not None:
        num_rows = _count_rows(kernels, obs, num_rows)
    if num_rows is None or num_rows < 1:
        raise ValueError("There are no rows. Give `obs` with at least one, or `num_rows`.")

    resolved, cells = {}, {}
    for variable, kernel in kernels.items():
        if is_linked(kernel):
            raise ValueError(
                f"{variable!r} has linked=True, which only itf.fit takes. Its `model` can be run "
                "under NumPyro; or pass the object's scores as numbers."
            )
        values = None if obs is None else obs[variable]
        with naming(kernel.columns or [variable]):
            resolved[variable] = resolve_in_model(kernel, None if is_traced(values) else values)
            cells[variable] = None if obs is None else resolved[variable].encode(values)
    resolved = with_contexts(resolved, cells.__getitem__)
    if prior != "itf" or beta_per_cluster:
        _refuse_parents(resolved, 'which needs prior="itf", with one beta a variable')
    if len({str(variable).replace("/", "_") for variable in kernels}) < len(kernels):
        raise ValueError(f"Two variables are written alike in {list(kernels)}. Rename one.")
    families = [kernel.family() for kernel in resolved.values()]
    if beta_per_cluster and any(family.follows_beta() for family in families):
        raise ValueError("A centred Categorical has one beta. Drop centred or beta_per_cluster.")
    if prior == "dpm" and sum(isinstance(family, Relational) for family in families) > 1:
        raise ValueError('prior="dpm" takes one network at most. Use prior="itf".')
    statement = Statement(
        name=name,
        alpha=alpha,
        beta=betas,
        beta_as_given=beta,
        beta_per_cluster=beta_per_cluster,
        prior=prior,
        kernels=resolved,
        obs=None if obs is None else {variable: obs[variable] for variable in kernels},
        cells=None if obs is None else cells,
    )
    return statement, num_rows


def check_kernels(kernels: Mapping[Hashable, Kernel]) -> None:
    if not isinstance(kernels, Mapping):
        raise TypeError(f"`kernels` must be a dict {{name: kernel}}, not {type(kernels).__name__}.")
    for name, kernel in kernels.items():
        if not isinstance(kernel, Kernel):
            raise TypeError(
                f"The kernel for {name!r} must be an instance such as itf.kernels.Normal(), "
                f"not {kernel!r}."
            )


def _count_rows(
    kernels: Mapping[Hashable, Kernel], obs: Mapping[Hashable, Values], stated: int | None
) -> int:
    if absent := [variable for variable in kernels if variable not in obs]:
        raise ValueError(f"There is a kernel for {absent[0]!r}, but `obs` has only {list(obs)}.")
    if extra := [variable for variable in obs if variable not in kernels]:
        raise ValueError(f"`obs` has {extra[0]!r}, which has no kernel. Add one, or drop it.")
    lengths = {variable: _length(obs[variable]) for variable in kernels}
    if stated is not None:
        lengths["num_rows"] = stated
    if len(set(lengths.values())) > 1:
        raise ValueError(f"Variables must have one number of rows, not {lengths}. Pad with NaN.")
    return next(iter(lengths.values()))


def _length(values: Values) -> int:
    return values.shape[0] if hasattr(values, "shape") else len(values)  # sparse arrays have no len


def _per_variable(beta: Any, variables: list[Hashable]) -> list[Concentration]:
    if isinstance(beta, Mapping):
        if set(beta) != set(variables):
            raise ValueError(f"beta has entries for {list(beta)}; the variables are {variables}.")
        return [beta[variable] for variable in variables]
    if not isinstance(beta, list | tuple) and (isinstance(beta, Distribution) or not np.ndim(beta)):
        return [beta] * len(variables)
    if len(beta) != len(variables):
        raise ValueError(f"beta has {len(beta)} entries for the {len(variables)} variables.")
    return list(beta)


def _check_concentration(what: str, given: Concentration) -> None:
    if isinstance(given, Distribution):
        lower = getattr(given.support, "lower_bound", -1)
        positive = is_traced(lower) or np.all(np.asarray(lower) >= 0)
        if given.shape() or given.is_discrete or not positive:
            raise ValueError(
                f"The prior of {what} must be over one positive real, as Gamma(1, 1) is; "
                f"this {type(given).__name__} is not."
            )
    elif np.ndim(given) or not (is_traced(given) or _is_positive(given)):
        raise ValueError(f"{what} must be a positive number or a prior, not {given!r}.")


def _is_positive(value: object) -> bool:
    array = np.asarray(value)
    return array.dtype.kind in "iuf" and bool(0 < array < np.inf)
