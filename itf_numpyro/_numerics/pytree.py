"""Immutable dataclasses that JAX can trace."""

import dataclasses
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np


def static(**options: Any) -> Any:
    """Mark a field as part of the structure: hashable, and a new value compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
class Pytree:
    """Every subclass is a frozen, keyword-only dataclass and a JAX pytree."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
        jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def is_traced(tree: object) -> bool:
    """Whether any leaf is an abstract value, whose numbers cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*arrays: object) -> ModuleType:
    """JAX's NumPy if any of these is JAX's array, and else NumPy itself."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


@dataclasses.dataclass(frozen=True)
class Code:
    """A function as a static field. Its `identity`, of plain values, settles what it computes."""

    identity: Hashable
    function: Callable[..., Any] = dataclasses.field(compare=False)
