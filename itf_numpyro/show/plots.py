"""All the plots, under the names by which `Posterior` and the report call them."""

from itf_numpyro.show.answers import importance, probability, quantiles, surprises, what_if
from itf_numpyro.show.chains import chains
from itf_numpyro.show.holes import holes
from itf_numpyro.show.marginals import imputed, marginals
from itf_numpyro.show.matrices import coclustering, dependence
from itf_numpyro.show.network import network
from itf_numpyro.show.patterns import patterns
from itf_numpyro.show.profiles import profiles
from itf_numpyro.show.shares import shares

__all__ = [
    "chains",
    "coclustering",
    "dependence",
    "holes",
    "importance",
    "imputed",
    "marginals",
    "network",
    "patterns",
    "probability",
    "profiles",
    "quantiles",
    "shares",
    "surprises",
    "what_if",
]
