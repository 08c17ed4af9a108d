"""The command line, `itf-numpyro`."""

from itf_numpyro.cli.entry import main

__all__ = ["main"]
