"""Work on several cores. NumPy's loops and compiled code both run without Python's lock."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, Generic, ParamSpec, TypeVar

import jax

from itf_numpyro._process import without_blas_threads
from itf_numpyro._warnings import deferred, warn

P = ParamSpec("P")
S = TypeVar("S")
T = TypeVar("T")
_MOST_THREADS = 4  # of a query, each of which holds arrays of its own
_is_worker = ContextVar("is_worker", default=False)


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def count_workers() -> int:
    """The threads over which `streamed` would spread its items, if called here."""
    return 1 if _is_worker.get() else min(count_cores(), _MOST_THREADS)


def in_this_context(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap a function so that another thread runs it under this thread's JAX settings."""
    x64, device = jax.config.read("jax_enable_x64"), jax.config.values["jax_default_device"]

    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*arguments, **options)

    return call


def in_threads(function: Callable[[S], T], items: Iterable[S]) -> list[T]:
    """Each item's result, in order. Their warnings come at the end, once each."""
    listed = list(items)
    return list(streamed(function, listed, len(listed)))


def streamed(
    function: Callable[[S], T], items: Iterable[S], ahead: int = _MOST_THREADS
) -> Iterator[T]:
    """The same for large items or results: only so many are started `ahead` of the one in use."""
    if _is_worker.get():  # the other cores are taken
        yield from map(function, items)
        return
    kept: list[tuple[str, type[Warning]]] = []
    own = in_this_context(function)

    def work(item: S) -> T:
        deferred.set(kept)
        _is_worker.set(True)
        with without_blas_threads():
            return own(item)

    pool, started = ThreadPoolExecutor(count_workers()), deque[Future[T]]()
    try:
        for item in items:
            started.append(pool.submit(work, item))
            if len(started) > ahead:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    for warning in dict.fromkeys(kept):
        warn(*warning)


class cached_property(Generic[T]):
    """As in `functools`, without the lock by which all instances take turns in Python 3.11."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        found = vars(instance)[self.function.__name__] = self.function(instance)
        return found
