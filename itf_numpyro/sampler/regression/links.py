"""The centre of a category's prior at each level of its parent, which all top clusters share.

With the probabilities summed out, a cell's rows sit at the tables of a Chinese restaurant. Given
the number of tables, the centre is Dirichlet (Teh, Jordan, Beal and Blei 2006).
"""

import jax.numpy as jnp
from jax import Array
from jax.ops import segment_sum

from itf_numpyro._numerics import Labels, once, random
from itf_numpyro.kernels._core import Atoms, Shared
from itf_numpyro.kernels._local.levels import LocalLevels
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler.state import Problem, known_as, views


def draw_link_centres(key: Array, problem: Problem, chain: Chain) -> Chain:
    """It leaves the categories' probabilities to be redrawn, and skips those that groups tilt."""
    groups, shared = problem.design.groups, list(chain.shared)
    for index, place in enumerate(design.place for design in problem.design.categories):
        if groups is None or index != groups.categories:
            shared[place] = centres_of(random.fold_in(key, place), problem, chain, place)
    return chain.replace(shared=tuple(shared))


def centres_of(key: Array, problem: Problem, chain: Chain, place: int) -> Shared:
    """One stack's `shared`, drawn afresh if it has centres to learn."""

    def draw(family: LocalLevels, _: Atoms, codes: Labels, labels: Labels, key: Array) -> Array:
        counts = family.statistics(codes, labels, jnp.ones(labels.shape), chain.sizes.top)
        table_key, centre_key = random.split(key)
        uniforms = random.uniform(table_key, labels.shape)
        return family.with_centres(
            centre_key, _tables(uniforms, counts, family.base * family.shared)
        )

    view = list(views(problem, chain))[place]
    if known_as(LocalLevels, view.family).lent is None:
        return chain.shared[place]
    return view.map(draw, random.split(key, view.stack.size))


def _tables(uniforms: Array, counts: Array, concentrations: Array) -> Array:
    """Their number in each cell, over all top clusters. The rows are lined up cell by cell."""
    counts, places = counts.astype(jnp.int32).ravel(), jnp.arange(len(uniforms), dtype=jnp.int32)
    ends = once(counts.cumsum())
    slots = once(jnp.searchsorted(ends, places, side="right"))
    before, cells = places - (ends - counts).take(slots, mode="clip"), slots % concentrations.size
    own = concentrations.ravel()[cells]
    opens = (uniforms * (own + before.astype(float)) < own) & (places < ends[-1])
    return segment_sum(opens.astype(float), cells, concentrations.size).reshape(
        concentrations.shape
    )
