"""Imputation, prediction, densities and simulation, in the user's columns."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from itf_numpyro._warnings import warn
from itf_numpyro.kernels._shared.base import Values
from itf_numpyro.limits import check_memory
from itf_numpyro.queries.conditioned import Cells, Conditioned
from itf_numpyro.queries.links import as_cells
from itf_numpyro.queries.predictive import Predictive
from itf_numpyro.tables.columns import content, from_floats
from itf_numpyro.tables.frames import as_frame
from itf_numpyro.tables.table import Table

_DRAWS = 1000  # per row, behind a predicted spread and interval
_BATCH = 2**16  # rows drawn at once


def _aligned(predictive: Predictive, new: Any) -> pd.DataFrame:
    if predictive.networks:
        raise ValueError(
            f"The network {predictive.networks[0]!r} is over the fitted rows, so this model has no "
            "new rows. Add them to the table and the graph, and fit again."
        )
    return predictive.table.align(new)


def _encoded(predictive: Predictive, frame: pd.DataFrame) -> tuple[Cells, np.ndarray]:
    names = [name for name in predictive.components if name not in predictive.networks]
    encoded = {name: predictive.table.encode(name, frame) for name in names}
    log_jacobian = sum((x[1] for x in encoded.values()), np.zeros(len(frame)))
    return {k: x[0] for k, x in encoded.items()}, log_jacobian


def _evidence(predictive: Predictive, frame: pd.DataFrame) -> Cells:
    """Cells to condition on, which cannot include a value that the model rules out."""
    cells = {}
    for name in predictive.components:
        if name not in predictive.networks:
            cells[name], log_jacobian = predictive.table.encode(name, frame)
            if len(rows := frame.index[np.isneginf(log_jacobian)].tolist()):
                warn(
                    f"Row {rows[0]!r} has a value of {name!r} that is negative, or zero, where the "
                    f"fitted table had none. In all {len(rows)} such rows it is treated as missing."
                )
    return cells


def _hidden(frame: pd.DataFrame, columns: Collection[Hashable]) -> pd.DataFrame:
    frame = frame.copy()
    for column in columns:
        frame[column] = np.nan
    return frame


class _Holes:
    """The rows to fill, fitted or new, and each variable's rows that have anything missing."""

    def __init__(self, predictive: Predictive, new: Any) -> None:
        self.table, self.fitted = predictive.table, new is None
        self.frame = self.table.frame if new is None else as_frame(new, "`new`")
        self.cells = (
            predictive.fitted_cells
            if new is None
            else _evidence(predictive, _aligned(predictive, new))
        )
        gaps = {
            k: np.asarray(np.isnan(x).any(tuple(range(1, x.ndim)))) for k, x in self.cells.items()
        }
        self.gaps = {
            k: x
            for k, x in gaps.items()
            if x.any() and set(self.table.columns_of(k)) & set(self.frame.columns)
        }

    @property
    def rows(self) -> np.ndarray:
        return self.rows_of(self.gaps)

    def rows_of(self, names: Collection[Hashable]) -> np.ndarray:
        gaps = (self.gaps[name] for name in names)
        return np.flatnonzero(np.any([np.zeros(len(self.frame)), *gaps], axis=0))

    def spread(self, name: Hashable, values: np.ndarray) -> np.ndarray:
        """What the chains kept for a linked variable's holes, laid out in its rows with gaps."""
        if (cells := self.cells[name][self.gaps[name]]).ndim == 1:
            return values
        laid_out = np.zeros(cells.shape[:2])
        laid_out[np.isnan(cells[..., 0])] = values
        return laid_out

    def filled(self, parts: Mapping[Hashable, list[Values]]) -> pd.DataFrame:
        """The frame, given each variable's values for its rows with gaps, in order."""
        values = {}
        for name, pieces in parts.items():
            own = np.concatenate(pieces)
            hole = None if own.dtype == object else np.nan
            values[name] = np.full((len(self.frame), *own.shape[1:]), hole, own.dtype)
            values[name][self.gaps[name]] = own
        return self.table.filled(self.frame, values)


def impute(predictive: Predictive, new: Any) -> pd.DataFrame:
    holes = _Holes(predictive, new)
    parts: dict[Hashable, list[Values]] = {name: [] for name in holes.gaps}
    record = predictive.record
    if holes.fitted and record.sums and record.settings:  # averages over every sweep
        sweeps = record.num_draws * record.settings.sweeps_per_draw
        for (name, kernel), sums in zip(record.table.kernels.items(), record.sums, strict=True):
            if sums is not None and name in parts:
                parts[name].append(kernel.decode_mean(holes.spread(name, sums.mean(0) / sweeps)))
    rest = [name for name, found in parts.items() if not found]
    for chunk in predictive.given(holes.cells, holes.rows_of(rest), holes.fitted):
        for name in rest:
            if (among := holes.gaps[name][chunk.rows]).any():
                parts[name].append(
                    predictive.table.kernels[name].decode_mean(chunk.mean(name, among))
                )
    return holes.filled(parts)


def imputations(
    predictive: Predictive, count: int, new: Any, rng: np.random.Generator
) -> list[pd.DataFrame]:
    """All rows of one imputation share a state, so their spread holds the parameters' too."""
    holes = _Holes(predictive, new)
    check_memory(8.0 * count * holes.frame.size, f"{count} imputations", "Ask for fewer at a time.")
    states = np.resize(rng.permutation(len(predictive.states)), min(count, len(predictive.states)))
    parts: list[dict[Hashable, list[Values]]] = [
        {name: [] for name in holes.gaps} for _ in range(count)
    ]
    kept = predictive.links.holes
    if (
        holes.fitted and count == len(states) and holes.gaps.keys() <= kept.keys()
    ):  # the chains' own
        for part, place in zip(parts, states, strict=True):
            for name in holes.gaps:
                cells = holes.spread(name, kept[name][place])
                part[name].append(
                    holes.table.kernels[name].decode(as_cells(cells) if cells.ndim > 1 else cells)
                )
        return [holes.filled(own) for own in parts]
    selected = predictive.select(states)
    for chunk in selected.given(
        selected.fitted_cells if holes.fitted else holes.cells, holes.rows, holes.fitted
    ):
        names = [name for name, gaps in holes.gaps.items() if gaps[chunk.rows].any()]
        size = len(chunk.rows)
        for which in np.array_split(np.arange(count), min(count, 1 + count * size // _BATCH)):
            row, state = np.tile(np.arange(size), len(which)), np.repeat(which % len(states), size)
            for name, cells in chunk.draw(rng, names, row, state).items():
                wanted = np.tile(holes.gaps[name][chunk.rows], len(which))
                values = predictive.table.kernels[name].decode(cells[wanted])
                for index, own in zip(which, np.split(values, len(which)), strict=True):
                    parts[index][name].append(own)
    return [holes.filled(own) for own in parts]


def predict(predictive: Predictive, column: Hashable, new: Any, prob: float) -> pd.DataFrame:
    table = predictive.table
    name = table.variable_of(column)
    frame = table.frame if new is None else _aligned(predictive, new)
    if name in predictive.networks:
        return _link_probabilities(predictive, name)
    if column not in table.owners:
        raise ValueError(
            f"{column!r} covers several columns. Predict one of {table.columns_of(name)}."
        )
    cells = _evidence(predictive, _hidden(frame, [column]))
    chunks = predictive.given(cells, np.arange(len(frame)), fitted=new is None)
    kernel = table.kernels[name]
    if kernel.kind == "category":
        levels = pd.Index(kernel.levels, name=column, tupleize_cols=False)  # type: ignore[attr-defined]
        probabilities = np.concatenate(
            [np.zeros((0, len(levels))), *(c.mean(name) for c in chunks)]
        )
        return pd.DataFrame(
            probabilities / probabilities.sum(1, keepdims=True), frame.index, levels
        )

    rng = np.random.default_rng(0)  # the same question gets the same answer
    rows = [row for chunk in chunks for row in _summaries(table, chunk, name, column, prob, rng)]
    result = pd.DataFrame(rows, frame.index, ["mean", "sd", "low", "high"])
    if content(table.frame[column]) in ("time", "span"):
        span = pd.Series([pd.Timedelta(0)])
        for figure in result:
            result[figure] = from_floats(
                result[figure].to_numpy(), span if figure == "sd" else table.frame[column]
            ).array
    return result


def _summaries(
    table: Table,
    chunk: Conditioned,
    name: Hashable,
    column: Hashable,
    prob: float,
    rng: np.random.Generator,
) -> list[tuple[Any, ...]]:
    """Per row, the exact mean, and the spread and interval of stratified draws."""
    kernel, columns = table.kernels[name], table.columns_of(name)

    def own_part(values: Values) -> Values:
        if len(columns) == 1 and content(table.frame[column]) == "other":
            return values
        return np.stack(list(values)).reshape(len(values), -1)[:, columns.index(column)]

    means = own_part(kernel.decode_mean(chunk.mean(name)))
    draws = _DRAWS if kernel.kind == "number" else _DRAWS // 5
    period = getattr(kernel, "period", None)
    summaries: list[tuple[Any, ...]] = []
    batches = min(len(means), 1 + len(means) * draws * chunk.cells[name][0].size // 2**20)
    parts = np.array_split(np.arange(len(means)), batches)
    for rows, drawn in zip(parts, chunk.stratified(rng, name, parts, draws), strict=True):
        for mean, values in zip(
            means[rows], np.split(own_part(kernel.decode(drawn)), len(rows)), strict=True
        ):
            if not isinstance(mean, np.ndarray | float):  # text has no spread
                summaries.append((mean, None, None, None))
                continue
            values = np.stack(list(values)) if values.dtype == object else values
            if period:
                values = mean + (values - mean + period / 2) % period - period / 2
            ends = np.quantile(
                values, [(1 - prob) / 2, (1 + prob) / 2], axis=0, method="inverted_cdf"
            )
            summaries.append((mean, values.std(0), *ends))
    return summaries


def _link_probabilities(predictive: Predictive, name: Hashable) -> pd.DataFrame:
    component, index = predictive.components[name], predictive.table.frame.index
    total = np.zeros((len(index), len(index)))
    for state, labels in enumerate(component.labels):
        atoms = {key: value[state] for key, value in component.atoms.items()}
        total += component.family.link_probabilities(atoms, labels.astype(np.int32))  # type: ignore[attr-defined]
    return pd.DataFrame(total / len(component.labels), index, index)


def pointwise(predictive: Predictive, frame: pd.DataFrame, average: bool) -> np.ndarray:
    """Rows' log likelihoods in the data's units: (states, rows), or their log mean over states."""
    cells, log_jacobian = _encoded(predictive, frame)
    parts = [np.zeros(0 if average else (len(predictive.states), 0))]
    for chunk in predictive.given(cells, np.arange(len(frame)), fitted=False):
        logs = chunk.log_likelihood
        parts.append(logsumexp(logs, axis=0) - np.log(len(logs)) if average else logs)
    return np.concatenate(parts, -1) + log_jacobian


def log_prob(predictive: Predictive, new: Any, given: Any) -> pd.Series:
    frame = _aligned(predictive, new)
    logs = pointwise(predictive, frame, average=True)
    if given is not None:
        table = predictive.table
        one = not pd.api.types.is_list_like(given) or (
            type(given) is tuple and given in table.owners
        )
        names = [given] if one else list(given)
        shown = {column for name in names for column in table.columns_named(name)}
        marginal = pointwise(predictive, _hidden(frame, set(table.owners) - shown), average=True)
        if np.isneginf(marginal).any():
            raise ValueError(
                f"Row {frame.index[np.isneginf(marginal)].tolist()[0]!r} has a value in {names} "
                "that the model rules out, such as a negative one in a column that had none. "
                "Correct it or make it NaN."
            )
        logs = logs - marginal
    return pd.Series(logs, frame.index, name="log_prob")


def simulate(
    predictive: Predictive, count: int, given: Mapping[Hashable, Any], rng: np.random.Generator
) -> pd.DataFrame:
    table = predictive.table
    check_memory(
        40.0 * count * len(table.owners), f"Simulating {count:,} rows", "Ask for fewer at a time."
    )
    for column in given:
        table.variable_of(column)
    shown = pd.DataFrame({column: pd.Series([value]) for column, value in given.items()}, index=[0])
    one = _aligned(predictive, shown)
    cells, log_jacobian = _encoded(predictive, one)
    if np.isneginf(log_jacobian[0]):
        raise ValueError(
            f"The model rules out {dict(given)}: a column with no negative value gets none."
        )
    (chunk,) = predictive.given(cells, np.arange(1), fitted=False)
    names, parts = list(cells), []
    for size in np.diff([*range(0, count, _BATCH), count]):
        states = rng.choice(len(predictive.states), (size,), p=chunk.state_probabilities[:, 0])
        drawn = chunk.draw(rng, names, np.zeros(size, int), states)
        parts.append({name: table.kernels[name].decode(drawn[name]) for name in names})
    frame = one.iloc[np.zeros(count, int)].reset_index(drop=True).loc[:, list(table.owners)]
    frame = table.filled(
        frame, {name: np.concatenate([part[name] for part in parts]) for name in names}
    )
    for column in given:
        typed = isinstance(table.frame[column].dtype, pd.CategoricalDtype)
        if typed or table.kernels[table.owners[column]].kind == "category":
            frame[column] = frame[column].astype(table.frame[column].dtype)
    return frame
