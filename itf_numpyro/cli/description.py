"""What the commands print."""

from collections.abc import Hashable, Mapping

import pandas as pd

from itf_numpyro.cli.table_files.sheet import Sheet
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import Column
from itf_numpyro.columns.text.styles import Reading, in_words
from itf_numpyro.kernels import Kernel
from itf_numpyro.results.record import Record


def _kernel_names(kernels: Mapping[Hashable, Kernel]) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, kernel in kernels.items():
        columns = kernel.columns or [name]
        together = f" of {len(columns)}" if len(columns) > 1 else ""
        found |= {str(column): type(kernel).__name__ + together for column in columns}
    return found


def describe(sheet: Sheet, read: Columns, record: Record) -> str:
    """How the file and each of its columns were read, and the kernel that each column has."""
    table = record.table
    models = {str(name): "outcome" for name in record.outcome_columns}
    models |= _kernel_names(table.kernels)
    if table.nesting is not None:
        models[str(table.nesting.name)] = "the groups"
        models |= {str(name): "one value in each group" for name in table.group_columns}
    rows = [("column", "read as", "values", "missing", "kernel")]
    for name, reading in sheet.readings.items():
        model = models.get(str(name), "left out")
        column = read[name]
        holds = reading.holds if column.given is None else in_words(column.convention.style)
        rows.append(
            (
                _brief(name, 40),
                holds,
                _values(column),
                _holes(column, reading),
                model,
            )
        )
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    size = "{:,} rows, {:,} columns".format(*read.frame.shape)
    return "\n".join([f"{sheet.description}: {size}", *sheet.notes, "", *lines, ""])


def list_rules(rules: Mapping[str, bool]) -> str:
    lines = [f"  {'given' if x else 'found'}: {_brief(text, 200)}\n" for text, x in rules.items()]
    return "".join(["Rules that every filled row will obey:\n", *lines, "\n"]) if rules else ""


def list_coefficients(found: pd.DataFrame) -> str:
    shown = found.assign(term=[_brief(x, 60) for x in found["term"]]).set_index("term")
    return shown.rename_axis(None).to_string(float_format="{:.4g}".format) + "\n"


def _brief(value: object, most: int = 12) -> str:
    text = "".join(char if char.isprintable() else " " for char in str(value))
    return text if len(text) <= most else text[: most - 3] + "..."


def _values(column: Column) -> str:
    seen = pd.Series(column.objects[~column.holes])
    if column.kind == "number":
        return f"{float(seen.min()):.8g} to {float(seen.max()):.8g}"
    if column.kind in ("time", "span"):
        return f"{seen.min()} to {seen.max()}".replace(" 00:00:00", "")
    levels = seen.map(str).value_counts().index
    more = f" and {len(levels) - 3:,} more" if len(levels) > 3 else ""
    return ", ".join(map(_brief, levels[:3])) + more


def _holes(column: Column, reading: Reading) -> str:
    spellings, censored = ", ".join(sorted(filter(None, reading.holes))), column.censored.sum()
    return (
        f"{column.missing.sum():,}"
        + f" ({spellings})" * bool(spellings)
        + f"; {censored:,} censored" * bool(censored)
    )
