"""The regression's working state, which a sweep reads from the chain once and hands on."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from itf_numpyro._numerics import Labels, PerCluster, once
from itf_numpyro.kernels._core import Family
from itf_numpyro.kernels._gaussian.gaussian import Box
from itf_numpyro.kernels._gaussian.regressed import Regressed, Vectors
from itf_numpyro.kernels._local.levels import LocalLevels
from itf_numpyro.results.chain import Chain, Effects
from itf_numpyro.sampler.state import Problem, known_as, over_variables, views

T = TypeVar("T")
# A hole's room is as good as infinite, and safe in sums. Were it symmetric, rounding would decide
# which way up a truncated normal is drawn, and a redone sweep would be another sweep.
_LEAST, _MOST = -2e15, 1e15


class Numbers(NamedTuple):
    """One stack of regressed numbers. Every array has the variables first, except within `map`."""

    family: Regressed
    effects: tuple[Effects, ...]  # per stack of categories
    box: Box
    labels: Labels
    scores: Vectors  # completed
    offsets: Vectors  # the sum of each row's effects
    #: The precision of each row's cluster times the row's errors. It is the gradient of the row's
    #: log density in its offset, and all that the steps after the labels need of the row.
    pulls: Vectors
    means: Float[Array, "clusters coordinates"]
    precisions: Float[Array, "clusters coordinates coordinates"]
    log_determinants: PerCluster  # of the covariances
    more: tuple[Array, ...] = ()  # the family's further latent values
    lifts: Vectors | None = None  # the part of the offsets that comes from the rows' groups

    def map(self, function: Callable[..., T], *more: object) -> T:
        """`function(numbers, *more)` for each variable."""
        return over_variables(function, self, *more, in_turn=True)

    def times_precision(self, vectors: Vectors) -> Vectors:
        """Each row's vector times its cluster's precision matrix."""
        size, vectors = vectors.shape[1], once(vectors)
        lines, first = self.precisions.reshape(-1, size), jnp.maximum(self.labels, 0) * size

        def add(axis: Array, total: Vectors) -> Vectors:
            weights = lax.dynamic_slice_in_dim(vectors, axis, 1, 1, allow_negative_indices=False)
            return total + lines.take(first + axis, 0, mode="clip") * weights

        return lax.fori_loop(jnp.int32(0), jnp.int32(size), add, jnp.zeros_like(vectors))

    def bends(self) -> Vectors:
        """For the whole stack, the offsets that are not the levels' effects."""
        curves = over_variables(type(self.family).bend, self.family, self.box)
        return curves if self.lifts is None else curves + self.lifts

    @property
    def residuals(self) -> Vectors:
        return self.scores - self.offsets

    @property
    def errors(self) -> Vectors:
        return self.residuals - self.means.take(self.labels, 0, mode="clip")

    @property
    def room(self) -> tuple[Vectors, Vectors]:
        """The least and the greatest step that keep each score within what is known of it."""
        low, holes = self.box.low - self.scores, ~self.box.seen & (self.family.active > 0)[None]
        return jnp.where(holes, _LEAST, low), jnp.where(holes, _MOST, low + self.box.width)


class Categories(NamedTuple):
    """One stack of local categories."""

    family: LocalLevels
    holes: Array  # (categories, rows)
    levels: Labels  # completed
    parents: Array  # (categories,), or −1
    log_probs: Float[Array, "categories top_clusters contexts levels"]
    #: Where they vary by group: what each group adds to the log odds, and each row's group.
    tilts: Float[Array, "categories groups levels"] | None = None
    members: Labels | None = None

    @property
    def exists(self) -> Array:
        """(categories, levels): false in padding."""
        return self.family.base[:, 0] > 0

    @property
    def codes(self) -> Labels:
        """Context × levels + level, where a category's context is its parent's level."""
        contexts = self.levels.take(self.parents, 0, mode="clip")
        return self.levels + contexts * jnp.where(self.parents < 0, 0, self.width)[:, None]

    @property
    def width(self) -> int:
        return self.log_probs.shape[-1]


class State(NamedTuple):
    numbers: tuple[Numbers, ...]
    categories: tuple[Categories, ...]
    top_labels: Labels

    @classmethod
    def read(cls, problem: Problem, chain: Chain) -> Self:
        """The state, whose pulls are zero until `following` works them out."""
        stacks = list(views(problem, chain))
        numbers, categories = [], []
        for design, effects in zip(problem.design.numbers, chain.effects, strict=True):
            view, latent = stacks[design.place], chain.latent[design.place]
            family, (scores, offsets, *more) = known_as(Regressed, view.family), latent
            moments = once(over_variables(Regressed.in_precisions, family, view.atoms))
            box = over_variables(type(family).box_of, family, view.stack.data, latent)
            rows = box, view.labels, scores, offsets, jnp.zeros_like(scores)
            numbers.append(Numbers(family, effects, *rows, *moments, tuple(more)))
        for part in problem.design.categories:
            view = stacks[part.place]
            own = known_as(LocalLevels, view.family)
            logs = own.log_probs(view.atoms).reshape(view.atoms["probs"].shape)
            levels = once(lax.rem(view.data, jnp.int32(logs.shape[-1])))
            categories.append(Categories(own, view.stack.data < 0, levels, part.parents, logs))
        found = cls(tuple(numbers), tuple(categories), chain.top_labels)
        if (groups := problem.design.groups) is None or chain.groups is None:
            return found
        return found.in_groups(problem, groups.effects(chain.groups.latent[groups.place][0][0]))

    def in_groups(self, problem: Problem, effects: Array) -> Self:
        """With the lifts and the tilts of these effects. The offsets stay as they are."""
        design, numbers, categories = problem.design.groups, [*self.numbers], [*self.categories]
        assert design is not None
        if design.numbers is not None:
            index, variable = design.numbers
            lifts = jnp.zeros_like(numbers[index].scores).at[variable].set(design.lifts(effects))
            numbers[index] = numbers[index]._replace(lifts=lifts)
        if (stack := design.categories) is not None:
            tilts = design.tilts(effects)
            categories[stack] = categories[stack]._replace(tilts=tilts, members=design.members)
        return self._replace(numbers=tuple(numbers), categories=tuple(categories))

    def following(self, problem: Problem, chain: Chain) -> Self:
        """The state under the chain's labels, with its pulls worked out."""
        numbers = []
        for design, own in zip(problem.design.numbers, self.numbers, strict=True):
            own = own._replace(labels=chain.labels[problem.stacks[design.place].span])
            numbers.append(own._replace(pulls=own.map(lambda x: x.times_precision(x.errors))))
        return self._replace(numbers=tuple(numbers), top_labels=chain.top_labels)

    def write(self, problem: Problem, chain: Chain) -> Chain:
        atoms, latent, shared = list(chain.atoms), list(chain.latent), list(chain.shared)
        for design, own in zip(problem.design.numbers, self.numbers, strict=True):
            before = atoms[design.place]
            atoms[design.place] = before | {"mean": own.means.reshape(before["mean"].shape)}
            latent[design.place] = own.scores, own.offsets, *own.more
            shared[design.place] = own.family.shared
        for part, categories in zip(problem.design.categories, self.categories, strict=True):
            latent[part.place] = categories.codes
        effects = tuple(own.effects for own in self.numbers)
        return chain.replace(
            atoms=tuple(atoms), latent=tuple(latent), shared=tuple(shared), effects=effects
        )


def no_effects(problem: Problem) -> tuple[tuple[Effects, ...], ...]:
    """A chain's first effects: zero, with scales wide enough for the first draws to follow the
    data."""

    def between(numbers: Family, categories: Family) -> Effects:
        variables, size = known_as(Regressed, numbers).active.shape
        count, _, levels = known_as(LocalLevels, categories).base.shape
        shifts = jnp.zeros((variables, count, levels, size))
        return Effects(shifts, jnp.full((variables, count, size), 0.3))

    stacks, design = problem.stacks, problem.design
    return tuple(
        tuple(between(stacks[x.place].family, stacks[y.place].family) for y in design.categories)
        for x in design.numbers
    )
