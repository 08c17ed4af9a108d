"""From a table's nesting to the arrays that a sweep reads, and a chain's first offsets."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from itf_numpyro.columns import nested
from itf_numpyro.kernels._algebra.matrices import pad_to
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler.design import GroupDesign
from itf_numpyro.sampler.layout import Layout
from itf_numpyro.sampler.regression.holes.holes_together import with_offsets
from itf_numpyro.sampler.regression.state import State
from itf_numpyro.sampler.state import Problem, with_groups
from itf_numpyro.tables.table import Table


def group_design(table: Table, layout: Layout, of_groups: Layout, problem: Problem) -> GroupDesign:
    """`layout` and `problem` are the rows'."""
    nesting, groups, rows = table.nesting, table.of_groups, problem.num_rows
    assert nesting is not None
    assert groups is not None
    columns = groups.columns_of(groups.owners[nesting.effects[0]])
    numbers, size, covariates = None, 0, []
    for index, (place, members) in enumerate(layout.numbers.items()):
        if nesting.variable in (names := [layout.names[x] for x in members]):
            numbers, size = (
                (index, names.index(nesting.variable)),
                problem.stacks[place].cells.shape[2],
            )
            covariates = list(map(table.columns_of(nesting.variable).index, nesting.slopes))
    categories, cells, by_level = None, [], []
    for index, members in enumerate(layout.categories.values()):
        if set(nesting.tilted) & set(names := [layout.names[x] for x in members]):
            categories, width = index, problem.design.categories[index].cells.numbers.shape[2]
            cells = [(names.index(name), level) for name, level in nesting.levels]
            by_level = [nesting.places_of_levels(name, width) for name in names]
    whole = {
        "axes": list(map(columns.index, nesting.effects)),
        "others": [axis for axis, name in enumerate(columns) if name not in nesting.effects],
        "members": pad_to(nested.numbered(table.columns[nesting.name])[0], (rows,)),
        "targets": nesting.numbers,
        "by_axis": nesting.places_of_numbers(size),
        "covariates": covariates,
        "cells": np.reshape(cells, (-1, 2)),
        "by_level": by_level,
    }
    terms = pad_to(nesting.terms(table.columns), (rows, 1 + len(nesting.slopes)))
    real = {"centres": nesting.centres, "units": nesting.units, "terms": terms}
    arrays: dict[str, Any] = {name: np.asarray(x, np.int32) for name, x in whole.items()}
    arrays |= {name: np.asarray(x, jnp.result_type(float)) for name, x in real.items()}
    (place,) = of_groups.numbers
    return GroupDesign(place=place, numbers=numbers, categories=categories, **arrays)


@jax.jit
def lifted(problem: Problem, chain: Chain) -> Chain:
    """A new chain with its groups' effects in the offsets, so that no cluster mimics them."""
    latent = with_offsets(State.read(problem, chain)).write(problem, chain).latent
    assert chain.groups is not None
    return with_groups(problem, chain.replace(latent=latent), chain.groups)
