"""The default model: a kernel for each column that the user left to `fit`."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from itertools import chain

import numpy as np

from itf_numpyro import kernels as library
from itf_numpyro._warnings import warn
from itf_numpyro.columns import wild
from itf_numpyro.columns.codes import Missing
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import Column
from itf_numpyro.columns.errors import CellError, naming
from itf_numpyro.columns.frames import TableLike, as_frame
from itf_numpyro.columns.reading import Need, check_types, read_columns
from itf_numpyro.columns.roles import Role, has_own_times, role_of
from itf_numpyro.columns.text.styles import Style
from itf_numpyro.kernels import Kernel
from itf_numpyro.kernels._fitted import is_centred, minds_tails, with_levels
from itf_numpyro.kernels._local.levels import MOST_CHILD_LEVELS
from itf_numpyro.kernels._local.parents import parents_of, within
from itf_numpyro.kernels.categorical import LevelKernel
from itf_numpyro.model import check_kernels
from itf_numpyro.tables.blocks import Relations
from itf_numpyro.tables.followers import followers
from itf_numpyro.tables.forest import forest
from itf_numpyro.tables.joining import LARGEST_APART, factors_for, related, together

#: The kernels that a user names. None leaves a column out.
Named = Mapping[Hashable, Kernel | None]

_NORMAL = partial(library.Normal, transform=True, hierarchical=True)
_MULTIVARIATE = partial(library.MultivariateNormal, transform=True, hierarchical=True)
# A parent's hole weighs every level in every sweep. A larger category has its clusters alone.
_MOST_LEVELS, _MOST_CELLS = 1000, 2e7
_FEWEST_LINKED = 30  # objects
_BY_ROLE: dict[Role, Callable[[], Kernel]] = {
    "number": _NORMAL,
    "clock": library.Circular,
    "text": library.Document,
    "vector": library.MultivariateNormal,
    "curve": library.Curve,
    "series": library.Autoregressive,
    "image": library.Image,
}


def read_table(
    table: TableLike,
    named: Named,
    types: Mapping[Hashable, str] | None = None,
    styles: Mapping[Hashable, Style] | None = None,
    guess: bool = True,
    missing: Missing = None,
) -> Columns:
    """The columns of a copy of the table, read as `read_columns` does for these kernels."""
    _check_named(named)
    needs: dict[Hashable, Need] = {
        column: "quantity" if kernel is not None and kernel.kind == "number" else "cells"
        for name, kernel in named.items()
        for column in (kernel and kernel.columns) or [name]
    }
    declared = check_types({} if types is None else types, needs)
    return read_columns(as_frame(table).copy(), needs, declared, styles, guess, missing)


def _check_named(named: Named) -> None:
    check_kernels(
        {k: v for k, v in named.items() if v is not None} if isinstance(named, Mapping) else named
    )


def linked_by_default(columns: Columns, named: Named) -> dict[Hashable, Kernel]:
    """A linked kernel for each column of curves or images that the user left to `fit`.

    With few objects or no other column there is nothing to link, and they keep their clusters.
    """
    taken, found = _claimed_columns(columns, named), dict[Hashable, Kernel]()
    for column in (columns[x] for x in columns if x not in taken and columns[x].holds_arrays):
        cells = column.objects[~column.holes]
        linked = len(list(columns)) > 1 and len(cells) >= _FEWEST_LINKED
        linked = linked and not all(np.array_equal(x, cells[0]) for x in cells)
        if has_own_times(column) or role_of(column) == "curve":
            found[column.name] = library.Curve(linked=linked)
        elif role_of(column) == "image":
            found[column.name] = library.Image(linked=linked)
    return found


def choose_kernels(
    columns: Columns,
    named: Named,
    join: bool,
    apart: Collection[Hashable] = (),
    centred: bool = True,
    local: bool = False,
    second: bool = False,
    bound: Sequence[Collection[Hashable]] = (),
    scores: Collection[Hashable] = (),
    whole: bool = False,
    yes_or_no: bool = False,
) -> dict[Hashable, Kernel]:
    """{variable: kernel} in the table's order. Numbers may `join`, except those kept `apart`.

    With `local`, the numbers and categories that are chosen here take part in local dependence.
    In the `second` default model, unrelated blocks of numbers then get a variable each, and many
    numbers get factors. Each set of numbers that is `bound` then shares a covariance matrix.
    Objects' `scores` do not count towards many: they are uncorrelated, so no few factors hold them.
    With `whole`, as groups need, the numbers make one variable and every category takes part.
    With `yes_or_no`, a column of 0 and 1 is a category.
    """
    _check_named(named)
    taken = _claimed_columns(columns, named)
    roles = {name: role_of(columns[name], yes_or_no) for name in columns if name not in taken}
    numbers = [name for name, role in roles.items() if role == "number"]
    categories = [name for name, role in roles.items() if role in ("category", "ordered")]
    chosen = {k: _with_declared(columns, k, x) for k, x in named.items() if x is not None}
    possible_parents = [k for k, x in chosen.items() if is_centred(x)] + categories
    chosen = {k: within(x, possible_parents if local else None) for k, x in chosen.items()}
    defaults = {name: _default(columns[name], role, centred) for name, role in roles.items()}
    chosen |= {name: kernel for name, kernel in defaults.items() if kernel is not None}
    joinable = [name for name in numbers if join and name not in apart]
    parents, blocks = None, [joinable]
    if local:
        of_categories = _local_categories([columns[name] for name in categories])
        if second and len(joinable) > 1 and not whole:
            blocks, of_categories = _split(columns, joinable, of_categories, bound)
        parents = tuple(of_categories)
        chosen |= of_categories | {name: _NORMAL(parents=parents) for name in numbers}
    joint = []
    for block in blocks:
        wide = second and len(set(block) - set(scores)) > LARGEST_APART
        own = ([block], False) if whole else (bound, wide)
        joint += _joint_columns(columns, block, local, *own)
    for members, factors in joint:
        name = " + ".join(str(column) for column in joinable if column in members)
        if len(members) > 1 and name not in columns and name not in chosen:
            chosen = {k: x for k, x in chosen.items() if k not in members}
            chosen[name] = _MULTIVARIATE(columns=members, parents=parents, factors=factors)
    if not chosen:
        raise ValueError(
            "The table has no column to model: each is empty, an identifier or left out."
        )
    place = {column: index for index, column in enumerate(columns)}

    def first_column(name: Hashable) -> int:
        return min(place.get(column, len(place)) for column in chosen[name].columns or [name])

    return {name: chosen[name] for name in sorted(chosen, key=first_column)}


def fenced(
    columns: Columns, kernels: Mapping[Hashable, Kernel], scores: Sequence[Hashable]
) -> Columns:
    """The columns, with fences around the default model's numbers. A type vouches for one."""
    names = [x for k, own in kernels.items() if minds_tails(own) for x in own.columns or [k]]
    found = [
        wild.fenced(columns[name])
        for name in names
        if name not in scores and columns[name].convention.declared is None
    ]
    for column in found:
        wild.warn_of_wild(column)
    return Columns(columns.frame, {**columns.by_name, **{x.name: x for x in found}})


def _split(
    columns: Columns,
    numbers: list[Hashable],
    categories: dict[Hashable, Kernel],
    bound: Sequence[Collection[Hashable]],
) -> tuple[list[list[Hashable]], dict[Hashable, Kernel]]:
    """Unrelated blocks of the numbers, and the categories that the regression has a use for.

    A missing level of the regression is drawn given its row's top cluster, and that given it. So
    it would stand still if the top clusters alone carried its category. Outside, it is summed out.
    """
    small = [x for x in categories if np.nanmax(columns[x].codes) < MOST_CHILD_LEVELS]
    matrix = np.stack([columns[name].numbers for name in numbers], 1)
    relations = Relations(matrix, codes := [columns[name].codes for name in small])
    sets = _uniting(relations.blocks(), numbers, bound)
    found = {*relations.only_interacting(), *followers([matrix[:, x] for x in sets], codes)}
    left = {small[place] for place in found}
    links = [{name, x} for name, kernel in categories.items() for x in parents_of(kernel) or ()]
    while needed := {x for link in links if not link <= left for x in link & left}:
        left -= needed
    blocks = [[numbers[place] for place in block] for block in sets]
    return blocks, {name: kernel for name, kernel in categories.items() if name not in left}


def _joint_columns(
    columns: Columns,
    names: list[Hashable],
    local: bool,
    bound: Sequence[Collection[Hashable]],
    wide: bool,
) -> list[tuple[list[Hashable], int | None]]:
    """The columns of each variable, and its number of factors if it has any."""
    if len(names) < 2:
        return []
    numbers = np.stack([columns[name].numbers for name in names], 1)
    sets = (together if local else related)(numbers)
    if local and any(name in own for own in bound for name in names):
        sets = _uniting(sets, names, bound)
    elif local and wide and (factors := factors_for(numbers, sets)):
        return [(names, factors)]
    return [([names[x] for x in places], None) for places in sets]


def _uniting(
    sets: list[list[int]], names: Sequence[Hashable], bound: Sequence[Collection[Hashable]]
) -> list[list[int]]:
    """Sets of places among `names`, joined so that no `bound` set is split between them."""
    for own in bound:
        touched = [x for x in sets if any(names[place] in own for place in x)]
        if len(touched) > 1:
            sets = [[*chain(*touched)], *(x for x in sets if x not in touched)]
    return sets


def _local_categories(categories: Sequence[Column]) -> dict[Hashable, Kernel]:
    """Each category that is small enough to be a parent, with its own parent if it has one."""
    small, counts = [], []
    for column in categories:
        count = len(column.levels) if column.levels else int(np.nanmax(column.codes)) + 1
        affordable = count <= _MOST_LEVELS and count * len(column.codes) <= _MOST_CELLS
        if count <= MOST_CHILD_LEVELS or affordable:
            small.append(column)
            counts.append(count)
    parents = forest([column.codes for column in small], counts)
    return {
        column.name: library.Categorical(
            levels=column.levels,
            centred=True,
            parents=[small[parents[place]].name] if place in parents else [],
        )
        for place, column in enumerate(small)
    }


def _claimed_columns(table: Columns, named: Named) -> set[Hashable]:
    owners: dict[Hashable, Hashable] = {}
    for name, kernel in named.items():
        columns = [name] if kernel is None or kernel.columns is None else list(kernel.columns)
        with naming([name]):
            if kernel is not None and kernel.own_values(table.index) is not None:
                columns = []
            elif kernel and len(columns) != 1 and not (columns and kernel.takes_several_columns):
                raise CellError(f"{type(kernel).__name__} cannot take {len(columns)} columns.")
        if name in table and name not in columns:
            raise ValueError(
                f"The variable {name!r} has the name of a column that it does not cover. Rename it."
            )
        for column in columns:
            if column not in table:
                raise ValueError(
                    f"There is a kernel for column {column!r}, which is not in the table. "
                    f"Its columns are {list(table)}."
                )
            if column in owners:
                raise ValueError(
                    f"Column {column!r} is in both {owners[column]!r} and {name!r}. Keep it in one."
                )
            owners[column] = name
    return set(owners)


def _with_declared(columns: Columns, name: Hashable, kernel: Kernel) -> Kernel:
    if isinstance(kernel, LevelKernel) and kernel.levels is None:
        column = columns[(kernel.columns or [name])[0]]
        if column.ordered or not isinstance(kernel, library.Ordinal):
            return with_levels(kernel, column.levels)
    return kernel


def _default(column: Column, role: Role, centred: bool) -> Kernel | None:
    if role in ("empty", "identifier"):
        reason = "has no observed value" if role == "empty" else "looks like an identifier"
        warn(
            f"Column {column.name!r} {reason}, so it is left out of the model and comes back as it "
            "is. Name a kernel for it to model it, or give None as its kernel to silence this."
        )
        return None
    if role == "category":
        return library.Categorical(levels=column.levels, centred=centred)
    return library.Ordinal(levels=column.levels) if role == "ordered" else _BY_ROLE[role]()
