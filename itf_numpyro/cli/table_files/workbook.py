"""One sheet of an Excel workbook, as rows of text."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from itf_numpyro._extras import require
from itf_numpyro.cli.table_files.grid import Grid
from itf_numpyro.limits import check_file_size

_DAMAGED = "it is not an Excel workbook, or is damaged. Save it again as .xlsx or CSV."


def read_workbook(data: bytes, sheet: str | None) -> Grid:
    openpyxl = require("openpyxl", "excel", "Reading an Excel file")
    try:
        check_file_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).filelist))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which do not matter here
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
                for only in (True, False)
            )
            return _grid(values, formulas, sheet)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError):
        raise ValueError(_DAMAGED) from None


def _grid(values: Any, formulas: Any, name: str | None) -> Grid:
    for sheet in (*values.worksheets, *formulas.worksheets):
        sheet.reset_dimensions()  # some writers state a wrong size
    names = [
        sheet.title
        for sheet in formulas.worksheets
        if (sheet.sheet_state == "visible" or sheet.title == name)
        and any(cell is not None for row in sheet.values for cell in row)
    ]
    if not names:
        raise ValueError("it is empty.")
    if name not in names and (name is not None or len(names) > 1):
        raise ValueError(f"its sheets are {names}. Choose one with --sheet.")
    name = name or names[0]
    pairs = zip(values[name].iter_rows(), formulas[name].iter_rows(), strict=True)
    rows = [list(map(_text, *pair)) for pair in pairs]
    width = max(map(len, rows))
    padded = [(line, row + [""] * (width - len(row))) for line, row in enumerate(rows, 1)]
    return Grid(padded, f"Excel workbook, sheet {name!r}")


def _text(cell: Any, source: Any) -> str:
    value = cell.value
    if value is None and source.data_type == "f" and cell.data_type == "n":
        raise ValueError(
            f"the formula in {source.coordinate} was never worked out. Open the workbook in a "
            "spreadsheet and save it."
        )
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float):
        return f"{value:.15g}"  # all that a spreadsheet shows
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.15g}"
    return "" if value is None else str(value)
