"""What was filled, and whether that can be trusted."""

from collections.abc import Iterator, Sequence

from matplotlib.figure import Figure

from itf_numpyro.results.findings import FAR_HOLES, UNSEEN, Check, Findings
from itf_numpyro.show import plots
from itf_numpyro.show.report.page import (
    MOST_ROWS,
    box,
    heading,
    long_table,
    panels,
    paragraph,
    picture,
)
from itf_numpyro.show.report.verdicts import count_holes, note_on_columns, verdict
from itf_numpyro.show.words import counted, plain


def section(findings: Findings) -> Iterator[str]:
    holed = bool(count_holes(findings.record) or findings.imputed)
    if not holed:
        yield paragraph("No cell is missing, so nothing was filled.")
    yield verdict(findings, "imputations", "the filled values" if holed else "the predictions")
    yield from _blind_spots(findings)
    if holed:
        yield paragraph(
            "The values are taken to be missing at random, which no table can confirm. Each line "
            "below is one pattern of missing cells. A censored cell counts as missing."
        )
        plots.holes(findings.record.table.own_columns, figure := Figure())
        yield picture(figure, "Patterns of missing cells")
    if findings.imputed:
        yield heading("Filled and observed values")
        yield note_on_columns(findings) + paragraph(
            "Grey is observed, and blue is imputed, with its range over five completed tables. The "
            "two differ where holes fall on rows of a certain kind. That is no fault, but a "
            "difference that you cannot explain deserves a look."
            + " An object shows a few rows' seen points, means and 90% bands."
            * any(x.shown is not None for x in findings.imputed)
        )
        yield _panels(findings.imputed, "Imputed and observed values")
    if findings.replicates:
        yield heading("Does the model fit?")
        yield note_on_columns(findings) + paragraph(
            "The model drew the observed cells afresh, each in its row's "
            + ("top cluster" if findings.record.table.nesting is None else "group")
            + ". Grey is observed, and blue is the model, with 90% ranges. Where they stray far "
            "apart, it misses something of that column. These rows were fitted, so agreement does "
            "not measure how well new rows are predicted."
            + " Hatched cells are censored, and each is drawn inside its range."
            * any(x.censored is not None for x in findings.replicates)
        )
        yield _panels(findings.replicates, "Observed and predicted marginals")


def _panels(checks: Sequence[Check], description: str) -> str:
    """A picture for each column, so that they can flow to suit the screen."""
    pictures = []
    for check in checks:
        plots.marginals([check], figure := Figure())
        figure.suptitle("").set_visible(False)
        figure.set_size_inches(2.4, 1.7)
        pictures.append(picture(figure, f"{description} of {plain(check.column)}"))
    return panels(pictures)


def _blind_spots(findings: Findings) -> Iterator[str]:
    unseen, far = findings.blind_spots.unseen, findings.blind_spots.far
    if len(unseen):
        rows = unseen.head(MOST_ROWS).to_numpy().tolist()
        yield box(
            f"The data cannot relate {counted(len(unseen), 'pair')} of columns.",
            paragraph("Too few rows show them together. " + UNSEEN.replace("`", ""))
            + long_table(["column", "column", "rows with both"], rows, 2, "pair"),
            doubtful=True,
        )
    if far:
        rows = [
            [x.column, ", ".join(map(plain, x.by)), f"{x.holes:,}", f"{x.share:.0%}"] for x in far
        ]
        yield box(
            f"Holes lie far from the data in {counted(len(far), 'column')}.",
            paragraph(f"They lie outside the rows that show the column. {FAR_HOLES}")
            + long_table(["column", "judged by", "holes", "far"], rows, 2, "column"),
            doubtful=True,
        )
