"""The labels of regressed numbers again, each with one loose coordinate of its row summed out.

A coordinate is loose if it is a hole or a wide interval, such as a zero in a column of amounts.
Its latent value was drawn to suit the row's cluster, and so holds the row there.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import Labels, Lower, once, random
from itf_numpyro._numerics.special import normal_interval, truncated_normal
from itf_numpyro.kernels._shared import Atoms
from itf_numpyro.kernels._shared.gaussian import Box
from itf_numpyro.kernels._shared.linked import Regressed
from itf_numpyro.sampler.moves.effects import linked_views
from itf_numpyro.sampler.state import Chain, Problem

_WIDE = 0.5  # on the scale of the scores, whose spread is about 1


def draw_loose_labels(key: Array, problem: Problem, chain: Chain, log_weights: Lower) -> Chain:
    """A Gibbs step among the labels of the head. A row beyond it sits the step out."""
    labels, latent = chain.labels, list(chain.latent)
    head = jnp.minimum(problem.head[1], chain.sizes.lower - 1)
    for place, view in linked_views(problem, chain)[0].items():
        keys, span = random.split(random.fold_in(key, place), view.stack.size), view.stack.span
        own = (
            view.family,
            view.atoms,
            view.stack.data,
            latent[place],
            view.labels,
            log_weights[span],
        )
        drawn, scores = jax.vmap(partial(_draw, chain.top_labels, head))(keys, *own)
        labels, latent[place] = labels.at[span].set(drawn), (scores, latent[place][1])
    return chain.replace(labels=labels, latent=tuple(latent))


def _draw(
    top_labels: Labels,
    head: Array,
    key: Array,
    family: Regressed,
    atoms: Atoms,
    box: Box,
    latent: Any,
    labels: Labels,
    log_weights: Lower,
) -> tuple[Labels, Array]:
    pick_key, race_key = random.split(key)
    pick, place = random.uniform(pick_key, (2, len(labels)))
    loose = (~box.seen | (box.width > _WIDE)) * family.active[None]
    axis = random.choose(pick, loose.T)
    chosen = jnp.arange(family.size)[None] == axis[:, None]
    (means, precisions), residuals = family.precisions(atoms), once(family.complete(box, latent))
    constants = -family.log_determinants(atoms) / 2

    def at_axis(values: Array) -> Array:
        return jnp.take_along_axis(values, axis[:, None], 1, mode="clip")[:, 0]

    seen, value, low, width = once(
        [at_axis(x) for x in (box.seen, residuals, box.low - latent[1], box.width)]
    )

    def race(k: Array, best: tuple[Array, ...]) -> tuple[Array, ...]:
        errors = residuals - means[k][None]
        pulls = once(errors @ precisions[k])
        pull, scale = at_axis(pulls), lax.rsqrt(jnp.diagonal(precisions[k]))[axis]
        centre, scale = once((value - pull * scale**2, scale))  # of the coordinate given the others
        score = constants[k] + ((pull * scale) ** 2 - (errors * pulls).sum(1)) / 2
        inside = normal_interval((low - centre) / scale, width / scale)[0]
        score += jnp.where(seen, inside, jnp.log(scale)) + log_weights[:, k][top_labels]
        score -= jnp.log(-jnp.log(random.uniform(random.fold_in(race_key, k), labels.shape)))
        return jax.tree.map(
            partial(jnp.where, once(score) > best[0]), (score, k, centre, scale), best
        )

    start = jnp.full(labels.shape, -jnp.inf), labels, value, jnp.ones(labels.shape)
    _, drawn, centre, scale = lax.fori_loop(jnp.int32(0), head, race, start)
    ends = jnp.where(seen, low, -jnp.inf), jnp.where(seen, low + width, jnp.inf)
    value = centre + scale * truncated_normal(place, *((end - centre) / scale for end in ends))
    moving = (labels >= 0) & (labels < head) & (loose > 0).any(1)
    scores = jnp.where(chosen & moving[:, None], once(value)[:, None] + latent[1], latent[0])
    return jnp.where(moving, drawn, labels), scores
