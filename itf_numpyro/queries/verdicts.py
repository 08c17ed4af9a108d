"""Whether each kind of answer can be trusted, judged by traces of that answer itself."""

import itertools
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from itf_numpyro.kernels._links import all_linked
from itf_numpyro.model import value_is_label
from itf_numpyro.queries import mixing
from itf_numpyro.queries.dependence import Columns
from itf_numpyro.queries.predictive import Predictive
from itf_numpyro.results.record import Record
from itf_numpyro.results.traces import LIKELIHOOD

LEAST_DRAWS = 20
_LEAST_SWEEPS = 50  # warm-up included. Before that, chains can agree on a wrong answer.
CURE = "Run longer, with a larger num_warmup and num_samples or with `resume`."
NOT_FINITE = (
    "a chain holds numbers that are not finite, and running longer will not mend it. Look for a "
    "column with extreme values or a prior that rules the data out, or fit again in float64, with "
    '`jax.config.update("jax_enable_x64", True)`.'
)
_WATCHED = 256  # rows, cells or pairs of rows
_NAMED = 5  # columns in a warning
_PAIRED = 6  # columns whose pairs stand for all


class Verdict(NamedTuple):
    r_hat: float
    error: float  # the Monte Carlo error, over the answer's posterior standard deviation
    reliable: bool


_BROKEN = Verdict(np.inf, np.inf, False)


def _is_broken(record: Record, *traces: np.ndarray) -> bool:
    """Whether a chain has met NaN or infinity. Its labels may then stand still and look settled,
    so that spoils every answer."""
    parts = record.trace[LIKELIHOOD], *record.sites.values(), *(record.sums or ()), *traces
    return not all(np.isfinite(x).all() for x in parts if x is not None)


def _too_short(record: Record) -> bool:
    own, draws = record.settings, record.num_draws
    brief = own is not None and own.num_warmup + draws * own.sweeps_per_draw < _LEAST_SWEEPS
    return brief or draws < LEAST_DRAWS


def _highest_r_hat(draws: int) -> float:
    """The largest of many R-hats from few draws exceeds 1 by chance alone."""
    return 1.1 + 2 / draws


def _judge(
    record: Record, summaries: Sequence[np.ndarray], details: Sequence[np.ndarray]
) -> Verdict:
    """Judge traces of shape (chains, draws, quantities).

    Every summary must have mixed, and 95% of the details.
    """
    if _is_broken(record, *summaries, *details):
        return _BROKEN
    kinds = [(x, q) for own, q in ((summaries, 1), (details, 0.95)) for x in own if x.size]
    if not kinds:  # there is no such answer to get wrong
        return Verdict(1.0, 0.0, True)
    r_hat = np.max([np.quantile(mixing.r_hat(x), share) for x, share in kinds])
    errors = (mixing.relative_error(x) for x, _ in kinds)
    error = np.max([np.sqrt((x**2).sum() / max(np.count_nonzero(x), 1)) for x in errors])
    agreed = r_hat <= _highest_r_hat(kinds[0][0].shape[1]) and error <= 0.25
    return Verdict(float(r_hat), float(error), bool(agreed) and not _too_short(record))


def of_likelihood(record: Record) -> Verdict:
    """The verdict on the log-likelihood and on any other sites of a user's model, by the worst of
    them."""
    if _is_broken(record):
        return _BROKEN
    trace = record.trace[LIKELIHOOD]
    traces = [x.reshape(*trace.shape, -1) for x in (trace, *record.sites.values())]
    r_hat, error = (
        float(np.max(f(np.concatenate(traces, 2)))) for f in (mixing.r_hat, mixing.relative_error)
    )
    return Verdict(r_hat, error, r_hat <= 1.05 and error <= 0.1)


def _drawn_holes(predictive: Predictive) -> dict[Hashable, np.ndarray]:
    """Per column, (states, holes): each state's draw of its holes. Levels are numbered.

    Where the chains kept none, a sample of rows is drawn. A whole table gets holes to draw.
    """
    table, cells, rng = predictive.table, dict(predictive.fitted_cells), np.random.default_rng(0)
    gaps = {name: _gaps(predictive, name, x) for name, x in cells.items()}
    holed = [name for name, x in gaps.items() if x.any()]
    if holed and set(holed) <= predictive.links.holes.keys():
        drawn = {name: predictive.links.holes[name] for name in holed}
    else:
        rows = (
            np.flatnonzero(np.any([gaps[name].any(1) for name in holed], 0))
            if holed
            else len(table.frame)
        )
        rows = rng.permutation(rows)[
            : max(16, min(_WATCHED, 2**13 // max(1, sum(x[0].size for x in cells.values()))))
        ]
        if not holed and table.owners:
            hidden = rng.integers(len(table.owners), size=(len(rows), 1)) == np.arange(
                len(table.owners)
            )
            frame = table.frame.iloc[rows].loc[:, list(table.owners)].mask(hidden)
            for name in cells:
                cells[name] = _with_rows(cells[name], rows, table.encode(name, frame)[0])
        gaps = {name: _gaps(predictive, name, x[rows]) for name, x in cells.items()}
        holed, count = [name for name, x in gaps.items() if x.any()], len(predictive.states)
        parts: dict[Hashable, list[np.ndarray]] = {name: [] for name in holed}
        for chunk in predictive.given(cells, rows, fitted=True) if holed else ():
            state, row = np.divmod(np.arange(count * len(chunk.rows)), len(chunk.rows))
            for name, own in chunk.draw(rng, holed, row, state).items():
                parts[name].append(
                    _entries(predictive, name, own).reshape(count, len(chunk.rows), -1)
                )
        drawn = {name: np.concatenate(x, 1)[:, gaps[name]] for name, x in parts.items()}
        drawn |= {
            k: np.nan_to_num(x) for k, x in drawn.items() if table.kernels[k].kind == "object"
        }
    found: dict[Hashable, np.ndarray] = {}
    for name in holed:
        columns, axis = table.columns_of(name), np.nonzero(gaps[name])[1]
        apart = len(columns) == gaps[name].shape[1]
        found |= (
            {x: drawn[name][:, axis == i] for i, x in enumerate(columns)}
            if apart
            else {name: drawn[name]}
        )
    for name in holed:  # how far a score lies beyond the edge of its column changes no answer
        margins = getattr(table.kernels[name], "_margins", None) or ()
        if len(margins) == len(columns := table.columns_of(name)):
            found |= {
                k: x.inverse(found[k].astype(float)) for k, x in zip(columns, margins, strict=True)
            }
    return {column: values for column, values in found.items() if values.size}


def _entries(predictive: Predictive, name: Hashable, cells: np.ndarray) -> np.ndarray:
    """The cells as a matrix with a row for each row.

    An interval of scores counts as its lower end.
    """
    scores = getattr(predictive.table.kernels[name], "transform", False)
    return cells[..., 0] if scores else cells.reshape(len(cells), -1)


def _gaps(predictive: Predictive, name: Hashable, cells: np.ndarray) -> np.ndarray:
    gaps = np.isnan(_entries(predictive, name, cells))
    if predictive.table.kernels[name].kind == "object":  # whose padding is NaN too
        return gaps & ~predictive.components[name].observed(cells)[:, None]
    return gaps


def _with_rows(cells: np.ndarray, rows: np.ndarray, own: np.ndarray) -> np.ndarray:
    """`cells`, with these rows holding `own`, whose objects may have less padding."""
    cells = cells.copy()
    cells[rows] = np.nan
    place: Any = (rows, *map(slice, own.shape[1:]))
    cells[place] = own
    return cells


class Traces(NamedTuple):
    """Each column's mean and spread over its holes, and some single holes: (chains, draws, ...)."""

    columns: list[str]
    mean: np.ndarray
    spread: np.ndarray
    cell: np.ndarray


def imputation_traces(predictive: Predictive) -> Traces:
    drawn, states = _drawn_holes(predictive), predictive.states
    values, rng = [np.asarray(x, float) for x in drawn.values()], np.random.default_rng(0)
    each = -(-_WATCHED // max(len(values), 1))
    traces = (
        [x.mean(1, keepdims=True) for x in values],
        [x.std(1, keepdims=True) for x in values],
        [x[:, rng.permutation(x.shape[1])[:each]] for x in values],
    )
    stacked = (np.hstack([np.zeros((len(states), 0)), *parts]) for parts in traces)
    return Traces(list(map(str, drawn)), *(mixing.by_chain(x, states.chain) for x in stacked))


class Verdicts:
    """A fit's verdicts. Each is worked out when it is first asked for."""

    def __init__(self, predictive: Predictive) -> None:
        self.predictive, self.record = predictive, predictive.record
        self._clusters: dict[Any, Verdict] = {}

    @cached_property
    def traces(self) -> Traces:
        return imputation_traces(self.predictive)

    @cached_property
    def imputations(self) -> Verdict:
        _, mean, spread, cells = self.traces
        return (
            _judge(self.record, [mean, spread], [cells])
            if cells.size
            else of_likelihood(self.record)
        )

    def columns_at_fault(self) -> list[str]:
        """The columns on whose holes the chains disagree, the worst first."""
        traces = self.traces.mean, self.traces.spread
        if not traces[0].size:  # a network alone has no holes to watch
            return []
        r_hats = pd.Series(np.max([mixing.r_hat(x) for x in traces], 0), self.traces.columns)
        return list(r_hats[r_hats > _highest_r_hat(traces[0].shape[1])].nlargest(len(r_hats)).index)

    @cached_property
    def dependence(self) -> Verdict:
        table = self.predictive.table
        names = [*table.owners, *self.predictive.networks]
        columns = Columns(self.predictive, names[:: -(-len(names) // _PAIRED)])
        found = columns.measure(list(itertools.combinations(columns.columns, 2)))
        traces = [mixing.by_chain(x.values.by_state, x.chains)[..., None] for x in found]
        return _judge(self.record, sorted(traces, key=np.size), [])

    def clusters(self, column: Hashable | None) -> Verdict:
        """The verdict on a variable's clusters or the top ones, from whether pairs of rows share a
        cluster."""
        name = None if column is None else self.predictive.table.variable_of(column)
        if name not in self._clusters:
            states, rng = self.predictive.states, np.random.default_rng(0)
            labels = states.top_labels if name is None else self.predictive.components[name].labels
            first, second = (
                labels[:, x] for x in rng.integers(labels.shape[1], size=(2, 4 * _WATCHED))
            )
            shared = mixing.by_chain((first == second) & (first >= 0), states.chain)
            fixed = name is not None and value_is_label(
                self.record.table.kernels[name], self.record.prior
            )
            traces = (
                ([], []) if fixed else ([shared.mean(2, keepdims=True)], [shared[..., :_WATCHED]])
            )
            self._clusters[name] = _judge(self.record, *traces)
        return self._clusters[name]

    @cached_property
    def table(self) -> pd.DataFrame:
        levels = pd.DataFrame([self.clusters(x) for x in (None, *self.record.table.kernels)])
        clusters = Verdict(
            levels["r_hat"].max(skipna=False),
            levels["error"].max(skipna=False),
            levels["reliable"].all(),
        )
        rows = [self.imputations, self.dependence, clusters, of_likelihood(self.record)]
        table = pd.DataFrame(rows, ["imputations", "dependence", "clusters", "log_likelihood"])
        if "diverging" in self.record.trace:
            table["divergences"] = divergences(self.record)
            table["reliable"] &= table["divergences"] == 0
        return table


def divergences(record: Record) -> int:
    """How often NUTS diverged on the other sites of a user's model."""
    return int(np.sum(record.trace.get("diverging", 0)))


def complaint(
    record: Record, verdict: Verdict, answers: str, columns: Sequence[str] = ()
) -> str | None:
    """Why these answers cannot be trusted yet and what to do about it, or None.

    `columns` are those at fault, where they are known.
    """
    if count := divergences(record):
        return (
            f"NUTS diverged in {count:,} draws of the model's other sites, so the {answers} may be "
            "biased. Give SliceGibbs a larger target_accept_prob, or reparameterise those sites."
        )
    if verdict.reliable:
        return None
    if np.isinf(verdict.r_hat):
        return f"The {answers} cannot be trusted: {NOT_FINITE}"
    if _too_short(record) or np.isnan(verdict.r_hat):
        return f"The draws are too few to tell whether the {answers} can be trusted. {CURE}"
    named = ", ".join(repr(str(column)) for column in columns[:_NAMED])
    more = f" and {len(columns) - _NAMED} more" if len(columns) > _NAMED else ""
    where = f"They differ on the holes in {named}{more}. " if columns else ""
    return (
        f"The chains disagree on the {answers}: R-hat is {verdict.r_hat:.2f}, and should be near "
        f"1, and the Monte Carlo error is {verdict.error:.0%} of their own uncertainty. {where}"
        f"{CURE} `diagnose` judges each kind of answer."
    )


def is_settled(record: Record) -> bool:
    """Whether a run may stop: its answers are precise, or the sweeps left would not make them so.

    A log-likelihood that is within reach of the usual standard (Vehtari and others 2021) gets time
    to reach it. Under local dependence the answers hardly hang on it, so that must be one doubling
    away. Chains that sit in different modes would stay there.
    """
    assert record.settings is not None
    r_hat, error, _ = of_likelihood(record)
    doublings = 1 if all_linked(record.table.kernels) else record.settings.doublings
    if 300 * error**2 <= 2**doublings and (r_hat > 1.01 or error > 0.05):
        return False
    verdict = Verdicts(Predictive(record)).imputations
    return verdict.reliable or verdict.r_hat > 1.25
