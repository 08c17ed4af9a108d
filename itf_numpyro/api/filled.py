"""`filled`: a table's columns, with their holes filled, as a statement in a NumPyro model."""

import hashlib
import pickle
import threading
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from itf_numpyro.api import planning
from itf_numpyro.columns.frames import TableLike
from itf_numpyro.distributions._sites import Unfitted
from itf_numpyro.kernels import Kernel
from itf_numpyro.model import Concentration, hand_over, hole_site, mixture
from itf_numpyro.results.record import Record
from itf_numpyro.tables import defaults
from itf_numpyro.tables.groups.request import Groups
from itf_numpyro.tables.held import Held, left_out

_REMEMBERED = 4  # tables, since NumPyro runs a model many times
_planned: dict[bytes, Record] = {}
_lock = threading.Lock()


class Covariates(Mapping[Hashable, Array]):
    """What `filled` returns: `{column: array}`, with an entry for each row."""

    def __init__(self, held: Held, holes: Mapping[Hashable, Array]) -> None:
        self._held, self._holes, self._known = held, holes, held.by_name(np.nan_to_num(held.known))

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._held.columns)

    def __len__(self) -> int:
        return len(self._held.columns)

    def __getitem__(self, column: Hashable) -> Array:
        if column not in self._held.columns:
            return self._left_out(column)[0]  # type: ignore[return-value]
        self._held.check(column)
        values = jnp.asarray(self._known[column], float)
        if column in self._holes:
            values = values.at[self._held.rows[column]].set(self._holes[column])
        return values.astype(int) if self._held.columns[column].kind == "level" else values

    def _left_out(self, column: Hashable) -> tuple[np.ndarray, tuple[Hashable, ...]]:
        table = self._held.table
        if column not in table.columns:
            raise KeyError(f"There is no column {column!r}. The columns are {list(self)[:50]}.")
        if table.nesting is not None and column == table.nesting.name:
            return self._held.members, tuple(table.of_groups_unseen.columns.index.tolist())
        found = None if column in table.owners else left_out(table.columns[column])
        if found is None:
            self._held.check(column)
        assert found is not None
        return found

    def levels(self, column: Hashable) -> tuple[Hashable, ...]:
        """A category's levels, in the order of their positions."""
        held = self._held.columns
        if not (levels := held[column].levels if column in held else self._left_out(column)[1]):
            raise ValueError(
                f"Column {column!r} holds numbers, which come as they are. To make it a category, "
                f"give itf.filled types={{{column!r}: 'category'}}."
            )
        return levels

    def code(self, column: Hashable, level: Hashable) -> int:
        """The position of a category's level, by which its array holds it."""
        if level not in (levels := self.levels(column)):
            raise ValueError(f"{column!r} has no level {level!r}. It has {list(levels[:50])}.")
        return levels.index(level)


def filled(
    name: str,
    table: TableLike,
    kernels: Mapping[Any, Kernel | None] | None = None,
    *,
    groups: Groups | Hashable | None = None,
    types: Mapping[Any, str] | None = None,
    missing: Mapping[Any, object] | Sequence[Hashable] | None = None,
    prior: str = "itf",
    group: bool = True,
    local: bool = True,
    default_model: int = 2,
    rules: Sequence[str] | None = None,
    find_rules: bool = True,
    alpha: Concentration | None = None,
    beta: defaults.Betas = None,
    beta_per_cluster: bool = False,
) -> Covariates:
    """State, in a NumPyro model, that a table of covariates with holes comes from `fit`'s model.

    Under `SliceGibbs`, the holes are drawn jointly with the model's other sites. Each term of the
    likelihood may depend on one row's covariates only. A NaN in an observed site is a hole too.

    :param name: the start of its sites' names. A column's holes are `<name>.<column>.holes`.
    :param table: the covariates, as in `fit`. An outcome must not be among the modelled columns.
    :param kernels: as in `fit`. A column that None leaves out comes as it is, with NaN in its
        holes. If a site observes it, `from_mcmc` fills those holes from that site.
    :param groups: as in `fit`, for the covariates. The column of the groups then comes as a
        category does, so that it can index random effects of your own.
    :param types: as in `fit`.
    :param missing: as in `fit`.
    :param prior: as in `fit`.
    :param group: as in `fit`.
    :param local: as in `fit`.
    :param default_model: as in `fit`.
    :param rules: as in `fit`. The model sees only values that obey them.
    :param find_rules: as in `fit`.
    :param alpha: as in `fit`.
    :param beta: as in `fit`.
    :param beta_per_cluster: as in `fit`.
    :return: `{column: array}`, with the holes filled. Numbers are in the data's units, and dates in
        seconds. A category is the position of its level, which its methods `code(column, level)`
        and `levels(column)` give.

    >>> table = itf.datasets.customers()
    >>> def model(y):
    ...     x = itf.filled("x", table[["age", "plan"]])
    ...     b = numpyro.sample("b", numpyro.distributions.Normal(0, 5).expand([3]))
    ...     basic = x["plan"] == x.code("plan", "basic")
    ...     mean = b[0] + b[1] * (x["age"] - 40) / 10 + b[2] * basic
    ...     numpyro.sample("y", numpyro.distributions.Normal(mean, 1), obs=y)
    >>> sampler = itf.SliceGibbs(model)  # for numpyro.infer.MCMC
    """
    options: dict[str, Any] = {
        "groups": groups,
        "types": types,
        "missing": missing,
        "prior": prior,
        "group": group,
        "local": local,
        "default_model": default_model,
        "rules": rules,
        "find_rules": find_rules,
        # Only the names of its entries bear on the kernels.
        "beta": dict.fromkeys(beta) if isinstance(beta, Mapping) else None,
        "beta_per_cluster": beta_per_cluster,
    }
    record = _plan(table, planning.Request(kernels or {}, **options))
    concentrations = defaults.concentrations(record.table, alpha, beta)
    return state_holes(name, record, *concentrations, beta_per_cluster)


def _plan(table: TableLike, request: planning.Request) -> Record:
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(table)):
        raise ValueError(
            "The table of itf.filled must be data, and cannot depend on latent sites. If it is an "
            "argument of the model, use jit_model_args=False."
        )
    key = _digest(table, request)
    with _lock, jax.ensure_compile_time_eval():
        found = _planned.pop(key, None) or planning.model_of(planning.read(table, request), request)
        if key:
            _planned[key] = found
        if len(_planned) > _REMEMBERED:
            del _planned[next(iter(_planned))]
    return found


def _digest(*parts: object) -> bytes:
    """Empty if some part is code, such as a `Custom` kernel's, and must be read each time."""
    try:
        return hashlib.sha256(pickle.dumps(parts)).digest()
    except (AttributeError, TypeError, pickle.PicklingError):
        return b""


def state_holes(
    name: str,
    record: Record,
    alpha: Concentration,
    beta: list[Concentration],
    beta_per_cluster: bool,
) -> Covariates:
    """Make the sites of a table whose kernels are chosen."""
    table, held = record.table, record.held
    values = {variable: table.values(variable) for variable in table.kernels}
    call = partial(mixture, name, alpha, beta, table.kernels, values, prior=record.prior)
    swept = hand_over(partial(call, beta_per_cluster=beta_per_cluster), record)
    holes, first = {}, held.in_holes(held.at_random(np.random.default_rng(0)))
    for column, own in zip(held.rows, first, strict=True):
        site = hole_site(name, column)
        holes[column] = (
            numpyro.deterministic(site, own) if swept else numpyro.sample(site, Unfitted(own))
        )
    return Covariates(held, holes)
