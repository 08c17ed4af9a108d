import os
from pathlib import Path

import jax
import matplotlib

matplotlib.use("Agg")
jax.config.update("jax_num_cpu_devices", 2)
# Most of the suite's time is compilation: cache it, and prefer quick compiling to quick code.
if jax.__version_info__ < (0, 11):
    _QUICK = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    os.environ.setdefault("XLA_FLAGS", _QUICK)
_CACHE = os.environ.get("JAX_COMPILATION_CACHE_DIR", Path(__file__).parents[1] / ".cache" / "jax")
jax.config.update("jax_compilation_cache_dir", str(_CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
