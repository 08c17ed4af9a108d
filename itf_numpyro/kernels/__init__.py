"""Mixture kernels: the distribution of one variable within a cluster."""

from itf_numpyro.kernels.base import Kernel
from itf_numpyro.kernels.categorical import Categorical
from itf_numpyro.kernels.normal import MultivariateNormal, Normal
from itf_numpyro.kernels.poisson import Poisson

__all__ = ["Categorical", "Kernel", "MultivariateNormal", "Normal", "Poisson"]
