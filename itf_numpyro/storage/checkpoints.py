"""Taking up a run from the file that the same call left behind."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

from itf_numpyro.columns.column import Convention
from itf_numpyro.kernels import Document
from itf_numpyro.kernels._fitted import with_prior_of
from itf_numpyro.results.record import Record
from itf_numpyro.storage.atomic import check_writable
from itf_numpyro.storage.codec import Encoder
from itf_numpyro.storage.records import FORMS, load, parts_of
from itf_numpyro.tables.choose import Named


@dataclass(frozen=True)
class Checkpoint:
    path: str | PathLike[str]
    record: Record

    @property
    def allows_local(self) -> bool:
        """The first two editions of the defaults had no local dependence, and found no rules."""
        return self.record.settings is None or self.record.settings.edition >= 3

    @property
    def allows_guesses(self) -> bool:
        """The first four read no text as numbers or dates, unless it had censored cells."""
        return self.record.settings is None or self.record.settings.edition >= 5

    @property
    def allows_second_model(self) -> bool:
        """The first five had only what is now `default_model=1`."""
        return self.record.settings is None or self.record.settings.edition >= 6

    @property
    def allows_more_guesses(self) -> bool:
        """The first seven took 0 and 1 for numbers, and found no order between two numbers."""
        return self.record.settings is None or self.record.settings.edition >= 8


def left_behind(path: str | PathLike[str], named: Named) -> Checkpoint | None:
    """The run in the file, if there is one yet. A path that cannot be written is refused."""
    check_writable(path)
    return Checkpoint(path, load(path, named)) if Path(path).expanduser().exists() else None


def take_up(
    fresh: Record, checkpoint: Checkpoint, named: Named, left_out: Collection[str]
) -> Record:
    """The run as far as the checkpoint has it. One that holds any other run is refused.

    A run begun under earlier defaults keeps them: the kernels that were not `named`, a document's
    prior, and the chains and lengths that were `left_out`.
    """
    saved = checkpoint.record
    if fresh.settings and saved.settings and saved.settings.edition < fresh.settings.edition:
        fresh = _under_defaults_of(saved, fresh, named, left_out)
    ours, theirs = _identity(fresh), _identity(saved)
    different = [name for name in ours if name not in theirs or ours[name] != theirs[name]]
    different = [name for name in different if name != "types" or checkpoint.allows_guesses]
    if not different:
        assert saved.settings is not None
        assert fresh.settings is not None
        alpha, beta = fresh.settings.alpha, fresh.settings.beta  # these may be code
        rules = {k: given for k, given in fresh.rules.items() if given or checkpoint.allows_local}
        table = fresh.table
        if table.nesting and saved.table.nesting:  # in whose units the chains have their effects
            nesting = replace(saved.table.nesting, rules=table.nesting.rules)
            table = replace(table, nesting=nesting, of_groups=saved.table.of_groups)
        return replace(
            saved,
            table=table,
            settings=replace(saved.settings, alpha=alpha, beta=beta),
            rules=rules,
            given=fresh.given,
        )
    raise ValueError(
        f"The checkpoint {checkpoint.path} is of another run: it differs in {different[0]}. Fit as "
        "before to go on with it; or give another path, or delete the file."
    )


def _under_defaults_of(
    saved: Record, fresh: Record, named: Named, left_out: Collection[str]
) -> Record:
    assert saved.settings is not None
    assert fresh.settings is not None
    ours = fresh.table
    if saved.table.owners.keys() != ours.owners.keys():
        return fresh
    kernels = saved.table.kernels | {k: v for k, v in ours.kernels.items() if k in named}
    for name, before in saved.table.kernels.items():
        given = named.get(name)
        if type(given) is type(before) is Document and given.prior_concentration is None:
            kernels[name] = with_prior_of(kernels[name], before)
    betas = dict(zip(ours.kernels, fresh.settings.beta, strict=True))
    # Joint variables may differ. Their β is the one common to all that `beta` does not name.
    members = (saved.table.columns_of(name) if name not in betas else [name] for name in kernels)
    fields = ["states_per_chain" if name == "num_states" else name for name in left_out]
    if "num_samples" in left_out or "num_chains" in left_out:  # these decide a chain's states too
        fields.append("states_per_chain")
    settings = replace(
        fresh.settings,
        beta=[betas[ours.variable_of(own[0])] for own in members if own],
        **{name: getattr(saved.settings, name) for name in (*fields, "doublings", "edition")},
    )
    return replace(fresh, table=replace(ours, kernels=kernels), settings=settings)


def _identity(record: Record) -> dict[str, object]:
    """What decides the draws, under the names of `fit`'s arguments."""
    parts = parts_of(Record(record.table, record.prior, settings=record.settings))
    nesting = record.table.nesting
    # Fences follow from the rest.
    readings = {k: (replace(x, fences=None), y) for k, (x, y) in parts["readings"].items()}
    named = {
        "its table": parts["frame"],
        "types": {k: x for k, x in readings.items() if x[0] != Convention()},
        "analysis": record.analysis and (record.analysis.formula, record.analysis.response),
        "groups": nesting and (nesting.name, nesting.slopes, nesting.columns),
        "prior": record.prior,
        "kernels": parts["kernels"],
    }
    if record.analysis is not None:  # its holes are drawn under them
        named["rules"] = record.all_rules
    if record.settings is not None:
        named |= vars(parts["settings"])
        named["alpha"] = parts["priors"][0]
        named["beta"] = [named["beta"], parts["priors"]]
        named["num_states"] = named.pop("states_per_chain")
        named["num_samples"] <<= named.pop("doublings")  # the most that there may be
    return {name: _encoded(value) for name, value in named.items()}


def _encoded(value: object) -> object:
    encoder = Encoder(FORMS)
    return encoder.encode(value), {k: x.tobytes() for k, x in encoder.pools().items()}
