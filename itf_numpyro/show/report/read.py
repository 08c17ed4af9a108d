"""What was read: each column, the groups, the rules and the objects."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure

from itf_numpyro.columns.column import Column
from itf_numpyro.columns.writing import from_numbers
from itf_numpyro.kernels import Kernel
from itf_numpyro.kernels._fitted import levels_of
from itf_numpyro.results.findings import Findings
from itf_numpyro.show import overview, plots
from itf_numpyro.show.report.page import heading, long_table, paragraph, picture
from itf_numpyro.show.words import brief, plain

_LISTED = 5  # levels
_OBJECTS = {
    "Autoregressive": "series",
    "MultivariateNormal": "vector",
    "Circular": "time of day",
    "Normal": "number",
}


def section(findings: Findings) -> Iterator[str]:
    record, fitted = findings.record, findings.record.table
    kernels = {name: fitted.kernel_shown(name) for name in fitted.shown}
    if fitted.nesting is not None:
        upper = fitted.of_groups_unseen
        kernels |= {
            name: upper.kernel_of(name) for name in fitted.group_columns if name in upper.owners
        }
    rows, left_out = [], []
    for name, column in fitted.own_columns.by_name.items():
        if fitted.nesting is not None and name == fitted.nesting.name:
            rows.append([name, "the groups' labels", "", _missing(column)])
        elif name in kernels or name in record.outcome_columns:
            kernel = kernels.get(name)
            levels = levels_of(kernel) if kernel else record.outcome_columns[name]
            rows.append([name, *_described(column, kernel, levels), _missing(column)])
        else:
            left_out.append(plain(name))
    yield long_table(["column", "read as", "values", "missing"], rows, 3, "column", 30)
    if left_out:
        yield paragraph(f"Left out of the model: {', '.join(left_out)}.")
    yield from (
        paragraph(x.replace("`", ""))
        for x in (overview.read_as(record), overview.groups(record))
        if x
    )
    if record.all_rules:
        yield heading("Rules")
        yield from _rules(findings)
    if findings.patterns:
        yield heading("Objects")
        yield from _objects(findings)


def _described(column: Column, kernel: Kernel | None, levels: Sequence[Hashable]) -> list[str]:
    if levels:
        more = f", and {len(levels) - _LISTED:,} more" * (len(levels) > _LISTED)
        kind = (
            "yes or no"
            if set(levels) == {0, 1}
            else "ordered category"
            if column.ordered
            else "category"
        )
        return [kind, ", ".join(plain(brief(x), 20) for x in levels[:_LISTED]) + more]
    if column.kind in ("other", "empty"):
        return [_OBJECTS.get(name := type(kernel).__name__, name.lower()), ""]
    seen = column.numbers[~column.holes]
    low, high = map(brief, from_numbers(np.array([seen.min(), seen.max()]), column))
    return [{"time": "date", "span": "duration"}.get(column.kind, "number"), f"{low} to {high}"]


def _missing(column: Column) -> str:
    missing, censored = column.missing, int(column.censored.sum())
    words = [f"{missing.sum():,} ({missing.mean():.1%})"] * bool(missing.any())
    return "; ".join(words + [f"{censored:,} censored"] * bool(censored)) or "none"


def _rules(findings: Findings) -> Iterator[str]:
    yield paragraph(
        "Every imputed and simulated row obeys these. A found rule holds in every observed row, "
        "and chance would seldom give it. If one is not true in general, fit with find_rules=False."
    )
    rules = findings.record.all_rules
    rows = [[text, "given" if given else "found"] for text, given in rules.items()]
    yield long_table(["rule", "source"], rows, 2, "rule")


def _objects(findings: Findings) -> Iterator[str]:
    yield paragraph(
        "A linked object relates to the other columns through its leading principal scores. Each "
        "panel shows what one score does to the average object."
    )
    for found in findings.patterns:
        axes = plots.patterns(found, Figure())
        yield picture(axes[0].figure, f"The patterns of {plain(found.column)}")
