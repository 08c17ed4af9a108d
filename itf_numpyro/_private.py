"""Every use of a name that JAX or NumPyro keeps private. The tests fail when one changes."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from numpyro.infer import MCMC


def single_thread_client() -> Any:
    """A CPU client of its own, whose pool has one thread."""
    from jaxlib.xla_client import make_cpu_client

    jax.devices()  # the process's own client must not see the variable
    before = os.environ.get("PJRT_NPROC")
    os.environ["PJRT_NPROC"] = "1"
    try:
        return make_cpu_client(asynchronous=False, num_devices=1)
    finally:
        del os.environ["PJRT_NPROC"]
        if before is not None:
            os.environ["PJRT_NPROC"] = before


def model_as_run(mcmc: MCMC) -> Callable[[], Any]:
    """The model with the arguments of the last `mcmc.run`."""
    return partial(mcmc.sampler.model, *mcmc._args, **mcmc._kwargs)
