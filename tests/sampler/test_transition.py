"""Properties of one sweep."""

import re

import jax

from itf_numpyro.sampler.state import Sizes
from itf_numpyro.sampler.sweeps.transition import start_chain, transition
from tests import cases
from tests.engine import set_up
from tests.kernels.cases import groups
from tests.sampler.test_local_moves import DATA, KERNELS


def test_the_sweep_lowers_for_accelerators_without_callbacks_or_float64():
    everything = [case for group in groups().values() for case in group]
    data, kernels = (
        {c.name: getattr(c, part) for c in everything} for part in ("values", "kernel")
    )
    data, kernels = data | DATA, kernels | KERNELS
    target = set_up(data, kernels, **cases.A_PRIORS)
    problem, start = target.problem, target.concentrations()
    chain = start_chain.eval_shape(jax.random.key(0), problem, *start, True, 0, Sizes(16, 16))
    leaves, structure = jax.tree.flatten((problem, chain))

    def sweep(*leaves):
        return jax.tree.leaves(transition(*structure.unflatten(leaves), "blocked"))

    text = jax.export.export(jax.jit(sweep), platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|outfeed)", text)
    assert not re.search(r"[<x]f64>", text)
    products = [line for line in text.splitlines() if "dot_general" in line and "f32" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
