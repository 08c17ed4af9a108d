"""Running compiled code on one CPU core at a time.

XLA's CPU runtime hands the pieces of a program to a pool of threads. A sweep is a thousand small
pieces, and the handing over takes longer than they do: about three times the CPU time in all. JAX
has no setting for this short of shrinking the pool of the whole process. So each chain's thread
borrows a private client whose pool has one thread, and runs a copy of the executable there.
"""

import gc
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, lru_cache
from typing import Any
from weakref import WeakSet

import jax
import numpy as np
from jax.experimental import serialize_executable

from itf_numpyro._numerics import on_cpu
from itf_numpyro._private import single_thread_client
from itf_numpyro.sampler.driver import memory_maps

_lock = threading.Lock()
_idle: list[Any] = []
_living: "WeakSet[_Program]" = WeakSet()
# Shares of the allowed mappings: from which compiled code is dropped between runs, and from which
# chains make do with one copy of it during a run.
_FULL, _OVERFULL = 0.5, 0.75


def count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _borrowed_client() -> Iterator[Any]:
    with _lock:
        client = _idle.pop() if _idle else single_thread_client()
    try:
        yield client
    finally:
        _idle.append(client)


def _only_on(device: Any) -> Any:
    make = getattr(jax.sharding, "make_single_device_sharding", None)  # in newer JAX
    return (make or jax.sharding.SingleDeviceSharding)(device)


class _Program:
    """A jitted function at given shapes, and each client's copy of it."""

    def __init__(self, function: Any, structure: Any, shapes: tuple[Any, ...], x64: bool) -> None:
        self.function, self.structure, self.shapes = function, structure, shapes
        self.copies: dict[Any, Any] = {}
        _living.add(self)

    def _compile(self, sharding: Any = None) -> Any:
        leaves = (jax.ShapeDtypeStruct(*shape, sharding=sharding) for shape in self.shapes)
        return self.function.lower(*self.structure.unflatten(leaves)).compile()

    @cached_property
    def _serialised(self) -> tuple[Any, Any, Any]:
        return serialize_executable.serialize(self._compile())  # compiled on all cores

    def _copy_for(self, client: Any) -> Any:
        # What comes out of JAX's disk cache cannot be serialised again, and need not be.
        if jax.config.values["jax_compilation_cache_dir"]:
            return self._compile(_only_on(client.devices()[0]))
        return serialize_executable.deserialize_and_load(
            *self._serialised, backend=client, execution_devices=client.devices()
        )

    def on(self, client: Any) -> Any:
        if client not in self.copies:
            with _lock:
                if memory_maps.share_used() < _OVERFULL:
                    self.copies[client] = self._copy_for(client)
                elif self.copies:
                    self.copies[client] = next(iter(self.copies.values()))
                else:
                    for other in _living:
                        other.keep_one_copy()
                    self.copies[client] = self._copy_for(client)
        return self.copies[client]

    def keep_one_copy(self) -> None:
        self.copies = dict.fromkeys(self.copies, next(iter(self.copies.values()), None))


_program = lru_cache(maxsize=32)(_Program)


def make_room() -> None:
    """Drop all compiled code, ours and JAX's, if much more of it could abort the process."""
    if memory_maps.share_used() > _FULL:
        _program.cache_clear()
        jax.clear_caches()
        gc.collect()


@cache
def available() -> bool:
    """Whether this version of JAX lets it be done. If not, chains run the ordinary way."""
    if not on_cpu() or jax.process_count() > 1:
        return False
    try:
        return bool(on_one_core(jax.jit(lambda x: x + 1), np.int32(1)) == 2)
    except (AttributeError, ImportError, TypeError):  # the private client has changed
        return False


def on_one_core(function: Callable[..., Any], *arguments: Any) -> Any:
    """A jitted function's results, as NumPy arrays. Its arguments must all be pytrees."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [np.asarray(leaf) for leaf in leaves]
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    with _lock:
        program = _program(function, structure, shapes, jax.config.read("jax_enable_x64"))
    with _borrowed_client() as client:
        return jax.tree.map(np.asarray, program.on(client)(*jax.tree.unflatten(structure, leaves)))
