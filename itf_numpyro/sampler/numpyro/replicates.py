"""The outcomes of a user's model with `filled`, replicated and scored at the kept states."""

from collections.abc import Hashable

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array

from itf_numpyro.results.record import Replicated
from itf_numpyro.sampler.numpyro.handlers import Message, running_model
from itf_numpyro.sampler.numpyro.model_sites import ModelSites
from itf_numpyro.sampler.numpyro.row_terms import Sites, along_rows, terms_of
from itf_numpyro.tables.held import left_out
from itf_numpyro.tables.table import Table


def replicated(sites: ModelSites, table: Table, kept: Sites, count: int) -> dict[str, Replicated]:
    """`kept` has the latent sites and the holes, with so many states first."""
    trace, _ = sites.run(jax.tree.map(lambda x: x[0], kept))
    names = [name for name, site in trace.items() if _can_replicate(site)]

    def one(values: Sites, key: Array) -> dict[str, tuple[Array, Array]]:
        own, keys = sites.run(values)[0], jax.random.split(key, len(names))
        return {
            x: (_draw(own[x], key), terms_of(own[x])) for x, key in zip(names, keys, strict=True)
        }

    keys = jax.random.split(jax.random.key(0), count)
    with running_model():
        drawn = jax.device_get(jax.lax.map(lambda x: one(*x), (kept, keys)))
    found = {}
    for name, (replicates, logs) in drawn.items():
        observed = np.asarray(trace[name].get("observed", trace[name]["value"]), float)
        observed = np.array(np.broadcast_to(observed, replicates.shape[1:]))
        by_place = [*along_rows(logs.shape[1:], table.num_rows), np.full(logs.shape[1:], -1)]
        rows = (sites.rows or {}).get(name, by_place[0])
        found[name] = Replicated(observed, replicates, logs, rows, _column(table, observed))
    return found


def _draw(site: Message, key: Array) -> Array:
    law, shape = site["fn"], np.shape(site["value"])
    batch = np.broadcast_shapes(law.batch_shape, shape[: len(shape) - law.event_dim])
    return law.expand(batch).sample(key)


def _can_replicate(site: Message) -> bool:
    if site["type"] != "sample" or not site["is_observed"] or site["infer"].get("is_auxiliary"):
        return False
    try:
        jax.eval_shape(lambda key: _draw(site, key), jax.random.key(0))
    except NotImplementedError:
        return False
    return not isinstance(site["fn"], dist.Unit)


def _column(table: Table, observed: np.ndarray) -> Hashable | None:
    """The column that the mixture left out and that has these values, if there is one."""
    for name in (x for x in table.columns if x not in table.owners):
        if (own := left_out(table.columns[name])) is not None:  # noqa: SIM102
            if own[0].shape == observed.shape and np.allclose(own[0], observed, 1e-6, 0, True):
                return name
    return None
