"""One page on a fit, to send to a colleague."""

import threading
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

from itf_numpyro._process import ignoring
from itf_numpyro.kernels._fitted import drivers_of, factors_of, levels_of, takes_ranges
from itf_numpyro.results.findings import FAR_HOLES, UNSEEN, Findings
from itf_numpyro.show import overview, plots
from itf_numpyro.show.chains import MAIN, moving
from itf_numpyro.show.page import document, folded, paragraph, picture
from itf_numpyro.show.profiles import MOST_CLUSTERS
from itf_numpyro.show.words import brief, counted, escape, html_table, plain

_OPEN_ROWS, _FOLDED_ROWS = 15, 500
_PANELS = 24
_LEVELS = {
    "within": "These are the relations among the rows of one typical group.",
    "between": "These are the relations among whole groups. A name with brackets stands for how a "
    "column, or its slope, differs from one group to another.",
}
_styling = threading.Lock()  # Matplotlib has one style for all threads


def render(findings: Findings) -> str:
    record = findings.record
    sections = {
        "Coefficients": _coefficients,
        "Kernels": _kernels,
        "Objects": _objects,
        "Rules": _rules,
        "Holes": _holes,
        "Dependence": _dependence,
        "Effects": _effects,
        "Clusters": _clusters,
        "Predictive checks": _checks,
        "Diagnostics": _diagnostics,
    }
    if findings.coefficients is None:
        del sections["Coefficients"]
    if findings.effects.empty:
        del sections["Effects"]
    if not record.all_rules:
        del sections["Rules"]
    if not findings.patterns:
        del sections["Objects"]
    holed = any(
        record.table.columns[column].holes.any()
        for column in [*record.table.shown, *record.table.group_columns, *record.outcome_columns]
    )
    if not (holed or findings.imputed):
        del sections["Holes"]
    title = overview.headline(record)
    contents = "".join(f'<a href="#{name.split()[-1].lower()}">{name}</a> ' for name in sections)
    parts = [f"<h1>{escape(title)}</h1>", *_verdict(findings), *_blind_spots(findings)]
    parts.append(f"<nav>{contents}</nav>")
    with (
        _styling,
        pyplot.style.context("default"),
        pyplot.ioff(),
        ignoring(Warning, "Glyph .* missing|Matplotlib currently does not support"),
    ):
        for name, section in sections.items():
            parts += [f'<h2 id="{name.split()[-1].lower()}">{name}</h2>', *section(findings)]
    return document(title, "\n".join(parts))


def _long_table(header: list[str], rows: list[list[str]], numbers_from: int, what: str) -> str:
    rest = rows[_OPEN_ROWS : _OPEN_ROWS + _FOLDED_ROWS]
    more = folded(f"The next {counted(len(rest), what)}", html_table(header, rest, numbers_from))
    return html_table(header, rows[:_OPEN_ROWS], numbers_from) + more * bool(rest)


def _verdict(findings: Findings) -> Iterator[str]:
    diagnosis = findings.diagnosis
    reliable = diagnosis["reliable"]
    answer = "Yes." if reliable.all() else "In part." if reliable["imputations"] else "Not yet."
    yield f'<div class="verdict{"" if reliable.all() else " doubtful"}">'
    yield f"<p><strong>Can the chains be trusted? {answer}</strong></p>"
    yield html_table(overview.VERDICTS, overview.verdict_lines(diagnosis), 2)
    yield paragraph(overview.verdict(diagnosis).replace("`", ""))
    yield paragraph(overview.run(findings.record))
    yield "</div>"


def _blind_spots(findings: Findings) -> Iterator[str]:
    unseen, far = findings.blind_spots.unseen, findings.blind_spots.far
    if len(unseen):
        yield '<div class="verdict doubtful"><p><strong>'
        yield f"The data cannot relate {counted(len(unseen), 'pair')} of columns.</strong></p>"
        yield paragraph("Too few rows show them together. " + UNSEEN.replace("`", ""))
        rows = unseen.head(_OPEN_ROWS + _FOLDED_ROWS).to_numpy().tolist()
        yield _long_table(["column", "column", "rows with both"], rows, 2, "pair") + "</div>"
    if far:
        yield '<div class="verdict doubtful"><p><strong>'
        yield f"Holes lie far from the data in {counted(len(far), 'column')}.</strong></p>"
        yield paragraph(f"They lie outside the rows that show the column. {FAR_HOLES}")
        rows = [
            [x.column, ", ".join(map(plain, x.by)), f"{x.holes:,}", f"{x.share:.0%}"] for x in far
        ]
        yield _long_table(["column", "judged by", "holes", "far"], rows, 2, "column") + "</div>"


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
    yield _long_table(["term", "mean", "sd", "95% interval", "R-hat"], rows, 1, "term")


def _kernels(findings: Findings) -> Iterator[str]:
    table = findings.record.table
    yield paragraph(
        "A kernel is the distribution of one variable within a cluster. Columns on one line make "
        "one variable. A row's top cluster ties its variables together."
    )
    rows = []
    variables = overview.variables(findings.record)
    for name, (columns, kernel) in zip(table.kernels, variables, strict=True):
        own, levels = table.columns_of(name), levels_of(table.kernels[name])
        detail = f", {counted(len(levels), 'level')}" if levels else ""
        detail += ", transformed" * takes_ranges(table.kernels[name])
        if factors := factors_of(table.kernels[name]):
            detail += f", {counted(factors, 'factor')}"
        if len(own) > 1 and (drivers := drivers_of(table.kernels[name])):
            detail += f", with curves in {', '.join(plain(own[x]) for x in drivers)}"
        missing = f"{np.mean([table.columns[x].missing for x in own]):.1%}" if own else "–"
        rows.append([columns, kernel + detail, missing])
    yield _long_table(["columns", "kernel", "missing"], rows, 2, "variable")
    if read := overview.read_as(findings.record):
        yield paragraph(read.replace("`", ""))
    modelled = {*table.owners, *table.embeddings, *findings.record.outcome_columns}
    if table.nesting is not None:
        modelled |= {table.nesting.name, *table.of_groups_unseen.owners}
        yield paragraph(overview.groups(findings.record))
    if left_out := [plain(name) for name in table.columns if name not in modelled]:
        yield paragraph(f"Left out of the model: {', '.join(left_out)}.")


def _objects(findings: Findings) -> Iterator[str]:
    yield paragraph(
        "A linked object relates to the other columns through its leading principal scores. Each "
        "panel shows what one score does to the average object."
    )
    for found in findings.patterns:
        axes = plots.patterns(found, Figure())
        yield picture(axes[0].figure, f"The patterns of {plain(found.column)}")


def _rules(findings: Findings) -> Iterator[str]:
    yield paragraph(
        "Every imputed and simulated row obeys these. A found rule holds in every observed row, "
        "and chance would seldom give it. If one is not true in general, fit with find_rules=False."
    )
    rules = findings.record.all_rules
    rows = [[text, "given" if given else "found"] for text, given in rules.items()]
    yield _long_table(["rule", "source"], rows, 2, "rule")


def _holes(findings: Findings) -> Iterator[str]:
    yield paragraph("Each line is one pattern of missing cells. A censored cell counts as missing.")
    plots.holes(findings.record.table.own_columns, figure := Figure())
    yield picture(figure, "Patterns of missing cells")
    if found := findings.imputed:
        yield _note_on_columns(findings) + paragraph(
            "Imputed values differ from observed ones where holes fall on rows of a certain kind. "
            "That is no fault, but a difference that you cannot explain deserves a look."
        )
    for start in range(0, len(found), _PANELS):
        axes = plots.imputed(found[start : start + _PANELS], Figure())
        yield picture(axes[0].figure, "Imputed and observed values")


def _note_on_columns(findings: Findings) -> str:
    if findings.first_columns is None:
        return ""
    first, total = len(findings.first_columns), len(findings.record.table.shown)
    return paragraph(f"This section covers the first {first} of the {total:,} columns.")


def _dependence(findings: Findings) -> Iterator[str]:
    pairs, level = findings.pairs, findings.test_level
    if pairs.empty:
        yield paragraph("The model has only one column, so there is no pair.")
        return
    yield _note_on_columns(findings) + paragraph(
        f"Dependent: {pairs['dependent'].sum():,} of {counted(len(pairs), 'pair')}. "
        "Mutual information (MI) is "
        "zero for independent columns, and sees any kind of relation. Normal columns with "
        "correlations of 0.3, 0.6 and 0.9 have 0.05, 0.22 and 0.83 nats. The rule is built to call "
        f"at most {level:.0%} of independent pairs dependent; a pair that it does not "
        "call may still be weakly related. Latent MI is between the columns' cluster labels."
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
        yield f"<h3>{str(name).capitalize()} groups</h3>{paragraph(_LEVELS[str(name)])}"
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
            f"{x.latent_mi:.3f}".replace("nan", "–"),
        ]
        for x in found.itertuples()
    ]
    if rows:
        yield _long_table(["column", "column", "MI", "90% interval", "latent MI"], rows, 2, "pair")


def _effects(findings: Findings) -> Iterator[str]:
    table, found = findings.record.table, findings.effects
    spreads = {k: np.linalg.norm(x.averages) for k, x in table.embeddings.items()}
    spreads |= {x: np.nanstd(table.columns[x].numbers) for x in set(found["column"]) - {*spreads}}
    size = found["mean"].abs() / [spreads[x] or 1.0 for x in found["column"]]
    yield paragraph(
        "How far a level shifts a number from the average over that category's levels, with the "
        "other categories held fixed, in the number's own units. The largest against the "
        "number's spread come first. What the clusters carry is not counted here."
        + " An object's shift is that of its average value."
        * bool(table.embeddings)
    )
    rows = [
        [x.category, x.level, x.column, brief(x.mean), f"{brief(x.low)} to {brief(x.high)}"]
        for x in found.loc[size.nlargest(_OPEN_ROWS + _FOLDED_ROWS).index].itertuples()
    ]
    yield _long_table(["category", "level", "number", "shift", "90% interval"], rows, 3, "effect")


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
    else:
        axes = plots.profiles(
            findings.record.table, findings.partition, findings.profiles, Figure()
        )
        yield picture(axes[0].figure, "Cluster profiles")
    yield paragraph(
        "The next picture is of the model's own top clusters, which are not those classes. Dark, "
        "sharp blocks are clusters of which the model is sure."
        + " They describe what is left after the categories' effects on the numbers and on each "
        "other." * findings.coclustering.local
    )
    plots.coclustering(findings.coclustering, figure := Figure())
    yield picture(figure, "Co-clustering")
    for network in findings.networks:
        plots.network(network, figure := Figure())
        yield picture(figure, f"The network {network.name}, by cluster")


def _checks(findings: Findings) -> Iterator[str]:
    found = findings.replicates
    if not found:
        yield paragraph("The model has no column to replicate.")
        return
    yield _note_on_columns(findings) + paragraph(
        "The model drew the observed cells afresh, each in its row's "
        + ("top cluster" if findings.record.table.nesting is None else "group")
        + ". Where grey strays far from blue, it misses something of that column. These rows were "
        "fitted, so agreement does not measure how well new rows are predicted."
    )
    for start in range(0, len(found), _PANELS):
        axes = plots.marginals(found[start : start + _PANELS], Figure())
        yield picture(axes[0].figure, "Observed and predicted marginals")


def _diagnostics(findings: Findings) -> Iterator[str]:
    yield paragraph(
        "R-hat compares the chains, and should be near 1. ESS is the number of independent draws "
        "that they are worth. After the three main quantities come the others, worst first."
    )
    if findings.summary is None:
        yield paragraph("There are too few draws for any diagnostic.")
        return
    summary = findings.summary[["mean", "sd", "ess_bulk", "r_hat"]].apply(pd.to_numeric)
    others = summary.drop(MAIN).sort_values("r_hat", ascending=False, kind="stable")
    rows = [
        [name, *map(brief, (mean, sd, np.round(ess))), "–" if np.isnan(rhat) else f"{rhat:.2f}"]
        for name, mean, sd, ess, rhat in pd.concat([summary.loc[MAIN], others]).itertuples()
    ]
    yield _long_table(["quantity", "mean", "sd", "ESS", "R-hat"], rows, 1, "line")
    rates = [[move, f"{rate:.1%}"] for move, rate in findings.acceptance.items()]
    if rates:
        yield folded("Acceptance rates", html_table(["move", "accepted"], rates, 1))
    if not moving(findings.record):
        return
    yield paragraph("In ArviZ's trace and rank plots, chains that agree look alike.")
    kinds = [("plot_trace", "Trace plots"), ("plot_rank", "Rank plots")]
    num_chains = len(findings.record.trace["alpha"])
    for plot, description in kinds[:num_chains]:  # ranks need two chains
        axes = plots.chains(findings.record, plot)
        try:
            axes[0].figure.set_size_inches(11, 5.5 if len(axes) > len(MAIN) else 3)
            for ax in axes:
                ax.tick_params(labelsize=8)
                pyplot.setp([ax.title, ax.xaxis.label, ax.yaxis.label], fontsize=9)
            yield picture(axes[0].figure, description)
        finally:
            pyplot.close(axes[0].figure)
