"""The terms of a user's model that depend on filled holes, and the row that each belongs to.

Holes are accepted row by row, which is exact only if no term depends on two rows' holes. That is
tested by changing the holes of half the rows, for enough halves to part any two of them.
"""

from collections.abc import Callable, Mapping
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.ops import segment_sum

from itf_numpyro._numerics import Code, PerRow, is_traced, static
from itf_numpyro.results.chain import Matrix, Parameters
from itf_numpyro.sampler.holding import Likelihood
from itf_numpyro.sampler.numpyro.handlers import Message
from itf_numpyro.tables.held import Held

Sites = dict[str, Array]
#: From the latent sites' values and the held columns, to each site's log densities.
Terms = Callable[[Sites, Matrix], Sites]
_ROUNDS = 16  # each with other parameters and other values
_PROPOSALS, _MOST_TRIES = 2000, 8  # in a sweep: for all rows, and for one
_FAR = 30.0  # of a column's spreads, which even a median or a maximum notices


class OwnModel(Likelihood):
    terms: Code = static()
    sites: Sites
    rows: dict[str, np.ndarray]  # per site, the row of each of its terms, or −1

    def by_row(self, parameters: Parameters, values: Matrix) -> PerRow:
        found, count = self.terms.function(self.sites, values), values.shape[1]
        each = (segment_sum(found[k].ravel(), x.ravel(), count) for k, x in self.rows.items())
        return reduce(jnp.add, each, jnp.zeros(count))

    def tries(self, rows: int) -> int:
        """On a small table they cost little beside the step of NUTS."""
        return int(np.clip(_PROPOSALS // rows, 1, _MOST_TRIES))


def terms_of(site: Message) -> Array:
    """A site's log densities, with any `to_event` undone."""
    law = site["fn"]
    while isinstance(law, dist.Independent):
        law = law.base_dist
    logs = law.log_prob(site["value"])
    return logs if site["scale"] is None else logs * site["scale"]


def along_rows(shape: tuple[int, ...], count: int) -> list[np.ndarray]:
    """The row of each term, for each axis that could run over the rows."""
    axes = (axis for axis, size in enumerate(shape) if size == count)
    return [np.indices(shape, np.int32)[axis] for axis in axes]


def rows_of_terms(terms: Terms, draw: Callable[[int], Sites], held: Held) -> dict[str, np.ndarray]:
    """`OwnModel.rows`. `draw` gives values of the latent sites from a seed."""
    rng, holed = np.random.default_rng(0), np.flatnonzero(held.holes.any(0))
    bits = (np.arange(len(holed)) >> np.arange(len(holed).bit_length())[:, None]) & 1
    halves = np.zeros((2, len(bits), held.table.num_rows), bool)
    halves[0][:, holed], halves[1][:, holed] = bits == 0, bits == 1

    @jax.jit
    def changes(sites: Sites, first: Matrix, second: Matrix) -> Sites:
        # One loop for all, since two compiled copies of the model could round differently.
        taken = jnp.concatenate([jnp.zeros_like(halves[0, :1]), *halves])
        found = jax.lax.map(lambda x: terms(sites, jnp.where(x[None], second, first)), taken)
        return {
            k: (x[1:] != x[:1]) & ~(jnp.isnan(x[1:]) & jnp.isnan(x[:1])) for k, x in found.items()
        }

    moved: dict[str, np.ndarray] = {}
    for turn in range(_ROUNDS):
        first = held.at_random(rng)
        found = changes(draw(turn), first, _changed(held, first, rng, turn))
        if is_traced(found):
            raise ValueError("A model with itf.filled needs its data. Use jit_model_args=False.")
        moved = {name: np.asarray(x) | moved.get(name, False) for name, x in found.items()}
    return {name: _rows(name, x, holed, held.table.num_rows) for name, x in moved.items()}


def _changed(held: Held, first: np.ndarray, rng: np.random.Generator, turn: int) -> np.ndarray:
    """Other values in the holes: seen ones, or far ones, and each level in turn."""
    second = held.at_random(rng)
    for place, column in enumerate(held.columns.values()):
        if column.kind == "level":
            second[place] = (first[place] + 1 + turn) % len(column.levels)
        elif turn % 4 > 1:
            second[place] += (-1) ** turn * _FAR * column.spread * rng.random(second.shape[1])
    return np.where(held.holes, second, first)


def _rows(site: str, moved: np.ndarray, holed: np.ndarray, count: int) -> np.ndarray:
    """`moved` says which terms changed with each half: those with a bit clear, then set."""
    clear, own = moved.reshape(2, -1, *moved.shape[1:])
    if (clear & own).any():
        raise ValueError(
            f"The rows touch in the site {site!r}: one of its terms depends on the holes of "
            "several rows, so they cannot be accepted one row at a time. Centre and scale by fixed "
            "numbers, such as the mean of the observed cells, and not by the filled column's. Give "
            "numpyro.factor a term for each row, and not their sum. For a lag or a cumulative sum, "
            "put the earlier values in the same row as further columns, or impute first and pool."
        )
    places = np.tensordot(1 << np.arange(len(own)), own, 1)
    found = np.where((clear | own).any(0), holed[np.minimum(places, len(holed) - 1)], -1)
    # A term that no test happened to move still belongs to the row of its place.
    agreeing = (x for x in along_rows(found.shape, count) if ((x == found) | (found < 0)).all())
    return next(agreeing, found).astype(np.int32)


def check_not_twice(trace: Mapping[str, Message], held: Held) -> None:
    """An outcome that the mixture models too would count twice."""
    for name, site in trace.items():
        if site["type"] != "sample" or not site["is_observed"] or is_traced(site["value"]):
            continue
        values = np.asarray(site.get("observed", site["value"]), float)
        for column, known in held.by_name(held.known).items():
            if values.shape == known.shape and _are_alike(values, known):
                raise ValueError(
                    f"The site {name!r} observes the column {column!r}, which itf.filled models "
                    f"too, so it would count twice. Give itf.filled kernels={{{column!r}: None}}, "
                    "or a table without that column."
                )


def _are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether, in too many rows for chance, they are equal or one is a transform of the other."""
    both = ~np.isnan(first + second)
    one, other = (np.unique(x[both], return_inverse=True)[1] for x in (first, second))
    least = 20 if np.allclose(first[both], second[both]) else 200
    return bool(both.sum() >= least and one.any() and np.array_equal(one, other))
