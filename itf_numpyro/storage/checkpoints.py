"""Taking up a run from the file that the same call left behind."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from itf_numpyro.posterior.record import Record
from itf_numpyro.storage.atomic import check_writable
from itf_numpyro.storage.codec import Encoder
from itf_numpyro.storage.records import FORMS, load, parts_of


def take_up(fresh: Record, path: str | PathLike[str]) -> Record:
    """The run as far as `path` has it. A file that holds any other run is refused."""
    check_writable(path)
    if not Path(path).expanduser().exists():
        return fresh
    saved = load(path, fresh.table.kernels)
    ours, theirs = _identity(fresh), _identity(saved)
    different = [name for name in ours if name not in theirs or ours[name] != theirs[name]]
    if not different:
        return replace(saved, table=fresh.table, settings=fresh.settings)
    raise ValueError(
        f"The checkpoint {path} is of another run: it differs in {different[0]}. Fit as "
        "before to go on with it; or give another path, or delete the file."
    )


def _identity(record: Record) -> dict[str, Any]:
    """What decides the draws, under the names of `fit`'s arguments."""
    parts = parts_of(Record(record.table, record.prior, settings=record.settings))
    named = {"its table": parts["frame"], "kernels": parts["kernels"], "prior": record.prior}
    if record.settings is not None:
        named |= vars(parts["settings"])
        named["alpha"] = parts["priors"][0]
        named["beta"] = [named["beta"], parts["priors"]]
        named["num_states"] = named.pop("states_per_chain")
    return {name: _encoded(value) for name, value in named.items()}


def _encoded(value: Any) -> Any:
    encoder = Encoder(FORMS)
    return encoder.encode(value), {k: x.tobytes() for k, x in encoder.pools().items()}
