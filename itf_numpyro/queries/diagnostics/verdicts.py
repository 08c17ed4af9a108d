"""Whether each kind of answer can be trusted, judged by that answer's own Monte Carlo error."""

import itertools
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from itf_numpyro._numerics import agreement
from itf_numpyro.kernels._local.parents import all_local
from itf_numpyro.model import value_is_label
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.dependence import by_level
from itf_numpyro.queries.dependence.pairs import Columns
from itf_numpyro.queries.diagnostics.errors import Error, error_of
from itf_numpyro.queries.diagnostics.watched import WATCHED, Watched
from itf_numpyro.results.record import Record
from itf_numpyro.results.traces import LIKELIHOOD

#: The largest error of a reliable answer, as a share of its posterior standard deviation.
LIMITS = {
    "imputations": 0.1,
    "dependence": 0.15,
    "clusters": 0.25,
    "log_likelihood": 0.1,
    "coefficients": 0.1,
}
PART_LIMIT = 0.25  # the same for one column's holes, or one pair's information
LEAST_DRAWS = 20
#: The least sweep at the middle of the draws. Younger chains can agree on a wrong answer.
LEAST_AGE = 150
_MARGIN = 0.8  # a run that may go on stops only at this share of the limit
_OF_COEFFICIENTS = 0.6  # likewise, since an interval's ends are less precise than a mean
_PAIRED = 6  # columns whose pairs stand for all


class Verdict(NamedTuple):
    r_hat: float
    error: Error
    reliable: bool
    #: The errors of the columns or pairs that are over their limit, the worst first.
    at_fault: tuple[tuple[Hashable, Error], ...] = ()

    @property
    def broken(self) -> bool:
        return bool(np.isinf(self.r_hat))


_BROKEN = Verdict(np.inf, Error(np.inf), False)
_UNKNOWN = Verdict(np.nan, Error(np.nan), False)
_NOTHING = Verdict(1.0, Error(0.0), True)  # where there is no such answer to get wrong


def _is_broken(record: Record, *traces: np.ndarray) -> bool:
    """Whether a chain has met NaN or infinity. Its labels may then stand still and look settled,
    so that spoils every answer."""
    parts = record.trace[LIKELIHOOD], *record.sites.values(), *(record.sums or ()), *traces
    return not all(np.isfinite(x).all() for x in parts if x is not None)


def too_short(record: Record) -> bool:
    own, draws = record.settings, record.num_draws
    young = own is not None and own.num_warmup + draws * own.sweeps_per_draw / 2 < LEAST_AGE
    return young or draws < LEAST_DRAWS


def divergences(record: Record) -> int:
    """How often NUTS diverged on the other sites of a user's model."""
    return int(np.sum(record.trace.get("diverging", 0)))


def _r_hat(summaries: Sequence[np.ndarray], details: Sequence[np.ndarray] = ()) -> float:
    """The largest among the summaries and 95% of the details: (chains, draws, quantities)."""
    kinds = ((x, share) for own, share in ((summaries, 1), (details, 0.95)) for x in own)
    return float(np.max([np.quantile(agreement.r_hat(x), share) for x, share in kinds]))


def _root_mean_square(errors: np.ndarray) -> float:
    """Over the quantities that vary."""
    return float(np.sqrt((errors**2).sum() / max(np.count_nonzero(errors), 1)))


def of_likelihood(record: Record) -> Verdict:
    """The verdict on the log-likelihood and on any other sites of a user's model, by the worst of
    them."""
    if _is_broken(record):
        return _BROKEN
    trace = record.trace[LIKELIHOOD]
    traces = [x.reshape(*trace.shape, -1) for x in (trace, *record.sites.values())]
    r_hat, error = (
        float(np.max(f(np.concatenate(traces, 2))))
        for f in (agreement.r_hat, agreement.relative_error)
    )
    return Verdict(r_hat, Error(error), r_hat <= 1.05 and error <= LIMITS["log_likelihood"])


def of_coefficients(record: Record) -> Verdict:
    """By the worst of an analysis's coefficients, or of the other sites of a user's model."""
    if _is_broken(record):
        return _BROKEN
    if not record.sites:
        return _NOTHING
    traces = np.concatenate([x.reshape(*x.shape[:2], -1) for x in record.sites.values()], 2)
    r_hat, error = (float(np.max(f(traces))) for f in (agreement.r_hat, agreement.relative_error))
    return Verdict(r_hat, Error(error), error <= LIMITS["coefficients"] and not too_short(record))


class Verdicts:
    """A fit's verdicts. Each is worked out when it is first asked for."""

    def __init__(self, predictive: Predictive) -> None:
        self.predictive, self.record = predictive, predictive.record
        self._clusters: dict[Hashable, Verdict] = {}

    @cached_property
    def watched(self) -> Watched:
        return Watched(self.predictive)

    def on(self, answers: str, column: Hashable | None = None) -> Verdict:
        if answers == "clusters":
            return self.clusters(column)
        if answers == "coefficients":
            return of_coefficients(self.record)
        return self.imputations if answers == "imputations" else self.dependence

    def _by_error(
        self, answers: str, r_hat: float, error: Error, parts: dict[Hashable, Error]
    ) -> Verdict:
        worst = sorted(parts.items(), key=lambda part: -part[1].total)
        at_fault = tuple(part for part in worst if part[1].total > PART_LIMIT)
        precise = error.total <= LIMITS[answers] and not at_fault
        return Verdict(r_hat, error, precise and not too_short(self.record), at_fault)

    @cached_property
    def imputations(self) -> Verdict:
        """Chains in different modes have a high R-hat, and yet their average may be precise. So
        the error alone decides."""
        _, mean, spread, cells = self.watched.traces
        if _is_broken(self.record, mean, spread, cells):
            return _BROKEN
        if not cells.size:  # a network alone has no holes to watch
            return of_likelihood(self.record)
        if cells.shape[1] < 2 and not self.watched.all_summed:
            return _UNKNOWN
        each, table = [self.watched], self.predictive.table
        if table.nesting and any(
            table.of_groups_unseen.columns[x].holes.any() for x in table.group_columns
        ):
            each.append(Watched(self.predictive.of_groups))
        found = [
            (k, x, own.count(k))
            for own in each
            for k, x in own.means()
            if own is self.watched or k in table.group_columns
        ]
        squares = {column: np.r_[x.squares(), x.between_starts()] for column, x, _ in found}
        error = error_of(list(squares.values()), [count for *_, count in found])
        # One column's holes may be too few to tell a gap between the starts from chance.
        parts = {column: error_of([own[:2]]) for column, own in squares.items()}
        return self._by_error("imputations", _r_hat([mean, spread], [cells]), error, parts)

    @cached_property
    def dependence(self) -> Verdict:
        """A few pairs cannot tell a drift from noise, so the drift is that of the many holes.

        Pairs that the rows do not show together take no part, since no run would settle them.
        """
        if _is_broken(self.record):
            return _BROKEN
        names = [*self.predictive.table.owners, *self.predictive.networks]
        columns = Columns(
            by_level.levels(self.predictive)["within"] if self.record.placing else self.predictive,
            names[:: -(-len(names) // _PAIRED)],
        )
        pairs = [x for x in itertools.combinations(columns.columns, 2) if not columns.overlap(x)[1]]
        if not pairs:
            return _NOTHING
        found = columns.measure(pairs)
        traces = [agreement.by_chain(x.values.by_state, x.chains)[..., None] for x in found]
        if _is_broken(self.record, *traces):
            return _BROKEN
        errors = np.concatenate(list(map(agreement.relative_error, traces)))
        error = self.imputations.error._replace(spread=_root_mean_square(errors))
        parts: dict[Hashable, Error] = dict(zip(pairs, map(Error, errors.tolist()), strict=True))
        return self._by_error("dependence", _r_hat(traces), error, parts)

    def clusters(self, column: Hashable | None) -> Verdict:
        """The verdict on a variable's clusters or the top ones, from whether pairs of rows share a
        cluster."""
        name = None if column is None else self.predictive.table.variable_of(column)
        if name not in self._clusters:
            self._clusters[name] = self._of_labels(name)
        return self._clusters[name]

    def _of_labels(self, name: Hashable | None) -> Verdict:
        record, states, rng = self.record, self.predictive.states, np.random.default_rng(0)
        if _is_broken(record):
            return _BROKEN
        if name is not None and value_is_label(record.table.kernels[name], record.prior):
            return _NOTHING
        labels = states.top_labels if name is None else self.predictive.components[name].labels
        first, second = (labels[:, x] for x in rng.integers(labels.shape[1], size=(2, 4 * WATCHED)))
        shared = agreement.by_chain((first == second) & (first >= 0), states.chain)
        traces = shared.mean(2, keepdims=True), shared[..., :WATCHED]
        r_hat = _r_hat(traces[:1], traces[1:])
        error = float(np.max([_root_mean_square(agreement.relative_error(x)) for x in traces]))
        # The largest of many R-hats from few draws exceeds 1 by chance alone.
        agreed = r_hat <= 1.1 + 2 / shared.shape[1] and error <= LIMITS["clusters"]
        return Verdict(r_hat, Error(error), agreed and not too_short(record))

    @cached_property
    def table(self) -> pd.DataFrame:
        def rows(*verdicts: Verdict) -> list[tuple[float, float, bool]]:
            return [(x.r_hat, x.error.total, bool(x.reliable)) for x in verdicts]

        levels = np.array(rows(*map(self.clusters, (None, *self.record.table.kernels))))
        clusters = Verdict(levels[:, 0].max(), Error(levels[:, 1].max()), all(levels[:, 2]))
        found = rows(self.imputations, self.dependence, clusters, of_likelihood(self.record))
        if self.predictive.states.held is not None:
            found += rows(of_coefficients(self.record))
        table = pd.DataFrame(found, list(LIMITS)[: len(found)], ["r_hat", "error", "reliable"])
        if "diverging" in self.record.trace:
            table["divergences"] = divergences(self.record)
            table["reliable"] &= table["divergences"] == 0
        return table


def is_settled(record: Record) -> bool:
    """Whether a run may stop, since its imputations are precise or no sweep can mend them.

    The default model's answers hardly hang on its log-likelihood. Any other model's gets time to
    reach the usual standard (Vehtari and others 2021), if that is within reach.
    """
    assert record.settings is not None
    if _OF_COEFFICIENTS * LIMITS["coefficients"] < of_coefficients(record).error.total < np.inf:
        return False
    r_hat, (error, *_), *_ = of_likelihood(record)
    within_reach = 300 * error**2 <= 2**record.settings.doublings
    if not all_local(record.table.kernels) and within_reach and (r_hat > 1.01 or error > 0.05):
        return False
    verdict = Verdicts(Predictive(record)).imputations
    precise = verdict.reliable and verdict.error.total <= _MARGIN * LIMITS["imputations"]
    return precise or verdict.broken
