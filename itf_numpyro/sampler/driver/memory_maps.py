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
    """From 0 to 1. It is 0 on a system that states no such limit."""
    try:
        return _count() / _limit()
    except OSError:
        return 0.0
