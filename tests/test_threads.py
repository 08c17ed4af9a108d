"""Calls in several threads, which share NumPyro's handlers and the settings of the process."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import itf_numpyro as itf
from itf_numpyro._process import ignoring, without_blas_threads
from itf_numpyro._threads import count_workers, in_threads, streamed
from itf_numpyro._warnings import warn
from itf_numpyro.sampler.driver.chains import Chains
from itf_numpyro.sampler.numpyro.model_sites import ModelSites
from tests.storage import small
from tests.tools import cases
from tests.tools.fits import unstarted

WAIT = 60  # seconds, after which a test fails instead of hanging


def test_a_fit_puts_nothing_on_numpyros_stack(monkeypatch):
    record = unstarted(small.table())
    monkeypatch.delattr(numpyro.primitives.Messenger, "__enter__")
    Chains.of(record)


def test_fits_loads_and_queries_in_threads_give_what_they_give_alone(tmp_path):
    alone = small.posterior()
    alone.save(tmp_path / "fit.nc")
    options = {"num_warmup": 50, "num_samples": 20, "num_chains": 2, "sweeps_per_draw": 1}

    def fit():
        return itf.fit(small.table(), progress_bar=False, **options)

    sources = [fit, fit, lambda: itf.load(tmp_path / "fit.nc"), lambda: alone]
    with ThreadPoolExecutor(len(sources)) as pool:
        found = list(pool.map(lambda source: small.answers(source()), sources))
    for expected, *each in zip(small.answers(alone), *found, strict=True):
        for answer in each:
            pd.testing.assert_frame_equal(answer, expected)


@pytest.mark.quick
def test_two_threads_do_not_see_each_others_sites():
    inside, other_done = threading.Event(), threading.Event()

    def model(name):
        if name == "first" and not inside.is_set():
            inside.set()
            other_done.wait(0.5)  # for the other thread to run here, if it can
        numpyro.sample(name, dist.Normal(), obs=0.0)
        itf.mixture("y", 1.0, 1.0, cases.B_KERNELS, obs=cases.B)

    def sites(name):
        found = set(ModelSites(lambda: model(name), {}, None, {}).run({})[0])
        other_done.set()
        return found

    sites("warm")
    other_done.clear()
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(sites, "first")
        assert inside.wait(WAIT)
        assert (sites("second"), first.result(WAIT)) == ({"second"}, {"first"})


@pytest.mark.quick
def test_blas_is_limited_until_the_last_call_ends_and_no_longer():
    def threads():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    with without_blas_threads():  # which loads SciPy's
        pass
    before, first, second = threads(), without_blas_threads(), without_blas_threads()
    if before == {1}:
        pytest.skip("BLAS has one thread already.")
    with ThreadPoolExecutor(1) as pool:
        first.__enter__()
        pool.submit(second.__enter__).result(WAIT)
        first.__exit__(None, None, None)
        assert 1 in pool.submit(threads).result(WAIT)
        pool.submit(second.__exit__, None, None, None).result(WAIT)
        assert threads() == before


@pytest.mark.quick
@pytest.mark.both_stacks
def test_a_warning_is_ignored_in_one_thread_and_for_a_while_only():
    def speak():
        warnings.warn("heard", UserWarning, stacklevel=1)  # the suite turns it into an error

    before = list(warnings.filters)
    with ignoring(UserWarning), ThreadPoolExecutor(1) as pool:
        speak()
        assert isinstance(pool.submit(speak).exception(WAIT), UserWarning)
        copy = list(warnings.filters)
    assert warnings.filters == before
    with warnings.catch_warnings():
        warnings.filters[:] = copy  # as another thread's `catch_warnings` may put it back
        with pytest.raises(UserWarning):
            speak()


@pytest.mark.quick
def test_a_stream_keeps_its_order_and_takes_only_a_few_items_ahead():
    items = iter(range(100))
    squares = streamed(lambda x: x * x, items, ahead=3)
    assert [next(squares), next(squares), next(items)] == [0, 1, 5]
    assert list(squares) == [x * x for x in range(2, 100) if x != 5]


@pytest.mark.quick
def test_a_worker_starts_no_threads_and_its_warning_is_heard_once():
    def inner(_):
        warn("heard")
        return threading.get_ident()

    def outer(_):
        assert count_workers() == 1
        return set(streamed(inner, range(8))) - {threading.get_ident()}

    with pytest.warns(UserWarning, match="heard") as heard:
        assert in_threads(outer, range(3)) == [set()] * 3
    assert len(heard) == 1
