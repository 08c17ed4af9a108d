"""What compiling does to the process's memory.

XLA maps each piece of a compiled CPU program separately, which makes thousands for one copy of a
sweep. Linux allows 65,530 by default, and past that LLVM aborts the process.
"""

import ctypes
from contextlib import suppress
from pathlib import Path


def _limit() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


def _count() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def share_used() -> float:
    """The share of its allowed memory mappings that this process uses; 0 where no limit is
    stated."""
    try:
        return _count() / _limit()
    except OSError:
        return 0.0


def give_back() -> None:
    """Return freed memory to the system. The GNU C library would otherwise hold what XLA compiled
    in, up to a gigabyte, in pools that the chains' threads do not use."""
    with suppress(AttributeError, OSError, TypeError):  # another library, or another system
        ctypes.CDLL(None).malloc_trim(0)
