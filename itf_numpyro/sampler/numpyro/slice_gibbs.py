"""The sampler as a NumPyro `MCMCKernel`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution
from numpyro.infer import NUTS, init_to_uniform, init_to_value
from numpyro.infer.hmc import HMCState
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from itf_numpyro._numerics import random
from itf_numpyro.model import has_beta
from itf_numpyro.results.chain import Chain, Sizes
from itf_numpyro.sampler.moves.atoms import update_atoms, update_latent
from itf_numpyro.sampler.numpyro.alarms import OWN_SCALE, Alarm, listen_anew
from itf_numpyro.sampler.numpyro.handlers import running_model
from itf_numpyro.sampler.numpyro.model_sites import ModelSites, Strategy, in_hole_sites
from itf_numpyro.sampler.numpyro.other_sites import (
    conditional_model,
    summed_out,
    with_finite_masses,
)
from itf_numpyro.sampler.numpyro.room import Room, room_for
from itf_numpyro.sampler.state import Problem, resize
from itf_numpyro.sampler.sweeps.snapshot import Scalars, Snapshot, measure, take_snapshot
from itf_numpyro.sampler.sweeps.target import Target
from itf_numpyro.sampler.sweeps.transition import check_options, redo_overflow, transition

_HIDDEN = "_mixture"  # in `z`, the sites that `MCMC.print_summary` should pass over

Sites = dict[str, Any]  # an array for each site, and under `_HIDDEN` a dict of more
Arguments = tuple[object, ...]  # the model's
Keywords = dict[str, object] | None


class Labels(NamedTuple):
    """A draw's labels, numbered by cluster size. ArviZ passes over a tuple in the extra fields."""

    top: Array  # (rows,)
    lower: Array  # (variables with their own clusters, rows), in the order written
    groups: "Labels | None" = None  # of the groups' table, under `filled(groups=...)`


class SliceGibbsState(NamedTuple):
    z: Sites
    labels: Labels
    scalars: Scalars
    #: Set for good once a sweep has not fitted its buffers; the draws are then NaN.
    overflow: Array
    #: Each Metropolis move's acceptance rate: so far in warm-up, then since warm-up.
    acceptance: dict[str, Array]
    #: How often each was accepted and proposed: in the last sweep, and over that same span.
    moves: dict[str, Array]
    tallies: dict[str, Array]
    chain: Chain
    nuts: HMCState | None
    rng_key: Array
    #: Whether the last step of NUTS on the other sites diverged.
    diverging: Array | None = None
    alarm: Alarm | None = None

    def __getattr__(self, name: str) -> object:
        """NUTS's own fields, such as `num_steps`, for `extra_fields`."""
        if name not in HMCState._fields:
            raise AttributeError(name)
        if self.nuts is None:
            raise ValueError(f"There is no {name!r}, since the model has no site for NUTS to move.")
        return getattr(self.nuts, name)


class SliceGibbs(MCMCKernel):
    """An exact, untruncated slice sampler for a model that calls `itf.mixture` or `itf.filled`,
    to pass to NumPyro's `MCMC`.

    Latent sites other than α and β get one step of NUTS in each sweep.

    :param model: the model.
    :param scheme: "blocked", which moves all rows at once and splits and merges clusters; or
        "paper", the paper's five steps.
    :param init: "one" (all rows in one top cluster), "spread", or None for either at random.
    :param max_clusters: the room for clusters in sweeps and draws: by default 32, or 64 for
        `itf.filled`. A sweep that needs more is redone with several times the room, except by
        default for a small table of `itf.filled`. If the room is too little, or this many clusters
        are occupied, the run is flagged and `from_mcmc` refuses it.
    :param head: how many labels are open to every row in the blocked scheme. It affects mixing
        only. Where `max_clusters` is given, it nearly fills that by default.
    :param init_strategy: how the other sites start, as for `NUTS`. By default each chain starts at
        its own random point.
    :param target_accept_prob: as for `NUTS`. Raise it if there are divergences.
    :param dense_mass: as for `NUTS`.
    :param max_tree_depth: as for `NUTS`.

    >>> def model(k):
    ...     itf.mixture("y", 1.0, 1.0, {"k": itf.kernels.Poisson()}, obs={"k": k})
    >>> sampler = itf.SliceGibbs(model)
    >>> mcmc = numpyro.infer.MCMC(sampler, num_warmup=50, num_samples=50, progress_bar=False)
    >>> mcmc.run(jax.random.key(0), np.array([0, 1, np.nan, 7, 9]))
    >>> mcmc.get_samples()["y.num_top_clusters"].shape
    (50,)
    """

    def __init__(
        self,
        model: Callable[..., object],
        *,
        scheme: str = "blocked",
        init: str | None = None,
        max_clusters: int | None = None,
        head: int | None = None,
        init_strategy: Strategy = init_to_uniform,
        target_accept_prob: float = 0.8,
        dense_mass: bool | list[tuple[str, ...]] = False,
        max_tree_depth: int | tuple[int, int] = 10,
    ) -> None:
        check_options(scheme, init)
        self._model, self._scheme, self._init = model, scheme, init
        self._asked, self._room = (max_clusters, head), room_for(max_clusters, head)
        self._sites: ModelSites | None = None
        self._init_strategy = init_strategy
        self._options = {
            "target_accept_prob": target_accept_prob,
            "dense_mass": dense_mass,
            "max_tree_depth": max_tree_depth,
            # That adds some 10⁻⁵ to each variance, which can be many times a slope's own.
            "regularize_mass_matrix": bool(dense_mass),
        }

    @property
    def model(self) -> Callable[..., object]:
        return self._model

    @property
    def max_clusters(self) -> int:
        return self._room.draws.top

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return "z", "labels", "scalars", "overflow", "acceptance", "moves", "diverging"

    def get_diagnostics_str(self, state: SliceGibbsState) -> str:
        return f"{int(state.labels.top.max()) + 1} top clusters"

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_sites": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "max_clusters" in state:  # the pickle of an earlier release
            top, lower = state.pop("_head").tolist()  # which differ only by default
            state["_asked"] = state.pop("max_clusters"), top if top == lower else None
            state["_room"] = room_for(*state["_asked"])
        self.__dict__.update(state)

    def _bind(self, model_args: Arguments, model_kwargs: Keywords) -> ModelSites:
        """The sites found by `init`, on these arguments, which `MCMC` may be tracing."""
        model = partial(self._model, *model_args, **(model_kwargs or {}))
        if self._sites is None:
            self._sites = ModelSites.of(model)
            self._room = room_for(*self._asked, self._sites.filled)
        if self._sites.rows is not None and self._scheme != "blocked":
            raise ValueError('A model with itf.filled needs scheme="blocked". Leave `scheme` out.')
        return replace(self._sites, model=model)

    def _nuts(self, sites: ModelSites, start: dict[str, Array]) -> NUTS:
        model = conditional_model(sites, self._scheme)
        return NUTS(model, init_strategy=init_to_value(values=start), **self._options)

    @running_model()
    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: dict[str, Array] | None,
        model_args: Arguments,
        model_kwargs: Keywords,
    ) -> SliceGibbsState:
        """`init_params`, if given, holds starting values of latent sites, on their own scale."""
        listen_anew()
        self._sites = None
        sites = self._bind(model_args, model_kwargs)
        if unknown := set(init_params or {}) - set(sites.initial):
            raise ValueError(f"init_params has {sorted(unknown)}, which are not latent sites.")

        def start(key: Array, given: dict[str, Array]) -> SliceGibbsState:
            given = {name: _like(name, x, sites.initial[name]) for name, x in given.items()}
            if sites.others:
                given = sites.start(jax.random.fold_in(key, 1), self._init_strategy) | given
            target = sites.target(given, self._room.head)
            problem = target.problem
            chain_key, spread_key, nuts_key, next_key = jax.random.split(key, 4)
            toss = jax.random.bernoulli(spread_key)
            chain = target.start(chain_key, self._init, toss, num_warmup, self._room.sweeps)
            others = {name: (sites.initial | given)[name] for name in sites.others}
            _, outcome = transition.eval_shape(problem, chain, self._scheme)
            outcome = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), outcome)
            snapshot = partial(
                take_snapshot, problem, chain, outcome.log_weights_by_level, self._room.draws
            )
            shapes = jax.eval_shape(lambda: _as_sites(sites, target, snapshot()))
            z, labels, scalars = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
            chain, nuts = resize(problem, chain, self._room.spare), None
            if others:
                chain = update_atoms(random.adopt(nuts_key), problem, chain)
                nuts = self._nuts(sites, others).init(nuts_key, num_warmup, None, (chain,), {})
                self._num_warmup = num_warmup
            rates = {name: tally[0] for name, tally in outcome.moves.items()}
            stats = jnp.array(False), rates, outcome.moves, outcome.moves
            alarm = Alarm.at_start(sites.outside_support(given), nuts, self.max_clusters)
            return SliceGibbsState(
                z | others, labels, scalars, *stats, chain, nuts, next_key, jnp.array(False), alarm
            )

        batched = start if is_prng_key(rng_key) else jax.vmap(start)
        return jax.jit(batched)(rng_key, init_params or {})

    @running_model()
    def sample(
        self, state: SliceGibbsState, model_args: Arguments, model_kwargs: Keywords
    ) -> SliceGibbsState:
        step = partial(self._step, self._bind(model_args, model_kwargs))
        return (step if is_prng_key(state.rng_key) else jax.vmap(step))(state)

    def _step(self, sites: ModelSites, state: SliceGibbsState) -> SliceGibbsState:
        next_key, sweep_key, nuts_key, latent_key = jax.random.split(state.rng_key, 4)
        others = {name: state.z[name] for name in sites.others}
        chain, nuts = state.chain, state.nuts
        if nuts is not None:
            kernel = self._nuts(sites, sites.initial)
            kernel.init(nuts_key, self._num_warmup, nuts.z, (chain,), {})
            nuts = kernel.refresh(nuts._replace(rng_key=nuts_key), (chain,), {})
            nuts = with_finite_masses(kernel.sample(nuts, (chain,), {}), nuts)
            constrained = kernel.get_constrain_fn((chain,), {})(nuts.z)
            others = {name: constrained[name] for name in others}
        target = sites.target(others, self._room.head)
        problem = target.problem
        if others and problem.holding is None:
            chain = _adopt_concentrations(problem, chain, *target.concentrations())
            keys, given = random.split(random.adopt(latent_key)), range(len(problem.stacks))
            chain = update_atoms(keys[0], problem, chain, set(given) - set(summed_out(problem)))
            chain = update_latent(keys[1], problem, chain, problem.design.places)

        chain = chain.replace(key=jax.random.key_data(random.adopt(sweep_key)))
        chain, snapshot, moves, fitted = _sweep(problem, chain, self._scheme, self._room)
        z, labels, scalars = _as_sites(sites, target, snapshot)
        kept = (chain.step != chain.num_warmup + 1).astype(float)
        tallies = {name: kept * state.tallies[name] + tally for name, tally in moves.items()}
        rates = {name: tally[0] / jnp.maximum(tally[1], 1) for name, tally in tallies.items()}
        stats = state.overflow, rates, moves, tallies
        moved = SliceGibbsState(
            z | others,
            labels,
            scalars,
            *stats,
            chain,
            nuts,
            next_key,
            state.diverging if nuts is None else nuts.diverging,
            state.alarm,
        )
        stuck = state._replace(
            z=jax.tree.map(lambda x: x * jnp.nan if x.dtype.kind == "f" else x, state.z),
            overflow=jnp.array(True),
            alarm=state.alarm and state.alarm.overflowing(),
        )
        return jax.tree.map(lambda a, b: jnp.where(fitted & ~state.overflow, a, b), moved, stuck)

    def postprocess_fn(
        self, model_args: Arguments, model_kwargs: Keywords
    ) -> Callable[[Sites], Sites]:
        sites = self._bind(model_args, model_kwargs)

        def postprocess(z: Sites) -> Sites:
            trace, statement = sites.run({name: z[name] for name in sites.initial} | _holes(z))
            derived = {
                k: jnp.asarray(s["value"]) for k, s in trace.items() if s["type"] == "deterministic"
            }
            derived[statement.site("units")] = jnp.asarray(statement.units)
            return {k: v for k, v in z.items() if k != _HIDDEN} | z[_HIDDEN] | derived

        return jax.jit(postprocess)


def _holes(z: Sites) -> dict[str, Array]:
    return {name: x for name, x in z[_HIDDEN].items() if name.endswith(".holes")}


def _like(name: str, value: Array, site: Array) -> Array:
    try:
        return jnp.broadcast_to(value, jnp.shape(site)).astype(float)
    except ValueError:
        raise ValueError(
            f"init_params has shape {value.shape} for {name!r}, whose shape is {jnp.shape(site)}. "
            + OWN_SCALE
        ) from None


def _as_sites(
    sites: ModelSites, target: Target, snapshot: Snapshot
) -> tuple[Sites, Labels, Scalars]:
    """A snapshot as the sites of the model, with its scalars as further sites."""
    statement, found = target.statement, measure(target.problem, snapshot)
    z, scalars = sites.owned_values(target.layout, found.alpha, found.beta), target.scalars(found)
    for scalar in ("num_top_clusters", "num_clusters", "total_log_likelihood"):
        z[statement.site(scalar)] = getattr(scalars, scalar)
    own, hidden, labels = _of_mixture(target, snapshot)
    if snapshot.chain.filling is not None:
        hidden |= in_hole_sites(statement, snapshot.chain.filling.values)
    if target.groups is not None:
        *more, theirs = _of_mixture(target.groups, snapshot.groups)
        (place,) = target.groups.layout.numbers
        hidden[target.groups.statement.site("scores")] = snapshot.groups.chain.latent[place][0][0]
        hidden, labels = hidden | more[0] | more[1], labels._replace(groups=theirs)
    return z | own | {_HIDDEN: hidden}, labels, scalars


def _of_mixture(target: Target, snapshot: Snapshot) -> tuple[Sites, Sites, Labels]:
    """One table's concentrations, where they have priors; its other sites; and its labels."""
    (statement, layout, problem, _), chain, draw = target, snapshot.chain, target.draw(snapshot)
    z = {statement.site("alpha"): chain.alpha} if isinstance(statement.alpha, Distribution) else {}
    rows = draw.weights.reshape(-1, chain.sizes.lower)
    hidden = {statement.site("factors"): jnp.concatenate([draw.top_weights[None], rows])}
    for index, shared in enumerate(layout.unstack(chain.shared)):
        name, beta = layout.names[index], chain.beta[layout.places[index]]
        hidden |= {statement.site(name, "atom", k): x for k, x in draw.atoms[index].items()}
        for parent, shifts in zip(layout.parents[index], draw.effects[index] or (), strict=False):
            hidden[statement.site(name, "effect", layout.names[parent])] = shifts
        learnt = layout.families[index].replace(shared=shared).hyperparameters()
        hidden |= {statement.site(name, parameter): x for parameter, x in learnt.items()}
        random_beta = isinstance(statement.beta[index], Distribution)
        if random_beta and has_beta(statement.kernels[name], statement.prior):
            where, value = (hidden, beta) if problem.beta_per_cluster else (z, beta[0])
            where[statement.site(name, "beta")] = value
    return z, hidden, Labels(draw.top_labels, draw.labels)


def _adopt_concentrations(problem: Problem, chain: Chain, alpha: Array, beta: Array) -> Chain:
    """Take from the model those concentrations that the sweep does not move."""
    own = jnp.zeros(len(beta), bool)
    for prior in problem.beta_priors:
        own = own.at[prior.places].set(True)
    alpha = chain.alpha if problem.alpha_priors else alpha
    return chain.replace(alpha=alpha, beta=jnp.where(own[:, None], chain.beta, beta[:, None]))


def _sweep(
    problem: Problem, chain: Chain, scheme: str, room: Room
) -> tuple[Chain, Snapshot, dict[str, Array], Array]:
    """A sweep in the usual buffers or, if they are too small, in the chain's own."""

    def attempt(within: Sizes) -> tuple[tuple[Chain, Snapshot, dict[str, Array]], Array]:
        moved, outcome = transition(problem, resize(problem, chain, within), scheme)
        snapshot = take_snapshot(problem, moved, outcome.log_weights_by_level, room.draws)
        return (resize(problem, moved, chain.sizes), snapshot, outcome.moves), outcome.needs

    def larger(tried: Sizes, _: Array) -> Sizes | None:
        return None if tried == chain.sizes else chain.sizes

    found, _, fitted = redo_overflow(attempt, room.sweeps, larger)
    moved, snapshot, moves = found
    levels = [x for x in (snapshot.chain, snapshot.chain.groups) if x is not None]
    largest = jnp.array([[x.top_labels.max(), x.labels.max(initial=0)] for x in levels]).max()
    return moved, snapshot, moves, fitted & (largest < room.draws.top - 1)
