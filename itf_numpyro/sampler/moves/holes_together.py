"""A row's missing levels and its missing numbers, moved together.

Where a category nearly fixes a number or another category, and both are missing, each holds the
other in place. So new levels are proposed for a few of a row's holes at once, and its missing
numbers move as their mean given the rest of the row does. So do those that are only known to lie
beyond a limit. The proposal is symmetric, and a shift has no Jacobian.
"""

import jax.numpy as jnp
from jax import Array

from itf_numpyro._numerics import Labels, PerRow, once, random
from itf_numpyro.kernels._shared import Atoms
from itf_numpyro.kernels._shared.gaussian import Box
from itf_numpyro.kernels._shared.linked import LinkedLevels, Regressed, Vectors
from itf_numpyro.sampler.moves._conditional import conditional_steps
from itf_numpyro.sampler.moves.effects import levels_of, linked_views, with_offsets
from itf_numpyro.sampler.state import Chain, Problem, tally

_OPEN = 10.0  # the width from which an interval of scores is as good as open on one side


def move_holes_together(
    key: Array, problem: Problem, chain: Chain
) -> tuple[Chain, dict[str, Array]]:
    numbers, categories = linked_views(problem, chain)
    if not categories:
        return chain, {}
    keys, latent = random.split(key, len(problem.stacks) + 1), list(chain.latent)
    holes = sum((view.stack.data < 0).sum(0, dtype=float) for view in categories.values())
    changed = jnp.zeros(problem.num_rows, bool)
    for place, view in categories.items():
        toss, which = random.uniform(keys[place], (2, *view.labels.shape))
        base, parents = view.family.base, view.stack.parents
        drawn = (which * (base[:, 0] > 0).sum(1, keepdims=True, dtype=float)).astype(jnp.int32)
        chosen = (view.stack.data < 0) & (toss < jnp.minimum(0.8, 1.5 / holes)[None])
        levels = once(jnp.where(chosen, drawn, levels_of(view)))
        latent[place] = jnp.where(parents[:, None] < 0, 0, levels[parents]) * base.shape[2] + levels
        changed |= (latent[place] != view.data).any(0)
    latent = list(with_offsets(problem, chain.replace(latent=tuple(latent))).latent)
    inside = jnp.ones(problem.num_rows, bool)
    for place, view in numbers.items():
        (scores, before), offsets, box = chain.latent[place], latent[place][1], view.stack.data
        steps = view.map(_steps, random.split(keys[place], view.stack.size), box, offsets - before)
        latent[place] = once(scores + steps), offsets
        above = latent[place][0] - box.low
        inside &= (~box.seen | (steps == 0) | ((above >= 0) & (above <= box.width))).all((0, 2))

    gain = _log_density(problem, chain.replace(latent=tuple(latent))) - _log_density(problem, chain)
    proposed = changed & (chain.top_labels >= 0)
    accepted = once(proposed & inside & (jnp.log(random.uniform(keys[-1], gain.shape)) < gain))
    for place in categories:
        latent[place] = jnp.where(accepted[None], latent[place], chain.latent[place])
    for place in numbers:
        pairs = zip(latent[place], chain.latent[place], strict=True)
        latent[place] = tuple(jnp.where(accepted[None, :, None], *pair) for pair in pairs)
    return chain.replace(latent=tuple(latent)), {"holes": tally(accepted, proposed)}


def _steps(
    family: Regressed,
    atoms: Atoms,
    _: Vectors,
    labels: Labels,
    key: Array,
    box: Box,
    shifts: Vectors,
) -> Vectors:
    """How a row's scores move when its offset shifts. The opposite shift undoes it."""
    free = (~box.seen | (box.width > _OPEN)) & (family.active > 0)[None]
    pulls = family.weighted(atoms, jnp.where(box.seen, -shifts, 0), labels)
    steps = conditional_steps(key, family.precisions(atoms)[1], labels, pulls, free, noisy=False)
    return steps + jnp.where(box.seen, 0, shifts)


def _log_density(problem: Problem, chain: Chain) -> PerRow:
    """The log density of each row's linked cells, holes included, less terms that the move leaves
    alone."""
    numbers, categories = linked_views(problem, chain)
    terms = [view.map(LinkedLevels.log_likelihood_of) for view in categories.values()]
    terms += [-view.map(Regressed.distances) / 2 for view in numbers.values()]
    return jnp.concatenate(terms).sum(0)
