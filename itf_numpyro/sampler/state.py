"""What a sweep reads (`Problem`), how it sees a `Chain`, and what it reports (`Outcome`)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jaxtyping import Bool, Float
from numpyro.distributions import Distribution

from itf_numpyro._numerics import Labels, Lower, PerTop, Pytree, on_cpu, once, static
from itf_numpyro.kernels._core import Atoms, Data, Family, Relational
from itf_numpyro.results.chain import Chain, Sizes
from itf_numpyro.sampler.design import Design
from itf_numpyro.sampler.holding import Holding, OverGroups

T = TypeVar("T")
F = TypeVar("F", bound=Family)
_MANY_ROWS = 2000

Moves = dict[str, Array]  # per Metropolis move, (2,): how often it was accepted and proposed
#: Per stack that the regression moves, and else None: estimates of each hole's mean, or of its
#: levels' probabilities, as (variables, rows, coordinates or levels).
Expected = tuple[Array | None, ...]
#: Cuts a chunk of rows out of an array that has its rows on axis 1.
Cut = Callable[[Array], Array]


class Stack(Pytree):
    """Variables of one family and shape. Every array has the variables first."""

    family: Family
    cells: Float[Array, "variables rows ..."]
    data: Data
    observed: Bool[Array, "variables rows"]
    tied: bool = static()  # labelled by the top label
    start: int = static()  # its first variable's place in the sampler's order

    @property
    def size(self) -> int:
        return len(self.observed)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def relational(self) -> bool:
        return isinstance(self.family, Relational)

    def with_cells(self, cells: Array) -> Self:
        return self.replace(
            cells=cells, data=jax.vmap(type(self.family).prepare)(self.family, cells)
        )


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior of one α, or of some variables' β. It is a constant of the compiled sweep."""

    distribution: Distribution  # with one batch axis, and concrete parameters
    places: np.ndarray

    @cached_property
    def _identity(self) -> str:
        return repr((_outline(self.distribution), self.places.tolist()))

    def __repr__(self) -> str:
        return self._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self._identity == other._identity


def _outline(value: object) -> object:
    """A description of a prior that is the same in every process.

    A user's own class shows its address instead.
    """
    structure: PyTreeDef
    children, structure = jax.tree.flatten(value, lambda node: node is not value)
    if jax.tree_util.treedef_is_leaf(structure) and children:
        return np.asarray(value).tolist()
    name = type(value).__name__
    if not type(value).__module__.startswith(("numpyro.", "builtins")):
        name += f" at {id(type(value)):#x}"
    node = structure.node_data()
    assert node is not None
    parts, fixed = list(map(_outline, children)), node[1]
    if not isinstance(value, Distribution):
        return name, fixed, parts
    # NumPyro lists a distribution's fields in an order that varies.
    fields = *value.gather_pytree_data_fields(), *value.gather_pytree_aux_fields()
    return name, sorted(dict(zip(fields, (*parts, *fixed), strict=False)).items())


class Problem(Pytree):
    """The data and the priors. Variables are in the sampler's order: tied ones come last."""

    stacks: tuple[Stack, ...]
    design: Design
    alpha_priors: tuple[Prior, ...] = static()  # none where α is held fixed
    beta_priors: tuple[Prior, ...] = static()
    num_real: Array  # the rows after these are padding, whose every label is −1
    head: np.ndarray | Array  # (2,): how many top and lower labels are always open
    decay: Array  # the ratio of successive slice heights beyond the head
    beta_per_cluster: bool = static()
    #: Rows whose labels are drawn at once: few enough for a CPU's cache, or all of them.
    chunk_size: int = static()
    #: The devices that rows are sharded over, if they are.
    mesh: jax.sharding.Mesh | None = static(default=None)
    holding: Holding | None = None  # where an outcome reads the holes
    groups: "Problem | None" = None  # of the groups' table

    @property
    def num_rows(self) -> int:
        return self.stacks[0].observed.shape[1]

    @property
    def num_free(self) -> int:
        """How many variables have clusters of their own."""
        return sum(stack.size for stack in self.stacks if not stack.tied)

    @property
    def free_observed(self) -> Array:
        return jnp.concatenate([stack.observed for stack in self.stacks])[: self.num_free]


class Outcome(NamedTuple):
    """What happened in a sweep. If `needs` exceeds the buffers, nothing else of it is valid."""

    log_top_weights: PerTop  # λ
    log_weights: Lower  # ψ of the free variables
    needs: Array  # (2,): the buffers that the sweep asked for
    moves: Moves
    expected: Expected = ()  # those of the groups' table come last
    of_groups: tuple[Array, ...] = ()  # that table's two log weights

    @property
    def log_weights_by_level(self) -> tuple[Array, ...]:
        return self.log_top_weights, self.log_weights, *self.of_groups


class View(NamedTuple):
    """One stack as the chain stands; `map` runs a function on each of its variables."""

    stack: Stack
    family: Family  # the stack's, with what the chain has learnt
    atoms: Atoms
    data: Data  # completed
    labels: Labels

    def map(self, function: Callable[..., T], *more: object) -> T:
        """`function(family, atoms, data, labels, *more)` for each variable."""
        arguments = (self.family, self.atoms, self.data, self.labels, *more)
        # On a CPU, a batched gather or scatter first writes out its indices. With many rows that
        # costs more than a loop does.
        in_turn = self.labels.shape[1] >= _MANY_ROWS and on_cpu()
        return over_variables(function, *arguments, in_turn=in_turn)


def over_variables(function: Callable[..., T], *arguments: object, in_turn: bool = False) -> T:
    """`jax.vmap(function)(*arguments)`, or the same as a loop. One variable needs neither."""
    if len(jax.tree.leaves(arguments)[0]) == 1:
        found = function(*jax.tree.map(lambda x: lax.squeeze(jnp.asarray(x), (0,)), arguments))
        return jax.tree.map(lambda x: jnp.expand_dims(x, 0), found)
    if in_turn:
        return lax.map(lambda own: function(*own), arguments)
    return jax.vmap(function)(*arguments)


def known_as(kind: type[F], family: Family) -> F:
    """A family whose class follows from its place in the design."""
    assert isinstance(family, kind)
    return family


def pinned(problem: Problem, chain: Chain) -> Problem:
    """The problem whose data have the chain's own values where most moves take those as seen: the
    scores of partly seen objects, and the held holes outside the regression."""
    stacks = list(problem.stacks)
    for own in problem.design.glimpses:
        stacks[own.place] = _showing(stacks[own.place], own.at, chain.latent[own.place][0])
    if problem.holding is not None and chain.filling is not None:
        for gaps, cells in zip(problem.holding.gaps, chain.filling.cells, strict=True):
            stacks[gaps.place] = stacks[gaps.place].with_cells(cells)
        if (shared := problem.holding.shared) is not None:
            known = (
                jnp.asarray(problem.holding.known)
                .at[shared[0]]
                .set(chain.filling.values[shared[0]])
            )
            problem = problem.replace(holding=problem.holding.replace(known=known))
    return problem.replace(stacks=tuple(stacks))


def _showing(stack: Stack, at: tuple[int | slice | Array, ...], scores: Array) -> Stack:
    return stack.replace(
        cells=jnp.asarray(stack.cells).at[(*at, 0)].set(scores[at]),
        data=stack.data._replace(low=jnp.asarray(stack.data.low).at[at].set(scores[at])),
    )


def of_groups(problem: Problem, chain: Chain) -> tuple[Problem, Chain]:
    """The groups' table at this step. Its own moves take the present effects as seen."""
    design, own = problem.design.groups, chain.groups
    assert design is not None
    assert own is not None
    assert problem.groups is not None
    stacks, scores = list(problem.groups.stacks), own.latent[design.place][0]
    at = 0, jnp.arange(scores.shape[1])[:, None], design.axes[None]
    stacks[design.place] = _showing(stacks[design.place], at, scores)
    found = problem.groups.replace(stacks=tuple(stacks), head=problem.head)
    if found.holding is not None:
        found = found.replace(
            holding=found.holding.replace(likelihood=_over_groups(problem, chain))
        )
    return found, own.replace(step=chain.step, num_warmup=chain.num_warmup)


def _over_groups(problem: Problem, chain: Chain) -> OverGroups:
    assert problem.holding is not None
    assert problem.design.groups is not None
    rows, members = problem.holding, problem.design.groups.members
    return OverGroups(
        rows=rows.likelihood, filling=chain.filling, members=members, shared=rows.shared
    )


def with_groups(problem: Problem, chain: Chain, groups: Chain) -> Chain:
    """With this chain of the groups' table, and with its held values in the rows."""
    if groups.filling is None or chain.filling is None:
        return chain.replace(groups=groups)
    values = _over_groups(problem, chain).in_rows(groups.filling.values)
    return chain.replace(groups=groups, filling=chain.filling._replace(values=values))


def views(problem: Problem, chain: Chain) -> Iterator[View]:
    parts = zip(problem.stacks, chain.atoms, chain.latent, chain.shared, strict=True)
    for stack, atoms, latent, shared in parts:
        family = stack.family.replace(shared=shared)
        if family.follows_beta():
            family = family.at_beta(chain.beta[stack.span, 0], shared)
        data = jax.vmap(type(family).complete)(family, stack.data, latent)
        if stack.tied:
            labels = jnp.where(stack.observed, chain.top_labels[None], -1)
        else:
            labels = chain.labels[stack.span]
        yield View(stack, family, atoms, data, labels)


def tally(accepted: Array, proposed: Array | None = None) -> Array:
    proposed = jnp.ones(accepted.shape, bool) if proposed is None else proposed
    return jnp.stack([accepted.sum(dtype=float), proposed.sum(dtype=float)])


def fits(needs: Array | np.ndarray, sizes: Sizes) -> Array:
    return (needs[0] <= sizes.top) & (needs[1] <= sizes.lower)


def take_top(problem: Problem, chain: Chain, index: Array) -> Chain:
    """Give top label h the β and the tied atoms of label `index[h]`.

    The rows' labels are not changed.
    """
    atoms = tuple(
        jax.vmap(type(stack.family).take, (0, 0, None))(stack.family, atoms, index)
        if stack.tied
        else atoms
        for stack, atoms in zip(problem.stacks, chain.atoms, strict=True)
    )
    beta = chain.beta[:, index] if problem.beta_per_cluster else chain.beta
    return chain.replace(atoms=atoms, beta=beta, sizes=chain.sizes._replace(top=len(index)))


def take_lower(problem: Problem, chain: Chain, index: Array) -> Chain:
    """Give variable j's label k the atom of label `index[j, k]`.

    The rows' labels are not changed.
    """
    atoms = tuple(
        atoms
        if stack.tied
        else jax.vmap(type(stack.family).take)(stack.family, atoms, index[stack.span])
        for stack, atoms in zip(problem.stacks, chain.atoms, strict=True)
    )
    return chain.replace(atoms=atoms, sizes=chain.sizes._replace(lower=index.shape[1]))


def rename(labels: Labels, new_label: Array) -> Labels:
    """Replace each label by its entry in `new_label`. Holes stay holes."""
    renamed = jnp.take_along_axis(once(new_label), jnp.maximum(labels, 0), -1, mode="clip")
    return once(jnp.where(labels < 0, -1, renamed).astype(jnp.int32))


def resize(problem: Problem, chain: Chain, sizes: Sizes) -> Chain:
    """The chain in other buffers. What fills new room is drawn afresh before it is used."""
    if problem.groups is not None and chain.groups is not None:
        chain = chain.replace(groups=resize(problem.groups, chain.groups, sizes))
    top = np.minimum(np.arange(sizes.top), chain.sizes.top - 1)
    lower = np.minimum(np.arange(sizes.lower), chain.sizes.lower - 1)
    chain = take_top(problem, chain, jnp.asarray(top))
    return take_lower(problem, chain, jnp.asarray(np.tile(lower, (problem.num_free, 1))))
