"""NumPyro distributions for the ITF and its mixtures, at a stated truncation."""

from itf_numpyro.distributions.itf import ITF
from itf_numpyro.distributions.itm import ITM, ProductKernel
from itf_numpyro.distributions.stick_breaking import StickBreaking

__all__ = ["ITF", "ITM", "ProductKernel", "StickBreaking"]
