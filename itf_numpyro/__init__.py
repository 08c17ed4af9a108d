"""Infinite tensor factorization mixtures in NumPyro."""

from typing import Any

from itf_numpyro import datasets, distributions, kernels
from itf_numpyro._warnings import ConvergenceWarning
from itf_numpyro.api.fitting import fit, from_mcmc, load
from itf_numpyro.api.posterior import Posterior
from itf_numpyro.model import mixture
from itf_numpyro.queries.pooling import pool
from itf_numpyro.sampler.numpyro.slice_gibbs import SliceGibbs

__all__ = [
    "ConvergenceWarning",
    "Posterior",
    "SliceGibbs",
    "datasets",
    "distributions",
    "fit",
    "from_mcmc",
    "kernels",
    "load",
    "mixture",
    "pool",
]


def __getattr__(name: str) -> Any:
    if name == "Imputer":  # not in `__all__`, since it needs scikit-learn, which is optional
        from itf_numpyro.api.imputer import Imputer

        return Imputer
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
