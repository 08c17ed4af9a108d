"""Whether each part of the report can be trusted, in words."""

import numpy as np

from itf_numpyro.results.findings import Findings
from itf_numpyro.results.record import Record
from itf_numpyro.show import overview
from itf_numpyro.show.report.page import box, paragraph
from itf_numpyro.show.words import counted

_FALSE_ALARM = 0.05  # the chance that a table without errors has a cell that stands out


def count_holes(record: Record) -> int:
    names = [*record.table.shown, *record.table.group_columns, *record.outcome_columns]
    return sum(int(record.table.columns[name].holes.sum()) for name in names)


def count_striking(findings: Findings) -> int:
    """The cells that stand out, even among so many."""
    found = findings.surprises
    return 0 if found is None else int((found["p_value"] * len(found) < _FALSE_ALARM).sum())


def summary(findings: Findings) -> str:
    """The whole page in a few sentences."""
    reliable, spots = findings.diagnosis["reliable"], findings.blind_spots
    holes, blind = count_holes(findings.record), bool(len(spots.unseen) or spots.far)
    trusted = "can be trusted" if reliable["imputations"] else "cannot be trusted yet"
    words = [
        f"The model filled {counted(holes, 'cell')}, and its"
        if holes
        else "No cell is missing. The model's"
    ]
    words.append(f"{'imputations' if holes else 'predictions'} {trusted}.")
    words += ["Some of them rest on what the rows do not show."] * blind
    if unsettled := not reliable.get("coefficients", True):
        words.append("The regression's coefficients cannot be trusted yet.")
    if len(pairs := findings.pairs):
        words.append(
            f"Related: {pairs['dependent'].sum():,} of {counted(len(pairs), 'pair')} of columns."
        )
    if findings.surprises is not None:
        words.append(f"Cells that stand out: {count_striking(findings) or 'none'}.")
    return box("", paragraph(" ".join(words)), blind or unsettled or not reliable["imputations"])


def verdict(findings: Findings, answers: str, subject: str) -> str:
    """The verdict of `diagnose` on one kind of answer."""
    diagnosis = findings.diagnosis
    error, reliable = diagnosis.loc[answers, ["error", "reliable"]]
    words = (
        f"The sampler's own error in them is {error:.0%} of their uncertainty."
        if np.isfinite(error)
        else "The sampler's own error in them could not be measured."
    )
    broken = np.isinf(diagnosis["r_hat"]).any() or np.max(diagnosis.get("divergences", 0))
    if broken:
        words = overview.verdict(diagnosis).replace("`", "")
    elif not reliable:
        words += " Take them as rough, or run the chains for longer."
    question = f"Can {subject} be trusted? {'Yes' if reliable else 'Not yet'}."
    return box(question, paragraph(words), not reliable)


def note_on_columns(findings: Findings) -> str:
    if findings.first_columns is None:
        return ""
    first, total = len(findings.first_columns), len(findings.record.table.shown)
    return paragraph(f"This part covers the first {first} of the {total:,} columns.")
