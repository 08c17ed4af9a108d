import os
from pathlib import Path

import jax
import matplotlib

matplotlib.use("Agg")
jax.config.update("jax_num_cpu_devices", 2)
# Test workers fill the cores already, and XLA's own threads would only get in each other's way.
os.environ.setdefault("PJRT_NPROC", "1")
# Most of the suite's time is compilation. XLA's older emitters need less, and give slower code.
if jax.__version_info__ < (0, 11):
    _QUICK = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", _QUICK)
# Many tests compile the same sweep.
_CACHE = os.environ.get("JAX_COMPILATION_CACHE_DIR", Path(__file__).parents[1] / ".cache" / "jax")
jax.config.update("jax_compilation_cache_dir", str(_CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
