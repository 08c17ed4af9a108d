"""A program in words that settle what it computes, so that the cache can find it without tracing.

A name stands for code only where the cache's key covers that code: this package's by its sources,
and NumPyro's by its version. A program with anything else in it has no description.
"""

import dataclasses
import enum
import sys
from collections import OrderedDict
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

_PACKAGE = __name__.partition(".")[0]
_PLAIN = (type(None), bool, int, float, str, bytes, range)
_CONTAINERS = (type(None), tuple, list, dict)


class _UnknownCodeError(Exception):
    pass


def describe(*parts: object) -> str | None:
    """Text that is the same in every process, and differs where the parts do; or else None."""
    try:
        return repr(_outline(parts))
    except _UnknownCodeError:
        return None


def _outline(value: Any) -> object:
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.dtype):
        return value
    if kind in (tuple, list):
        return kind(map(_outline, value))
    if kind in (dict, OrderedDict):
        return {"items": _outline(list(value.items()))}
    if kind is partial:
        return "partial", _outline((value.func, value.args, value.keywords))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        weak = getattr(value, "weak_type", False)
        return value.dtype, value.shape, weak, _outline(value.tolist())
    if isinstance(value, PyTreeDef):
        return _structure(value)
    if hasattr(value, "__qualname__"):
        return _name(value, _PACKAGE)
    if isinstance(value, Distribution | Transform | Constraint):
        return _name(kind, "numpyro"), _outline(_numpyro_fields(value))
    return _name(kind, _PACKAGE), _outline(_own_fields(value))


def _structure(structure: PyTreeDef) -> object:
    """The arguments' nodes, which are plain containers or this package's own.

    A NumPyro distribution is neither. It lists its leaves in the order of a set, so a program from
    another process could take a rate for a shape.
    """
    if (node := structure.node_data()) is None:
        return "leaf"
    kind, static = node
    name = kind.__name__ if kind in _CONTAINERS else _name(kind, _PACKAGE)
    return name, _outline(static), list(map(_structure, structure.children()))


def _name(code: type | Callable[..., object], package: str) -> str:
    """The name under which `package` holds this very class or function.

    A closure has none, and a wrapper has only borrowed one.
    """
    module, name = str(getattr(code, "__module__", None)), code.__qualname__
    held = reduce(lambda x, part: getattr(x, part, None), name.split("."), sys.modules.get(module))
    if module.partition(".")[0] != package or held is not code:
        raise _UnknownCodeError
    return f"{module}:{name}"


def _numpyro_fields(value: Distribution | Transform | Constraint) -> object:
    if not isinstance(value, Distribution):
        return value.tree_flatten()
    names = {*value.gather_pytree_data_fields(), *value.gather_pytree_aux_fields()}
    return {name: vars(value).get(name) for name in sorted(names)}


def _own_fields(value: object) -> object:
    if isinstance(value, tuple):
        return tuple(value)
    if isinstance(value, enum.Enum):
        return value.name
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    raise _UnknownCodeError
