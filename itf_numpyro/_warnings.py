"""Warnings that point at the user's own line."""

import inspect
import warnings
from pathlib import Path


class ConvergenceWarning(UserWarning):
    """An answer's Monte Carlo error is too large, or the chains are too short to tell.
    `Posterior.diagnose` has the figures.

    >>> import warnings
    >>> warnings.simplefilter("error", itf.ConvergenceWarning)  # stop a script instead
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    package, frame, level = str(Path(__file__).parent), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
