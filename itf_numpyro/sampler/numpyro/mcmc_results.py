"""A finished NumPyro run's draws, as scalar traces and kept states."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from numpyro.infer import MCMC

from itf_numpyro._private import model_as_run
from itf_numpyro.distributions import ITF
from itf_numpyro.kernels._core.values import Values
from itf_numpyro.kernels._gaussian.regressed import Regressed
from itf_numpyro.kernels._local.parents import parents_of
from itf_numpyro.model import Statement
from itf_numpyro.results.record import Replicated
from itf_numpyro.results.states import Draw, States, is_kept, keep
from itf_numpyro.sampler.numpyro.alarms import overflow_message
from itf_numpyro.sampler.numpyro.model_sites import ModelSites, statement_of_groups
from itf_numpyro.sampler.numpyro.replicates import replicated
from itf_numpyro.sampler.numpyro.slice_gibbs import Labels, SliceGibbs


class Results(NamedTuple):
    statement: Statement  # with the other sites at their posterior mean
    trace: dict[str, np.ndarray]
    moves: dict[str, np.ndarray]
    states: States  # evenly spaced
    sites: dict[str, np.ndarray]  # the draws of the other sites: (chains, draws, ...)
    model: partial[object]
    #: The mixture's `obs`, given the model's arguments and the other sites' values.
    observe: Callable[[Mapping[str, object], Mapping[str, ArrayLike]], dict[Hashable, Values]]
    outcomes: dict[str, Replicated]  # where the model calls `filled`


def results_of(mcmc: MCMC, num_states: int) -> Results:
    if not isinstance(getattr(mcmc, "sampler", None), SliceGibbs):
        raise TypeError("from_mcmc takes an MCMC whose sampler is itf.SliceGibbs.")
    if mcmc.last_state is None:
        raise ValueError("This MCMC has no draws. Call its `run` first.")
    if np.any(mcmc.last_state.overflow):
        raise ValueError(overflow_message(mcmc.sampler.max_clusters))
    samples, fields = jax.device_get((mcmc.get_samples(True), mcmc.get_extra_fields(True)))
    sites = ModelSites.of(model := model_as_run(mcmc))
    _, statement = sites.run({name: samples[name].mean((0, 1)) for name in sites.others})

    num_chains, num_draws = fields["scalars"].alpha.shape
    draws = np.flatnonzero(is_kept(np.arange(num_draws), -(-num_states // num_chains), num_draws))
    draw, chain = np.repeat(draws, num_chains), np.tile(np.arange(num_chains), len(draws))
    kept, labels = jax.tree.map(lambda x: x[chain, draw], (samples, fields["labels"]))
    states = _states(statement, kept, labels, chain, draw)
    others, outcomes = {name: samples[name] for name in sites.others}, {}
    if statement.source is not None:
        holes = list(map(statement.hole_site, statement.source.held.rows))
        states = replace(states, held=[kept[name] for name in holes])
        if labels.groups is not None:
            states = replace(states, groups=_of_groups(statement, kept, labels.groups, chain, draw))
        values = {name: kept[name] for name in (*sites.initial, *holes)}
        outcomes = replicated(sites, statement.source.table, values, len(states))
    trace = fields["scalars"]._asdict() | ({"diverging": fields["diverging"]} if others else {})

    def observe(
        arguments: Mapping[str, object], values: Mapping[str, ArrayLike]
    ) -> dict[Hashable, Values]:
        bound = inspect.signature(model.func).bind(*model.args, **model.keywords)
        bound.arguments.update(arguments)
        own = replace(sites, model=partial(model.func, *bound.args, **bound.kwargs))
        return own.run(values)[1].obs or {}

    return Results(statement, trace, fields["moves"], states, others, model, observe, outcomes)


def _states(
    statement: Statement,
    kept: dict[str, Any],
    labels: Labels,
    chain: np.ndarray,
    draw: np.ndarray,
) -> States:
    families = [kernel.family() for kernel in statement.kernels.values()]
    atoms = [
        {k: kept[statement.site(name, "atom", k)] for k in family.atom_shapes(1)}
        for name, family in zip(statement.kernels, families, strict=True)
    ]
    effects = [
        [kept[statement.site(name, "effect", parent)] for parent in parents_of(kernel) or ()]
        if isinstance(family, Regressed)
        else None
        for (name, kernel), family in zip(statement.kernels.items(), families, strict=True)
    ]
    common = [
        {k: kept[statement.site(name, k)] for k in family.common} or None
        for name, family in zip(statement.kernels, families, strict=True)
    ]
    weights = ITF.factors(kept[statement.site("factors")])
    stacked = Draw(*weights, labels.top, labels.lower, atoms, effects, common)
    return keep(chain, draw, stacked, [x in statement.tied for x in statement.kernels], families)


def _of_groups(statement: Statement, kept: dict[str, Any], *rest: Any) -> States:
    """The states of the groups' table, whose numbers keep their holes for the effects' sake."""
    table = statement.source.table
    own, unseen = statement_of_groups(table.of_groups, statement.site()), table.of_groups_unseen
    states, name = _states(own, kept, *rest), unseen.owners[table.nesting.effects[0]]
    holes = kept[own.site("scores")][:, np.isnan(unseen.encode(name)[0][..., 0])]
    pairs = zip(unseen.kernels, states.variables, strict=True)
    return replace(
        states, variables=[replace(x, holes=holes) if k == name else x for k, x in pairs]
    )
