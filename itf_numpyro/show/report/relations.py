"""What goes with what: a regression, pairs of columns, effects, and classes of rows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from itf_numpyro.results.findings import Findings
from itf_numpyro.show import overview, plots
from itf_numpyro.show.profiles import MOST_CLUSTERS
from itf_numpyro.show.report.page import MOST_ROWS, heading, long_table, paragraph, picture
from itf_numpyro.show.report.verdicts import note_on_columns, verdict
from itf_numpyro.show.words import brief, counted

_LEVELS = {
    "within": "These are the relations among the rows of one typical group.",
    "between": "These are the relations among whole groups. A name with brackets stands for how a "
    "column, or its slope, differs from one group to another.",
}


def section(findings: Findings) -> Iterator[str]:
    if findings.coefficients is not None:
        yield heading("The regression")
        if "coefficients" in findings.diagnosis.index:
            yield verdict(findings, "coefficients", "the coefficients")
        yield from _coefficients(findings)
    yield heading("Pairs of columns")
    yield from _dependence(findings)
    if not findings.effects.empty:
        yield heading("Categories and numbers")
        yield from _effects(findings)
    yield heading("Classes of rows")
    yield from _clusters(findings)


def _coefficients(findings: Findings) -> Iterator[str]:
    assert findings.coefficients is not None
    yield paragraph(
        f"{overview.analysis(findings.record) or 'These are the latent sites of your own model.'} "
        "The intervals count what is unknown about the holes."
    )
    rows = [
        [term, brief(mean), brief(sd), f"{brief(low)} to {brief(high)}", f"{r_hat:.2f}"]
        for term, mean, sd, low, high, r_hat in findings.coefficients.itertuples()
    ]
    yield long_table(["term", "mean", "sd", "95% interval", "R-hat"], rows, 1, "term")


def _dependence(findings: Findings) -> Iterator[str]:
    pairs, level = findings.pairs, findings.test_level
    if pairs.empty:
        yield paragraph("The model has only one column, so there is no pair.")
        return
    yield verdict(findings, "dependence", "these figures")
    yield note_on_columns(findings) + paragraph(
        f"Dependent: {pairs['dependent'].sum():,} of {counted(len(pairs), 'pair')}. Mutual "
        "information (MI) is zero for independent columns, and sees any kind of relation. Beside "
        "it stands the correlation r that two normal columns with that MI would have. The test is "
        f"built to call at most {level:.0%} of independent pairs dependent; a pair that it does "
        "not call may still be weakly related."
    )
    if count := int(pairs["unseen"].sum()):
        yield paragraph(f"Not tested, as too few rows show both columns: {counted(count, 'pair')}.")
    if findings.unlinked:
        yield paragraph(findings.unlinked)
    if findings.networks:
        yield paragraph("A network's rows have no values of their own, so its labels stand in.")
    if "level" not in pairs:
        yield from _pairs(pairs)
        return
    for name, own in pairs.groupby("level", sort=False):
        yield f"<h4>{str(name).capitalize()} groups</h4>{paragraph(_LEVELS[str(name)])}"
        yield from _pairs(own)


def _pairs(pairs: pd.DataFrame) -> Iterator[str]:
    found = pairs[pairs["dependent"]].sort_values("mi", ascending=False, kind="stable")
    plots.dependence(pairs, figure := Figure())
    yield picture(figure, "Mutual information of each pair")
    rows = [
        [
            x.a,
            x.b,
            f"{x.mi:.3f}",
            f"{x.mi_low:.3f} to {x.mi_high:.3f}",
            f"{np.sqrt(-np.expm1(-2 * max(x.mi, 0))):.2f}",
        ]
        for x in found.itertuples()
    ]
    if rows:
        yield long_table(["column", "column", "MI", "90% interval", "as r"], rows, 2, "pair")


def _effects(findings: Findings) -> Iterator[str]:
    table, found = findings.record.table, findings.effects
    spreads = {k: np.linalg.norm(x.averages) for k, x in table.embeddings.items()}
    spreads |= {x: np.nanstd(table.columns[x].numbers) for x in set(found["column"]) - {*spreads}}
    size = found["mean"].abs() / [spreads[x] or 1.0 for x in found["column"]]
    yield paragraph(
        "How far the mean of a number in the rows at one level lies from its average over all "
        "rows, in the number's own units. The other categories are held fixed, as in a "
        "regression on them all, and the other numbers are not. The largest against the number's "
        "spread come first. None of this need be causal."
        + " A category that varies within groups is compared within a typical group."
        * (table.nesting is not None)
        + " An object's shift is that of its average value." * bool(table.embeddings)
    )
    rows = [
        [x.category, brief(x.level), x.column, brief(x.mean), f"{brief(x.low)} to {brief(x.high)}"]
        for x in found.loc[size.nlargest(MOST_ROWS).index].itertuples()
    ]
    yield long_table(["category", "level", "number", "shift", "90% interval"], rows, 3, "effect")


def _clusters(findings: Findings) -> Iterator[str]:
    sizes = np.bincount(findings.partition)
    share = sizes[:MOST_CLUSTERS].sum() / sizes.sum()
    yield paragraph(
        f"By all that they show, the rows fall into {len(sizes):,} classes."
        + f" The {MOST_CLUSTERS} largest hold {share:.0%} of the rows."
        * (len(sizes) > MOST_CLUSTERS)
        + " Classes describe the distribution, and need not be natural kinds."
        if len(sizes) > 1
        else "The rows do not fall into distinct classes."
    )
    if findings.profiles is None:
        yield paragraph("There are too many columns to draw the clusters' profiles here.")
    elif len(sizes) > 1:
        axes = plots.profiles(
            findings.record.table, findings.partition, findings.profiles, Figure()
        )
        yield picture(axes[0].figure, "Cluster profiles")
    for network in findings.networks:
        plots.network(network, figure := Figure())
        yield picture(figure, f"The network {network.name}, by cluster")
