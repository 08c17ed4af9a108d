"""What inference sees of a kernel: arithmetic on cells and atoms, in JAX.

Atoms have clusters first; cells, data and latent values have rows first. A label of −1 marks a
row to leave out.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float
from numpyro.distributions import Distribution
from typing_extensions import override

from itf_numpyro._numerics import ByCluster, Cells, Labels, PerCluster, PerRow, Pytree

Atoms = dict[str, Float[Array, "clusters ..."]]
# Pytrees whose structure each family chooses, and that inference only passes back to it.
Data = Any
Statistics = Any
Shared = Any
Site = Callable[[str, Distribution], Array]


class Family(Pytree, ABC):
    """A likelihood and a prior for its atoms. Hyperparameters are its fields."""

    #: Values common to all atoms that the chain updates; see `learn` and `follows_beta`.
    shared: Shared = None

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return ()

    @abstractmethod
    def prior(self, site: Site) -> Atoms:
        """The base measure. `site(name, distribution)` returns that parameter of every atom."""

    def observed(self, cells: Cells) -> Bool[Array, " rows"]:
        """Whether each row holds any value. A row without one has no label."""
        return ~jnp.isnan(cells).reshape(len(cells), -1).all(1)

    def prepare(self, cells: Cells) -> Data:
        """Turn cells into the data that sweeps use.

        No NaN may be left, or gradients would pick it up.
        """
        return jnp.nan_to_num(cells)

    @abstractmethod
    def log_likelihood(self, atoms: Atoms, data: Data) -> ByCluster:
        """Each row's log likelihood in each cluster, given its latent values.

        An empty row may get any finite value.
        """

    def log_density(self, atoms: Atoms, cells: Cells) -> ByCluster:
        """The log density of each row's observed part in each cluster, with latent values summed
        out."""
        return self.log_likelihood(atoms, self.prepare(cells))

    @abstractmethod
    def update(self, key: Array, atoms: Atoms, data: Data, labels: Labels) -> Atoms:
        """Move the atoms given the labels. Those of empty clusters come fresh from the prior."""

    @abstractmethod
    def sample(self, key: Array, atoms: Atoms, labels: Labels, cells: Cells) -> Cells:
        """`cells` with each row's holes drawn from its cluster, given its observed part."""

    @abstractmethod
    def mean(self, atoms: Atoms, weights: ByCluster, cells: Cells) -> Float[Array, "rows ..."]:
        """The expected value given the observed part, under weights that sum to one in a row.

        Results are averaged over states, so they must be linear in the weights. Callers ignore
        the entries that were observed.
        """

    # What a family may do besides. Each body says what holds for one that does not override it.
    # Mark an override with `@override`, so that mypy refuses a misspelt one.

    def in_support(self, cells: Cells) -> Array:
        """Whether each row is possible, holes aside."""
        return ~jnp.isinf(cells).reshape(len(cells), -1).any(1)

    def start(self, data: Data) -> Data:
        """First values of the rows' latent variables; None if it keeps none."""
        return None

    def complete(self, data: Data, latent: Data) -> Data:
        """The data with their latent variables, as `log_likelihood` and `update` take them."""
        return data

    def augment(self, key: Array, atoms: Atoms, data: Data, labels: Labels, old: Data) -> Data:
        """Move the latent variables. This follows each draw of the labels at once, so
        `log_likelihood` may sum out any that are drawn here afresh."""
        return old

    def given_parents(self, cells: Cells, latent: Data) -> Cells:
        """The cells whose `log_density` is that of the row given its parents' present levels."""
        return cells

    def follows_beta(self) -> bool:
        """Whether `shared` is the variable's β. Its atoms then belong to the top clusters."""
        return False

    @property
    def common(self) -> tuple[str, ...]:
        """The entries of `shared` that a row's density reads, and that kept states must hold."""
        return ()

    @property
    def clusters_at_once(self) -> int:
        """How many clusters `log_density` is best asked for in one call."""
        return 1 if len(self.cell_shape) > 1 else 4

    def at_beta(self, beta: Array, shared: Shared) -> Self:
        """A family that `follows_beta`, as it stands under a chain's β and `shared`."""
        return self.replace(shared=beta)

    def hyperprior(self, site: Site) -> Shared:
        """`shared`, drawn from its prior where it holds parameters of the model."""
        return self.shared

    def hyperparameters(self) -> dict[str, Array]:
        """The present value of each site of `hyperprior`."""
        return {}

    def learn(self, key: Array, atoms: Atoms, data: Data, labels: Labels) -> Shared:
        """The next `shared`, drawn with the atoms of empty clusters summed out."""
        return self.shared

    def size_class(self) -> Hashable:
        """Families of one type and size class are padded to one shape, and share compiled code."""
        return jax.tree.structure(self), *(jnp.shape(leaf) for leaf in jax.tree.leaves(self))

    def pad_like(self, others: list[Self]) -> Self:
        """An equivalent family of the others' common shape, whose cells are padded with NaN and
        whose atoms start with this one's."""
        return self

    def atom_batch(self, size: int) -> tuple[int, ...]:
        """The leading axes of each parameter, for `size` clusters."""
        return (size,)

    def take(self, atoms: Atoms, index: Array) -> Atoms:
        """The atoms of these clusters, in this order."""
        return {name: value[index] for name, value in atoms.items()}

    def log_likelihood_of(self, atoms: Atoms, data: Data, labels: Labels) -> PerRow:
        """Each row's log likelihood in the cluster that it is given."""
        return jnp.take_along_axis(self.log_likelihood(atoms, data), labels[None], 0)[0]

    def stacked_log_likelihood(self, atoms: Atoms, data: Data, observed: Array) -> ByCluster:
        """The log likelihoods of a whole stack, summed over its variables, which every argument has
        first."""
        logs = jax.vmap(type(self).log_likelihood)(self, atoms, data)
        return jnp.where(observed[:, None], jnp.maximum(logs, -1e30), 0).sum(0)

    def log_prior(self, atoms: Atoms) -> PerCluster:
        """The base measure's log density."""
        terms = []

        def site(name: str, distribution: Distribution) -> Array:
            terms.append(distribution.log_prob(atoms[name]))
            return atoms[name]

        self.prior(site)
        return sum(terms[1:], terms[0])

    def sample_prior(self, key: Array, size: int) -> Atoms:
        names: list[str] = []

        def site(name: str, distribution: Distribution) -> Array:
            names.append(name)
            own_key = jax.random.fold_in(key, len(names))
            return distribution.expand(self.atom_batch(size)).sample(own_key)

        return self.prior(site)

    def atom_shapes(self, size: int) -> dict[str, jax.ShapeDtypeStruct]:
        """The shape of each parameter, for `size` clusters."""
        shapes = {}

        def site(name: str, distribution: Distribution) -> Array:
            shape = self.atom_batch(size) + distribution.event_shape
            shapes[name] = jax.ShapeDtypeStruct(shape, jnp.result_type(float))
            return jnp.ones(shape)

        jax.eval_shape(lambda: self.prior(site))
        return shapes


class Conjugate(Family):
    """A family whose atoms sum out given completed data, so its clusters can split and merge."""

    @abstractmethod
    def statistics(self, data: Data, labels: Labels, weights: PerRow, size: int) -> Statistics:
        """Each of `size` clusters' sums over its rows, which count with `weights`."""

    @abstractmethod
    def log_marginal(self, statistics: Statistics) -> PerCluster:
        """Each cluster's log likelihood with its atom summed out, less any terms that no labelling
        changes."""

    @abstractmethod
    def sample_posterior(self, key: Array, statistics: Statistics) -> Atoms: ...

    def estimate(self, statistics: Statistics) -> Atoms:
        """Typical atoms, to guide proposals. A cheap point estimate does better than this."""
        return self.sample_posterior(jax.random.key(0), statistics)

    @override
    def update(self, key: Array, atoms: Atoms, data: Data, labels: Labels) -> Atoms:
        statistics = self.statistics(data, labels, jnp.ones(labels.shape), num_clusters(atoms))
        return self.sample_posterior(key, statistics)


class Relational(Family):
    """A family whose likelihood couples the rows, so that their labels cannot be summed out."""

    @override
    def log_likelihood(self, atoms: Atoms, data: Data) -> ByCluster:
        raise ValueError(
            "A network's likelihood couples its rows, so no row has a density of its own. Fit it "
            "with itf.fit or itf.SliceGibbs, and give az.from_numpyro log_likelihood=False."
        )

    @abstractmethod
    def joint_log_likelihood(self, atoms: Atoms, data: Data, labels: Labels) -> Array:
        """The log likelihood of all rows given all labels."""

    @abstractmethod
    def split_gain(self, data: Data, labels: Labels, sides: Labels, size: int) -> Array:
        """With the atoms summed out, the log gain of two `sides` as clusters over their union.

        Rows with side −1 keep their labels, which are below `size`.
        """

    @abstractmethod
    def side_log_odds(
        self, data: Data, labels: Labels, inside: Array, weights: Array, size: int
    ) -> PerRow:
        """To guide a split of the rows `inside`: their odds of the second side, from the two
        sides' `weights`, (2, rows). It may not depend on those rows' labels."""

    @abstractmethod
    def relabel(
        self, key: Array, atoms: Atoms, data: Data, labels: Labels, log_weights: ByCluster
    ) -> Labels:
        """A Gibbs scan over the labels, whose prior is `log_weights`."""


def num_clusters(atoms: Atoms) -> int:
    return len(next(iter(atoms.values())))


def sum_by_label(values: Array, labels: Labels, weights: PerRow, size: int) -> Array:
    """(clusters, ...): weighted sums of `values` (rows, ...) over each cluster's rows."""
    flat = values.reshape(len(values), -1)
    if size <= 4 or flat.shape[1] > 8:
        sums = jnp.where(labels[None] == jnp.arange(size)[:, None], weights[None], 0) @ flat
    else:
        sums = jax.ops.segment_sum(flat * weights[:, None], labels, size)
    return sums.reshape(size, *values.shape[1:])


def occupied(labels: Labels, size: int) -> Bool[Array, " clusters"]:
    """Whether any row has each label."""
    return jax.ops.segment_sum(jnp.ones_like(labels), labels, size) > 0
