"""An analysis as the NumPyro model that it stands for."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from itf_numpyro.api.filled import state_holes
from itf_numpyro.results.record import Record
from itf_numpyro.sampler.outcome.building import linear
from itf_numpyro.tables.analysis.regression import LEAST_NOISE, PRIOR_SCALE

_VAGUE = 10.0  # the spread of a log jump of Cox's baseline hazard, in place of a flat prior


def analysis_model(record: Record) -> None:
    """The table's mixture, and the regression under which its holes are drawn."""
    settings, analysis, held = record.settings, record.analysis, record.held
    assert settings is not None
    assert analysis is not None
    x = state_holes("x", record, settings.alpha, settings.beta, settings.beta_per_cluster)
    own, normal = linear(analysis, held, held.table.num_rows), analysis.response.family == "normal"

    whitened = numpyro.sample("whitened", dist.Normal(0, PRIOR_SCALE).expand([len(analysis.terms)]))
    fit = {"coefficients": whitened, "noise": 1.0}
    if count := len(analysis.others.places):
        more = numpyro.sample("others", dist.Cauchy(0, analysis.others.prior_scale).expand([count]))
        fit["coefficients"] = jnp.concatenate([whitened, more])
    if normal:
        fit["noise"] = numpyro.sample("variance", dist.InverseGamma(0.5, LEAST_NOISE**2 / 2)) ** 0.5
    for name, value in analysis.in_units(whitened, fit["noise"]).items():
        numpyro.deterministic(name, value)

    parameters = {"own": fit}
    if own.risks is not None:
        events = np.flatnonzero(own.outcome)
        prior = dist.Normal(-np.log(len(events)), _VAGUE).expand([len(events)])
        logs = numpyro.sample("log_jumps", prior)
        numpyro.factor("jumps", logs)
        parameters["hazards"] = own.risks.summed(
            jnp.zeros(len(own.seen)).at[events].set(jnp.exp(logs))
        )
    numpyro.factor("outcome", own.by_row(parameters, jnp.array(list(x.values()), float)))
