"""The command line, `itf-numpyro`."""

from itf_numpyro.cli.running import main

__all__ = ["main"]
