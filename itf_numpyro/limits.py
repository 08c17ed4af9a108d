"""The largest inputs and requests that are taken on."""

import os

MAX_ROWS = 16_000_000  # counts stay exact in float32 up to 2**24
MAX_COLUMNS = 5_000
MAX_LEVELS = 20_000


def check_memory(size: float, request: str, instead: str) -> None:
    """Refuse a request for `size` bytes that would take most of this machine's memory."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        memory = 32 * 2**30
    if size > 0.7 * memory:
        raise MemoryError(
            f"{request} needs about {size / 1e9:,.0f} GB, and this machine has "
            f"{memory / 1e9:,.0f} GB of memory. {instead}"
        )
