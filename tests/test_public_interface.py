"""Released names and signatures may grow, but never change. They are pinned in a text file."""

import inspect
import re
from pathlib import Path

import pytest

import itf_numpyro as itf
from itf_numpyro import datasets

pytestmark = pytest.mark.quick

PINNED = Path(__file__).with_name("public_interface.txt")


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [parameter.replace(annotation=inspect.Parameter.empty) for parameter in parameters]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(plain)))


def public_names():
    modules = {"itf": itf, "itf.kernels": itf.kernels, "itf.distributions": itf.distributions}
    named = {
        f"{path}.{name}": getattr(m, name) for path, m in modules.items() for name in m.__all__
    }
    named |= {f"Posterior.{k}": v for k, v in vars(itf.Posterior).items() if not k.startswith("_")}
    named |= {f"datasets.{name}": getattr(datasets, name) for name in datasets.__all__}
    return named | {"itf.Imputer": itf.Imputer}


def interface():
    bare = (itf.Posterior, itf.ConvergenceWarning)
    return [
        name + (signature(x) if callable(x) and x not in bare else "")
        for name, x in sorted(public_names().items())
    ]


@pytest.mark.both_stacks
def test_public_names_and_signatures_are_the_pinned_ones():
    assert interface() == PINNED.read_text().splitlines()
