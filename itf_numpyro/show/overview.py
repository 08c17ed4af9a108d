"""A fit in a few lines, for a terminal, a notebook and the head of the report."""

import textwrap
from collections import Counter

import numpy as np
import pandas as pd

from itf_numpyro.columns.text.styles import in_words
from itf_numpyro.results.findings import NOT_FINITE
from itf_numpyro.results.record import Record
from itf_numpyro.show.words import counted, escape, html_table, plain

_MODELS = {"itf": "ITF mixture", "dpm": "Dirichlet process mixture", "parafac": "PARAFAC mixture"}
_FAMILIES = {"normal": "Linear", "binomial": "Logistic", "poisson": "Poisson", "cox": "Cox"}
_SHOWN = 12
VERDICTS = ["answer", "reliable", "R-hat", "Monte Carlo error"]


def headline(record: Record) -> str:
    table = record.table
    columns = len(table.shown) + len(table.group_columns)
    size = f"{counted(table.num_rows, 'row')} and {counted(columns, 'column')}"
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


def verdict(diagnosis: pd.DataFrame | None) -> str:
    if diagnosis is None:
        return "The run is unfinished. Go on with `resume`."
    if diagnosis["reliable"].all():
        return "Every kind of answer is precise, and the chains hold enough draws to show it."
    doubtful = ", ".join(diagnosis.index[~diagnosis["reliable"]]).replace("_", "-")
    if count := np.max(diagnosis.get("divergences", 0)):
        return f"Do not rely on any answer: NUTS diverged in {counted(count, 'draw')}."
    if np.isinf(diagnosis["r_hat"]).any():
        return f"Do not rely on {doubtful}: {NOT_FINITE}"
    if diagnosis["reliable"].drop(["clusters", "log_likelihood"]).all():
        return (
            f"The chains differ on: {doubtful}. That is usual on real tables, and their average "
            "still settles the other answers."
        )
    return f"Do not rely yet on: {doubtful}. A query on one of these warns, and says what helps."


def verdict_lines(diagnosis: pd.DataFrame | None) -> list[list[str]]:
    """The verdicts as rows of text.

    The error is a share of the answer's posterior standard deviation.
    """
    return [
        [
            name.replace("_", "-"),
            "yes" if reliable else "no",
            f"{r_hat:.2f}" if np.isfinite(r_hat) else "–",
            f"{error:.0%}" if np.isfinite(error) else "–",
        ]
        for name, r_hat, error, reliable, *_ in (
            () if diagnosis is None else diagnosis.itertuples()
        )
    ]


def variables(record: Record) -> list[tuple[str, str]]:
    """Each variable's columns and its kernel's name."""
    table = record.table
    names = {x: plain(x) for x in table.owners if x not in table.scores}
    for column, own in table.embeddings.items():
        for name, count in Counter(map(table.owners.get, own.names)).items():
            first = next(x for x in own.names if table.owners.get(x) == name)
            names[first] = f"{plain(column)} ({counted(count, 'score')})"
    return [
        (
            ", ".join(names[x] for x in table.columns_of(name) if x in names) or plain(name),
            type(kernel).__name__,
        )
        for name, kernel in table.kernels.items()
    ]


def read_as(record: Record) -> str:
    """Which columns' text or digits were read as something else. It is empty if none was."""
    by_words: dict[str, list[str]] = {}
    for name in record.table.owners:
        if (column := record.table.columns[name]).given is not None:
            by_words.setdefault(in_words(column.convention.style), []).append(plain(name))
    parts = [f"Read as {words}: {', '.join(names)}." for words, names in by_words.items()]
    return " ".join([*parts, "To overrule that, give `fit` their `types`."]) if parts else ""


def analysis(record: Record) -> str:
    """The regression, in words. It is empty without one."""
    if (own := record.analysis) is None:
        return ""
    response = own.response
    words = f"{_FAMILIES[response.family]} regression: {plain(own.formula, 200)}."
    words += " Each group has a random intercept." * (record.table.nesting is not None)
    if response.levels:
        what = "The event is" if response.family == "cox" else "It gives the log odds of"
        words += f" {what} {plain(response.columns[-1])} = {plain(response.levels[1])}."
    if count := len(set(own.others.places.tolist())):
        words += f" The holes are also informed by {counted(count, 'other column')}."
    return words


def groups(record: Record) -> str:
    """The groups, in words. It is empty without any."""
    if (own := record.table.nesting) is None:
        return ""
    words = (
        f"The rows are in {record.table.of_groups_unseen.num_rows:,} groups by {plain(own.name)}"
    )
    words += f", each with its own slopes in {', '.join(map(plain, own.slopes))}" * bool(own.slopes)
    return f"{words}. The groups' own columns: {', '.join(map(plain, own.columns)) or 'none'}."


def _notes(record: Record) -> list[str]:
    return [words for words in (groups(record), analysis(record), read_as(record)) if words]


def _abridged(record: Record) -> list[tuple[str, str]]:
    rows = variables(record)
    if len(rows) <= _SHOWN:
        return rows
    return [*rows[: _SHOWN - 1], (f"and {len(rows) - _SHOWN + 1} more: see `kernels`", "…")]


def as_text(record: Record, diagnosis: pd.DataFrame | None) -> str:
    rows = _abridged(record)
    width = max(len(kernel) for _, kernel in rows)
    lines = [f"  {kernel:<{width}}  {plain(columns, 84 - width)}" for columns, kernel in rows]
    lines += [textwrap.fill(words, 88) for words in _notes(record)]
    judged = verdict_lines(diagnosis)
    lines += [textwrap.fill(run(record), 88)]
    lines += ["  {:<16}{:<10}{:<7}{}".format(*x) for x in [VERDICTS, *judged] if judged]
    lines += [textwrap.fill(verdict(diagnosis), 88)]
    return "\n".join([f"Posterior: {headline(record)}", *lines])


def as_html(record: Record, diagnosis: pd.DataFrame | None) -> str:
    # The classes keep a notebook's MathJax away from dollar signs.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><strong>Posterior:</strong> {escape(headline(record))}</p>"
        f"{html_table(['columns', 'kernel'], _abridged(record))}"
        f"{''.join(f'<p>{escape(x)}</p>' for x in _notes(record))}"
        f"<p>{escape(run(record))}</p>{html_table(VERDICTS, verdict_lines(diagnosis), 2)}"
        f"<p>{escape(verdict(diagnosis))}</p></div>"
    )
