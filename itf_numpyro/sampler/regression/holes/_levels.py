"""Tables that score the levels of a missing category: by its relatives, and by the numbers."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from itf_numpyro._numerics import Labels, once
from itf_numpyro.sampler.regression.holes._visiting import Rows
from itf_numpyro.sampler.regression.state import Categories, Numbers


class Relatives(NamedTuple):
    """The log probabilities of one stack of categories, laid out to be looked up by row."""

    parents: Array
    as_child: Float[Array, "categories top_clusters contexts levels"]  # −∞ in padding
    as_parent: Float[Array, "categories top_clusters levels contexts"]
    #: Each child leads to the next, and the number of categories stands for none.
    first_child: Array
    next_sibling: Array
    tilts: Array | None  # these two are as in `Categories`
    members: Labels | None

    @classmethod
    def of(cls, categories: Categories) -> Self:
        logs, parents, count = categories.log_probs, categories.parents, len(categories.parents)
        places = jnp.arange(count, dtype=jnp.int32)
        is_child = parents[None] == places[:, None]
        later = is_child[parents] & (places[None] > places[:, None])
        first, following = (
            once(jnp.where(x, places[None], count).min(1)) for x in (is_child, later)
        )
        return cls(
            parents,
            once(jnp.where(categories.exists[:, None, None], logs, -jnp.inf)),
            once(logs.swapaxes(2, 3)),
            first,
            following,
            categories.tilts,
            categories.members,
        )

    def context(self, j: Array, rows: Rows, levels: Labels) -> Labels:
        parent = self.parents[j]
        return jnp.where(parent < 0, 0, rows.take_of(jnp.maximum(parent, 0), levels))

    def scores(self, j: Array, rows: Rows, top: Labels, levels: Labels) -> Array:
        """(rows, levels): the log probability of each level of category j given its parent's, and
        those of its children's levels given it; all up to a term for each row."""
        return self._given_parent(j, rows, top, levels) + self._of_children(j, rows, top, levels)

    def with_parent(self, j: Array, rows: Rows, top: Labels, levels: Labels) -> Array:
        """(rows, contexts, levels): `scores` for each pair of the parent's level and j's."""
        _, clusters, contexts, width = self.as_child.shape
        parent = jnp.maximum(self.parents[j], 0)
        above = self._given_parent(parent, rows, top, levels)
        above += self._of_children(parent, rows, top, levels, but=j)
        above = jnp.where(self.parents[j] < 0, 0, above[:, :contexts, None])
        own = self.as_child.reshape(-1, contexts, width).take(j * clusters + top, 0, mode="clip")
        if self.tilts is not None:
            own += self._tilt(j, rows)[:, None] - self._log_totals(j, rows, top)[..., None]
        return above + own + self._of_children(j, rows, top, levels)[:, None]

    def _given_parent(self, j: Array, rows: Rows, top: Labels, levels: Labels) -> Array:
        _, clusters, contexts, width = self.as_child.shape
        line = (j * clusters + top) * contexts + self.context(j, rows, levels)
        own = self.as_child.reshape(-1, width).take(line, 0, mode="clip")
        return own if self.tilts is None else own + self._tilt(j, rows)

    def _tilt(self, j: Array, rows: Rows) -> Array:
        """(rows, levels)"""
        assert self.tilts is not None
        assert self.members is not None
        return self.tilts[j].take(rows.take(self.members), 0, mode="clip")

    def _log_totals(self, j: Array, rows: Rows, top: Labels) -> Array:
        """(rows, contexts): the log sum of the tilted probabilities."""
        logs = self.as_child[j].take(top, 0, mode="clip") + self._tilt(j, rows)[:, None]
        return jnp.log(jnp.exp(logs).sum(2))

    def _of_children(
        self, j: Array, rows: Rows, top: Labels, levels: Labels, but: Array | None = None
    ) -> Array:
        count, clusters, contexts, width = self.as_child.shape

        def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            child, total = carry
            line = (child * clusters + top) * width + rows.take_of(child, levels)
            own = self.as_parent.reshape(-1, contexts).take(line, 0, mode="clip")
            own = own if self.tilts is None else own - self._log_totals(child, rows, top)
            return self.next_sibling[child], total + (own if but is None else (child != but) * own)

        nothing = self.first_child[j], jnp.zeros((len(top), contexts))
        total = lax.while_loop(lambda carry: carry[0] < count, add, nothing)[1]
        return jnp.pad(total, ((0, 0), (0, width - contexts)))


class Shifts(NamedTuple):
    """What the levels do to one stack of numbers, under each cluster's precision P."""

    labels: Labels
    effects: Float[Array, "categories variables levels coordinates"]  # B
    pushes: Float[Array, "categories variables clusters levels coordinates"]  # PB
    costs: Float[Array, "categories variables clusters levels"]  # B·PB / 2

    @classmethod
    def of(cls, numbers: Numbers, stack: int) -> Self:
        effects = numbers.effects[stack].shifts.swapaxes(0, 1)
        pushes = jnp.einsum("vkab,jvlb->jvkla", numbers.precisions, effects)
        costs = (pushes * effects[:, :, None]).sum(4) / 2
        return cls(numbers.labels, effects, *once((pushes, costs)))

    def lines(self, j: Array, rows: Rows) -> Array:
        """(rows, variables): where each row's cluster is in the flattened tables of category j."""
        variables, clusters = self.costs.shape[1:3]
        labels = jnp.maximum(rows.take(self.labels.T), 0)
        return once((j * variables + jnp.arange(variables)[None]) * clusters + labels)

    def push(self, lines: Array, levels: Labels) -> Array:
        width, size = self.pushes.shape[3:]
        return self.pushes.reshape(-1, size).take(lines * width + levels[:, None], 0, mode="clip")

    def scores(self, j: Array, lines: Array, pulls: Array) -> Array:
        """(rows, levels): B·Pe − B·PB / 2, where the errors e have no effect of j in them."""
        costs = self.costs.reshape(-1, self.costs.shape[3]).take(lines, 0, mode="clip")
        return jnp.einsum("nva,vla->nl", pulls, self.effects[j]) - costs.sum(1)
