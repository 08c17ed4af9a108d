"""A new file, read and written in the light of the table that was fitted."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import pandas as pd

from itf_numpyro.cli.table_files.hints import Hints
from itf_numpyro.cli.table_files.sheet import Sheet, Typing
from itf_numpyro.columns.codes import Codes
from itf_numpyro.columns.column import Column, Convention
from itf_numpyro.columns.new_rows import meaning_of
from itf_numpyro.columns.text.hints import Meaning
from itf_numpyro.columns.text.styles import choice_in
from itf_numpyro.kernels._fitted import levels_of
from itf_numpyro.results.record import Record


def _modelled(record: Record) -> dict[Hashable, tuple[Hashable, ...]]:
    """Each column that the fit can fill or reads, with its levels."""
    table = record.table
    found = {x: levels_of(table.kernel_of(x)) for x in table.owners} | record.outcome_columns
    if table.nesting is not None:
        groups = table.of_groups_unseen
        found |= {
            x: levels_of(groups.kernel_of(x)) for x in table.group_columns if x in groups.owners
        }
        found[table.nesting.name] = ()
    return found


def for_fit(hints: Hints, record: Record) -> Hints:
    """A new file's columns are read as the fitted ones were, whatever few rows it has."""
    table, modelled = record.table, _modelled(record)
    meanings: dict[Hashable, Meaning] = {}
    levels: dict[Hashable, Sequence[str]] = {}
    usual: dict[Hashable, str | None] = {}
    for name, own in modelled.items():
        column = table.columns[name]
        meanings[str(name)] = meaning_of(column)
        usual[str(name)] = choice_in(column.convention.style)
        if meanings[str(name)] == "text":
            levels[str(name)] = [str(x) for x in own]
    codes: dict[Hashable, Codes] = {str(x): table.columns[x].convention.missing for x in modelled}
    return replace(
        hints,
        codes=codes,
        meanings=meanings,
        levels=levels,
        usual=usual,
        first_years={str(x): table.columns[x].convention.style.get("first_year") for x in modelled},
        others="text",
        cures=hints.cures._replace(century="Write the years in full."),
    )


def as_fitted(sheet: Sheet, record: Record) -> pd.DataFrame:
    """The modelled columns under their fitted names, with levels such as True for their text."""
    frame, table, columns = sheet.frame, record.table, {}
    for column, levels in _modelled(record).items():
        if str(column) in frame.columns:
            values = frame[str(column)]
            spelt = {str(x).lower(): x for x in levels if not isinstance(x, str)}
            if spelt and values.dtype == object:
                cells = [x if x in levels else spelt.get(str(x).lower(), x) for x in values]
                values = pd.Series(cells, values.index, object)
            read = Column(values, Convention(sheet.readings[str(column)].style))
            if table.columns[column].zone and read.is_zoned and not read.zone:
                values = values.dt.tz_localize("UTC")  # which its offsets were taken to
            columns[column] = values
    return pd.DataFrame(columns, frame.index)


def typing_of(sheet: Sheet, fitted: Typing) -> Typing:
    """How to write filled cells: as the new file does, with as many decimals as either file has."""
    styles = {}
    for name, style in sheet.typing.styles.items():
        earlier = fitted.styles.get(name, {})
        if "decimals" in style:
            places = [style["decimals"], earlier.get("decimals")]
            if sheet.readings[name].values.isna().all():
                places = places[1:]
            most = max(place or 0 for place in places)
            style = style | {"decimals": None if None in places else most}
        # A few rows may not show a layout, nor the zone that their offsets belong to.
        unknown = style.get("layout") == "" or ("zone" in style and "/" in earlier.get("zone", ""))
        styles[name] = earlier if unknown else style
    return replace(sheet.typing, styles=styles)
