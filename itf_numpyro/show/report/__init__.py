"""One page on a fit, to send to a colleague. It takes a reader's questions in order."""

import threading

from matplotlib import pyplot

from itf_numpyro._process import ignoring
from itf_numpyro.results.findings import Findings
from itf_numpyro.show.report import cells, filled, read, relations, sampler
from itf_numpyro.show.report.page import document
from itf_numpyro.show.report.verdicts import summary
from itf_numpyro.show.words import counted

_styling = threading.Lock()  # Matplotlib has one style for all threads
_SECTIONS = {
    "read": ("What was read", read.section),
    "filled": ("What was filled", filled.section),
    "relations": ("What goes with what", relations.section),
    "cells": ("Which cells to check", cells.section),
    "sampler": ("The model and the sampler", sampler.section),
}


def render(findings: Findings) -> str:
    table = findings.record.table
    columns = counted(len(table.own_columns.by_name), "column")
    title = f"A table of {counted(table.num_rows, 'row')} and {columns}"
    contents = "".join(f'<a href="#{key}">{name}</a> ' for key, (name, _) in _SECTIONS.items())
    parts = [f"<h1>{title}</h1>", summary(findings), f"<nav>{contents}</nav>"]
    with (
        _styling,
        pyplot.style.context("default"),
        pyplot.ioff(),
        ignoring(Warning, "Glyph .* missing|Matplotlib currently does not support"),
    ):
        for key, (name, section) in _SECTIONS.items():
            parts += [f'<h2 id="{key}">{name}</h2>', *section(findings)]
    return document(title, "\n".join(parts))
