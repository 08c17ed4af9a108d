"""A fit in a few lines, for a terminal, a notebook and the head of the report."""

import textwrap

import numpy as np

from itf_numpyro.queries import diagnostics
from itf_numpyro.results.record import Record
from itf_numpyro.show.words import counted, escape, html_table, plain

_MODELS = {"itf": "ITF mixture", "dpm": "Dirichlet process mixture", "parafac": "PARAFAC mixture"}
_SHOWN = 12
SOUND = (
    "The chains agree with each other, and hold enough independent draws to show it. "
    "No check found a reason to distrust the results."
)


def headline(record: Record) -> str:
    table = record.table
    size = f"{counted(len(table.frame), 'row')} and {counted(len(table.owners), 'column')}"
    return f"{_MODELS[record.prior]} of {size}, in {counted(len(table.kernels), 'variable')}"


def run(record: Record) -> str:
    if record.states is None:
        return "No state has been kept yet."
    chains, draws = record.trace["alpha"].shape
    low, middle, high = np.quantile(
        record.trace["num_top_clusters"], [0.05, 0.5, 0.95], method="inverted_cdf"
    )
    return (
        f"{counted(chains, 'chain')} of {counted(draws, 'draw')}, with "
        f"{counted(len(record.states), 'state')} kept. Top clusters: {middle:.0f} "
        f"(90% interval {low:.0f} to {high:.0f})."
    )


def verdict(record: Record) -> str:
    if record.states is None:
        return "The run is unfinished. Go on with `resume`."
    return diagnostics.complaint(record) or SOUND


def variables(record: Record) -> list[tuple[str, str]]:
    """Each variable's columns and its kernel's name."""
    table = record.table
    return [
        (", ".join(map(plain, table.columns_of(name) or [name])), type(kernel).__name__)
        for name, kernel in table.kernels.items()
    ]


def _abridged(record: Record) -> list[tuple[str, str]]:
    rows = variables(record)
    if len(rows) <= _SHOWN:
        return rows
    return [*rows[: _SHOWN - 1], (f"and {len(rows) - _SHOWN + 1} more: see `kernels`", "…")]


def as_text(record: Record) -> str:
    rows = _abridged(record)
    width = max(len(kernel) for _, kernel in rows)
    lines = [f"  {kernel:<{width}}  {plain(columns, 84 - width)}" for columns, kernel in rows]
    closing = [textwrap.fill(text, 88) for text in (run(record), verdict(record))]
    return "\n".join([f"Posterior: {headline(record)}", *lines, *closing])


def as_html(record: Record) -> str:
    # The classes keep a notebook's MathJax away from dollar signs.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><strong>Posterior:</strong> {escape(headline(record))}</p>"
        f"{html_table(['columns', 'kernel'], _abridged(record))}"
        f"<p>{escape(run(record))}</p><p>{escape(verdict(record))}</p></div>"
    )
