"""The package's own plain classes, field by field: kernels, states and chains."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING

from itf_numpyro import kernels
from itf_numpyro.columns.column import Convention
from itf_numpyro.columns.ranges import Range
from itf_numpyro.kernels._transforms.margins import Margin
from itf_numpyro.kernels.image import Completed
from itf_numpyro.results.chain import Chain, Effects, Filling, Sizes
from itf_numpyro.results.record import Replicated, Settings
from itf_numpyro.results.states import States, VariableStates
from itf_numpyro.storage.codec import Form
from itf_numpyro.tables.analysis.regression import Others, Regression
from itf_numpyro.tables.analysis.response import Response
from itf_numpyro.tables.embeddings import Embedding
from itf_numpyro.tables.groups.nesting import Nesting

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

#: The name under which each class is saved. Files hold these names, so none may change or go.
SAVED_CLASSES: dict[str, type] = {
    "Settings": Settings,
    "States": States,
    "VariableStates": VariableStates,
    "Chain": Chain,
    "Effects": Effects,
    "Sizes": Sizes,
    "Filling": Filling,
    "Regression": Regression,
    "Response": Response,
    "Others": Others,
    "Replicated": Replicated,
    "Nesting": Nesting,
    "Margin": Margin,
    "Range": Range,
    "Convention": Convention,
    "Embedding": Embedding,
    "Completed": Completed,
    "Autoregressive": kernels.Autoregressive,
    "Categorical": kernels.Categorical,
    "Circular": kernels.Circular,
    "Curve": kernels.Curve,
    "Document": kernels.Document,
    "Image": kernels.Image,
    "MultivariateNormal": kernels.MultivariateNormal,
    "NegativeBinomial": kernels.NegativeBinomial,
    "Network": kernels.Network,
    "Normal": kernels.Normal,
    "Ordinal": kernels.Ordinal,
    "Poisson": kernels.Poisson,
    "Shape": kernels.Shape,
}


def _fields(value: "DataclassInstance") -> dict[str, object]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _restored(cls: type["DataclassInstance"], /, **fields: object) -> object:
    """Rebuild an object without `__init__`, which takes no derived field.

    A field that the file lacks has its default.
    """
    if unknown := fields.keys() - {field.name for field in dataclasses.fields(cls)}:
        raise ValueError(f"its {cls.__name__} has {sorted(unknown)}, unknown to this release")
    value = object.__new__(cls)
    vars(value).update(fields)
    _fields(value)  # none is absent
    return value


def _form(name: str, cls: type) -> Form:
    if dataclasses.is_dataclass(cls):
        return Form(name, cls, _fields, partial(_restored, cls))
    return Form(name, cls, lambda x: x._asdict(), cls)


FORMS = [_form(name, cls) for name, cls in SAVED_CLASSES.items()]
