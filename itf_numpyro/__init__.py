"""Infinite tensor factorization mixtures in NumPyro."""

import gc as _gc
from typing import Any

# Loading JAX, SciPy and pandas makes many objects and no garbage. Searching them for some
# would take a fifth of the import's time.
_collecting = _gc.isenabled()
_gc.disable()
try:
    from itf_numpyro import _moved, datasets, distributions, kernels
    from itf_numpyro._warnings import ConvergenceWarning
    from itf_numpyro.api.filled import filled
    from itf_numpyro.api.fitting import fit, from_mcmc, load
    from itf_numpyro.api.posterior import Posterior
    from itf_numpyro.model import mixture
    from itf_numpyro.pooling.rubin import pool
    from itf_numpyro.sampler.numpyro.slice_gibbs import SliceGibbs
    from itf_numpyro.tables.analysis.request import Analysis
    from itf_numpyro.tables.groups.request import Groups
finally:
    if not _gc.get_freeze_count():  # this moves them to the oldest generation, unsearched
        _gc.freeze()
        _gc.unfreeze()
    if _collecting:
        _gc.enable()

_moved.keep_old_paths()

__all__ = [
    "Analysis",
    "ConvergenceWarning",
    "Groups",
    "Posterior",
    "SliceGibbs",
    "datasets",
    "distributions",
    "filled",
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
