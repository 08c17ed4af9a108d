"""New rows from the model, which obey the rules."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from itf_numpyro.columns import writing
from itf_numpyro.limits import check_memory
from itf_numpyro.queries.conditioning import evidence
from itf_numpyro.queries.conditioning.obeying import Obeying, deduce
from itf_numpyro.queries.conditioning.predictive import Predictive


def simulate(
    predictive: Predictive, count: int, given: Mapping[Hashable, object], rng: np.random.Generator
) -> pd.DataFrame:
    table = predictive.table
    check_memory(
        40.0 * count * len(table.owners), f"Simulating {count:,} rows", "Ask for fewer at a time."
    )
    for column in given:
        table.variable_of(column)
    shown = pd.DataFrame({column: pd.Series([value]) for column, value in given.items()}, index=[0])
    one = evidence.aligned(predictive, shown).take(np.arange(1), ["given"])
    if np.isneginf(evidence.encoded(predictive, one)[1][0]):
        raise ValueError(
            f"The model rules out {dict(given)}: a column with no negative value gets none."
        )
    known = deduce(predictive, one)
    obeying = Obeying(predictive, known, fitted=False)
    rows = one.only(table.owners.keys() | table.embeddings.keys())
    rows = rows.take(np.zeros(count, int), range(count))
    rows = table.filled(rows, obeying.draw(rng, table.kernels, np.zeros(count, int)), known.columns)
    rows = rows.replacing(
        writing.in_type_of(rows[name], table.columns[name])
        for name in given.keys() & table.owners.keys()
        if table.columns[name].levels or table.kernel_of(name).kind == "category"
    )
    objects = {x: np.fromiter([given.get(x)] * count, object) for x in table.embeddings}
    return table.with_objects(rows.with_values(objects), rng).to_frame()
