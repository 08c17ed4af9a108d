"""A fitted table: which columns make each variable, and how new rows line up with them."""

from collections.abc import Collection, Hashable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from itf_numpyro.columns import wild, writing
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.column import Column
from itf_numpyro.columns.errors import CellError, naming
from itf_numpyro.columns.frames import TableLike, as_frame
from itf_numpyro.columns.new_rows import among_levels, as_fitted, without_codes
from itf_numpyro.columns.ranges import with_ranges
from itf_numpyro.kernels import Kernel
from itf_numpyro.kernels._core.values import Values, as_numbers
from itf_numpyro.kernels._fitted import (
    drivers_of,
    factors_of,
    levels_of,
    margins_of,
    straightened,
    takes_ranges,
    typical_scores,
    vague_where_unseen,
    with_margins_of,
    with_plain_scores,
    with_transforms_of,
    without_transforms,
)
from itf_numpyro.kernels._local.parents import indicators, parents_of, with_contexts
from itf_numpyro.kernels._transforms.margins import Margin
from itf_numpyro.limits import MAX_LEVELS
from itf_numpyro.tables.embeddings import Embedding, Glimpses
from itf_numpyro.tables.groups.nesting import Nesting


class Peers(Protocol):
    """What the fitting of transforms needs to know of rows in groups."""

    @property
    def groups(self) -> np.ndarray: ...

    def foretold(self, columns: list[Hashable], scores: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Table:
    columns: Columns
    kernels: dict[Hashable, Kernel]  # resolved
    #: Per linked object. Its scores are further `columns`, which the kernels cover.
    embeddings: dict[Hashable, Embedding] = field(default_factory=dict)
    #: Where the rows lie in groups; and the groups' table, whose effects have their first values.
    nesting: Nesting | None = None
    of_groups: "Table | None" = None

    @classmethod
    def resolve(
        cls,
        columns: Columns,
        kernels: Mapping[Hashable, Kernel],
        earlier: "Table | None" = None,
        learn_links: bool = True,
        peers: Peers | None = None,
    ) -> Self:
        """Check every cell, and scale every kernel to its columns and to its parents.

        A variable that an `earlier` table has too keeps its transforms. They come from an
        optimiser, which is slow, and whose last digits differ between machines. Without
        `learn_links`, linked categories get the prior of the first default model. Rows in groups
        come with their `peers`.
        """
        if earlier is not None:
            kernels = {k: with_transforms_of(x, earlier.kernels.get(k)) for k, x in kernels.items()}
        unresolved = cls(columns, dict(kernels))
        values, resolved, cells = {}, {}, {}
        for name, kernel in kernels.items():
            values[name] = unresolved.values(name)
            with unresolved.naming(name):
                resolved[name] = kernel.resolve(values[name])
                cells[name] = resolved[name].encode(values[name])
                if (levels := len(levels_of(resolved[name]))) > MAX_LEVELS:
                    raise CellError(
                        f"it has {levels:,} levels, and the limit is {MAX_LEVELS:,}. Pool the "
                        "rare ones, or leave the column out."
                    )
        local = with_contexts(resolved, cells.__getitem__, learn_links)
        for name, kernel in local.items():
            regressed = kernel.kind == "number" and parents_of(kernel) is not None
            if regressed and resolved[name] is not kernels[name]:  # or else it came fitted
                design = indicators(local, name, cells.__getitem__)
                if peers is not None:
                    scores = typical_scores(kernel, values[name])
                    design = np.c_[design, peers.foretold(unresolved.columns_of(name), scores)]
                local[name] = straightened(
                    kernel, values[name], design, peers.groups if peers else None
                )
        return cls(columns, local)

    def with_transforms_for(self, completed: Mapping[Hashable, np.ndarray]) -> Self:
        """With transforms that are fitted as if these columns' missing cells had these values."""
        filled = []
        for name, values in completed.items():
            own = self.columns[name]
            numbers = with_ranges(np.where(own.missing, values, self.tame(own).numbers), own.ends)
            filled.append(Column.of(name, numbers, own.index).under(own.convention))
        names = {self.owners[name] for name in completed}
        fresh = {k: without_transforms(x) if k in names else x for k, x in self.kernels.items()}
        fitted = self.resolve(self.columns.replacing(filled), fresh).kernels
        kernels = {k: with_margins_of(x, fitted[k]) for k, x in self.kernels.items()}
        return replace(self, kernels=kernels).with_plain_scores()

    def vague_where_unseen(self, named: Collection[Hashable]) -> Self:
        """With priors that leave open how numbers relate where the rows say little of it."""
        kernels = dict(self.kernels)
        for name, kernel in self.kernels.items():
            if name not in named and takes_ranges(kernel):
                parents = {x: ~self.columns[x].missing for x in parents_of(kernel) or ()}
                kernels[name] = vague_where_unseen(kernel, self.values(name), parents)
        return replace(self, kernels=kernels)

    def __setstate__(self, state: dict[str, object]) -> None:
        if "frame" in state:  # the pickle of an earlier release
            state["columns"] = Columns.of(state.pop("frame"))
        vars(self).update(state)

    @property
    def num_rows(self) -> int:
        return self.columns.num_rows

    @cached_property
    def of_groups_unseen(self) -> "Table":
        """The groups' table as queries see it, with a hole for each effect."""
        assert self.nesting is not None
        assert self.of_groups is not None
        return replace(self.of_groups, columns=self.of_groups.columns.hiding(self.nesting.effects))

    @property
    def group_columns(self) -> tuple[Hashable, ...]:
        return self.nesting.columns if self.nesting else ()

    def columns_of(self, name: Hashable) -> list[Hashable]:
        """A variable's columns. A network, whose kernel brings its own values, has none."""
        columns = self.kernels[name].columns
        if columns is not None:
            return list(columns)
        return [name] if name in self.columns else []

    @cached_property
    def owners(self) -> dict[Hashable, Hashable]:
        """The variable of each modelled column, in the table's order."""
        owners = {column: name for name in self.kernels for column in self.columns_of(name)}
        return {column: owners[column] for column in self.columns if column in owners}

    @property
    def scores(self) -> set[Hashable]:
        """The columns that are scores of linked objects."""
        return {name for each in self.embeddings.values() for name in each.names}

    @cached_property
    def shown(self) -> list[Hashable]:
        """The modelled columns as the user knows them: a linked object, and not its scores."""
        known = (self.owners.keys() - self.scores) | self.embeddings.keys()
        return [column for column in self.columns if column in known]

    @property
    def own_columns(self) -> Columns:
        """The user's, without the scores."""
        return self.columns.only(set(self.columns) - self.scores)

    def kernel_shown(self, name: Hashable) -> Kernel:
        """A linked object's own kernel, or else that of the variable."""
        linked = isinstance(name, Hashable) and name in self.embeddings
        return self.embeddings[name].kernel if linked else self.kernels[self.variable_of(name)]

    @cached_property
    def latent_scores(self) -> dict[Hashable, tuple[Hashable, list[int]]]:
        """The variable and the axes of each linked object whose scores are latent where it is
        partly seen. They must share a covariance matrix in the regression."""
        found = {}
        for column, embedding in self.embeddings.items():
            name, *others = {self.owners.get(x) for x in embedding.names}
            if embedding.minor is None or others or (kernel := self.kernels.get(name)) is None:
                continue
            if parents_of(kernel) is not None and not factors_of(kernel):
                found[column] = name, list(map(self.columns_of(name).index, embedding.names))
        return found

    def glimpsed(self, rows: Columns) -> tuple[Columns, dict[Hashable, Glimpses]]:
        """The rows with a hole for each latent score, and what their objects show of those.

        An object whose scores have been hidden shows nothing.
        """
        found = {}
        for column in (x for x in self.latent_scores if x in rows):
            embedding = self.embeddings[column]
            if len((own := embedding.glimpses(embedding.with_all_scores(rows, column))).rows):
                found[column], where = own, np.isin(np.arange(rows.num_rows), own.rows)
                rows = rows.replacing(rows[x].hiding(where) for x in embedding.names)
        return rows, found

    @cached_property
    def fitted_glimpses(self) -> tuple[Columns, dict[Hashable, Glimpses]]:
        """`glimpsed`, of the fitted rows."""
        return self.glimpsed(self.columns)

    def with_plain_scores(self) -> Self:
        """The table whose latent scores the sampler can draw."""
        kernels = dict(self.kernels)
        for name, axes in map(self.latent_scores.__getitem__, self.fitted_glimpses[1]):
            kernels[name] = with_plain_scores(kernels[name], axes)
        return replace(self, kernels=kernels)

    def kernel_of(self, column: Hashable) -> Kernel:
        return self.kernels[self.owners[column]]

    def axis_of(self, column: Hashable) -> int:
        """A column's place in its variable."""
        return self.columns_of(self.owners[column]).index(column)

    def margin_of(self, column: Hashable) -> Margin:
        """A transformed number's map onto the line."""
        return margins_of(self.kernel_of(column))[self.axis_of(column)]

    def is_driver(self, column: Hashable) -> bool:
        return column in self.owners and self.axis_of(column) in drivers_of(self.kernel_of(column))

    def variable_of(self, column: Hashable) -> Hashable:
        """The variable that holds this column, or has this name."""
        if isinstance(column, Hashable) and (column in self.owners or column in self.kernels):
            return self.owners.get(column, column)
        if columns := self._joined(column):
            return self.owners[columns[0]]
        if self.nesting and column in (self.nesting.name, *self.group_columns):
            raise ValueError(
                f"Column {column!r} belongs to the groups, and this is a question about the "
                f"columns that vary within them: {list(self.owners)}."
            )
        if column in self.columns:
            raise ValueError(
                f"Column {column!r} was left out of the model. Give it a kernel in `fit`."
            )
        raise ValueError(f"There is no column {column!r}. The columns are {list(self.owners)}.")

    def columns_named(self, name: Hashable) -> list[Hashable]:
        """The columns that a name stands for: a column's, a variable's or an object's."""
        if name not in self.kernels and (joined := self._joined(name)):
            return joined
        return [name] if name in self.owners else self.columns_of(self.variable_of(name))

    def _joined(self, name: Hashable) -> list[Hashable]:
        """A linked object's scores, or the columns of a joint name, such as "a + b"."""
        if isinstance(name, Hashable) and name in self.embeddings:
            return list(self.embeddings[name].names)
        if not isinstance(name, str) or name in self.columns:
            return []
        known, found, pending = {str(column): column for column in self.owners}, [], []
        for part in name.split(" + "):
            pending.append(part)
            if " + ".join(pending) in known:
                found.append(known[" + ".join(pending)])
                pending = []
        return [] if pending else found

    def naming(self, name: Hashable, rows: Columns | None = None) -> AbstractContextManager[None]:
        return naming(self.columns_of(name) or [name], (rows or self.columns).index)

    def values(self, name: Hashable, rows: Columns | None = None) -> Values:
        """A variable's values as its kernel takes them, in these rows or in the fitted ones."""
        rows, kernel = rows or self.columns, self.kernels[name]
        columns = [self.tame(rows[column]) for column in self.columns_of(name)]
        if not columns:
            with self.naming(name):
                return kernel.own_values(rows.index)
        if len(columns) > 1:
            return np.stack([_numbers_and_ranges(column, kernel) for column in columns], 1)
        if columns[0].censored.any():
            return _numbers_and_ranges(columns[0], kernel)
        return columns[0].numbers if kernel.kind == "number" else columns[0].objects

    def tame(self, column: Column) -> Column:
        """The column as the model sees it, with a hole for each wild cell."""
        where = wild.are_wild(column, self.columns[column.name])
        if column.convention.fences is None:  # a range that a rule has deduced must hold
            where = where & ~column.censored
        if not where.any():
            return column
        ends = np.where(where, np.nan, column.ends)
        numbers = with_ranges(np.where(where, np.nan, column.numbers), ends)
        return Column.of(column.name, numbers, column.index)

    def tamed(self, name: Hashable, values: Values) -> Values:
        """A variable's values, with a hole for each wild one."""
        fences = [self.columns[x].convention.fences for x in self.columns_of(name)]
        if not any(fences):
            return values
        low, high = np.transpose([x or (-np.inf, np.inf) for x in fences])
        return np.where((values < low) | (values > high), np.nan, values)

    def without_fences(self, names: Collection[Hashable]) -> Self:
        """The table in which no cell of these columns is wild."""
        columns = (self.columns[name] for name in names)
        opened = (x.under(replace(x.convention, fences=None)) for x in columns)
        return replace(self, columns=self.columns.replacing(opened))

    def with_wild_ranges_closed(self, rows: Columns) -> Columns:
        """The rows with each wild range at its nearer end, since the model has no draw for it."""
        pairs = ((rows[x], self.columns[x]) for x in self.owners if rows[x].censored.any())
        closed = [wild.closed(*x) for x in pairs if wild.are_wild(*x)[x[0].censored].any()]
        return rows.replacing(closed) if closed else rows

    def encode(self, name: Hashable, rows: Columns | None = None) -> tuple[np.ndarray, np.ndarray]:
        """A variable's cells, and each row's log Jacobian."""
        kernel, values = self.kernels[name], self.values(name, rows)
        with self.naming(name, rows):
            return np.asarray(kernel.encode(values)), kernel.log_jacobian(values)

    def read(self, new: TableLike) -> Columns:
        """New rows with the columns that they were given, and with their objects' scores."""
        rows = Columns.of(as_frame(new, "`new`"))
        coded = [x for x in rows if x in self.columns and self.columns[x].convention.missing]
        rows = rows.replacing(without_codes(rows[x], self.columns[x]) for x in coded)
        rows = self.with_scores(rows)
        tables = (x for x in (self, self.of_groups) if x is not None)
        numbers = (k for x in tables for k in x.owners if x.kernel_of(k).kind == "number")
        return rows.replacing(
            as_fitted(rows[x], self.columns[x]) for x in numbers if x in rows and x in self.columns
        )

    def with_scores(self, rows: Columns) -> Columns:
        """The rows with the scores of the linked objects that they have."""
        for column, embedding in self.embeddings.items():
            if column in rows and embedding.names[0] not in rows:
                rows = embedding.with_scores(rows, column)
        return rows

    def align(self, rows: Columns) -> Columns:
        """New rows with the fitted columns. What they lack, or the fit never saw, is a hole."""
        if unknown := [column for column in rows if column not in self.columns]:
            raise ValueError(
                f"Column {unknown[0]!r} of `new` was not in the fitted table, whose columns are "
                f"{list(self.columns)}. Rename it or drop it."
            )
        known = (self._known(rows[column]) for column in self.owners if column in rows)
        objects = (rows[column] for column in self.embeddings if column in rows)
        labels = [rows[self.nesting.name]] if self.nesting and self.nesting.name in rows else []
        return self.columns.blank(rows.index).replacing([*known, *objects, *labels])

    def _known(self, column: Column) -> Column:
        kernel = self.kernel_of(column.name)
        wild.warn_of_wild(column, self.columns[column.name])
        return among_levels(column, levels_of(kernel)) if kernel.kind == "category" else column

    def filled(
        self, rows: Columns, values: Mapping[Hashable, Values], exact: Collection[Hashable] = ()
    ) -> Columns:
        """The rows with their holes filled from these variables' values.

        Those of the `exact` columns, which the rules have judged, are not rounded again.
        """
        found, (rows, _) = [], self.fitted_glimpses if rows is self.columns else self.glimpsed(rows)
        for name, own in values.items():
            columns, levels = self.columns_of(name), self.kernels[name].kind == "category"
            for place, column in enumerate(columns):
                if column not in rows:
                    continue
                fitted, part = self.columns[column], own
                if own.ndim == 2 and (len(columns) > 1 or fitted.kind != "other"):
                    part = own[:, place]
                elif len(columns) > 1:
                    part = np.stack(list(own))[:, place]
                with naming([column], rows.index):
                    found.append(
                        writing.filled(rows[column], part, fitted, levels, column in exact)
                    )
        return rows.replacing(found)

    def with_objects(self, rows: Columns, rng: np.random.Generator | None) -> Columns:
        """Filled rows, with their linked objects filled from their scores, which are dropped."""
        for column, embedding in self.embeddings.items():
            if column in rows:
                made = rows[column].objects.copy()
                holed = embedding.have_holes(made)
                scores = np.stack([rows[name].numbers for name in embedding.names], 1)
                if column not in self.latent_scores:  # so the model took their means as known
                    scores[list(embedding.readings(made))] = np.nan
                made[holed] = embedding.objects(scores[holed], made[holed], rng)
                rows = rows.only(set(rows) - set(embedding.names))
                rows = rows.replacing([writing.filled(rows[column], made, self.columns[column])])
        return rows


def _numbers_and_ranges(column: Column, kernel: Kernel) -> np.ndarray:
    with naming([column.name], column.index):
        if column.censored.any() and not takes_ranges(kernel):
            raise CellError(
                f"the cell is censored, which its {type(kernel).__name__} kernel cannot "
                "take. Leave the kernel to `fit`, or name Normal(transform=True).",
                int(column.censored.argmax()),
            )
        return with_ranges(as_numbers(column.numbers), column.ends)
