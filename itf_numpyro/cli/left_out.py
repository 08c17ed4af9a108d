"""Columns that `--leave-out` kept as text, with the types that an analysis needs of them."""

import numpy as np

from itf_numpyro.cli.table_files.sheet import Typing
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import Column, Convention
from itf_numpyro.columns.text.files import read_file
from itf_numpyro.columns.text.hints import TextHints
from itf_numpyro.columns.text.styles import choice_in
from itf_numpyro.tables.table import Table


def typed(long: Columns, table: Table, typing: Typing) -> Columns:
    """The long form, with numbers and dates for the left-out columns that plainly spell them.

    As text, a survey's weight would enter a regression in R as a factor.
    """
    if typing.text is None:
        return long
    names = [x for x in table.columns if x not in table.owners and table.columns[x].kind == "other"]
    names = [x for x in names if x not in table.group_columns]
    rows = np.arange(long.num_rows) % table.num_rows
    found = filter(None, (_as_quantity(table.columns[name], typing) for name in names))
    return long.replacing(x.like(x.cells.iloc[rows].set_axis(long.index)) for x in found)


def _as_quantity(column: Column, typing: Typing) -> Column | None:
    shown, cells = set(map(choice_in, typing.styles.values())), column.cells.fillna("").to_frame()
    # A doubt is settled by the decimal mark, or the order of dates, that the other columns share.
    for agreed in (shown & {".", ","}, shown & {"dmy", "mdy"}):
        usual = {column.name: agreed.pop()} if len(agreed) == 1 else {}
        hints = TextHints(usual=usual, levels={column.name: ()})
        try:
            reading = read_file(cells, hints, typing.delimiter)[column.name]
        except ValueError:
            continue
        read = Column(reading.values, Convention(reading.style))
        rounded = read.kind == "number" and (np.abs(read.numbers) >= 2**53).any()
        quantity = read.kind != "other" or read.holds_clocks
        return read if quantity and not rounded and not read.censored.any() else None
    return None
