"""Dependencies that come only with an extra."""

import importlib
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """The module, or an error that names the command which installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"{purpose} needs {module}. Install it with: pip install 'itf-numpyro[{extra}]'"
        ) from None
