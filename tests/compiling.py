"""Most of the suite's time is compilation, so only code that runs for long is optimised."""

from contextlib import contextmanager

import jax

_FLAG = "jax_disable_most_optimizations"


@contextmanager
def optimised(wanted):
    """Unoptimised code compiles in less than half the time, and runs five times slower."""
    if _FLAG not in jax.config.values:
        yield
        return
    before = jax.config.values[_FLAG]
    jax.config.update(_FLAG, not wanted)
    try:
        yield
    finally:
        jax.config.update(_FLAG, before)
