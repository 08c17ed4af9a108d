"""From a table's held columns, and from its analysis, to the arrays that a sweep reads."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from itf_numpyro.kernels._fitted import margins_of
from itf_numpyro.kernels._units import affine
from itf_numpyro.sampler.holding import Gaps, Holding, Likelihood, Source
from itf_numpyro.sampler.layout import Layout
from itf_numpyro.sampler.outcome.coefficients import Linear
from itf_numpyro.sampler.outcome.intercepts import Intercepts
from itf_numpyro.sampler.outcome.values import SCORES
from itf_numpyro.sampler.state import Problem, Stack
from itf_numpyro.tables.analysis.families import Risks
from itf_numpyro.tables.analysis.regression import Regression
from itf_numpyro.tables.held import Held


def holding(problem: Problem, layout: Layout, held: Held, likelihood: Likelihood) -> Problem:
    """The problem in which this likelihood reads the held columns."""
    if any(stack.relational for stack in problem.stacks):
        raise ValueError(
            "A network couples the rows, so their holes cannot be weighed one row at a time. "
            "Leave the network out, or impute first and pool."
        )
    rows, stacks, sources, gaps = problem.num_rows, list(problem.stacks), [], []
    first = held.at_random(np.random.default_rng(0))
    for place, members in enumerate(layout.members):
        variables = [layout.names[index] for index in members]
        if not (
            names := [x for x in held.rows if x in held.own and held.table.owners[x] in variables]
        ):
            continue
        sources.append(source := _source(held, place, variables, names, rows))
        if place not in problem.design.places:
            stacks[place], own = _with_gaps(stacks[place], source, held, names, first)
            gaps.append(own)
    rules, ruled = held.rules() or (None, None)
    found = Holding(
        likelihood=likelihood,
        known=_floats(np.pad(first, ((0, 0), (0, rows - first.shape[1])), "edge")),
        sources=tuple(sources),
        gaps=tuple(gaps),
        rules=rules,
        ruled=None if ruled is None else _padded(ruled, rows),
    )
    # That move takes all rows' holes along with a covariance, and no outcome would follow it.
    design = problem.design.replace(unseen=())
    return problem.replace(stacks=tuple(stacks), design=design, holding=found)


def _with_gaps(
    stack: Stack, source: Source, held: Held, names: list[Hashable], first: np.ndarray
) -> tuple[Stack, Gaps]:
    """A stack outside the regression, in whose held holes the `first` values count as seen."""
    holes, cells = np.zeros(stack.observed.shape, bool), np.zeros(stack.cells.shape)
    for name, variable in zip(names, np.asarray(source.variables), strict=True):
        rows, values = held.rows[name], held.columns[name].written(held.by_name(first)[name])
        start = held.table.kernel_of(name).encode(values[rows])
        holes[variable, rows], cells[variable, rows] = True, np.nan_to_num(start)
    where = np.expand_dims(holes, tuple(range(2, cells.ndim)))
    stack = stack.with_cells(jnp.where(where, _floats(cells), stack.cells))
    gaps = Gaps(place=source.place, holes=holes)  # type: ignore[arg-type]
    return stack.replace(observed=stack.observed | holes), gaps


def _source(
    held: Held, place: int, variables: list[Hashable], names: list[Hashable], rows: int
) -> Source:
    table, columns = held.table, np.array(list(map(list(held.columns).index, names)), np.int32)
    axes = [table.axis_of(x) for x in names]
    tables, lines, grids, support = [], [], [], []
    for name, axis in zip(names, axes, strict=True):
        kernel = table.kernel_of(name)
        if margins := margins_of(kernel):
            tables.append(replace(margins[axis], step=0.0).inverse(SCORES))
            grids.append(_grid(margins[axis].step, margins[axis].origin))
            support.append(margins[axis].inverse(SCORES[[0, -1]]))
            lines.append((0.0, 1.0))
        else:
            shift, unit = affine(kernel, ())
            lines.append((float(shift), float(unit)))
            grids.append(_grid(0.0, 0.0))
            support.append(np.array([-np.inf, np.inf]))
    ends = held.ends[:, columns]
    arrays: dict[str, Any] = {
        "columns": columns,
        "variables": np.array([variables.index(table.owners[x]) for x in names], np.int32),
        "axes": np.array(axes, np.int32),
        "holes": _padded(held.holes[columns], rows),
        "tables": _floats(tables) if tables else None,
        "affine": _floats(lines).T[..., None],
        "grids": _floats(grids).T[..., None],
        "support": _floats(support).T[..., None],
        "ends": _floats(_padded(ends, rows)) if np.isfinite(ends).any() else None,
        "spreads": _floats([[held.columns[x].spread] for x in names]),
    }
    return Source(place=place, **arrays)


def _grid(step: float, origin: float) -> tuple[float, float, float]:
    """Measured from near zero, and with a tenth as 1 / 10, its points are those that were typed."""
    if not step:
        return 0.0, 0.0, 1.0
    origin = round(origin / step - round(origin / step), 6) * step
    return (origin, step, 1.0) if step >= 1 else (origin, 1.0, 1 / step)


def linear(regression: Regression, held: Held, rows: int, groups: int = 0) -> Linear:
    """`rows` and `groups` count their padding."""
    response = regression.response
    known = response.read(held.table.columns)
    seen, outcome, risks = ~np.isnan(sum(known.values())), known[response.name], None
    if response.family == "normal":
        outcome = (response.modelled(outcome) - regression.centre) / regression.unit
    elif response.family == "cox":
        risks, outcome = Risks.of(_padded(outcome, rows)), known.get(response.event, seen)
    places, *others = regression.others
    arrays: dict[str, Any] = {
        "outcome": _padded(np.where(seen, outcome, 0), rows),
        "seen": _padded(seen, rows),
        "means": regression.means,
        "whitening": regression.whitening,
        "shift": regression.shift,
        "level": regression.centre * (response.family != "normal"),
        "unit": regression.unit,
    }
    intercepts = None
    if held.groups is not None:
        real = _floats(_padded(np.ones(held.groups.table.num_rows), groups))
        intercepts = Intercepts(members=_padded(held.members.astype(np.int32), rows), real=real)
    return Linear(
        intercepts=intercepts,
        family=response.family,
        design=regression.design(held),
        risks=risks,
        others=type(regression.others)(places, *map(_floats, others)),
        **{name: _floats(x) for name, x in arrays.items()},
    )


def _padded(array: np.ndarray, rows: int) -> Any:
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, rows - array.shape[-1])])


def _floats(values: object) -> Any:
    """In JAX's precision, on the host."""
    with np.errstate(over="ignore"):
        return np.asarray(values, jnp.result_type(float))
