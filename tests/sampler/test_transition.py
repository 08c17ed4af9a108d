"""Properties of one sweep."""

import re

import jax
import numpy as np
import pytest

from itf_numpyro.sampler.state import Sizes
from itf_numpyro.sampler.transition import start_chain, transition
from tests import cases
from tests.engine import run, set_up
from tests.kernels.cases import groups


@pytest.mark.parametrize("scheme", ["blocked", "paper"])
def test_a_redone_sweep_is_the_same_sweep(scheme):
    """Were it a second try, states that need many labels would be under-sampled."""
    problem, layout, start = set_up(cases.B, cases.B_KERNELS, **cases.B_PRIORS, head=3)
    small, large = (run(problem, layout, start, 400, scheme, small=size) for size in (24, 96))
    assert small["grew"].any()
    for name in ("top_labels", "labels"):
        np.testing.assert_array_equal(small[name], large[name])


def test_the_sweep_lowers_for_accelerators_without_callbacks_or_float64():
    everything = [case for group in groups().values() for case in group]
    data, kernels = (
        {c.name: getattr(c, part) for c in everything} for part in ("values", "kernel")
    )
    problem, _, start = set_up(data, kernels, **cases.A_PRIORS)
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
