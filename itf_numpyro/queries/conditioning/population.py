"""Many rows of one kept state that show nothing. They are drawn from the top down, which is far
quicker than conditioning. The rules are not applied, and any groups are taken to be typical."""

from collections.abc import Hashable, Mapping

import numpy as np

from itf_numpyro.kernels._fitted import margins_of
from itf_numpyro.queries.conditioning.evidence import empty_cells
from itf_numpyro.queries.conditioning.local import draw_labels
from itf_numpyro.queries.conditioning.obeying import columns_of
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.tables.rules.scalars import Scalar, Values


def draw_population(
    predictive: Predictive,
    state: int,
    columns: Mapping[Hashable, Scalar],
    count: int,
    rng: np.random.Generator,
) -> Values:
    """These columns of `count` rows, which come in the order of their top clusters."""
    table, local, found = predictive.table, predictive.local, Values()
    shares = predictive.states.top_weights[state].cumsum(dtype=float)
    top = np.searchsorted(shares, (np.arange(count) + rng.random(count)) / count * shares[-1])
    levels = local.draw_levels(rng, state, top)
    for name in dict.fromkeys(table.owners[x] for x in columns):
        if name in levels:
            found[table.columns_of(name)[0]] = levels[name].astype(float)
            continue
        component, kernel = predictive.components[name], table.kernels[name]
        labels = top if component.tied else draw_labels(rng, component.weights[state], top)
        if name in local.numbers:
            scores = local.numbers[name].simulate(rng, state, labels, levels)
            for column, margin, own in zip(
                table.columns_of(name), margins_of(kernel), scores.T, strict=True
            ):
                if column in columns:
                    found[column] = margin.inverse(own.astype(float))
        else:
            empty = empty_cells(predictive, name, count)
            cells = component.sample(rng, np.full(count, state), labels, empty)
            found |= columns_of(table, {name: kernel.decode(cells)}, columns)
    return found
