"""Which cells to check."""

from collections.abc import Iterator

from itf_numpyro.results.findings import Findings
from itf_numpyro.show.report.page import long_table, paragraph
from itf_numpyro.show.report.verdicts import count_striking, note_on_columns
from itf_numpyro.show.words import brief, counted

_LISTED = 60


def section(findings: Findings) -> Iterator[str]:
    found = findings.surprises
    if found is None or found.empty:
        yield paragraph("This model has no number, date or level that can be judged by its row.")
        return
    striking = count_striking(findings)
    yield note_on_columns(findings) + paragraph(
        f"Each of {counted(len(found), 'cell')} was judged by the rest of its row. These are the "
        "least expected. The p-value is the chance of a value so unexpected, and among so many "
        f"cells one near {1 / len(found):.1g} is usual. "
        + (
            f"The first {striking:,} stand out even so. "
            if striking > 1
            else "The first stands out even so. "
            if striking
            else "None stands out from that. "
        )
        + "An unusual value need not be wrong, and a wrong one can make others in its row look odd."
    )
    rows = [
        [
            row,
            column,
            value if not isinstance(value, float) else f"{value:.10g}",
            brief(expected),
            f"{p:.1g}" if p > 1e-12 else "under 1e-12",
        ]
        for row, column, value, expected, p in found[:_LISTED].itertuples(index=False)
    ]
    yield long_table(["row", "column", "value", "expected", "p-value"], rows, 2, "cell", 10)
