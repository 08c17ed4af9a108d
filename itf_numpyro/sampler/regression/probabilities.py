"""The local categories' probabilities, and their evidence on β.

A stack is padded to its widest category and its most contexts, so most of it is often padding.
Gamma variates and log Γ are costly, and are worked out for the real cells alone.

Where they vary by group, `rates` make them conjugate again: see `sampler/groups/tilts.py`.
"""

from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType

import jax.numpy as jnp
from jax import Array

from itf_numpyro._numerics import afresh, once
from itf_numpyro._numerics.special import log_gamma
from itf_numpyro._numerics.together import Gammas
from itf_numpyro.kernels._core import Atoms
from itf_numpyro.kernels._local.levels import LocalLevels
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler.design import Cells
from itf_numpyro.sampler.state import Problem, known_as, views

NO_RATES: Mapping[int, Array] = MappingProxyType({})


def _bases(problem: Problem, chain: Chain) -> dict[int, Array]:
    """By place, each stack's `base` as the chain stands."""
    stacks = list(views(problem, chain))
    places = (design.place for design in problem.design.categories)
    return {place: known_as(LocalLevels, stacks[place].family).base for place in places}


def _of_cells(cells: Cells, base: Array) -> Array:
    return base.ravel().take(cells.places, mode="clip") * cells.real


def _in_cells(cells: Cells, counts: Array) -> Array:
    """(top clusters, cells), from counts (categories, top clusters, contexts, levels)."""
    flat = counts.swapaxes(0, 1).reshape(counts.shape[1], -1)
    return once(flat.take(cells.places, 1, mode="clip") * cells.real[None])


def log_marginals(
    problem: Problem, chain: Chain, counts: dict[int, Array], rates: Mapping[int, Array] = NO_RATES
) -> dict[int, Callable[[Array], Array]]:
    """By place, the function from a stack's β to each category's log likelihood, with the
    probabilities summed out."""

    def of_stack(
        cells: Cells, base: Array, counts: Array, rates: Array | None
    ) -> Callable[[Array], Array]:
        # A context's total is one more cell, counted negatively. The prior is one more cluster.
        (count, contexts), totals = base.shape[:2], counts.sum(3).swapaxes(0, 1)
        if rates is not None:  # which take the totals' place
            totals, cost = 0 * totals, once((base * rates.sum(1)).sum((1, 2)))
        owners = jnp.concatenate([cells.owners, -jnp.repeat(jnp.eye(count), contexts, 0)])
        prior = jnp.concatenate([_of_cells(cells, base), base.sum(2).ravel()])
        seen = jnp.concatenate([_in_cells(cells, counts), totals.reshape(len(totals), -1)], 1)
        seen = once(jnp.pad(seen, ((1, 0), (0, 0))))

        def log_marginal(beta: Array) -> Array:
            shapes = once(jnp.where(prior > 0, prior * (jnp.abs(owners) * beta[None]).sum(1), 1))
            logs = afresh(log_gamma(shapes[None] + seen))
            logs = (jnp.where(seen[1:] > 0, logs[1:] - logs[:1], 0).sum(0)[:, None] * owners).sum(0)
            return logs if rates is None else logs - beta * cost

        return log_marginal

    bases = _bases(problem, chain)
    return {
        x.place: of_stack(x.cells, bases[x.place], counts[x.place], rates.get(x.place))
        for x in problem.design.categories
    }


def draw_probabilities(
    problem: Problem, chain: Chain, counts: dict[int, Array], rates: Mapping[int, Array] = NO_RATES
) -> Gammas[dict[int, Atoms]]:
    """The atoms of each stack, by its place."""
    wanted, finish, bases = {}, {}, _bases(problem, chain)
    for design in problem.design.categories:
        cells, stack = design.cells, problem.stacks[design.place]
        prior = _of_cells(cells, bases[design.place]) * (
            cells.owners * chain.beta[None, stack.span, 0]
        ).sum(1)
        shapes = once(prior)[None] + _in_cells(cells, counts[design.place])
        wanted[design.place] = jnp.where(cells.real[None], shapes, jnp.inf)
        finish[design.place] = partial(
            _normalised, cells, bases[design.place], rates.get(design.place)
        )
    return Gammas(wanted, lambda logs: {place: finish[place](x) for place, x in logs.items()})


def _normalised(cells: Cells, base: Array, rates: Array | None, log_gammas: Array) -> Atoms:
    log_gammas = log_gammas if rates is None else log_gammas - _in_cells(cells, rates)
    # With the clusters last, each step is a pass over whole runs of numbers.
    logs = once(log_gammas.T).take(cells.numbers, 0, mode="clip")
    logs = once(jnp.where(base[..., None] > 0, logs, -1e30))
    probs = once(jnp.exp(logs - logs.max(2, keepdims=True)))
    return {"probs": once(jnp.moveaxis(probs / probs.sum(2, keepdims=True), 3, 1))}
