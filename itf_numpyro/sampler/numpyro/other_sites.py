"""NUTS within Gibbs, for the latent sites that the sweep does not own."""

from collections.abc import Callable
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.infer.hmc import HMCState

from itf_numpyro.kernels._core import Atoms, Conjugate, Data, Family, Relational
from itf_numpyro.kernels._core.family import num_clusters, occupied
from itf_numpyro.kernels._gaussian.gaussian import Gaussian
from itf_numpyro.model import Statement, interpreting
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler import sticks
from itf_numpyro.sampler.layout import Layout, make_problem
from itf_numpyro.sampler.numpyro.handlers import MaskingHoles
from itf_numpyro.sampler.numpyro.model_sites import ModelSites, in_hole_sites
from itf_numpyro.sampler.state import Problem, views
from itf_numpyro.sampler.sticks import log_likelihood_of_labels, log_likelihood_of_partition
from itf_numpyro.sampler.sweeps.target import Target


def conditional_model(sites: ModelSites, scheme: str) -> Callable[[Chain], object]:
    """The model of the other sites, given a chain's labels, held holes and occupied atoms.

    The atoms of the `summed_out` stacks are not given, and must be drawn again after it.
    """
    _, first = sites.run({})

    def model(chain: Chain) -> object:
        def weigh(statement: Statement) -> None:
            masking.on = statement.source is not None
            if masking.on:  # nothing in it depends on these sites
                return
            layout = Layout.of(statement)
            problem = make_problem(statement, layout, (), (), jnp.zeros(2, jnp.int32))
            alpha, beta = Target(statement, layout, problem).concentrations()
            cells = _log_cells(problem, chain.replace(beta=beta[:, None]))
            numpyro.factor(statement.name, _log_labels(chain, alpha, beta, scheme) + cells)

        owned = {k: v for k, v in sites.initial.items() if k not in sites.others}
        holes = {} if chain.filling is None else in_hole_sites(first, chain.filling.values)
        with (
            interpreting(weigh),
            handlers.condition(data=owned),
            handlers.substitute(data=holes),
            (masking := MaskingHoles()),
            # So that what the model works out from its data alone stays data, holes and all.
            nullcontext() if chain.filling is None else jax.ensure_compile_time_eval(),
        ):
            return sites.model()

    return model


def summed_out(problem: Problem) -> list[int]:
    """The stacks of plain normals. Given their clusters' means, a slope whose covariate is not
    centred could hardly move."""
    return [place for place, x in enumerate(problem.stacks) if type(x.family) is Gaussian]


def with_finite_masses(new: HMCState, old: HMCState) -> HMCState:
    """A window of the warm-up in which a site never moved says nothing of the mass matrix."""
    names = "inverse_mass_matrix", "mass_matrix_sqrt", "mass_matrix_sqrt_inv"
    now, before = ({name: getattr(x.adapt_state, name) for name in names} for x in (new, old))
    finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(now)]).all()
    kept = jax.tree.map(lambda x, y: jnp.where(finite, x, y), now, before)
    return new._replace(adapt_state=new.adapt_state._replace(**kept))


def _log_labels(chain: Chain, alpha: Array, beta: Array, scheme: str) -> Array:
    counts = sticks.count(chain.top_labels, chain.sizes.top)
    if scheme == "blocked":  # it draws the top labels afresh before it reads them
        top = log_likelihood_of_partition(counts, alpha)
    else:
        top = log_likelihood_of_labels(sticks.tail_sums(counts), alpha)
    lower = sticks.tail_sums(sticks.count_lower(chain))
    per_cluster = log_likelihood_of_labels(lower, beta[: len(lower), None])
    return top + jnp.where(lower[..., 0] > 0, per_cluster, 0).sum()


def _log_cells(problem: Problem, chain: Chain) -> Array:
    def one(family: Family, atoms: Atoms, data: Data, labels: Array) -> Array:
        if isinstance(family, Relational):
            return family.joint_log_likelihood(atoms, data, labels) + family.log_prior(atoms).sum()
        if isinstance(family, Conjugate) and family.follows_beta():  # probs underflow
            ones = jnp.ones(labels.shape)
            return family.log_marginal(family.statistics(data, labels, ones, chain.sizes.top)).sum()
        size = num_clusters(atoms)
        if type(family) is Gaussian:
            sums = family.statistics(data, labels, jnp.ones(labels.shape), size)
            return family.log_marginal(sums).sum()
        # Empty clusters are summed out. Lending them a used atom keeps gradients finite.
        used = occupied(labels, size)
        atoms = family.take(atoms, jnp.where(used, jnp.arange(size), used.argmax()))
        rows = jnp.where(labels >= 0, family.log_likelihood_of(atoms, data, labels), 0)
        return rows.sum() + jnp.where(used, family.log_prior(atoms), 0).sum()

    return jnp.stack([view.map(one).sum() for view in views(problem, chain)]).sum()
