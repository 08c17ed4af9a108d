"""The default sweep: row-parallel blocked slice sampling, after jumps at every so many steps.

The core is Gibbs steps and short walks. The jumps are the costly Metropolis moves, which split and
merge clusters. Each is a program of its own, and leaves the posterior invariant.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import random, together
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler import sticks
from itf_numpyro.sampler.groups import tilts
from itf_numpyro.sampler.groups.effects import draw_group_effects
from itf_numpyro.sampler.groups.slopes import shear_slopes
from itf_numpyro.sampler.moves.atoms import update_atoms, update_latent, update_shared
from itf_numpyro.sampler.moves.labels.fresh_labels import draw_fresh_top_labels
from itf_numpyro.sampler.moves.labels.label_switching import ROUNDS, swap_any_two, swap_neighbours
from itf_numpyro.sampler.moves.labels.pruning import pruning
from itf_numpyro.sampler.moves.labels.row_labels import draw_row_labels
from itf_numpyro.sampler.moves.labels.slices import draw_slices, top_reach
from itf_numpyro.sampler.moves.split_merge.lower import split_merge_lower
from itf_numpyro.sampler.moves.split_merge.top import split_merge_top
from itf_numpyro.sampler.moves.weights.alpha import alpha_given_partition
from itf_numpyro.sampler.moves.weights.beta import beta_given_labels, refresh_empty_beta
from itf_numpyro.sampler.outcome import fresh
from itf_numpyro.sampler.outcome.steps import follow_outcome
from itf_numpyro.sampler.regression.atoms import draw_atoms, measure_spreads, walk_spare_degrees
from itf_numpyro.sampler.regression.effects import draw_scales
from itf_numpyro.sampler.regression.holes.holes_together import move_holes_together
from itf_numpyro.sampler.regression.holes.unseen_pairs import move_unseen_pairs
from itf_numpyro.sampler.regression.likelihoods import log_likelihoods, pick_loose
from itf_numpyro.sampler.regression.links import draw_link_centres
from itf_numpyro.sampler.regression.probabilities import draw_probabilities, log_marginals
from itf_numpyro.sampler.regression.state import State
from itf_numpyro.sampler.regression.steps import follow_labels
from itf_numpyro.sampler.state import Moves, Outcome, Problem, of_groups, pinned, with_groups

_PERIOD = 8
_GROUPS = 100  # beyond the keys that the rows' steps take
JUMPS = move_holes_together, split_merge_top, split_merge_lower, swap_any_two


def period(problem: Problem) -> int:
    """Jumps precede each sweep whose step is a multiple of this.

    Without a regression the clusters explain everything, and the jumps are what finds them.
    """
    return _PERIOD if problem.design.numbers or problem.groups else 1


def jumps_of(problem: Problem) -> Sequence[Callable[..., tuple[Chain, Moves]]]:
    """Where the table is one regression, the top clusters have little to explain. Splitting them
    and swapping far labels then do nothing for the answers, and take seconds to compile."""
    design, of_holes = problem.design, fresh.holes_together if problem.holding else JUMPS[0]
    if design.numbers and problem.num_free == 1 and len(design.places) == len(problem.stacks):
        return of_holes, split_merge_lower
    if design.groups and design.groups.categories is not None:  # whose atoms do not sum out
        return of_holes, *JUMPS[2:]
    return of_holes, *JUMPS[1:]


def jumps(key: Array, problem: Problem, chain: Chain) -> tuple[Chain, Array, Moves]:
    """The chain, the buffers that it needed, and the tallies.

    The top labels' order and the conjugate atoms are summed out. The core draws both before it
    reads them.
    """
    if problem.groups is None:
        return _jumps(key, problem, chain)
    groups, of_theirs, their_moves = _jumps(
        random.fold_in(key, _GROUPS), *of_groups(problem, chain)
    )
    chain, needs, moves = _jumps(key, problem, with_groups(problem, chain, groups))
    return chain, jnp.maximum(needs, of_theirs), moves | _as_groups(their_moves)


def _as_groups(moves: Moves) -> Moves:
    return {f"groups_{name}": tally for name, tally in moves.items()}


def _jumps(key: Array, problem: Problem, chain: Chain) -> tuple[Chain, Array, Moves]:
    problem, top_need = pinned(problem, chain), chain.top_labels.max()
    lower_need = chain.labels.max(initial=0) + 3  # two splits, and a slot for all closed labels
    moves: Moves = {}
    for index, move in enumerate(jumps_of(problem)):
        chain, tried = move(random.fold_in(key, index), problem, chain)
        moves |= tried
    chain = draw_link_centres(random.fold_in(key, len(JUMPS)), problem, chain)
    return chain, jnp.stack([jnp.maximum(top_need, chain.top_labels.max()) + 2, lower_need]), moves


def core(key: Array, problem: Problem, chain: Chain) -> tuple[Chain, Outcome]:
    """Every step but the jumps. `docs/model.md` gives them in the same order."""
    if problem.groups is None:
        return _core(key, problem, chain)
    keys = random.split(random.fold_in(key, _GROUPS), 3)
    groups, theirs = _core(keys[0], *of_groups(problem, chain))
    chain, own = _core(key, problem, with_groups(problem, chain, groups))
    chain, tried = draw_group_effects(keys[1], problem, chain)
    return shear_slopes(keys[2], problem, chain), own._replace(
        needs=jnp.maximum(own.needs, theirs.needs),
        moves=own.moves | _as_groups(theirs.moves | tried),
        expected=own.expected + theirs.expected,
        of_groups=theirs.log_weights_by_level,
    )


def _core(key: Array, problem: Problem, chain: Chain) -> tuple[Chain, Outcome]:
    """Of one table, given the groups' effects."""
    keys, problem = (random.fold_in(key, index) for index in range(99)), pinned(problem, chain)
    regression, reach = problem.design.places, top_reach(problem)
    top_at_entry, lower_at_entry = chain.top_labels.max(), chain.labels.max(initial=0)
    # A learnt prior reads the atoms, which the jumps spoil.
    learning = lax.rem(chain.step, jnp.int32(period(problem))) != 0

    # With the weights summed out: the concentrations, and the labels' order.
    counts, spreads = sticks.count_all(problem, chain), measure_spreads(problem, chain)
    rates, before = tilts.draw_rates(random.fold_in(key, _GROUPS + 1), problem, chain), chain
    marginals = log_marginals(problem, chain, counts.levels, rates)
    (alpha, of_alpha), shared, (beta, of_beta) = together.walk(
        next(keys),
        alpha_given_partition(problem, chain, counts.top),
        walk_spare_degrees(problem, chain, spreads, learning),
        beta_given_labels(problem, chain, counts, marginals),
    )
    chain = chain.replace(alpha=alpha, shared=shared, beta=beta)
    chain, moves = swap_neighbours(next(keys), problem, chain, counts.lower)
    chain = draw_fresh_top_labels(next(keys), problem, chain, counts.top)
    chain = refresh_empty_beta(next(keys), problem, chain)
    rates = tilts.relabelled(rates, before.top_labels, chain.top_labels)
    chain = tilts.move_link_centres(random.fold_in(key, _GROUPS + 2), problem, chain, rates)

    # The slices settle what the buffers must hold; one more slot stands for all closed labels.
    open_top = draw_slices(next(keys), chain.top_labels, problem.head[0], problem.decay)
    open_lower = draw_slices(next(keys), chain.labels, problem.head[1], problem.decay)
    top_need = jnp.maximum(jnp.maximum(top_at_entry, chain.top_labels.max()) + 1, reach)
    lower_need = jnp.maximum(lower_at_entry + ROUNDS, open_lower.max(initial=0))

    # The weights and the atoms.
    counts = sticks.count_all(problem, chain)
    top_sticks, lower_sticks, effects, probabilities, chain = together.draw_gammas(
        next(keys),
        sticks.top_sticks(counts.top, chain.alpha, reach),
        sticks.lower_sticks(next(keys), counts.lower, chain.beta),
        draw_scales(problem, chain),
        draw_probabilities(problem, chain, counts.levels, rates),
        draw_atoms(next(keys), problem, chain, spreads, learning),
    )
    weights = sticks.log_weights(*top_sticks), sticks.log_weights(*lower_sticks)
    atoms = tuple(probabilities.get(place, own) for place, own in enumerate(chain.atoms))
    chain = chain.replace(atoms=atoms, effects=effects)
    chain = update_atoms(next(keys), problem, chain, skip=regression)

    # The rows: their labels, and then all that is latent in them.
    state = State.read(problem, chain)
    loose = pick_loose(next(keys), state)
    given = log_likelihoods(problem, state, loose) | fresh.without_gaps(problem, chain)
    open_top = jnp.minimum(open_top, reach)
    lower = (
        weights[1] + pruning(problem, chain, counts.lower) if problem.design.numbers else weights[1]
    )
    moved = draw_row_labels(
        next(keys), problem, chain, weights[0], lower, open_top, open_lower, given
    )
    if problem.holding is None:
        chain, expected = follow_labels(next(keys), problem, moved, state, loose)
    else:
        chain, expected, tried = follow_outcome(next(keys), problem, chain, moved, state, loose)
        problem, moves = pinned(problem, chain), moves | tried
    chain = update_latent(next(keys), problem, chain, skip=regression)
    chain = update_shared(next(keys), problem, chain, skip=regression)
    if problem.design.unseen:
        chain = move_unseen_pairs(next(keys), pinned(problem, chain), chain)

    moves |= {"alpha": of_alpha, "beta": of_beta}
    return chain, Outcome(*weights, jnp.stack([top_need, lower_need]) + 1, moves, expected)
