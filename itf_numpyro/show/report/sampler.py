"""The model's parts, and how its chains ran."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

from itf_numpyro.kernels._fitted import drivers_of, factors_of, takes_ranges
from itf_numpyro.results.findings import Findings
from itf_numpyro.results.record import Record
from itf_numpyro.show import overview, plots
from itf_numpyro.show.chains import MAIN, moving
from itf_numpyro.show.report.page import folded, heading, long_table, paragraph, picture, table
from itf_numpyro.show.words import brief, counted, plain


def section(findings: Findings) -> Iterator[str]:
    record, diagnosis = findings.record, findings.diagnosis
    yield paragraph(f"{overview.headline(record)}. {overview.run(record)}")
    yield from _kernels(record)
    yield heading("Verdicts")
    yield paragraph(overview.verdict(diagnosis).replace("`", ""))
    yield table(overview.VERDICTS, overview.verdict_lines(diagnosis), 2)
    yield paragraph(
        "The Monte Carlo error is a share of the answer's posterior standard deviation. The "
        "clusters here are the model's own. Nothing above rests on the chains' agreeing about "
        "those, or about the log-likelihood."
        if not findings.networks
        else "The Monte Carlo error is a share of the answer's posterior standard deviation."
    )
    yield heading("Top clusters")
    yield paragraph(
        "These are the model's own top clusters, and not the classes above. Dark, "
        "sharp blocks are clusters of which the model is sure."
        + " They describe what is left after the categories' effects on the numbers and on each "
        "other." * findings.coclustering.local
    )
    plots.coclustering(findings.coclustering, figure := Figure())
    yield picture(figure, "Co-clustering")
    yield heading("Traces")
    yield from _diagnostics(findings)


def _kernels(record: Record) -> Iterator[str]:
    fitted, rows = record.table, []
    yield paragraph(
        "A kernel is the distribution of one variable within a cluster. Columns on one line make "
        "one variable. A row's top cluster ties its variables together."
    )
    for (name, own), (columns, kernel) in zip(
        fitted.kernels.items(), overview.variables(record), strict=True
    ):
        names, detail = fitted.columns_of(name), ", transformed" * takes_ranges(own)
        if factors := factors_of(own):
            detail += f", {counted(factors, 'factor')}"
        if len(names) > 1 and (drivers := drivers_of(own)):
            detail += f", with curves in {', '.join(plain(names[x]) for x in drivers)}"
        rows.append([columns, kernel + detail])
    yield long_table(["columns", "kernel"], rows, 2, "variable")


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
    yield long_table(["quantity", "mean", "sd", "ESS", "R-hat"], rows, 1, "line")
    rates = [[move, f"{rate:.1%}"] for move, rate in findings.acceptance.items()]
    if rates:
        yield folded("Acceptance rates", table(["move", "accepted"], rates, 1))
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
