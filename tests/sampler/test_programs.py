"""Compiled programs: kept on disk, shared by tables of one kind, and within Linux's limits."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from itf_numpyro.sampler.driver import buffers, compile_cache, memory_maps, programs
from tests.fits import quick_fit
from tests.storage import small

pytestmark = pytest.mark.both_stacks

# In a process of its own, because it drops the compiled code that other tests share.
MANY_SHAPES = """
import jax, numpy as np
from itf_numpyro.sampler.driver import memory_maps, programs

add_up = lambda x: jax.numpy.sort(x).cumsum()[-1]
programs.run(add_up, np.ones(2, "f"))
limit = 2 * (memory_maps._count() + 100)
memory_maps._limit, jax.clear_caches = lambda: limit, None
shares = []
for size in range(3, 23):
    programs.make_room()
    assert programs.run(add_up, np.ones(size, "f")) == size
    shares.append(memory_maps.share_used())
assert 0.5 < max(shares) < 0.53, shares
"""

# It prints whether it was traced. Its prior's fields lie in another order in each process.
CACHED = """
import jax, numpy as np, numpyro.distributions as dist
from itf_numpyro.sampler.driver import programs
from itf_numpyro.sampler.state import Prior

def root(x, prior):
    print("traced")
    return jax.numpy.linalg.cholesky(x)

prior = Prior(dist.Gamma(2.0, 3.0).expand((1,)), np.arange(1))
assert np.allclose(programs.run(root, 1234.5**2 * np.eye(3, dtype="f"), prior=prior)[0, 0], 1234.5)
"""


def in_a_process(script, **variables):
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    return subprocess.check_output([sys.executable, "-c", script], env=environment | variables)


@pytest.mark.skipif(not memory_maps.share_used(), reason="this system states no limit")
def test_mappings_stay_near_half_the_limit_over_many_shapes_and_jaxs_caches_stay():
    in_a_process(MANY_SHAPES, ITF_CACHE_DIR="off")


def test_a_second_process_does_not_trace_unless_the_cache_is_damaged(tmp_path):
    def traces(seed):
        return b"traced" in in_a_process(CACHED, ITF_CACHE_DIR=str(tmp_path), PYTHONHASHSEED=seed)

    assert [traces("1"), traces("2")] == [True, False]
    (kept,) = tmp_path.iterdir()
    assert np.float32(1234.5**2).tobytes() not in kept.read_bytes()
    kept.write_bytes(kept.read_bytes()[:-5])
    assert traces("3")


@pytest.mark.quick
def test_the_cache_keeps_to_its_size_and_a_bad_folder_costs_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("ITF_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compile_cache, "MOST_BYTES", 2500)
    for age, name in enumerate("abc"):
        compile_cache.write(name, name * 1000)
        os.utime(compile_cache._path(name), (age, age))
    assert [compile_cache.read(name) for name in "abc"] == [None, "b" * 1000, "c" * 1000]
    compile_cache._path("b").chmod(0o666)  # anyone could have written it
    assert compile_cache.read("b") is None
    for place in (compile_cache._path("c") / "under a file", "off"):
        monkeypatch.setenv("ITF_CACHE_DIR", str(place))
        compile_cache.write("d", 1)
        assert compile_cache.read("d") is None


def test_tables_of_nearly_one_length_compile_once(monkeypatch):
    assert len({buffers.padded_rows(rows) for rows in range(270, 345)}) == 1
    assert all(1 <= buffers.padded_rows(rows) / rows < 1.25 for rows in range(1025, 99_999, 97))
    quick_fit(small.table())
    monkeypatch.setattr(memory_maps, "share_used", lambda: 0.0)  # earlier tests may have used many
    before = programs._program.cache_info().misses
    shorter = quick_fit(small.table()[:35])
    assert programs._program.cache_info().misses == before
    assert shorter._record.states.top_labels.shape[1] == 35
    assert (shorter._record.ends[0].top_labels[35:] == -1).all()


@pytest.mark.parametrize(("share", "copies"), [(0.1, 2), (0.9, 1)])
def test_near_the_limit_chains_share_one_copy_of_the_code(share, copies, monkeypatch):
    monkeypatch.setattr(memory_maps, "share_used", lambda: share)
    monkeypatch.setattr(programs, "_living", set())
    shapes = (((), np.dtype("f")),)
    program = programs.Program(lambda x: 2 * x, (), jax.tree.structure((0,)), shapes, ())
    with programs.borrowed_client() as first, programs.borrowed_client() as second:
        compiled = [program.on(client) for client in (first, second)]
    assert len(set(map(id, compiled))) == copies
    with ThreadPoolExecutor(2) as pool:
        doubled = pool.map(lambda i: float(compiled[i % 2](np.float32(i))), range(200))
    assert list(doubled) == list(range(0, 400, 2))
