"""A `Record` to a file and back."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any, cast

import numpy as np
from numpyro.distributions import Distribution

from itf_numpyro._warnings import warn
from itf_numpyro.columns.collection import Columns
from itf_numpyro.kernels import Custom, Kernel
from itf_numpyro.kernels._fitted import custom_priors
from itf_numpyro.model import Concentration
from itf_numpyro.results.fingerprints import first_log_densities, numbers_of
from itf_numpyro.results.record import Record, Settings
from itf_numpyro.results.traces import datasets
from itf_numpyro.storage import netcdf, package_forms, pandas_forms, prior_forms, python_forms
from itf_numpyro.storage.codec import Decoder, Encoder
from itf_numpyro.storage.prior_forms import UnsavedPrior, storable
from itf_numpyro.tables.table import Table

FORMS = [*python_forms.FORMS, *pandas_forms.FORMS, *prior_forms.FORMS, *package_forms.FORMS]
_AS_THEY_ARE = (
    "prior",
    "trace",
    "moves",
    "states",
    "ends",
    "sizes",
    "head",
    "sums",
    "warm_sums",
    "warm_sweeps",
    "pace",
    "rules",
    "given",
    "sites",
    "log_likelihoods",
    "analysis",
    "outcomes",
)


def save(
    record: Record, path: str | PathLike[str], source: Mapping[str, object] | None = None
) -> None:
    """Write a record. `source` is for the command line, and holds the table as it was typed."""
    encoder, parts = Encoder(FORMS), parts_of(record)
    parts["source"] = source
    document = {name: encoder.encode(part) for name, part in parts.items()}
    groups = datasets(record) if record.trace else {}
    netcdf.write(path, groups, document, encoder.pools())
    if encoder.as_text:
        warn(
            f"Values of type {', '.join(sorted(encoder.as_text))} were saved as their text, and "
            "are text in the loaded fit. Give them as text in new rows too."
        )
    if unsaved := [prior.name for prior in parts["priors"] if isinstance(prior, UnsavedPrior)]:
        warn(
            f"The prior {unsaved[0]} is code, which a file does not hold. The loaded fit will "
            "answer every query, but cannot be resumed."
        )


def load(path: str | PathLike[str], kernels: Mapping[Any, Kernel | None] | None = None) -> Record:
    return load_with_source(path, kernels)[0]


def load_with_source(
    path: str | PathLike[str], kernels: Mapping[Any, Kernel | None] | None = None
) -> tuple[Record, dict[str, Any] | None]:
    document, pools = netcdf.read(path)
    try:
        decoder = Decoder(FORMS, pools)
        parts = {name: decoder.decode(node) for name, node in document.items()}
        record = Record(
            _table(parts),
            settings=_with_priors(parts["settings"], parts["priors"]),
            **{name: parts[name] for name in _AS_THEY_ARE if name in parts},
        )
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} cannot be read: {error}. It is damaged, or needs a newer itf-numpyro."
        ) from error
    return _with_code(record, kernels or {}, path), parts.get("source")


def _table(parts: Mapping[str, Any]) -> Table:
    columns = Columns.restored(parts["frame"], parts.get("readings", {}))
    table = Table(columns, parts["kernels"], parts.get("embeddings", {}))
    groups = parts.get("groups")
    return replace(table, nesting=groups["nesting"], of_groups=_table(groups)) if groups else table


def parts_of(record: Record) -> dict[str, Any]:
    """The document's entries, before they are encoded."""
    saved = package_forms.SAVED_CLASSES.values()
    kernels = {
        name: kernel if type(kernel) in saved else _outline(record, name)
        for name, kernel in record.table.kernels.items()
    }
    settings, priors = record.settings, []
    if settings is not None:
        # The sampler updates together the variables whose prior is one object.
        distinct = {id(prior): prior for prior in (settings.alpha, *settings.beta)}
        places = {key: place for place, key in enumerate(distinct)}
        priors = [storable(prior) for prior in distinct.values()]
        settings = replace(settings, alpha=0, beta=[places[id(x)] for x in settings.beta])
    parts = {
        "frame": record.table.columns.frame,
        "readings": record.table.columns.readings,
        "kernels": kernels,
        "embeddings": record.table.embeddings,
        "settings": settings,
        "priors": priors,
    }
    if (groups := record.table.of_groups) is not None:
        own = {"frame": groups.columns.frame, "readings": groups.columns.readings}
        parts["groups"] = own | {"kernels": groups.kernels, "nesting": record.table.nesting}
    return parts | {name: getattr(record, name) for name in _AS_THEY_ARE}


def _with_priors(settings: Settings | None, priors: list[Concentration]) -> Settings | None:
    if settings is None:
        return None
    places = cast(list[int], [settings.alpha, *settings.beta])  # as `parts_of` left them
    alpha, *beta = (priors[place] for place in places)
    return replace(settings, alpha=alpha, beta=beta)


def _outline(record: Record, name: Hashable) -> dict[str, object]:
    """For a kernel that is the user's code: enough to know it when it is passed in again."""
    kernel = record.table.kernels[name]
    priors = custom_priors(kernel)
    outline: dict[str, object] = {
        "class": type(kernel).__name__,
        "columns": record.table.columns_of(name),
        "prior": {key: [type(x).__name__, *_rounded(x)] for key, x in priors.items()},
    }
    if isinstance(kernel, Custom) and record.states is not None:
        outline["log_densities"] = _log_densities(record, name)
    return outline


def _rounded(prior: Distribution) -> list[float]:
    return [float(f"{x:.5g}") for x in numbers_of(prior)]


def _log_densities(record: Record, name: Hashable) -> np.ndarray:
    assert record.states is not None
    variable = record.states.variables[list(record.table.kernels).index(name)]
    cells = record.table.encode(name)[0]
    return first_log_densities(record.table.kernels[name].family(), variable, cells)


def _with_code(
    record: Record, given: Mapping[Any, Kernel | None], path: str | PathLike[str]
) -> Record:
    """The record with the user's kernels in place of their outlines. Other entries are ignored."""
    kernels: dict[Hashable, Any] = record.table.kernels
    outlines = {name: kernel for name, kernel in kernels.items() if isinstance(kernel, dict)}
    for name, outline in outlines.items():
        kernel = given.get(name)
        if not isinstance(kernel, Kernel):
            raise ValueError(
                f"{name!r} has a {outline['class']} kernel, whose code is not in {path}. Pass it "
                f"in again, in Python: itf.load(path, kernels={{{name!r}: kernel}})."
            )
        unlike = f"The kernel given for {name!r} is not the one in {path}: it differs in its "
        if list(kernel.columns or outline["columns"]) != outline["columns"]:
            raise ValueError(f"{unlike}columns. Pass the kernel that was fitted.")
        own = Table.resolve(record.table.columns, {name: kernel})
        found = _outline(Record(own, record.prior), name)
        outline["prior"] = {k: [x[0], *sorted(x[1:])] for k, x in outline["prior"].items()}
        differences = [key for key in found if found[key] != outline[key]]
        kernels = kernels | own.kernels
        record = replace(record, table=replace(record.table, kernels=kernels))
        if not differences and "log_densities" in outline:
            logs = _log_densities(record, name)
            if not np.allclose(logs, outline["log_densities"], 1e-3, 1e-3, equal_nan=True):
                differences.append("likelihood")
        if differences:
            raise ValueError(f"{unlike}{differences[0]}. Pass the kernel that was fitted.")
    return record
