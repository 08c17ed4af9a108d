"""A row's missing levels and its missing numbers, moved together.

Where a category nearly fixes a number or another category, and both are missing, each holds the
other in place. So new levels are proposed for a few of a row's holes at once, and its missing
numbers move with their effects. The proposal is symmetric, and a shift has no Jacobian.
"""

import jax.numpy as jnp
from jax import Array

from itf_numpyro._numerics import PerRow, once, random
from itf_numpyro.kernels._shared.linked import LinkedLevels, Regressed
from itf_numpyro.sampler.moves.effects import levels_of, linked_views, with_offsets
from itf_numpyro.sampler.state import Chain, Problem, tally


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
    for place, view in numbers.items():
        (scores, before), offsets = chain.latent[place], latent[place][1]
        latent[place] = jnp.where(view.stack.data.seen, scores, scores + offsets - before), offsets

    gain = _log_density(problem, chain.replace(latent=tuple(latent))) - _log_density(problem, chain)
    proposed = changed & (chain.top_labels >= 0)
    accepted = once(proposed & (jnp.log(random.uniform(keys[-1], gain.shape)) < gain))
    for place in categories:
        latent[place] = jnp.where(accepted[None], latent[place], chain.latent[place])
    for place in numbers:
        pairs = zip(latent[place], chain.latent[place], strict=True)
        latent[place] = tuple(jnp.where(accepted[None, :, None], *pair) for pair in pairs)
    return chain.replace(latent=tuple(latent)), {"holes": tally(accepted, proposed)}


def _log_density(problem: Problem, chain: Chain) -> PerRow:
    """The log density of each row's linked cells, holes included, less terms that the move leaves
    alone."""
    numbers, categories = linked_views(problem, chain)
    terms = [view.map(LinkedLevels.log_likelihood_of) for view in categories.values()]
    terms += [-view.map(Regressed.distances) / 2 for view in numbers.values()]
    return jnp.concatenate(terms).sum(0)
