"""One function a command. Each returns the exit status."""

from argparse import Namespace
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pandas as pd

from itf_numpyro import datasets, storage
from itf_numpyro._warnings import warn
from itf_numpyro.api import fitting
from itf_numpyro.api.posterior import Posterior, record_of
from itf_numpyro.cli import kernel_options, new_rows
from itf_numpyro.cli.description import describe, list_rules
from itf_numpyro.cli.table_files.hints import Hints
from itf_numpyro.cli.table_files.sheet import Sheet, Typing, read_sheet
from itf_numpyro.cli.writing import LONG_FORM, write_filled, write_frame, write_long
from itf_numpyro.kernels import Kernel
from itf_numpyro.storage.atomic import check_writable, replacing
from itf_numpyro.storage.records import load_with_source
from itf_numpyro.tables.choose import choose_kernels, read_table
from itf_numpyro.tables.columns import holes_of
from itf_numpyro.tables.rules.in_force import rules_in_force, searchable
from itf_numpyro.tables.table import Table

RESULTS = ("imputed.csv", "dependence.csv", "summary.csv", "report.html", "fit.nc")
IMPUTATIONS = "imputations.csv"
_OF_DEPENDENCE = ("dependence.csv", "report.html")
INTERRUPTED = 130


def read(options: Namespace) -> int:
    _read(options.table, options)
    return 0


def fit(options: Namespace) -> int:
    sheet, kernels = _read(options.table, options)
    _prepare(options.out, options, [options.table])
    _check_names(sheet.frame, options)
    return _fit(sheet, kernels, options)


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
    out = options.out or path.parent
    _prepare(out, options)
    _check_names(record.table.frame, options)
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
    sheet = read_sheet(options.table, new_rows.for_fit(_hints(options), table))
    print(describe(sheet, table.kernels))
    frame = sheet.frame
    new = new_rows.as_fitted(frame, table)
    if new.shape[1] == 0:
        raise ValueError(f"{options.table} has none of the fit's columns, {list(table.owners)}.")
    if unknown := sorted(set(frame.columns) - set(map(str, table.frame.columns))):
        warn(f"The fit has no columns {unknown}, so they are copied as they are.")
    filled = Posterior(record).impute(new).rename(columns=str)
    with replacing(options.out) as draft:
        write_filled(draft, frame, filled, new_rows.typing_of(sheet, Typing(**source or {})))
    print(
        f"Filled {sum(holes_of(x).sum() for _, x in new.items()):,} cells, and wrote {options.out}."
    )
    return 0


def _hints(options: Namespace) -> Hints:
    return Hints(**{k: x for k, x in vars(options).items() if k in Hints.__dataclass_fields__})


def _read(path: Path, options: Namespace) -> tuple[Sheet, dict[Hashable, Kernel | None]]:
    """The table, checked and shown, and the kernels that its options name or leave out."""
    named = kernel_options.named_kernels(options.kernel, options.leave_out)
    sheet = read_sheet(path, kernel_options.for_kernels(_hints(options), named))
    frame = read_table(sheet.frame, named)
    chosen = choose_kernels(frame, named, group=True, local=not options.no_local)
    table = Table.resolve(frame, chosen)
    print(describe(sheet, chosen), flush=True)
    searched = [] if options.no_find_rules else searchable(table, named)
    print(list_rules(rules_in_force(table, options.rule, searched)), end="", flush=True)
    left_out = dict.fromkeys(column for column in frame.columns if column not in table.owners)
    return sheet, {**named, **left_out}


def _fit(sheet: Sheet, kernels: dict[Hashable, Kernel | None], options: Namespace) -> int:
    checkpoint = options.out / "checkpoint.nc"
    if checkpoint.exists():
        print(f"Going on from {checkpoint}.", flush=True)
    posterior = fitting.fit(
        sheet.frame,
        kernels,
        local=not options.no_local,
        rules=options.rule,
        find_rules=not options.no_find_rules,
        num_warmup=options.num_warmup,
        num_samples=options.num_samples,
        num_chains=options.num_chains,
        num_states=options.num_states,
        seed=options.seed,
        progress_bar=not options.no_progress,
        checkpoint=checkpoint,
    )
    _write_results(posterior, sheet.typing, options.out, options.imputations)
    checkpoint.unlink(missing_ok=True)
    record = record_of(posterior)
    return INTERRUPTED if record.settings and record.num_draws < record.settings.num_samples else 0


def _saved(path: Path) -> Path:
    return path / "fit.nc" if path.is_dir() else path


def _results(imputations: int | None) -> tuple[str, ...]:
    return (*RESULTS, IMPUTATIONS) if imputations else RESULTS


def _check_names(frame: pd.DataFrame, options: Namespace) -> None:
    if options.imputations and (taken := [x for x in LONG_FORM if x in frame.columns]):
        raise ValueError(
            f"The long form needs the name {taken[0]!r} for itself. Rename that column."
        )


def _prepare(out: Path, options: Namespace, inputs: Sequence[Path] = ()) -> None:
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file. Give --out a folder.")
    out.mkdir(parents=True, exist_ok=True)
    _refuse_overwriting([out / name for name in _results(options.imputations)], inputs)
    for name in _results(options.imputations):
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
    print(f"\n{posterior!r}\n", flush=True)
    with _drafts(out, [x for x in _results(imputations) if x not in _OF_DEPENDENCE]) as drafts:
        write_filled(drafts["imputed.csv"], record.table.frame, posterior.impute(), typing)
        write_frame(drafts["summary.csv"], summary.reset_index(names="quantity"), typing)
        if imputations:
            tables = posterior.imputations(imputations, seed=getattr(record.settings, "seed", 0))
            write_long(drafts[IMPUTATIONS], record.table.frame, tables, typing)
        storage.save(record, drafts["fit.nc"], source=vars(typing))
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
