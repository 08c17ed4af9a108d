"""How near the process is to Linux's limit on memory mappings.

XLA maps each piece of a compiled CPU program separately, which makes thousands for one copy of a
sweep. Linux allows 65,530 by default, and past that LLVM aborts the process.
"""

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
