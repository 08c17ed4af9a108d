"""Compiled code must not use up the memory mappings that Linux allows."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from itf_numpyro.sampler.driver import cores, memory_maps

pytestmark = pytest.mark.both_stacks

# In a process of its own, because it drops the compiled code that other tests share.
MANY_SHAPES = """
import jax, numpy as np
from itf_numpyro.sampler.driver import cores, memory_maps

add_up = jax.jit(lambda x: jax.numpy.sort(x).cumsum()[-1])
cores.on_one_core(add_up, np.ones(2, "f"))
limit = 2 * (memory_maps._count() + 100)
memory_maps._limit = lambda: limit
shares = []
for size in range(3, 23):
    cores.make_room()
    assert cores.on_one_core(add_up, np.ones(size, "f")) == size
    shares.append(memory_maps.share_used())
assert 0.5 < max(shares) < 0.53, shares
"""


@pytest.mark.skipif(not memory_maps.share_used(), reason="this system states no limit")
def test_mappings_stay_near_half_the_limit_over_many_shapes():
    subprocess.run([sys.executable, "-c", MANY_SHAPES], check=True)


@pytest.mark.parametrize(("share", "copies"), [(0.1, 2), (0.9, 1)])
def test_near_the_limit_chains_share_one_copy_of_the_code(share, copies, monkeypatch):
    monkeypatch.setattr(memory_maps, "share_used", lambda: share)
    shapes = (((), np.dtype("f")),)
    program = cores._Program(jax.jit(lambda x: 2 * x), jax.tree.structure((0,)), shapes, False)
    with cores._borrowed_client() as first, cores._borrowed_client() as second:
        compiled = [program.on(client) for client in (first, second)]
    assert len(set(map(id, compiled))) == copies
    with ThreadPoolExecutor(2) as pool:
        doubled = pool.map(lambda i: float(compiled[i % 2](np.float32(i))), range(200))
    assert list(doubled) == list(range(0, 400, 2))
