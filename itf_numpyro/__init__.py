"""Infinite tensor factorization mixtures in NumPyro."""

from itf_numpyro import distributions, kernels
from itf_numpyro.model import mixture
from itf_numpyro.sampler.slice_gibbs import SliceGibbs

__all__ = ["SliceGibbs", "distributions", "kernels", "mixture"]
