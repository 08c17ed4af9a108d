"""The commands' arguments and their help."""

from argparse import ArgumentParser, ArgumentTypeError, RawDescriptionHelpFormatter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NoReturn

from itf_numpyro.cli import commands
from itf_numpyro.cli.kernel_options import KERNELS, TYPE_WORDS
from itf_numpyro.tables.analysis.request import FAMILIES

_OVERVIEW = """\
Fit one Bayesian model to a table of mixed columns with holes. It fills the holes and finds
which columns depend on which.

  itf-numpyro demo                                    see it work on a generated table
  itf-numpyro read survey.csv                         check how your file is read
  itf-numpyro fit survey.csv --out results            fit it
  itf-numpyro resume results                          run the same chains on
  itf-numpyro fill results new.csv --out filled.csv   fill other rows from that fit
"""
_FIT = """\
Fit a table with a row per case and a column per measurement, and write in DIR:

  imputed.csv      the table, with its holes filled and its other cells as they were typed
  dependence.csv   how much each pair of columns tells about each other
  summary.csv      the sampler's diagnostics; r_hat should be near 1
  report.html      all of this on one page, with plots
  coefficients.csv with --analysis: each term's mean, sd, 95% interval and r_hat
  imputations.csv  with --imputations M: M completed tables, in the long form, for spreadsheets
  imputations.dta  the same with each column's type, for R's mice and Stata's mi import
  fit.nc           the whole fit, for `resume`, `fill`, ArviZ and itf_numpyro.load

Ctrl-C keeps the draws so far. If a run is killed, the same command goes on from its checkpoint.

  itf-numpyro fit survey.csv --out results --leave-out name --kernel zip=categorical \\
      --kernel size=ordinal:small,medium,large --missing refused
"""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


def parser() -> ArgumentParser:
    main = _Parser(
        "itf-numpyro", description=_OVERVIEW, formatter_class=RawDescriptionHelpFormatter
    )
    subparsers = main.add_subparsers(title="commands", metavar="COMMAND")

    def command(run: Callable[..., int], summary: str, description: str = "") -> ArgumentParser:
        own = subparsers.add_parser(
            run.__name__,
            help=summary,
            description=description or f"{summary[0].upper()}{summary[1:]}.",
            formatter_class=RawDescriptionHelpFormatter,
        )
        own.set_defaults(run=run)
        return own

    demo = command(commands.demo, "fit a generated table, and write the same files as `fit`")
    demo.add_argument(
        "--out", type=Path, default=Path("itf-demo"), metavar="DIR", help="default: itf-demo"
    )
    demo.set_defaults(kernel=[], type=[], leave_out=[])
    _add_model(demo)
    _add_run(demo)

    read = command(commands.read, "print how a file is read, without fitting it")
    _add_table(read)
    _add_columns(read)
    _add_model(read)

    fit = command(commands.fit, "fit a table, fill its holes and report on it", _FIT)
    fit.add_argument("--out", type=Path, required=True, metavar="DIR", help="the results' folder")
    _add_columns(fit)
    _add_model(fit)
    _add_run(fit)
    _add_table(fit)

    resume = command(commands.resume, "run a saved fit's chains on, and write its results again")
    _add_fit(resume)
    resume.add_argument("--out", type=Path, metavar="DIR", help="default: the fit's own folder")
    resume.add_argument(
        "--num-samples",
        type=_at_least(1),
        metavar="N",
        help="more draws a chain; default: the rest of an interrupted run, or as many as at first",
    )
    _add_imputations(resume)
    _add_progress(resume)

    fill = command(commands.fill, "fill the holes of a new file from a saved fit")
    _add_fit(fill)
    fill.add_argument("--out", type=Path, required=True, metavar="CSV", help="the file to write")
    _add_table(fill)
    return main


def _at_least(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) < 2**31:
            raise ArgumentTypeError(f"give a whole number of at least {least}, not {text!r}")
        return int(text)

    return count


def _delimiter(text: str) -> str:
    text = "\t" if text in ("tab", "\\t") else text
    if len(text) != 1 or text in '"\r\n':
        raise ArgumentTypeError(f"give one character, or tab, not {text!r}")
    return text


def _add_fit(command: ArgumentParser) -> None:
    command.add_argument("fit", type=Path, metavar="FIT", help="a fit.nc, or the folder with it")


def _add_progress(command: ArgumentParser) -> None:
    command.add_argument("--no-progress", action="store_true", help="show no progress bar")


def _add_model(command: ArgumentParser) -> None:
    add = command.add_argument_group("the model").add_argument
    add(
        "--no-local",
        action="store_true",
        help="relate the columns by clusters alone, with no regression",
    )
    add(
        "--default-model",
        type=int,
        choices=(1, 2),
        default=2,
        help="1 for the earlier default model",
    )
    add(
        "--rule",
        action="append",
        default=[],
        metavar="TEXT",
        help='what every row obeys, such as "0 <= age <= 120"; may be repeated',
    )
    add("--no-find-rules", action="store_true", help="do not look for rules in the table")
    add(
        "--analysis",
        metavar="FORMULA",
        help='a regression to fit jointly with the holes, such as "y ~ dose * arm + I(age**2)"',
    )
    add("--family", choices=FAMILIES, help="of the analysis; by default it follows the outcome")
    add("--event", metavar="COLUMN", help="for cox: 1 where the event was seen, and else 0")
    add("--groups", metavar="COLUMN", help="the column of each row's group, such as its school")
    add(
        "--slope",
        action="append",
        default=[],
        metavar="COLUMN",
        help="with --groups: a number whose slopes vary by group, such as a week; may be repeated",
    )
    add(
        "--group-column",
        action="append",
        metavar="COLUMN",
        help="with --groups: one of the groups' own columns, if they are not to be found unasked",
    )


def _add_imputations(command: ArgumentParser) -> None:
    command.add_argument(
        "--imputations",
        type=_at_least(1),
        metavar="M",
        help="also write M completed tables: imputations.csv, and imputations.dta for R and Stata",
    )


def _add_run(command: ArgumentParser) -> None:
    add = command.add_argument_group("the run (its numbers follow the table's size)").add_argument
    add("--num-warmup", type=_at_least(0), metavar="N", help="sweeps before the first draw")
    add("--num-samples", type=_at_least(1), metavar="N", help="draws a chain")
    add("--num-chains", type=_at_least(1), metavar="N", help="independent chains")
    add("--num-states", type=_at_least(1), metavar="N", help="states that answers average over")
    add("--seed", type=_at_least(0), default=0, metavar="N", help="the same seed, the same draws")
    _add_imputations(command)
    _add_progress(command)


def _add_columns(command: ArgumentParser) -> None:
    add = command.add_argument_group("columns (each option may be repeated)").add_argument
    add = partial(add, action="append", default=[])
    add("--kernel", metavar="COLUMN=KERNEL", help=f"model a column as one of: {KERNELS}")
    add("--type", metavar="COLUMN=TYPE", help=f"read a column as one of: {TYPE_WORDS}")
    add(
        "--leave-out",
        metavar="COLUMN",
        help="keep a column out of the model; it comes back as it is",
    )


def _add_table(command: ArgumentParser) -> None:
    command.add_argument(
        "table",
        type=Path,
        metavar="TABLE",
        help="a CSV, TSV, Excel (.xlsx), Parquet, Stata, SPSS or SAS file",
    )
    add = command.add_argument_group("the file (needed only where it is ambiguous)").add_argument
    spelling = partial(add, action="append", default=[], metavar="TEXT")
    spelling(
        "--missing", help="a code for a hole, in one column (income=99) or in all (--missing=-9)"
    )
    spelling("--not-missing", help="a usual spelling that is a real value: NA, or country=NA")
    add("--keep-totals", action="store_true", help="keep rows that look like totals or averages")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--dates", choices=["dmy", "mdy"], help="whether 01/02/2024 starts with its day or month")
    add("--header", type=_at_least(0), metavar="LINE", help="the line of the names; 0 for none")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="what separates cells; may be tab")
    add("--encoding", metavar="NAME", help="the text's encoding, such as cp1250")
    add("--sheet", metavar="NAME", help="the sheet of a workbook that has several")
