"""Rows sharded over devices, and over processes on loopback, give the one-device chain."""

import os
import re
import socket
import subprocess
import sys
from dataclasses import replace
from functools import cache

import jax
import numpy as np

from itf_numpyro.sampler.driver.chains import Chains
from itf_numpyro.sampler.driver.stepping import sweep_until, try_jumps
from tests.tools.fits import one_regression_table, quick_fit

LENGTHS = {"num_warmup": 2, "num_samples": 3, "num_chains": 1, "init": "spread"}
WORKER = f"""
import sys, jax, numpy
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
from tests.tools.compiling import optimised
from tests.tools.fits import one_regression_table, quick_fit
with optimised(False):
    posterior = quick_fit(one_regression_table(), devices=jax.devices(), **{LENGTHS})
numpy.save(sys.argv[3], posterior._record.states.top_labels)
"""


@cache
def on_one_device():
    return quick_fit(one_regression_table(), **LENGTHS)._record


def assert_same_labels(labels):
    # Sums in another order round differently, which can tip a draw that was on the edge.
    assert (labels == on_one_device().states.top_labels).mean() > 0.99


def test_two_devices_give_the_same_chain_and_exchange_no_rows():
    record = quick_fit(one_regression_table(), devices=jax.devices(), **LENGTHS)._record
    assert_same_labels(record.states.top_labels)
    likelihoods = (each.trace["total_log_likelihood"] for each in (record, on_one_device()))
    np.testing.assert_allclose(*likelihoods, rtol=1e-3)

    (team,) = Chains.of(record, jax.devices()).teams
    sweeps = jax.jit(sweep_until, static_argnums=3)
    core = sweeps.lower(team.problem, team.chains[0], np.int32(0), "blocked")
    jumps = jax.jit(try_jumps).lower(team.problem, team.chains[0])
    text = core.compile().as_text() + jumps.compile().as_text()
    exchanged = re.findall(r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute)", text)
    assert exchanged
    assert not [
        shape for shape in exchanged if re.search(r"\b(512|1024|[2-9]0(48|72|96))\b", shape)
    ]


def test_chains_are_spread_over_devices_before_rows_are():
    record = on_one_device()
    both = replace(record, ends=record.ends * 2, settings=replace(record.settings, num_chains=2))
    spread = Chains.of(both, jax.devices()).teams
    assert [team.chains[0].top_labels.devices() for team in spread] == [{x} for x in jax.devices()]
    assert all(team.problem.mesh for team in Chains.of(both, jax.devices(), "sequential").teams)


def test_two_processes_give_the_same_chain(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    paths = [tmp_path / f"{index}.npy" for index in range(2)]
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, address, str(index), path], env=environment)
        for index, path in enumerate(paths)
    ]
    try:
        assert [worker.wait(timeout=600) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for path in paths:
        assert_same_labels(np.load(path))
