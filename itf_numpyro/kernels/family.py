"""What inference sees of a kernel: arithmetic on cells and atoms, in JAX.

Axes are named in the docstrings. Atoms have clusters first; cells, data and latent values have
rows first. A label of −1 marks a row to leave out.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from itf_numpyro import _random as random
from itf_numpyro._pytree import Pytree

Atoms = dict[str, Array]
Data = Any  # a pytree
Statistics = Any  # a pytree
Site = Callable[[str, Distribution], Array]


class Family(Pytree, ABC):
    """A likelihood and a prior for its atoms. Hyperparameters are its fields."""

    #: Values common to all atoms that the chain updates; see `learn`.
    shared: Any = None

    # The model.

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return ()

    @abstractmethod
    def prior(self, site: Site) -> Atoms:
        """The base measure. `site(name, distribution)` returns that parameter of every atom."""

    @property
    def follows_beta(self) -> bool:
        """Whether `shared` is the variable's β. Its atoms then belong to the top clusters."""
        return False

    def atom_batch(self, size: int) -> tuple[int, ...]:
        """The leading axes of each parameter, for `size` clusters."""
        return (size,)

    def hyperprior(self, site: Site) -> Any:
        """`shared`, drawn from its prior where it holds parameters of the model."""
        return self.shared

    def hyperparameters(self) -> dict[str, Array]:
        """The present value of each site of `hyperprior`."""
        return {}

    def observed(self, cells: Array) -> Array:
        """Whether each row holds anything. A row that does not has no label."""
        return ~jnp.isnan(cells).reshape(len(cells), -1).all(1)

    def in_support(self, cells: Array) -> Array:
        """Whether each row is possible, holes aside."""
        return ~jnp.isinf(cells).reshape(len(cells), -1).any(1)

    def log_density(self, atoms: Atoms, cells: Array) -> Array:
        """(clusters, rows): the log density of each row's observed part."""
        data = self.prepare(cells)
        return self.log_likelihood(atoms, self.complete(data, self.start(data)))

    @abstractmethod
    def sample(self, key: Array, atoms: Atoms, labels: Array, cells: Array) -> Array:
        """`cells` with each row's holes drawn from its cluster, given its observed part."""

    @abstractmethod
    def mean(self, atoms: Atoms, weights: Array, cells: Array) -> Array:
        """(rows, ...): the expected value given the observed part, under `weights`.

        The weights, (clusters, rows), sum to one in each row. Results are averaged over states,
        so they must be linear in the weights. Callers ignore the entries that were observed.
        """

    # The sampler.

    def prepare(self, cells: Array) -> Data:
        """Work done once for all sweeps. No NaN may be left: gradients would pick it up."""
        return jnp.nan_to_num(cells)

    @abstractmethod
    def log_likelihood(self, atoms: Atoms, data: Data) -> Array:
        """(clusters, rows), from completed data. Any finite value will do for an empty row."""

    @abstractmethod
    def update(self, key: Array, atoms: Atoms, data: Data, labels: Array) -> Atoms:
        """Move the atoms given the labels. Those of empty clusters come fresh from the prior."""

    def start(self, data: Data) -> Data:
        """First values of the rows' latent variables, if there are any."""
        return None

    def complete(self, data: Data, latent: Data) -> Data:
        """The data with their latent variables, as the sampler's other methods take them."""
        return data

    def augment(self, key: Array, atoms: Atoms, data: Data, labels: Array, latent: Data) -> Data:
        """Move the latent variables. This follows each draw of the labels at once, so
        `log_likelihood` may sum out any that are drawn here afresh."""
        return latent

    def learn(self, key: Array, atoms: Atoms, data: Data, labels: Array, warming: Array) -> Any:
        """The next `shared`: a draw, with empty atoms summed out; or tuning, while `warming`."""
        return self.shared

    def take(self, atoms: Atoms, index: Array) -> Atoms:
        """The atoms of these clusters, in this order."""
        return {name: value[index] for name, value in atoms.items()}

    # Stacking: variables whose families have one structure and shape share their compiled code.

    def size_class(self) -> Hashable:
        """Families of one type and size class are padded to one shape by `pad_like`."""
        return jax.tree.structure(self), *(jnp.shape(leaf) for leaf in jax.tree.leaves(self))

    def stacked_log_likelihood(self, atoms: Atoms, data: Data, observed: Array) -> Array:
        """(clusters, rows): the sum over a stack, whose variables are on every first axis."""
        logs = jax.vmap(type(self).log_likelihood)(self, atoms, data)
        return jnp.where(observed[:, None], jnp.maximum(logs, -1e30), 0).sum(0)

    def pad_like(self, others: list[Self]) -> Self:
        """An equivalent family of the others' common shape, whose cells are padded with NaN
        and whose atoms start with this one's."""
        return self

    # Derived.

    def log_likelihood_of(self, atoms: Atoms, data: Data, labels: Array) -> Array:
        """(rows,): each row's log likelihood in the cluster that it is given."""
        return jnp.take_along_axis(self.log_likelihood(atoms, data), labels[None], 0)[0]

    def sample_prior(self, key: Array, size: int) -> Atoms:
        names: list[str] = []

        def site(name: str, distribution: Distribution) -> Array:
            names.append(name)
            own_key = jax.random.fold_in(key, len(names))
            return distribution.expand(self.atom_batch(size)).sample(own_key)

        return self.prior(site)

    def log_prior(self, atoms: Atoms) -> Array:
        """(clusters,): the base measure's log density."""
        terms = []

        def site(name: str, distribution: Distribution) -> Array:
            terms.append(distribution.log_prob(atoms[name]))
            return atoms[name]

        self.prior(site)
        return sum(terms[1:], terms[0])

    def atom_shapes(self, size: int) -> dict[str, jax.ShapeDtypeStruct]:
        shapes = {}

        def site(name: str, distribution: Distribution) -> Array:
            shapes[name] = jax.ShapeDtypeStruct(
                self.atom_batch(size) + distribution.event_shape, jnp.result_type(float)
            )
            return jnp.ones(shapes[name].shape)

        jax.eval_shape(lambda: self.prior(site))
        return shapes


class Conjugate(Family):
    """A family whose atoms sum out given completed data, so its clusters can split and merge."""

    @abstractmethod
    def statistics(self, data: Data, labels: Array, weights: Array, size: int) -> Statistics:
        """Each of `size` clusters' sums over its rows, which count with `weights`."""

    @abstractmethod
    def log_marginal(self, statistics: Statistics) -> Array:
        """(clusters,): the log likelihood with the atom summed out, up to a sum over rows."""

    @abstractmethod
    def sample_posterior(self, key: Array, statistics: Statistics) -> Atoms: ...

    def estimate(self, statistics: Statistics) -> Atoms:
        """Typical atoms, to guide proposals. A cheap point estimate does better than this."""
        return self.sample_posterior(jax.random.key(0), statistics)

    def update(self, key: Array, atoms: Atoms, data: Data, labels: Array) -> Atoms:
        statistics = self.statistics(data, labels, jnp.ones(labels.shape), num_clusters(atoms))
        return self.sample_posterior(key, statistics)


class Relational(Family):
    """A family whose likelihood couples the rows, so that their labels cannot be summed out."""

    def log_likelihood(self, atoms: Atoms, data: Data) -> Array:
        raise ValueError(
            "A network's likelihood couples its rows, so no row has a density of its own. Fit it "
            "with itf.fit or itf.SliceGibbs, and give az.from_numpyro log_likelihood=False."
        )

    @abstractmethod
    def joint_log_likelihood(self, atoms: Atoms, data: Data, labels: Array) -> Array:
        """The log likelihood of all rows given all labels."""

    @abstractmethod
    def relabel(
        self, key: Array, atoms: Atoms, data: Data, labels: Array, log_weights: Array
    ) -> Array:
        """A Gibbs scan over the labels, whose prior is `log_weights` (clusters, rows)."""


def num_clusters(atoms: Atoms) -> int:
    return len(next(iter(atoms.values())))


def sum_by_label(values: Array, labels: Array, weights: Array, size: int) -> Array:
    """(clusters, ...): weighted sums of `values` (rows, ...) over each cluster's rows."""
    flat = values.reshape(len(values), -1)
    if size <= 4 or flat.shape[1] > 8:
        sums = jnp.where(labels[None] == jnp.arange(size)[:, None], weights[None], 0) @ flat
    else:
        sums = jax.ops.segment_sum(flat * weights[:, None], labels, size)
    return sums.reshape(size, *values.shape[1:])


def occupied(labels: Array, size: int) -> Array:
    """(clusters,): whether any row has each label."""
    return jax.ops.segment_sum(jnp.ones_like(labels), labels, size) > 0


def random_walk(
    key: Array, log_density: Callable[[Array], Array], value: Array, scale: Array, steps: int = 3
) -> tuple[Array, Array]:
    """Metropolis steps on independent reals: their new values and their acceptance rates."""
    draws = random.uniform(key, (steps + 1, 2, *value.shape))

    def step(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[Any, Array]:
        (current, log_current), ((move, test), moving) = carry, inputs
        proposed = current + jnp.where(moving, scale * random.to_normal(move), 0)
        log_proposed = log_density(proposed)
        accept = ~moving | (jnp.log(test) < log_proposed - log_current)
        carry = jnp.where(accept, proposed, current), jnp.where(accept, log_proposed, log_current)
        return carry, accept

    # Step zero only scores the start, so that the density is compiled once.
    start = (value, jnp.zeros_like(value))
    (value, _), accepted = jax.lax.scan(step, start, (draws, jnp.arange(steps + 1) > 0))
    return value, accepted[1:].astype(value.dtype).mean(0)
