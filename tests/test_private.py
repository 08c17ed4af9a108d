"""These fail when JAX or NumPyro changes a private name that `_private.py` uses."""

import re
import sys
from pathlib import Path

import jax
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, SA

from itf_numpyro import _private
from itf_numpyro.sampler.driver import programs

pytestmark = [pytest.mark.both_stacks, pytest.mark.quick]


def test_a_client_of_our_own_runs_compiled_code():
    assert _private.single_thread_client() is not jax.devices()[0].client
    assert programs.available()


def test_a_run_remembers_its_arguments():
    def model(first, *, second):
        numpyro.sample("x", dist.Normal(), rng_key=jax.random.key(0))
        return first, second

    mcmc = MCMC(SA(model), num_warmup=0, num_samples=1, progress_bar=False)
    mcmc.run(jax.random.key(0), 1, second=2)
    assert _private.model_as_run(mcmc)() == (1, 2)


def test_the_handlers_around_a_call_are_known():
    with (scope := numpyro.handlers.scope(prefix="a")):
        assert _private.active_handlers() == [scope]


def test_a_name_that_is_gone_brings_a_fallback_or_the_version_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "jaxlib.xla_client", None)
    monkeypatch.setattr(programs, "_idle", [])
    assert not programs.available.__wrapped__()
    monkeypatch.delattr(numpyro.primitives, "_PYRO_STACK")
    with pytest.raises(ImportError, match="pip install 'numpyro=="):
        _private.active_handlers()


def test_no_other_module_uses_a_private_name():
    private = re.compile(r"jaxlib[. ]|import jaxlib|jax\._src|\b(mcmc|sampler|numpyro|jax)\._[a-z]")
    sources = Path(_private.__file__).parent.rglob("*.py")
    found = [x.name for x in sources if private.search(x.read_text().replace("itf_numpyro", ""))]
    assert found == ["_private.py"]
