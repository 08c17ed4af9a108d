"""What the label step sees of the regression: each row's log-likelihood in each cluster.

A coordinate is loose if it is a hole or a wide interval, such as a zero in a column of amounts.
Its latent value was drawn to suit the row's cluster, and would hold the row there. So one loose
coordinate of each row is summed out, and `scores.py` draws that one first.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import ByCluster, Labels, add_up, afresh, once, product, random
from itf_numpyro._numerics.fusion import pick
from itf_numpyro._numerics.special import log_normal_mass
from itf_numpyro.kernels._algebra.matrices import diagonal
from itf_numpyro.sampler.regression.state import Categories, Numbers, State
from itf_numpyro.sampler.state import Cut, Problem

_WIDE = 0.5  # on the scale of the scores, whose spread is about 1


def pick_loose(key: Array, state: State) -> list[Labels]:
    """Per stack of numbers, one loose coordinate of each row at random, or −1 if it has none."""

    def choose(numbers: Numbers, uniforms: Array) -> Labels:
        box, size = numbers.box, numbers.family.size
        loose = (~box.seen | (box.width > _WIDE)) * numbers.family.active[None]
        ranks = product(jnp.tri(size), loose.T)
        axis = add_up((ranks < (uniforms * ranks[-1])[None]).astype(float))
        return once(jnp.where(ranks[-1] > 0, axis, -1).astype(jnp.int32))

    return [
        numbers.map(choose, random.uniform(random.fold_in(key, index), numbers.labels.shape))
        for index, numbers in enumerate(state.numbers)
    ]


def log_likelihoods(
    problem: Problem, state: State, loose: list[Labels]
) -> dict[int, Callable[..., ByCluster]]:
    """By the place of its stack, the function that the label step calls on each chunk of rows."""
    found: dict[int, Callable[..., ByCluster]] = {}
    for design, numbers, axes in zip(problem.design.numbers, state.numbers, loose, strict=True):
        found[design.place] = partial(_of_numbers, numbers, axes)
    for part, categories in zip(problem.design.categories, state.categories, strict=True):
        # Clusters come last, so that a row looks up one run of numbers.
        logs = categories.log_probs.reshape(*categories.log_probs.shape[:2], -1).swapaxes(1, 2)
        found[part.place] = partial(_of_categories, *once((logs, categories.codes)))
        if categories.tilts is not None:
            parts = found[part.place], log_tilting(categories)
            found[part.place] = partial(lambda x, y, cut: x(cut) + y(cut), *parts)
    return found


def log_tilting(categories: Categories, shown: bool = False) -> Callable[[Cut], ByCluster]:
    """What the rows' groups add to the log probability of their levels, or of the `shown` ones
    alone, in each top cluster."""
    assert categories.tilts is not None
    assert categories.members is not None
    count, clusters, contexts, width = categories.log_probs.shape
    probs = once(jnp.exp(categories.log_probs).reshape(count, clusters, -1))
    tables = probs, categories.tilts, once(jnp.exp(categories.tilts))
    all_members = categories.members[None]
    codes = once(jnp.where(categories.holes & shown, -1, categories.codes))

    def in_rows(cut: Cut) -> ByCluster:
        def add(total: Array, own: tuple[Array, ...]) -> tuple[Array, None]:
            probs, tilts, odds, codes = own
            chosen = (codes // width)[None] == jnp.arange(contexts)[:, None]
            weights = jnp.where(chosen[:, None], odds.take(members, 0, mode="clip").T[None], 0)
            sums = probs @ once(weights.reshape(contexts * width, -1))
            own_tilt = once(tilts.ravel().take(members * width + codes % width, mode="clip"))
            return total + jnp.where(
                codes[None] < 0, 0, own_tilt[None] - afresh(jnp.log(sums))
            ), None

        members = cut(all_members)[0]
        return lax.scan(add, jnp.zeros((clusters, len(members))), (*tables, cut(codes)))[0]

    return in_rows


def _of_categories(logs: Array, codes: Labels, cut: Cut) -> ByCluster:
    def add(total: Array, own: tuple[Array, Array]) -> tuple[Array, None]:
        return total + own[0].take(own[1], 0, mode="clip"), None

    codes = cut(codes)
    return lax.scan(add, jnp.zeros((codes.shape[1], logs.shape[2])), (logs, codes))[0].T


def _of_numbers(numbers: Numbers, axes: Labels, cut: Cut, open_labels: Labels) -> ByCluster:
    """Labels that no row has open are skipped, and get zero."""
    rows = {"box": numbers.box, "scores": numbers.scores, "offsets": numbers.offsets}
    chunk = numbers._replace(**jax.tree.map(cut, rows))
    return chunk.map(_in_open_clusters, cut(axes), open_labels)


def _in_open_clusters(numbers: Numbers, axes: Labels, open_labels: Labels) -> ByCluster:
    at, (low, high) = jnp.maximum(axes, 0), numbers.room
    low, high = (
        jnp.take_along_axis(x, at[:, None], 1, mode="promise_in_bounds")[:, 0] for x in (low, high)
    )
    roots = jnp.sqrt(diagonal(numbers.precisions))
    low, high, roots, residuals = once((low, high, roots, once(numbers.residuals).T))

    def fill(cluster: Array, logs: ByCluster) -> ByCluster:
        errors = once(residuals - numbers.means[cluster][:, None])
        pulls = product(numbers.precisions[cluster], errors)
        stiffness = once(pick(roots[cluster][:, None], at))
        standard = once(pick(pulls, at) / stiffness)  # the loose one, given the others
        summed = log_normal_mass(standard + low * stiffness, standard + high * stiffness)
        summed += standard**2 / 2 - jnp.log(stiffness)
        own = -(numbers.log_determinants[cluster] + add_up(errors * pulls)) / 2
        return lax.dynamic_update_index_in_dim(
            logs, own + jnp.where(axes < 0, 0, summed), cluster, 0
        )

    size = len(numbers.means)
    live = jnp.minimum(open_labels.max(), size)
    return lax.fori_loop(jnp.int32(0), live, fill, jnp.zeros((size, len(axes))))
