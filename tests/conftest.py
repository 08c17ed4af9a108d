import gc
import itertools
import os
from pathlib import Path

import jax
import matplotlib
import pytest

from tests.tools.compiling import optimised

gc.set_threshold(100_000)  # tracing makes many objects, and collecting took a fifth of its time
matplotlib.use("Agg")
jax.config.update("jax_num_cpu_devices", 2)
# Test workers fill the cores already, and XLA's own threads would only get in each other's way.
os.environ.setdefault("PJRT_NPROC", "1")
# Most of the suite's time is compilation. XLA's older emitters need less, and give slower code.
if jax.__version_info__ < (0, 11):
    _QUICK = (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        " --xla_backend_optimization_level=1 --xla_cpu_experimental_ynn_fusion_type="
        " --xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
    )
    os.environ.setdefault("XLA_FLAGS", _QUICK)
os.environ.setdefault("ITF_CACHE_DIR", "off")
# Many tests compile the same sweep.
_CACHE = os.environ.get("JAX_COMPILATION_CACHE_DIR", Path(__file__).parents[1] / ".cache" / "jax")
jax.config.update("jax_compilation_cache_dir", str(_CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(autouse=True)
def _optimise_long_runs_only(request):
    with optimised(request.node.get_closest_marker("long")):
        yield


_FILES = itertools.count(1)


@pytest.fixture(autouse=True, scope="module")
def _drop_compiled_code_now_and_then():
    """A worker that keeps all of it grows to 9 GB."""
    yield
    if next(_FILES) % 15 == 0:
        jax.clear_caches()
        gc.collect()


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run the tests that are marked quick")


def pytest_collection_modifyitems(config, items):
    """Files with long runs go first, so that no worker is left alone with one at the end."""
    if config.getoption("quick"):
        items[:] = [item for item in items if item.get_closest_marker("quick")]
    long = {item.path for item in items if item.get_closest_marker("long")}
    items.sort(key=lambda item: item.path not in long)
