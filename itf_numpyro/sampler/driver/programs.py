"""The driver's compiled programs: each compiled once, kept on disk, and run on one core.

XLA's CPU runtime hands the pieces of a program to a pool of threads. A sweep is a thousand small
pieces, and the handing over takes longer than they do: about three times the CPU time in all. JAX
has no setting for this short of shrinking the pool of the whole process. So each chain's thread
borrows a private client whose pool has one thread, and runs a copy of the executable there.
"""

import gc
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from typing import Any, TypeVar
from weakref import WeakSet

import jax
import numpy as np
from jax.sharding import Sharding
from jax.stages import Compiled, Wrapped
from jax.tree_util import PyTreeDef

from itf_numpyro._numerics import on_cpu
from itf_numpyro._private import Client, single_thread_client
from itf_numpyro.sampler.driver import compile_cache, memory
from itf_numpyro.sampler.driver.descriptions import describe

T = TypeVar("T")
_lock = threading.Lock()
_tracing = threading.Lock()  # in turn, so that XLA has one program while Python traces the next
_idle: list[Client] = []
_living: "WeakSet[Program]" = WeakSet()
# Shares of the allowed mappings: from which compiled code is dropped between runs, and from which
# chains make do with one copy of it during a run.
_FULL, _OVERFULL = 0.5, 0.75
# JAX's settings that change what a function computes.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_high_dynamic_range_gumbel",
    "jax_random_seed_offset",
    "jax_threefry_partitionable",
)
# XLA's matrix library takes longer to start on a small product than the product does. The lower
# level of optimisation compiles a tenth sooner, and runs as fast.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_backend_optimization_level": 1,
}
# XLA's older emitters compile in little more than half the time and a tenth of the memory. Their
# code is slower, most of all in loops that work in place.
_HASTY: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


@contextmanager
def borrowed_client() -> Iterator[Client]:
    with _lock:
        client = _idle.pop() if _idle else single_thread_client()
    try:
        yield client
    finally:
        _idle.append(client)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes millions of objects, and searching them for cycles takes a fifth of its
    time."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


def _only_on(device: jax.Device) -> Sharding:
    make = getattr(jax.sharding, "make_single_device_sharding", None)  # in newer JAX
    return (make or jax.sharding.SingleDeviceSharding)(device)


def _jax_caches() -> bool:
    """What comes out of JAX's own disk cache cannot be serialised again, and need not be."""
    return bool(jax.config.values["jax_compilation_cache_dir"])


class Program:
    """A function at given shapes and static options, and each client's copy of it."""

    def __init__(
        self,
        function: Callable[..., object],
        options: tuple[tuple[str, Hashable], ...],
        structure: PyTreeDef,
        shapes: tuple[tuple[tuple[int, ...], np.dtype], ...],
        settings: tuple[Hashable, ...],
        hasty: bool = False,
    ):
        #: None if it holds the user's code, which may change. It is then never kept on disk.
        self.description = describe(function, options, structure, shapes, settings, hasty)
        self.attempts = [_OPTIONS | _HASTY, _OPTIONS] if hasty else [_OPTIONS]
        own = partial(function, **dict(options))
        self.function, self.shapes = jax.jit(lambda *x: own(*structure.unflatten(x))), shapes
        self.copies: dict[Client, Compiled] = {}
        self._serialised: compile_cache.Serialised | None = None
        self._lock = threading.RLock()
        _living.add(self)

    def _compile(self, sharding: Sharding | None = None) -> Compiled:
        leaves = (jax.ShapeDtypeStruct(*shape, sharding=sharding) for shape in self.shapes)
        with _tracing, _collector_paused():
            lowered = self.function.lower(*leaves)
        for options in self.attempts:
            with suppress(jax.errors.JaxRuntimeError):  # this version of XLA has other options
                return lowered.compile(options)
        return lowered.compile()

    def prepare(self) -> None:
        """Read the program from disk, or compile it. A client's copy is then quick to make."""
        from jax.experimental import serialize_executable  # if it goes, `available` says no

        with self._lock:
            if self._serialised is not None or _jax_caches():
                return
            if self.description is not None:
                self._serialised = compile_cache.read(self.description)
                # JAX loads LAPACK when it first lowers a call to it. Without that, one would crash.
                jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
            if self._serialised is None:
                self._serialised = serialize_executable.serialize(self._compile())  # on all cores
                memory.give_back()
                if self.description is not None:
                    compile_cache.write(self.description, self._serialised)

    def _copy_for(self, client: Client) -> Compiled:
        from jax.experimental import serialize_executable

        device = client.local_devices()[0]
        if _jax_caches():
            return self._compile(_only_on(device))
        self.prepare()
        assert self._serialised is not None
        payload, inputs, outputs = self._serialised
        return serialize_executable.deserialize_and_load(payload, inputs, outputs, client, [device])

    def on(self, client: Client) -> Compiled:
        with self._lock:
            if client not in self.copies:
                crowded = memory.share_used() >= _OVERFULL
                for other in _all_living() if crowded and not self.copies else ():
                    other.keep_one_copy()
                self.copies[client] = (crowded and self._first()) or self._copy_for(client)
            return self.copies[client]

    def keep_one_copy(self) -> None:
        """Have all its clients share the first one's."""
        if (first := self._first()) is not None:
            self.copies = dict.fromkeys(self.copies, first)

    def _first(self) -> Compiled | None:
        return next(iter(self.copies.values()), None)


_program = lru_cache(maxsize=32)(Program)


def _all_living() -> list[Program]:
    with _lock:  # under which other threads add theirs
        return list(_living)


def count_misses() -> int:
    """How many programs were not in memory when needed, since compiled code was last dropped."""
    return _program.cache_info().misses


def make_room() -> None:
    """Drop our compiled code if much more could abort the process. JAX's caches, which hold the
    user's code too, are cleared only if the process is then still near its limit."""
    for share, drop in ((_FULL, _program.cache_clear), (_OVERFULL, jax.clear_caches)):
        if memory.share_used() > share:
            drop()
            gc.collect()


@cache
def available() -> bool:
    """Whether this version of JAX allows clients of our own.

    If not, programs run under `jax.jit`.
    """
    if not on_cpu() or jax.process_count() > 1:
        return False
    try:
        return bool(run(lambda x: x + 1, np.int32(1)) == 2)
    except (AttributeError, ImportError, TypeError):  # the private client has changed
        return False


def run(
    function: Callable[..., T],
    *arguments: object,
    alone: bool = True,
    hasty: bool = False,
    **options: Hashable,
) -> T:
    """A function's results as NumPy arrays, computed on one core if `alone`.

    Its arguments are pytrees of arrays, and its options are static. If `hasty`, it is compiled
    sooner and runs more slowly.
    """
    program, leaves = _program_for(function, arguments, hasty, options)
    with borrowed_client() as client:
        compiled = program.on(client if alone else jax.devices()[0].client)
        return jax.tree.map(np.asarray, compiled(*leaves))


def prepare(
    function: Callable[..., object], *arguments: object, hasty: bool = False, **options: Hashable
) -> None:
    """Compile what `run` would. No client loads it, since each copy takes a tenth of a gigabyte."""
    _program_for(function, arguments, hasty, options)[0].prepare()


def _program_for(
    function: Callable[..., object],
    arguments: tuple[object, ...],
    hasty: bool,
    options: dict[str, Hashable],
) -> tuple[Program, list[np.ndarray]]:
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [
        np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype)) for x in map(np.asarray, leaves)
    ]
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    settings = os.environ.get("XLA_FLAGS"), *(getattr(jax.config, name, None) for name in _SETTINGS)
    with _lock:
        return _program(
            function, tuple(options.items()), structure, shapes, settings, hasty
        ), leaves


@cache
def jitted(function: Callable[..., object], **options: Hashable) -> Wrapped:
    """The function under `jax.jit`, for accelerators and for several devices."""
    return jax.jit(partial(function, **options))
