"""What a family may do beyond its core. It has an ability by having a method of that name.

Inference calls the functions here, whose bodies say what holds for a family without the method.
"""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from itf_numpyro._numerics import ByCluster, Cells, Labels, PerCluster, PerRow
from itf_numpyro.kernels._shared.family import Atoms, Data, Family, Site

F = TypeVar("F", bound=Callable[..., Any])


def optional(default: F) -> F:
    @wraps(default)
    def call(family: Family, *arguments: Any) -> Any:
        return getattr(type(family), default.__name__, default)(family, *arguments)

    return cast(F, call)


@optional
def in_support(family: Family, cells: Cells) -> Array:
    """Whether each row is possible, holes aside."""
    return ~jnp.isinf(cells).reshape(len(cells), -1).any(1)


@optional
def start(family: Family, data: Data) -> Data:
    """First values of the rows' latent variables."""
    return None


@optional
def complete(family: Family, data: Data, latent: Data) -> Data:
    """The data with their latent variables, as the family's core takes them."""
    return data


@optional
def augment(
    family: Family, key: Array, atoms: Atoms, data: Data, labels: Labels, old: Data
) -> Data:
    """Move the latent variables. This follows each draw of the labels at once, so
    `log_likelihood` may sum out any that are drawn here afresh."""
    return old


@optional
def given_parents(family: Family, cells: Cells, latent: Data) -> Cells:
    """The cells whose `log_density` is that of the row given its parents' present levels."""
    return cells


@optional
def follows_beta(family: Family) -> bool:
    """Whether `shared` is the variable's β. Its atoms then belong to the top clusters."""
    return False


@optional
def hyperprior(family: Family, site: Site) -> Any:
    """`shared`, drawn from its prior where it holds parameters of the model."""
    return family.shared


@optional
def hyperparameters(family: Family) -> dict[str, Array]:
    """The present value of each site of `hyperprior`."""
    return {}


@optional
def learn(family: Family, key: Array, atoms: Atoms, data: Data, labels: Labels) -> Any:
    """The next `shared`, drawn with the atoms of empty clusters summed out."""
    return family.shared


@optional
def size_class(family: Family) -> Hashable:
    """Families of one type and size class are padded to one shape, and share compiled code."""
    return jax.tree.structure(family), *(jnp.shape(leaf) for leaf in jax.tree.leaves(family))


@optional
def pad_like(family: Family, others: list[Any]) -> Family:
    """An equivalent family of the others' common shape, whose cells are padded with NaN and
    whose atoms start with this one's."""
    return family


@optional
def atom_batch(family: Family, size: int) -> tuple[int, ...]:
    """The leading axes of each parameter, for `size` clusters."""
    return (size,)


@optional
def take(family: Family, atoms: Atoms, index: Array) -> Atoms:
    """The atoms of these clusters, in this order."""
    return {name: value[index] for name, value in atoms.items()}


@optional
def log_likelihood_of(family: Family, atoms: Atoms, data: Data, labels: Labels) -> PerRow:
    """Each row's log likelihood in the cluster that it is given."""
    return jnp.take_along_axis(family.log_likelihood(atoms, data), labels[None], 0)[0]


@optional
def stacked_log_likelihood(family: Family, atoms: Atoms, data: Data, observed: Array) -> ByCluster:
    """The log likelihoods of a whole stack, summed over its variables, which every argument has
    first."""
    logs = jax.vmap(type(family).log_likelihood)(family, atoms, data)
    return jnp.where(observed[:, None], jnp.maximum(logs, -1e30), 0).sum(0)


@optional
def log_prior(family: Family, atoms: Atoms) -> PerCluster:
    """The base measure's log density."""
    terms = []

    def site(name: str, distribution: Distribution) -> Array:
        terms.append(distribution.log_prob(atoms[name]))
        return atoms[name]

    family.prior(site)
    return sum(terms[1:], terms[0])


def sample_prior(family: Family, key: Array, size: int) -> Atoms:
    names: list[str] = []

    def site(name: str, distribution: Distribution) -> Array:
        names.append(name)
        own_key = jax.random.fold_in(key, len(names))
        return distribution.expand(atom_batch(family, size)).sample(own_key)

    return family.prior(site)


@optional
def atom_shapes(family: Family, size: int) -> dict[str, jax.ShapeDtypeStruct]:
    """The shape of each parameter, for `size` clusters."""
    shapes = {}

    def site(name: str, distribution: Distribution) -> Array:
        shape = atom_batch(family, size) + distribution.event_shape
        shapes[name] = jax.ShapeDtypeStruct(shape, jnp.result_type(float))
        return jnp.ones(shape)

    jax.eval_shape(lambda: family.prior(site))
    return shapes
