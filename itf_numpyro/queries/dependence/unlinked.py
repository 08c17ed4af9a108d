"""Relations that the rows plainly show, and that an unlinked object's clusters do not carry."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from itf_numpyro.columns.column import Column
from itf_numpyro.columns.errors import CellError
from itf_numpyro.kernels._core.kernel import ObjectKernel
from itf_numpyro.kernels._local.parents import parents_of
from itf_numpyro.tables.embeddings import embedding_of
from itf_numpyro.tables.table import Table

_LEVEL = 0.001  # the chance of a warning in a table without such relations
_SCORES, _NAMED = 3, 4


def complaint(table: Table, pairs: pd.DataFrame) -> str | None:
    """What to say of pairs that are called independent, though a rank test between the object's
    leading scores and a column of the regression rejects that."""
    objects = [x for x in table.owners if isinstance(table.kernel_of(x), ObjectKernel)]
    others = {x for x in table.owners if parents_of(table.kernel_of(x)) is not None}
    spared = pairs[~pairs["dependent"] & ~pairs["unseen"]]
    missed: dict[Hashable, list[Hashable]] = {}
    for name in objects:
        partners = [*spared["b"][spared["a"].isin([name])], *spared["a"][spared["b"].isin([name])]]
        if not (partners := [x for x in partners if x in others]):
            continue
        column, kernel = table.columns[name], table.kernel_of(name)
        assert isinstance(kernel, ObjectKernel)
        try:
            scores = embedding_of(column, kernel, ()).scores(column.objects)[:, :_SCORES]
        except CellError:  # they are too few or too alike
            continue
        level = _LEVEL / (len(objects) * len(partners) * scores.shape[1])
        for other in partners:
            levels = table.kernel_of(other).kind == "category"
            if min(_p_value(x, table.columns[other], levels) for x in scores.T) < level:
                missed.setdefault(name, []).append(other)
    if not missed:
        return None
    named = "; ".join(
        f"{name!r} of {', '.join(map(repr, own[:_NAMED]))}" + " and more" * (len(own) > _NAMED)
        for name, own in missed.items()
    )
    return (
        f"Some columns are called independent although the rows plainly relate them: {named}. An "
        "object that is not linked speaks only through its clusters, which miss smooth relations. "
        "Fit again with linked=True in its kernel."
    )


def _p_value(scores: np.ndarray, column: Column, levels: bool) -> float:
    """Of Kruskal and Wallis's test, or of Spearman's."""
    seen = ~column.missing & ~np.isnan(scores)
    values = pd.Series((column.codes if levels else column.numbers)[seen])
    if values.nunique() < 2 or not np.ptp(ranks := pd.Series(scores[seen]).rank().to_numpy()):
        return 1.0
    if levels:
        share = pd.Series(ranks).groupby(values).transform("mean").var(ddof=0) / ranks.var()
        return float(chdtrc(values.nunique() - 1, (len(ranks) - 1) * share))
    return float(chdtrc(1, (len(ranks) - 1) * np.corrcoef(ranks, values.rank())[0, 1] ** 2))
