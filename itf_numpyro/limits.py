"""The largest inputs and requests that are taken on."""

import os

MAX_ROWS = 16_000_000  # counts stay exact in float32 up to 2**24
MAX_COLUMNS = 5_000
MAX_LEVELS = 20_000
MAX_FILE_BYTES = 2 * 10**9  # of a table for the command line, once it is unpacked


def check_shape(rows: int, columns: int, what: str) -> None:
    for size, limit, unit in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if size > limit:
            raise ValueError(
                f"{what} has {size:,} {unit}, and the limit is {limit:,}. Take a subset."
            )


def check_file_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(
            f"it is larger than the limit of {MAX_FILE_BYTES / 1e9:g} GB. Fit a sample of its "
            "rows, and fill the rest in parts."
        )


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
