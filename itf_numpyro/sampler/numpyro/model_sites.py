"""Reading a NumPyro model: its mixture, and which latent sites the sweep can update itself.

The sweep owns a site that is passed as α or β unchanged, has a fixed prior, and is used nowhere
else. Every other latent site is left to NUTS.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.infer import init_to_median, init_to_uniform

from itf_numpyro._numerics import Code, is_traced
from itf_numpyro._private import active_handlers
from itf_numpyro.model import Concentration, Statement, interpreting, mixture
from itf_numpyro.results.chain import Matrix
from itf_numpyro.sampler.layout import Layout, make_problem
from itf_numpyro.sampler.numpyro.handlers import MaskingHoles, Message, prefix_under, running_model
from itf_numpyro.sampler.numpyro.row_terms import OwnModel, check_not_twice, rows_of_terms, terms_of
from itf_numpyro.sampler.state import Prior
from itf_numpyro.sampler.sweeps.target import Target
from itf_numpyro.tables import defaults
from itf_numpyro.tables.table import Table

T = TypeVar("T")
Trace = dict[str, Message]
Strategy = Callable[..., object]  # one of NumPyro's `init_strategy` functions
Role = tuple[int, ...] | None  # of a site: the variables whose β it is, or None for α


@dataclass(frozen=True)
class ModelSites:
    """A model bound to its arguments."""

    model: Callable[[], object]
    initial: dict[str, Array]  # a value for each latent site
    alpha_site: str | None
    beta_sites: dict[str, tuple[int, ...]]  # the variables, as written, that each one covers
    #: Where the model calls `filled`, as `OwnModel` has them.
    rows: dict[str, np.ndarray] | None = None

    @classmethod
    def of(cls, model: Callable[[], object]) -> "ModelSites":
        with jax.ensure_compile_time_eval():
            trace, statement = _run(model, {}, (0, init_to_median))
        initial = {name: site["value"] for name, site in trace.items() if _is_latent(site)}
        for name in initial:
            if trace[name]["fn"].support.is_discrete:
                raise ValueError(
                    f"The latent site {name!r} is discrete, and NUTS cannot move it. Sum it out."
                    + " For an outcome's holes, leave NaN in `obs`." * bool(statement.source)
                )
        roles = _probe(model, initial, list(initial), _roles) if initial else {}
        owned = {
            name: role
            for name, role in roles.items()
            if _probe(model, initial, [name], partial(_serves_only, role=role))
        }
        alpha_site = next((name for name, role in owned.items() if role is None), None)
        found = cls(model, initial, alpha_site, {k: v for k, v in owned.items() if v is not None})
        return found if statement.source is None else found._with_rows(trace, statement)

    def _with_rows(self, trace: Trace, statement: Statement) -> "ModelSites":
        held = statement.source.held
        check_not_twice(trace, held)
        reached = _probe(self.model, self.initial, self.others, _reaches_mixture)
        if reached:
            raise ValueError(
                "The alpha and beta of itf.filled cannot depend on other sites. Give each a number "
                "or a prior, such as numpyro.distributions.Gamma(2, 2)."
            )
        first = {x: trace[x]["value"] for x in map(statement.hole_site, held.rows)}
        names = _probe(self.model, self.initial | first, list(first), _reached)
        if not names:
            return replace(self, rows={})

        def draw(seed: int) -> dict[str, Array]:
            return self.start(
                jax.random.key(seed), partial(init_to_uniform, radius=2 / 3 ** (seed % 5))
            )

        with jax.ensure_compile_time_eval(), running_model():
            return replace(
                self, rows=rows_of_terms(partial(self._terms, statement, names), draw, held)
            )

    def _terms(
        self, statement: Statement, names: list[str], values: dict[str, Array], matrix: Matrix
    ) -> dict[str, Array]:
        trace, _ = self.run(values | in_hole_sites(statement, matrix))
        return {name: terms_of(trace[name]) for name in names}

    @property
    def filled(self) -> Table | None:
        return None if self.rows is None else self.run({})[1].source.table

    @property
    def others(self) -> list[str]:
        return [k for k in self.initial if k != self.alpha_site and k not in self.beta_sites]

    def run(self, values: Mapping[str, ArrayLike]) -> tuple[Trace, Statement]:
        """The model at these values of its latent sites, and the initial ones elsewhere."""
        with jax.ensure_compile_time_eval():
            return _run(self.model, {**self.initial, **values})

    def start(self, key: Array, strategy: Strategy) -> dict[str, Array]:
        """Values of the other sites, by one of NumPyro's `init_strategy` functions."""
        owned = {name: x for name, x in self.initial.items() if name not in self.others}
        with jax.ensure_compile_time_eval():
            trace, _ = _run(self.model, owned, (key, strategy))
        return {name: trace[name]["value"] for name in self.others}

    def outside_support(self, values: dict[str, Array]) -> dict[str, Array]:
        """Whether each of these values is outside its site's support, or on an edge of it from
        which its sampler could not move."""
        trace, outside = self.run(values)[0], {}
        for name, value in values.items():
            support = trace[name]["fn"].support
            free = dist.biject_to(support).inv(value) if name in self.others else jnp.log(value)
            outside[name] = ~(support(value).all() & jnp.isfinite(free).all())
        return outside

    def target(
        self, values: dict[str, Array], head: np.ndarray | Array, rows: int | None = None
    ) -> Target:
        """What the sweep samples, given these values of the other sites."""
        trace, statement = self.run(values)
        alpha = statement.alpha if self.alpha_site is None else trace[self.alpha_site]["fn"]
        betas = [(trace[name]["fn"], covers) for name, covers in self.beta_sites.items()]
        target = _target(statement, alpha, betas, head, rows)
        if self.rows is None:
            return target
        terms = Code(object(), partial(self._terms, statement, list(self.rows)))
        likelihood = OwnModel(terms=terms, sites=values, rows=self.rows)
        record = statement.source
        target = in_groups(target.with_glimpses(record.table), record.table)
        return target.holding(record.held, likelihood)

    def owned_values(self, layout: Layout, alpha: Array, beta: Array) -> dict[str, Array]:
        """The owned sites' values, from α and from β in the sampler's order."""
        values = {} if self.alpha_site is None else {self.alpha_site: alpha}
        for name, covers in self.beta_sites.items():
            values[name] = beta[layout.places[list(covers)]].reshape(jnp.shape(self.initial[name]))
        return values


def in_hole_sites(statement: Statement, matrix: Matrix) -> dict[str, Array]:
    """The values of `filled`'s sites, from the held columns."""
    held = statement.source.held
    return dict(zip(map(statement.hole_site, held.rows), held.in_holes(matrix), strict=True))


def plain_target(model: Callable[[], object], head: np.ndarray, rows: int) -> Target:
    """What the sweep samples in a model that is one mixture and nothing else, as `fit`'s is.

    It needs no handler, so it neither disturbs nor sees what other threads do with NumPyro.
    """
    statements: list[Statement] = []
    with interpreting(statements.append):
        model()
    return _target(statements[0], statements[0].alpha, [], head, rows)


def statement_of_groups(groups: Table, name: str) -> Statement:
    """The mixture of the groups' table, whose sites start with the rows' `name`."""
    values = {variable: groups.values(variable) for variable in groups.kernels}
    statements: list[Statement] = []
    with interpreting(statements.append), jax.ensure_compile_time_eval():
        concentrations = defaults.concentrations(groups, None, None)
        mixture(f"{name}.groups", *concentrations, groups.kernels, values)
    return statements[0]


def in_groups(target: Target, table: Table, count: int | None = None) -> Target:
    """With the table's groups, if it has any, padded to `count`."""
    if table.of_groups is None:
        return target
    own = statement_of_groups(table.of_groups, target.statement.site())
    return target.with_groups(table, _target(own, own.alpha, [], target.problem.head, count))


def _target(
    statement: Statement,
    alpha: Concentration,
    beta_sites: list[tuple[dist.Distribution, tuple[int, ...]]],
    head: np.ndarray | Array,
    rows: int | None,
) -> Target:
    """`beta_sites` has the prior of each owned site, and the variables that it covers."""
    layout = Layout.of(statement)

    def prior(distribution: dist.Distribution, places: list[int] | np.ndarray) -> Prior:
        distribution = _unbatched(distribution)
        if is_traced(distribution):
            raise ValueError(
                "The priors of alpha and beta cannot be traced. Use jit_model_args=False."
            )
        return Prior(distribution.expand((len(places),)), np.asarray(places))

    alpha_priors = (prior(alpha, [0]),) if isinstance(alpha, dist.Distribution) else ()
    betas = [(beta, layout.places[list(covers)]) for beta, covers in beta_sites]
    alike: dict[int, list[int]] = defaultdict(list)
    for index, beta in enumerate(statement.beta):
        if isinstance(beta, dist.Distribution):
            alike[id(beta)].append(index)
    betas += [
        (statement.beta[covers[0]], np.sort(layout.places[covers])) for covers in alike.values()
    ]
    beta_priors = tuple(prior(beta, places) for beta, places in betas)
    problem = make_problem(statement, layout, alpha_priors, beta_priors, head, rows)
    return Target(statement, layout, problem)


def _unbatched(prior: dist.Distribution) -> dist.Distribution:
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior


def _is_latent(site: Message) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _run(
    model: Callable[[], object],
    values: Mapping[str, ArrayLike],
    start: tuple[Array | int, Strategy] | None = None,
) -> tuple[Trace, Statement]:
    """Sites that have no value get one from `start`, a key and an `init_strategy`."""
    statements, depth, masking = [], list[int](), MaskingHoles()

    def record(statement: Statement) -> None:
        prefix = prefix_under(active_handlers()[depth[0] :], statement)
        statements.append(replace(statement, prefix=prefix))
        masking.on = statement.source is not None

    def inside_our_handlers() -> None:
        with masking:
            depth.append(len(active_handlers()))
            model()

    wrapped = handlers.substitute(inside_our_handlers, data=values)
    if start is not None:
        key, strategy = start
        wrapped = handlers.substitute(
            handlers.seed(wrapped, key),
            substitute_fn=lambda site: strategy(site) if site["value"] is None else None,
        )
    with running_model(), interpreting(record):
        trace = handlers.trace(wrapped).get_trace()
    if len(statements) != 1:
        raise ValueError(
            "SliceGibbs needs a model that calls itf.filled or itf.mixture once, not "
            f"{len(statements)} times."
        )
    return trace, statements[0]


def _probe(
    model: Callable[[], object],
    values: dict[str, Array],
    names: list[str],
    look: Callable[[Trace, Statement, dict[str, Array]], T],
) -> T:
    """`look(trace, statement, abstract)`, with only `names` and their consequences traced."""
    seen = []

    def run(abstract: dict[str, Array]) -> None:
        with jax.ensure_compile_time_eval():
            seen.append(look(*_run(model, values | abstract), abstract))

    jax.eval_shape(run, {name: values[name] for name in names})
    return seen[0]


def _reached(trace: Trace, statement: Statement, abstract: dict[str, Array]) -> list[str]:
    """The sites whose log densities depend on the abstract ones."""
    sampled = (name for name, site in trace.items() if site["type"] == "sample")
    return [x for x in sampled if is_traced([trace[x][part] for part in ("fn", "value", "scale")])]


def _reaches_mixture(trace: Trace, statement: Statement, abstract: dict[str, Array]) -> bool:
    return is_traced((statement.alpha, statement.beta))


def _roles(trace: Trace, statement: Statement, abstract: dict[str, Array]) -> dict[str, Role]:
    """The sites with a fixed prior that are α or some variables' β."""
    if is_traced(
        [x for x in (statement.alpha, *statement.beta) if isinstance(x, dist.Distribution)]
    ):
        raise ValueError(
            "A prior passed to itf.mixture cannot depend on latent sites. Draw alpha or beta with "
            "numpyro.sample, and pass the value."
        )
    if statement.beta_per_cluster and is_traced(statement.beta):
        raise ValueError(
            "With beta_per_cluster=True, pass beta's prior itself, not a draw from it."
        )
    roles: dict[str, Role] = {}
    for name, value in abstract.items():
        prior = _unbatched(trace[name]["fn"])
        plain = not prior.event_shape and not isinstance(prior, dist.MaskedDistribution)
        if is_traced(prior) or not plain or trace[name]["scale"] is not None:
            continue
        covers = tuple(index for index, beta in enumerate(statement.beta) if beta is value)
        if value is statement.alpha:
            roles[name] = None
        elif value is statement.beta_as_given and value.ndim == 1:
            roles[name] = tuple(range(len(statement.beta)))
        elif len(covers) == 1:
            roles[name] = covers
    return roles


def _serves_only(
    trace: Trace, statement: Statement, abstract: dict[str, Array], role: Role
) -> bool:
    sites = [
        (s["fn"], s["value"])
        for k, s in trace.items()
        if s["type"] == "sample" and k not in abstract
    ]
    betas = [beta for index, beta in enumerate(statement.beta) if index not in (role or ())]
    families = [kernel.family() for kernel in statement.kernels.values()]
    alpha = None if role is None else statement.alpha
    return not is_traced((sites, betas, alpha, families, list((statement.cells or {}).values())))
