"""From a table's columns and `fit`'s arguments to a run that is ready to start, and then its end.

The command line takes these steps one at a time, so that it can print what they find.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike

import jax

from itf_numpyro import storage
from itf_numpyro.api.piloting import piloted
from itf_numpyro.api.posterior import Posterior, check_count, checked
from itf_numpyro.columns.codes import Missing
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.frames import TableLike
from itf_numpyro.columns.roles import as_number
from itf_numpyro.columns.text.styles import Style
from itf_numpyro.kernels._fitted import minding_tails
from itf_numpyro.model import Concentration
from itf_numpyro.queries.diagnostics.verdicts import is_settled
from itf_numpyro.results.record import Record, Settings
from itf_numpyro.sampler.driver import stretches
from itf_numpyro.storage import checkpoints
from itf_numpyro.storage.checkpoints import Checkpoint
from itf_numpyro.tables import defaults
from itf_numpyro.tables.analysis.reading import check_outcome_is_free, read_analysis
from itf_numpyro.tables.analysis.regression import regression_of
from itf_numpyro.tables.analysis.request import Analysis
from itf_numpyro.tables.choose import Named, choose_kernels, fenced, linked_by_default, read_table
from itf_numpyro.tables.covariates import check_given, listed
from itf_numpyro.tables.embeddings import with_scores
from itf_numpyro.tables.groups import finding
from itf_numpyro.tables.groups.building import Builder
from itf_numpyro.tables.groups.hint import hint_at_groups
from itf_numpyro.tables.groups.request import Groups
from itf_numpyro.tables.rules.in_force import rules_in_force, searchable
from itf_numpyro.tables.table import Table

LENGTHS = ("num_warmup", "num_samples", "num_chains", "num_states", "sweeps_per_draw")


@dataclass(frozen=True)
class Request:
    """The arguments of `fit` that decide the draws. `lengths` has those of `LENGTHS`."""

    kernels: Named
    types: Mapping[Hashable, str] | None = None
    missing: Missing = None
    prior: str = "itf"
    group: bool = True
    local: bool = True
    default_model: int = 2
    given: Sequence[Hashable] = ()
    analysis: Analysis | str | None = None
    groups: Groups | Hashable | None = None
    rules: Sequence[str] | None = None
    find_rules: bool = True
    alpha: Concentration | None = None
    beta: defaults.Betas = None
    beta_per_cluster: bool = False
    scheme: str = "blocked"
    init: str | None = None
    seed: int = 0
    lengths: Mapping[str, int | None] = field(default_factory=dict)


def read(
    table: TableLike,
    request: Request,
    checkpoint: Checkpoint | None = None,
    styles: Mapping[Hashable, Style] | None = None,
) -> Columns:
    """The table's columns. One that was read from a file's text comes with its `styles`."""
    guess = checkpoint is None or checkpoint.allows_guesses
    named = request.kernels
    if request.groups is not None and isinstance(named, Mapping):  # labels stay as they are spelt
        label = _groups_of(request).name
        named = named if label in (request.types or ()) else {label: None, **named}
    return read_table(table, named, request.types, styles, guess, request.missing)


def plan(columns: Columns, request: Request, checkpoint: Checkpoint | None = None) -> Record:
    """A new run; or, given a checkpoint of the same one, the run as far as that has it."""
    asked = {
        name: check_count(name, count, least=int(name != "num_warmup"))
        for name, count in request.lengths.items()
        if count is not None
    }
    seed = check_count("seed", request.seed, least=0)
    record = model_of(columns, request, checkpoint)
    alpha, beta = defaults.concentrations(record.table, request.alpha, request.beta)
    settings = Settings(
        alpha=alpha,
        beta=beta,
        beta_per_cluster=request.beta_per_cluster,
        scheme=request.scheme,
        init=request.init,
        seed=seed,
        x64=bool(jax.config.read("jax_enable_x64")),
        edition=defaults.EDITION,
        **defaults.lengths(record.table, asked, record.analysis is not None),
    )
    record = replace(record, settings=settings)
    if checkpoint is None:
        return record
    return checkpoints.take_up(record, checkpoint, request.kernels, LENGTHS - asked.keys())


def model_of(columns: Columns, request: Request, checkpoint: Checkpoint | None = None) -> Record:
    """The kernels and the rules. What a checkpoint has already fitted is not fitted again."""
    if columns.num_rows == 0 or not (list(columns) or request.kernels):
        raise ValueError(
            f"The table is empty: it has {columns.num_rows} rows and {len(list(columns))} columns."
        )
    if request.default_model not in (1, 2) or isinstance(request.default_model, bool):
        raise ValueError(f"default_model must be 1 or 2, not {request.default_model!r}.")
    if request.analysis is not None:
        return _with_analysis(columns, request, checkpoint)
    if request.groups is not None:
        return _in_groups(columns, request, checkpoint)
    hint_at_groups(columns, _covered(request.kernels))
    return _of_rows(columns, request, checkpoint)


def _covered(kernels: Named) -> set[Hashable]:
    return {x for name, kernel in kernels.items() for x in (kernel and kernel.columns) or [name]}


def _guesses_more(request: Request, checkpoint: Checkpoint | None) -> bool:
    return request.default_model == 2 and (not checkpoint or checkpoint.allows_more_guesses)


def _of_rows(
    columns: Columns,
    request: Request,
    checkpoint: Checkpoint | None,
    groups: Builder | None = None,
) -> Record:
    second = request.default_model == 2 and (not checkpoint or checkpoint.allows_second_model)
    earlier = checkpoint.record.table if checkpoint else None
    guesses = _guesses_more(request, checkpoint)
    allows_local = (request.prior, request.scheme) == ("itf", "blocked")
    allows_local &= not request.beta_per_cluster and (not checkpoint or checkpoint.allows_local)
    asked, apart = dict(request.kernels), request.beta if isinstance(request.beta, Mapping) else ()
    if second and request.local and request.group and allows_local:
        asked |= {k: x for k, x in linked_by_default(columns, asked).items() if k not in apart}
    columns, named, embeddings = with_scores(
        columns, asked, earlier.embeddings if earlier else {}, second
    )
    scores = [x for each in embeddings.values() for x in each.names]
    chosen = choose_kernels(
        columns,
        named,
        join=request.group,
        apart=() if groups else apart,
        centred=not request.beta_per_cluster,
        local=request.local and allows_local,
        second=second,
        bound=[x.names for k, x in embeddings.items() if x.readings(columns[k].objects)],
        scores=scores,
        whole=groups is not None,
        yes_or_no=guesses,
    )
    if second:
        chosen = {k: x if k in named else minding_tails(x) for k, x in chosen.items()}
    columns = fenced(columns, chosen, scores)
    table = replace(Table.resolve(columns, chosen, earlier, second, groups), embeddings=embeddings)
    table = table.with_plain_scores().vague_where_unseen(named) if second else table
    given = check_given(table, request.given)
    searched = searchable(table, named) if request.find_rules else []
    rules = rules_in_force(table, request.rules, searched, orders=guesses)
    return Record(table, request.prior, given=given, rules=rules)


def _groups_of(request: Request) -> Groups:
    return request.groups if isinstance(request.groups, Groups) else Groups(request.groups)


def _in_groups(columns: Columns, request: Request, checkpoint: Checkpoint | None) -> Record:
    """The rows' mixture leaves out the groups' columns, and is conditional on the slopes'."""
    for name in ("prior", "group", "local", "default_model", "beta_per_cluster", "scheme"):
        if getattr(request, name) != getattr(Request, name):
            raise ValueError(f"Groups need the default model. Leave `{name}` out.")
    asked = _groups_of(request)
    named, left_out = _covered(request.kernels), [k for k, x in request.kernels.items() if not x]
    if asked.name in named and asked.name not in left_out:
        raise ValueError(f"Column {asked.name!r} has the groups' labels. Drop its kernel.")
    groups = finding.check_groups(asked, columns, named)
    own = finding.group_columns(
        asked, columns.only(set(columns) - set(left_out) | {asked.name}), groups, named
    )
    if set(columns) <= {asked.name, *own, *left_out}:
        raise ValueError(
            f"No modelled column varies within the groups of {asked.name!r}. Keep one row of each, "
            "and leave `groups` out; or, if only an outcome varies, model it too and use `pool`."
        )
    builder = Builder(asked, columns, groups, own, _guesses_more(request, checkpoint))
    rules, of_groups = builder.split_rules(request.rules)
    given = [x for x in (*listed(request.given), *asked.slopes) if x not in (asked.name, *own)]
    kernels = {**request.kernels, **dict.fromkeys([asked.name, *own])}
    columns = columns.replacing(as_number(columns[name]) for name in asked.slopes)
    record = _of_rows(
        columns, replace(request, kernels=kernels, rules=rules, given=given), checkpoint, builder
    )
    earlier = checkpoint.record.table if checkpoint else None
    return replace(
        record, table=builder.nest(record.table, named, of_groups, request.find_rules, earlier)
    )


def _with_analysis(columns: Columns, request: Request, checkpoint: Checkpoint | None) -> Record:
    """The mixture leaves the outcome to the regression."""
    if request.scheme != "blocked":
        raise ValueError('An analysis needs scheme="blocked". Leave `scheme` out.')
    assert request.analysis is not None
    groups = None if request.groups is None else _groups_of(request)
    labels = {groups.name: None} if groups else {}
    columns, formula, response = read_analysis(
        request.analysis, columns, {**labels, **request.kernels}
    )
    if groups is not None:
        finding.check_for_analysis(groups, columns, response.columns)
    check_outcome_is_free(response, request.rules, request.given)
    kernels = {**request.kernels, **dict.fromkeys(response.columns)}
    record = model_of(columns, replace(request, kernels=kernels, analysis=None), checkpoint)
    return replace(record, analysis=regression_of(formula, response, record.held))


def run(
    record: Record,
    progress_bar: bool,
    checkpoint: str | PathLike[str] | None,
    devices: Sequence[jax.Device] | None = None,
    chain_method: str | None = None,
) -> Posterior:
    save = None if checkpoint is None else partial(storage.save, path=checkpoint)
    record = piloted(record, progress_bar, devices, chain_method)
    return checked(
        stretches.run(record, None, progress_bar, save, devices, is_settled, chain_method)
    )
