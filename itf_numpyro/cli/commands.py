"""One function a command. Each returns the exit status."""

from argparse import Namespace
from collections.abc import Container, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from itf_numpyro import datasets, storage
from itf_numpyro._warnings import warn
from itf_numpyro.api import planning
from itf_numpyro.api.posterior import Posterior, long_columns, record_of
from itf_numpyro.cli import kernel_options, left_out, new_rows
from itf_numpyro.cli.description import describe, list_coefficients, list_rules
from itf_numpyro.cli.table_files.hints import Hints
from itf_numpyro.cli.table_files.sheet import Sheet, Typing, read_sheet
from itf_numpyro.cli.writing import write_filled, write_frame, write_long
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import Column
from itf_numpyro.queries.imputation import long_form
from itf_numpyro.results.record import Record
from itf_numpyro.storage import stata
from itf_numpyro.storage.atomic import check_writable, replacing
from itf_numpyro.storage.checkpoints import left_behind
from itf_numpyro.storage.records import load_with_source
from itf_numpyro.tables.analysis.request import Analysis
from itf_numpyro.tables.groups.request import Groups

RESULTS = ("imputed.csv", "dependence.csv", "summary.csv", "report.html", "fit.nc")
IMPUTATIONS = ("imputations.csv", "imputations.dta")
COEFFICIENTS = "coefficients.csv"
_OF_DEPENDENCE = ("dependence.csv", "report.html")
INTERRUPTED = 130
_HOW_TO_IMPORT = """\
Analyse imputations.dta, since a CSV file keeps neither types nor the order of levels.
  In R:      long <- as.data.frame(haven::as_factor(haven::read_dta("imputations.dta")))
             imp <- mice::as.mids(long, .imp = "_mj", .id = "_mi")
  In Stata:  use imputations.dta
             {}"""


def read(options: Namespace) -> int:
    sheet, request = _read(options.table, options)
    _show(
        sheet, planning.model_of(planning.read(sheet.frame, request, None, sheet.styles), request)
    )
    return 0


def fit(options: Namespace) -> int:
    sheet, request = _read(options.table, options)
    _prepare(options.out, options, [options.table])
    _check_names(sheet.readings, options)
    return _fit(sheet, request, options)


def demo(options: Namespace) -> int:
    _prepare(options.out, options)
    path = options.out / "customers.csv"
    with replacing(path) as draft:
        datasets.customers().to_csv(draft, index=False)
    print(f"A generated table of a shop's customers is in {path}.")
    return _fit(*_read(path, options), options)


def resume(options: Namespace) -> int:
    path = _saved(options.fit)
    record, source = load_with_source(path)
    out, options.analysis = options.out or path.parent, record.analysis
    _prepare(out, options)
    _check_names(record.table.columns, options)
    asked = record.settings.num_samples if record.settings else 1
    more = options.num_samples or asked - record.num_draws % asked
    posterior = Posterior(record).resume(more, progress_bar=not options.no_progress)
    _write_results(posterior, Typing(**source or {}), out, options.imputations)
    return INTERRUPTED if record_of(posterior).num_draws < record.num_draws + more else 0


def fill(options: Namespace) -> int:
    path = _saved(options.fit)
    record, source = load_with_source(path)
    _refuse_overwriting([options.out], [options.table, path])
    check_writable(options.out)
    table = record.table
    sheet = read_sheet(options.table, new_rows.for_fit(_hints(options), record))
    frame = sheet.frame
    print(describe(sheet, Columns.of(frame), record))
    new = new_rows.as_fitted(sheet, record)
    if new.shape[1] == 0:
        raise ValueError(f"{options.table} has none of the fit's columns, {list(table.owners)}.")
    if unknown := sorted(set(frame.columns) - set(map(str, table.columns))):
        warn(f"The fit has no columns {unknown}, so they are copied as they are.")
    filled = Posterior(record).impute(new).rename(columns=str)
    with replacing(options.out) as draft:
        write_filled(draft, frame, filled, new_rows.typing_of(sheet, Typing(**source or {})))
    count = sum(Column(cells).holes.sum() for _, cells in new.items())
    print(f"Filled {count:,} cells, and wrote {options.out}.")
    return 0


def _hints(options: Namespace) -> Hints:
    return Hints(**{k: x for k, x in vars(options).items() if k in Hints.__dataclass_fields__})


def _read(path: Path, options: Namespace) -> tuple[Sheet, planning.Request]:
    """The table, and what the options ask to be done with it."""
    if options.analysis is None and (options.family or options.event):
        raise ValueError('--family and --event describe a regression. Add --analysis "y ~ x + z".')
    analysis = None
    if options.analysis is not None:
        analysis = Analysis(options.analysis, options.family, event=options.event)
    if options.groups is None and (options.slope or options.group_column):
        raise ValueError("--slope and --group-column describe groups. Add --groups COLUMN.")
    groups = None
    if options.groups is not None:
        groups = Groups(options.groups, slopes=options.slope, columns=options.group_column)
    named = kernel_options.named_kernels(options.kernel, options.leave_out)
    types = kernel_options.named_types(options.type)
    labels = {groups.name: None} if groups and groups.name not in types else {}
    sheet = read_sheet(path, kernel_options.for_columns(_hints(options), labels | named, types))
    request = planning.Request(
        named,
        types,
        sheet.codes,
        local=not options.no_local,
        default_model=options.default_model,
        rules=options.rule,
        find_rules=not options.no_find_rules,
        analysis=analysis,
        groups=groups,
    )
    return sheet, request


def _show(sheet: Sheet, record: Record) -> None:
    print(describe(sheet, record.table.columns, record))
    print(list_rules(record.all_rules), end="", flush=True)


def _fit(sheet: Sheet, request: planning.Request, options: Namespace) -> int:
    checkpoint = options.out / "checkpoint.nc"
    lengths = {name: count for name, count in vars(options).items() if name in planning.LENGTHS}
    request = replace(request, seed=options.seed, lengths=lengths)
    saved = left_behind(checkpoint, request.kernels)
    record = planning.plan(planning.read(sheet.frame, request, saved, sheet.styles), request, saved)
    _show(sheet, record)
    if saved is not None:
        print(f"Going on from {checkpoint}.", flush=True)
    posterior = planning.run(record, not options.no_progress, checkpoint)
    _write_results(posterior, sheet.typing, options.out, options.imputations)
    checkpoint.unlink(missing_ok=True)
    record = record_of(posterior)
    return INTERRUPTED if record.settings and record.num_draws < record.settings.num_samples else 0


def _saved(path: Path) -> Path:
    return path / "fit.nc" if path.is_dir() else path


def _results(imputations: int | None, analysis: object) -> tuple[str, ...]:
    return RESULTS + IMPUTATIONS * bool(imputations) + (COEFFICIENTS,) * bool(analysis)


def _check_names(columns: Container[Hashable], options: Namespace) -> None:
    if options.imputations:
        long_form.check_names(columns)


def _prepare(out: Path, options: Namespace, inputs: Sequence[Path] = ()) -> None:
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file. Give --out a folder.")
    out.mkdir(parents=True, exist_ok=True)
    _refuse_overwriting(
        [out / name for name in _results(options.imputations, options.analysis)], inputs
    )
    for name in _results(options.imputations, options.analysis):
        check_writable(out / name)


def _refuse_overwriting(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    for output in outputs:
        if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
            raise ValueError(f"{output} is an input, and would be replaced. Give another --out.")


def _write_results(
    posterior: Posterior, typing: Typing, out: Path, imputations: int | None
) -> None:
    """Write the result files in two rounds, so that the others do not wait for dependence.

    A round's files are all complete before any replaces an earlier one.
    """
    summary, record = posterior.summary(), record_of(posterior)
    table = record.table
    print(f"\n{posterior!r}\n", flush=True)
    names = [x for x in _results(imputations, record.analysis) if x not in _OF_DEPENDENCE]
    with _drafts(out, names) as drafts:
        if record.analysis is not None:
            found = posterior.coefficients().reset_index()
            print(list_coefficients(found), flush=True)
            write_frame(drafts[COEFFICIENTS], found, typing)
        own = table.own_columns
        write_filled(drafts["imputed.csv"], own.frame, posterior.impute(), typing)
        write_frame(drafts["summary.csv"], summary.reset_index(names="quantity"), typing)
        if imputations:
            long = long_columns(posterior, imputations, None, getattr(record.settings, "seed", 0))
            write_long(drafts["imputations.csv"], long)
            command = stata.write(drafts["imputations.dta"], left_out.typed(long, table, typing))
        storage.save(record, drafts["fit.nc"], source=vars(typing))
    if imputations:
        print(_HOW_TO_IMPORT.format(command), flush=True)
    elif stale := [name for name in IMPUTATIONS if (out / name).exists()]:
        warn(
            f"An earlier run left {' and '.join(stale)} in {out}. Give --imputations M for "
            "this fit's imputations."
        )
    if record.analysis is None and (out / COEFFICIENTS).exists():
        warn(f"An earlier run left {COEFFICIENTS} in {out}. This fit has no --analysis.")
    for name in _OF_DEPENDENCE:  # an earlier fit's must not lie beside this one's files
        (out / name).resolve().unlink(missing_ok=True)
    with _drafts(out, _OF_DEPENDENCE) as drafts:
        write_frame(drafts["dependence.csv"], posterior.dependence(), typing)
        posterior.report(drafts["report.html"])


@contextmanager
def _drafts(out: Path, names: Sequence[str]) -> Iterator[dict[str, Path]]:
    with ExitStack() as stack:
        yield {name: stack.enter_context(replacing(out / name)) for name in names}
    print(f"Wrote {', '.join(names)} in {out}.", flush=True)
