"""The report's findings, gathered from the queries and handed to the page."""

from os import PathLike

import pandas as pd

from itf_numpyro.queries.clusters import partitions, profiles
from itf_numpyro.queries.clusters.classes import Classes
from itf_numpyro.queries.clusters.grouping import as_series
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.dependence import by_level, effects, pairs, unlinked
from itf_numpyro.queries.diagnostics import checks, object_checks, summaries
from itf_numpyro.queries.diagnostics.blind_spots import blind_spots
from itf_numpyro.queries.diagnostics.coefficients import coefficients
from itf_numpyro.queries.questions.surprises import surprises
from itf_numpyro.results.findings import Findings
from itf_numpyro.show import report
from itf_numpyro.storage.atomic import replacing

_MOST_COLUMNS = 200  # in the sections whose work grows with their square, or whose plots grow long
_PROB = 0.9  # of the intervals, as the page's headings say


def write(predictive: Predictive, diagnosis: pd.DataFrame, path: str | PathLike[str]) -> None:
    with replacing(path) as draft:  # first, so that a bad path is refused before the work
        draft.write_text(report.render(gather(predictive, diagnosis)), encoding="utf-8")


def gather(predictive: Predictive, diagnosis: pd.DataFrame) -> Findings:
    record, columns = predictive.record, predictive.table.shown
    first = columns[:_MOST_COLUMNS] if len(columns) > _MOST_COLUMNS else None
    partition = as_series(predictive, Classes(predictive, None))
    found = by_level.pairs(predictive, first, _PROB)
    return Findings(
        record=record,
        diagnosis=diagnosis,
        blind_spots=blind_spots(record.table),
        first_columns=first,
        patterns=[object_checks.patterns(record.table, x) for x in record.table.embeddings],
        imputed=checks.imputed(predictive, first),
        pairs=found,
        unlinked=unlinked.complaint(record.table, found),
        test_level=pairs.LEVEL,
        effects=effects.effects(predictive, _PROB, whole=True),
        partition=partition,
        profiles=None if first else profiles.profiles(predictive, partition, None),
        coclustering=partitions.sampled_coclustering(predictive, None),
        networks=[partitions.clustered_network(predictive, name) for name in predictive.networks],
        replicates=checks.replicate(predictive, first),
        summary=summaries.summary(record) if summaries.has_enough_draws(record) else None,
        acceptance=summaries.acceptance(record),
        surprises=surprises(predictive, None, first) if record.log_likelihoods is None else None,
        coefficients=coefficients(record, 0.95) if record.sites else None,
    )
