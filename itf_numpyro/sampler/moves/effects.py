"""The categories' effects B on the numbers, their ridge with the means, and their scales τ."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import Labels, once, random
from itf_numpyro.kernels._shared import Atoms
from itf_numpyro.kernels._shared.family import occupied, sum_by_label
from itf_numpyro.kernels._shared.linked import EFFECT_SCALE, Regressed, Vectors
from itf_numpyro.kernels._shared.matrices import cholesky, invert_lower
from itf_numpyro.sampler import sticks
from itf_numpyro.sampler.state import Chain, Effects, Problem, View, views


def linked_views(problem: Problem, chain: Chain) -> tuple[dict[int, View], dict[int, View]]:
    """The stacks of regressed numbers and those of linked categories, by their places."""
    stacks = dict(enumerate(views(problem, chain)))
    numbers = {place: view for place, view in stacks.items() if view.stack.regressed}
    return numbers, {place: view for place, view in stacks.items() if view.stack.linked_levels}


def levels_of(categories: View) -> Labels:
    return categories.data % categories.family.base.shape[-1]


def with_offsets(problem: Problem, chain: Chain) -> Chain:
    """The chain with each row's offset worked out from its levels and the effects."""
    (numbers, categories), latent = linked_views(problem, chain), list(chain.latent)
    for place, effects in zip(numbers, chain.effects, strict=True):
        offsets = jnp.zeros_like(latent[place][1])
        for parents, (shifts, _) in zip(categories.values(), effects, strict=True):
            offsets = lax.scan(_add_shifts, offsets, (shifts.swapaxes(0, 1), levels_of(parents)))[0]
        latent[place] = latent[place][0], offsets
    return chain.replace(latent=tuple(latent))


def _add_shifts(offsets: Array, category: tuple[Array, Labels]) -> tuple[Array, None]:
    return offsets + category[0].take(category[1], 1, mode="clip"), None


def update_effects(key: Array, problem: Problem, chain: Chain) -> Chain:
    (numbers, categories), atoms, effects = linked_views(problem, chain), list(chain.atoms), []
    # Clusters get a head start in the warm-up. Effects that came first would take the credit for
    # any grouping that a category only roughly follows, and no move gives it back.
    begun = chain.step >= jnp.minimum(chain.num_warmup // 4, 15)
    for (place, view), before in zip(numbers.items(), chain.effects, strict=True):
        pulls, after = view.map(Regressed.pulls), []
        for index, parents in enumerate(categories.values()):
            keys = random.split(random.fold_in(random.fold_in(key, place), index), view.stack.size)
            exists = parents.family.base.sum(1) > 0
            draw = jax.vmap(partial(_update, levels_of(parents), exists))
            atoms[place], pulls, drawn = draw(
                keys,
                view.family,
                atoms[place],
                view.labels,
                pulls,
                view.stack.parents[index] & begun,
                before[index],
            )
            # Their scales wait too. One that sank meanwhile would hold many levels near zero.
            variances = jnp.where(begun, drawn.variances, before[index].variances)
            after.append(drawn._replace(variances=variances))
        effects.append(tuple(after))
    return with_offsets(problem, chain.replace(atoms=tuple(atoms), effects=tuple(effects)))


def _update(
    levels: Labels,
    exists: Array,
    key: Array,
    family: Regressed,
    atoms: Atoms,
    labels: Labels,
    pulls: Vectors,
    is_parent: Array,
    effects: Effects,
) -> tuple[Atoms, Vectors, Effects]:
    """One variable's effects, a category at a time. `exists` is (categories, levels)."""
    noise_key, scale_key = random.split(key)
    (means, precisions), (_, width, size) = family.precisions(atoms), effects.shifts.shape
    clusters, ones = len(means), jnp.ones(len(labels))
    used = family.base.kappa * occupied(labels, clusters).astype(float)
    precisions = once(jnp.where(used[:, None, None] > 0, precisions, 0))
    live = (exists & is_parent[:, None]).astype(float)[..., None] * family.active[None, None]

    # A level has precision Σ_c n_lc Σ_c⁻¹ + diag(τ⁻²). The slide along the ridge, which adds s to
    # every level and takes it from every occupied mean, is one more: κ Σ_c Σ_c⁻¹ + L diag(τ⁻²).
    counts = jax.vmap(lambda x: sticks.cross_count(x, labels, (width, clusters), ones))(levels)
    weights = jnp.concatenate([counts, jnp.broadcast_to(used, (len(counts), 1, clusters))], 1)
    from_data = jnp.tensordot(weights, precisions, 1)
    number = exists.sum(1, keepdims=True, dtype=float)
    times = jnp.where(jnp.arange(width + 1)[None] == width, number, 1)
    ridge = times[..., None] / effects.variances[:, None]
    ridge += 1e-6 * jnp.diagonal(from_data, axis1=2, axis2=3)  # its own rounding error
    roots = invert_lower(cholesky(from_data + ridge[..., None] * jnp.eye(size)[None, None]))

    def draw(root: Array, gradient: Array, noise: Array) -> Array:
        whitened = (root * gradient[..., None, :]).sum(-1) + noise
        return (root * whitened[..., None]).sum(-2)

    def one_category(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[Any, Array]:
        (means, pulls), (levels, shifts, variances, root, noise, live) = carry, inputs
        gradient = sum_by_label(pulls, levels, ones, width) - shifts / variances[None]
        step = once(draw(root[:-1], gradient, noise[:-1]) * live)
        pushed = jnp.einsum("kab,lb->kla", precisions, step).reshape(-1, size)
        pulls -= jnp.where(
            labels[:, None] < 0, 0, pushed.take(labels * width + levels, 0, mode="clip")
        )
        shifts += step
        gradient = (precisions * (used[:, None] * means)[:, None]).sum((0, 2)) - shifts.sum(
            0
        ) / variances
        slide = once(draw(root[-1], gradient, noise[-1]) * live[0])
        means -= jnp.where(used[:, None] > 0, slide[None], 0)
        return (means, pulls), shifts + slide[None] * live

    noise = random.normal(noise_key, (len(counts), width + 1, size))
    (means, pulls), shifts = lax.scan(
        one_category, (means, pulls), (levels, *effects, roots, noise, live)
    )

    # τ² through the half-Cauchy's inverse-gamma mixture (Makalic and Schmidt 2016).
    halves = jnp.stack([jnp.ones_like(live[:, 0]), (live.sum(1) + 1) / 2], 1)
    gammas = jnp.exp(random.log_gamma_draws(scale_key, halves))
    rates = gammas[:, 0] / (EFFECT_SCALE**-2 + 1 / effects.variances) + (shifts**2).sum(1) / 2
    variances = jnp.clip(rates / gammas[:, 1], 1e-12, 1e6)
    return atoms | {"mean": means.reshape(atoms["mean"].shape)}, pulls, Effects(shifts, variances)
