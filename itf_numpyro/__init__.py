"""Infinite tensor factorization mixtures in NumPyro."""

from itf_numpyro import datasets, distributions, kernels
from itf_numpyro._warnings import ConvergenceWarning
from itf_numpyro.api.fitting import fit, from_mcmc, load
from itf_numpyro.api.posterior import Posterior
from itf_numpyro.model import mixture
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
]
