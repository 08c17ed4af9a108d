"""Compiled code on disk."""

import os
from contextlib import suppress

import jax
import platformdirs


def keep_compiled_code() -> None:
    """Compiling is most of a small fit's time, and a table of the same shape can reuse it."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with suppress(OSError):
            folder = platformdirs.user_cache_path("itf-numpyro", appauthor=False) / "jax"
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
