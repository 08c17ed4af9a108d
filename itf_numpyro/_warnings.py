"""Warnings that point at the user's own line."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path


class ConvergenceWarning(UserWarning):
    """An answer's Monte Carlo error is too large, or the chains are too short to tell.
    `Posterior.diagnose` has the figures.

    >>> import warnings
    >>> warnings.simplefilter("error", itf.ConvergenceWarning)  # stop a script instead
    """


#: In a worker thread, the warnings that are kept for the thread that waits for it.
deferred: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("deferred", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if (kept := deferred.get()) is not None:
        kept.append((message, category))
        return
    package, frame, level = str(Path(__file__).parent), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silenced() -> Iterator[None]:
    """For a second pass over rows that have been warned of. It holds in this thread alone."""
    token = deferred.set([])
    try:
        yield
    finally:
        deferred.reset(token)
