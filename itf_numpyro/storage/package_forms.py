"""The package's own plain classes, field by field: kernels, states and chains."""

import dataclasses
import sys
from functools import partial
from typing import Any

from itf_numpyro import kernels
from itf_numpyro.kernels.family import Family
from itf_numpyro.posterior.record import Settings
from itf_numpyro.sampler.kept import States, VariableStates
from itf_numpyro.sampler.state import Chain, Sizes
from itf_numpyro.storage.codec import Form


def _defined_by_kernels() -> list[type]:
    """Every kernel that holds no code, and the records that kernels and their families keep."""
    modules = [m for name, m in sys.modules.copy().items() if name.startswith(kernels.__name__)]
    return [
        cls
        for module in modules
        for name, cls in vars(module).items()
        if isinstance(cls, type)
        and cls.__module__ == module.__name__
        and (dataclasses.is_dataclass(cls) or hasattr(cls, "_fields"))
        and not (name.startswith("_") or issubclass(cls, Family | kernels.Custom))
    ]


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _restored(cls: Any, /, **fields: Any) -> Any:
    """Past `__init__`, which takes no derived field. A newer field has its default."""
    if unknown := fields.keys() - {field.name for field in dataclasses.fields(cls)}:
        raise ValueError(f"its {cls.__name__} has {sorted(unknown)}, unknown to this release")
    value = object.__new__(cls)
    vars(value).update(fields)
    _fields(value)  # none is absent
    return value


def _form(cls: type) -> Form:
    if dataclasses.is_dataclass(cls):
        return Form(cls.__name__, cls, _fields, partial(_restored, cls))
    return Form(cls.__name__, cls, lambda x: x._asdict(), cls)


CLASSES = [Settings, States, VariableStates, Chain, Sizes, *_defined_by_kernels()]
FORMS = [_form(cls) for cls in CLASSES]
