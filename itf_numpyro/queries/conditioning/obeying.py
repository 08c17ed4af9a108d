"""Draws of rows' holes, conditioned on the rules.

The model proposes. A proposal that breaks a rule has weight zero. A formula's column is worked
out from its parts; where it is shown, one missing part is solved for, and weighed by its density.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping
from copy import copy
from typing import ClassVar, NamedTuple, Self

import numpy as np

from itf_numpyro._threads import count_workers, streamed
from itf_numpyro._warnings import warn
from itf_numpyro.columns.collection import Columns
from itf_numpyro.kernels._fitted import takes_ranges
from itf_numpyro.queries.conditioning import evidence
from itf_numpyro.queries.conditioning.local import draw_labels
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.conditioning.repeating import Randomness, Repeating
from itf_numpyro.tables.rules.deduction import Deduced, take
from itf_numpyro.tables.rules.equations import solve
from itf_numpyro.tables.rules.scalars import Scalar, Values
from itf_numpyro.tables.table import Table

Variables = dict[Hashable, np.ndarray]  # per variable, its values as its kernel decodes them
_BATCH = 2**16  # proposals at once
_PILOT = 256  # that find how large a row's weights get
_MOST_TRIES = 2**15  # for one row
_IN_ONE_STATE = 512  # tries, after which any state will do
_ALIKE = 16  # tries under one state that share the dear part, which is the row's completions


def columns_of(table: Table, variables: Variables, columns: Mapping[Hashable, Scalar]) -> Values:
    """Pick these columns out of the variables' values, skipping any whose variable is absent."""
    found = {}
    for name, column in columns.items():
        if (own := variables.get(table.owners[name])) is not None:
            found[name] = column.read(own if own.ndim == 1 else own[:, table.axis_of(name)])
    return found


def put_columns(
    table: Table, variables: Variables, columns: Mapping[Hashable, Scalar], values: Values
) -> None:
    """The inverse of `columns_of`, in place."""
    for name, own in values.items():
        siblings, written = table.columns_of(table.owners[name]), columns[name].written(own)
        if len(siblings) == 1:
            variables[table.owners[name]] = written
        else:
            blank = np.full((len(own), len(siblings)), np.nan)
            variables.setdefault(table.owners[name], blank)[:, siblings.index(name)] = written


def deduce(
    predictive: Predictive,
    rows: Columns,
    waived: np.ndarray | None = None,
    also: Collection[Hashable] = (),
) -> Deduced:
    """Apply the rules to some rows.

    Failing a given rule is an error; a found rule is waived, with a warning.
    """
    also = [*also, *(name for name in predictive.table.owners if rows[name].censored.any())]
    rows = predictive.table.with_wild_ranges_closed(rows)
    own = Deduced(predictive.rules, rows, waived, also)
    if not own.unmet.any():
        return own
    _refuse_or_warn(own, own.unmet)
    return deduce(predictive, rows, own.waived | own.unmet, also)


def _refuse_or_warn(own: Deduced, unmet: np.ndarray, detail: str = "") -> None:
    given = np.array([rule.given for rule in own.rules.rules])
    if (unmet & given[:, None]).any():
        index, row = np.argwhere(unmet & given[:, None])[0]
        raise ValueError(f"{own.trouble(index, row)}{detail} Correct the row, or change the rule.")
    warn(
        f"{own.trouble(*np.argwhere(unmet)[0])}{detail} That rule was found in the fitted table, "
        f"and is ignored in the {unmet.any(0).sum():,} rows that fail one. Fit with "
        f"find_rules=False if it is wrong."
    )


class Proposals(NamedTuple):
    variables: Variables
    values: Values  # of the rules' columns, with the shifts
    broken: np.ndarray  # (rules, proposals)
    weights: np.ndarray


class Weighted(NamedTuple):
    """Some rows' proposals. Each array is (rows, proposals)."""

    rows: np.ndarray
    values: Values
    weights: np.ndarray

    def among(self, which: np.ndarray) -> "Weighted":
        return Weighted(self.rows[which], take(self.values, which), self.weights[which])


class Obeying:
    """Draws of some rows under the rules. `shift` moves drawn values before they are judged."""

    #: The proposals for one row's answer, and the effective number below which it gets the next.
    stages: ClassVar[dict[int, int]] = {2**10: 900, 2**12: 20, _MOST_TRIES: 0}

    def __init__(
        self,
        predictive: Predictive,
        known: Deduced,
        fitted: bool,
        shift: Mapping[Hashable, float] | None = None,
    ) -> None:
        self.predictive, self.known, self.fitted = predictive, known, fitted
        self.shift = shift or {}
        self.cells = evidence.evidence(predictive, known.evidence(unconfined=self.shift))
        table = predictive.table
        names = [table.owners[x] for x in known.columns]
        if known.rules.formulas:  # whose weights must not change with other rows' censored cells
            names += [name for name, kernel in table.kernels.items() if takes_ranges(kernel)]
        self.names = list(dict.fromkeys(names))
        #: (rows,): where a formula's column is known and its parts are not.
        self.has_equation = np.asarray(known.equations().any(0))

    def complete(self, drawn: Values, row: np.ndarray) -> Values:
        """The known values of these rows, with the `drawn` ones in their holes, shifted."""
        values = take(self.known.values, row)
        for name, own in drawn.items():
            moved = self.known.columns[name].rounded(own) + np.where(
                self.known.censored[name][row], 0, self.shift.get(name, 0)
            )
            values[name] = np.where(np.isnan(values[name]), moved, values[name])
        return values

    def judge(self, values: Values, row: np.ndarray) -> tuple[Values, np.ndarray, np.ndarray]:
        """Work out the formulas.

        Return the values, which rules each row breaks, and which rows break none.
        """
        known, values = self.known, self.known.defined(values, row)
        broken = (known.rules.truths(values, len(row)) < 1) & ~known.waived[:, row]
        obey = ~broken.any(0)
        for name, censored in known.censored.items():
            low, high = known.ends[name][:, row]
            obey &= ~censored[row] | ((low <= values[name]) & (values[name] <= high))
        return values, broken, obey

    def propose(
        self,
        rng: Randomness,
        names: Collection[Hashable],
        row: np.ndarray,
        state: np.ndarray | None = None,
        shared: bool = False,
        alike: int = 1,
    ) -> Proposals:
        """Make a proposal for each entry of `row`, which ascends, under its `state` or else a drawn
        one. If `rng` repeats, or if `shared`, a row's proposals share one sample of its missing
        levels. `alike` is as in `Conditioned.draw`."""
        table, names = self.predictive.table, list(dict.fromkeys([*self.names, *names]))
        parts, states = [], []
        for chunk in self.predictive.given(self.cells, np.unique(row), self.fitted):
            span = slice(*np.searchsorted(row, [chunk.rows[0], chunk.rows[-1] + 1]))
            local = np.searchsorted(chunk.rows, row[span])
            own = None if state is None else state[span]
            if isinstance(rng, Repeating) or shared:
                fresh = Repeating(rng.count) if isinstance(rng, Repeating) else rng
                own, cells = chunk.draw_many(fresh, names, local, own)
            else:
                own = draw_labels(rng, chunk.state_probabilities.T, local) if own is None else own
                cells = chunk.draw(rng, names, local, own, alike)
            parts.append({name: table.kernels[name].decode(cells[name]) for name in names})
            states.append(own)
        variables = {name: np.concatenate([part[name] for part in parts]) for name in names}
        values = self.complete(columns_of(table, variables, self.known.columns), row)
        weights = np.ones(len(row))
        if (open_ := np.flatnonzero(self.has_equation[row])).size:
            found, solved, weights[open_] = solve(
                self.known, take(values, open_), row[open_], apart=isinstance(rng, Repeating)
            )
            for name in solved:
                values[name][open_] = found[name]
            hopeful = self.judge(found, row[open_])[2] & (weights[open_] > 0)
            at, parts_of = open_[hopeful], take(solved, np.flatnonzero(hopeful))
            if len(at) and solved:
                weights[at] *= self._density(
                    variables, take(values, at), parts_of, at, row[at], np.concatenate(states)[at]
                )
        values, broken, obey = self.judge(values, row)
        return Proposals(variables, values, broken, weights * obey)

    def _density(
        self,
        variables: Variables,
        values: Values,
        solved: Values,
        at: np.ndarray,
        row: np.ndarray,
        state: np.ndarray,
    ) -> np.ndarray:
        """The model's density of the parts that were solved for, given the rest of each
        proposal."""
        table, known, logs = self.predictive.table, self.known, []
        plain = {
            name: own
            - self.shift.get(name, 0) * (np.isnan(known.values[name]) & ~known.censored[name])[row]
            for name, own in values.items()
        }
        plain |= {name: np.full(len(row), np.nan) for name in known.rules.formulas}
        for shown in (plain, plain | {k: np.where(x, np.nan, plain[k]) for k, x in solved.items()}):
            own = {name: variables[name][at] for name in variables}
            put_columns(table, own, known.columns, shown)
            own = {name: table.tamed(name, x) for name, x in own.items()}
            cells = {name: x[row] for name, x in self.cells.items()}
            cells |= {
                name: table.kernels[name].encode(x)
                for name, x in own.items()
                if table.kernels[name].kind != "object"
            }
            total = sum(table.kernels[name].log_jacobian(own[name]) for name in self.names)
            chunks = self.predictive.given(cells, np.arange(len(row)), fitted=False)
            logs.append(
                total + np.concatenate([x.log_likelihood_in(state[x.rows]) for x in chunks])
            )
        return np.exp(np.nan_to_num(logs[0] - logs[1], nan=-np.inf))

    def _batches(
        self, rows: np.ndarray, count: int, names: Collection[Hashable] = ()
    ) -> Iterator[Weighted]:
        def proposed(batch: np.ndarray) -> Weighted:
            found = self.propose(Repeating(count), names, np.repeat(batch, count))
            values = {name: x.reshape(-1, count) for name, x in found.values.items()}
            return Weighted(batch, values, found.weights.reshape(-1, count))

        size = int(np.clip(-(-len(rows) // count_workers()), 1, _BATCH // count))
        return streamed(proposed, (rows[x : x + size] for x in range(0, len(rows), size)))

    def by_state(
        self, rows: np.ndarray, count: int, rng: np.random.Generator | None = None
    ) -> Iterator[Weighted]:
        """Batches of the rows, with `count` proposals under each state in turn. Without `rng` they
        depend on no other row, and their number must be a power of two."""
        states = len(self.predictive.states)
        each, size = count * states, max(1, 4 * _BATCH // (count * states))
        for start in range(0, len(rows), size):
            row = np.repeat(batch := rows[start : start + size], each)
            state = np.arange(len(row)) // count % states
            found = Obeying.propose(self, rng or Repeating(each), (), row, state, shared=True)
            values, weights = self._weighed(found.values, found.weights, row, state, each)
            values = {name: x.reshape(-1, each) for name, x in values.items()}
            yield Weighted(batch, values, weights.reshape(-1, each))

    def _weighed(
        self, values: Values, weights: np.ndarray, row: np.ndarray, state: np.ndarray, each: int
    ) -> tuple[Values, np.ndarray]:
        """Proposals, weighed by whatever else their rows show."""
        return values, weights

    def weighted(self, rows: np.ndarray) -> Iterator[Weighted]:
        """Batches of the rows, with proposals over all states that depend on no other row.

        A row gets more of them if few have any weight.
        """
        for count, least in self.stages.items():
            poor = [rows[:0]]
            for found in self._batches(rows, count):
                shares = found.weights / found.weights.sum(1, keepdims=True).clip(1e-300)
                enough = (least * (shares**2).sum(1) < 1) & (shares.any(1) | (least == 0))
                poor.append(found.rows[~enough])
                if enough.any():
                    yield found.among(enough)
            rows = np.concatenate(poor)

    def sample(self, rows: np.ndarray) -> Iterator[Weighted]:
        """The same, with weights that sum to one in each row."""
        for found in self.weighted(rows):
            totals = found.weights.sum(1, keepdims=True)
            if totals.any():
                weights = found.weights / totals.clip(1e-300)
                yield found._replace(weights=weights).among(totals[:, 0] > 0)
            for row in found.rows[totals[:, 0] == 0]:
                yield from self._letting_off(row).sample(np.array([row]))

    def means(self, found: Weighted, name: Hashable, plain: np.ndarray) -> np.ndarray:
        """A number's means in a `sample`, given its `plain` means, which ignore the open rules.

        Where its own draws are not confined, they only say how far the rules move those.
        """
        known, rows, column = self.known, found.rows, self.known.columns[name]
        draws = np.nan_to_num(column.near(found.values[name], plain[:, None]), posinf=0, neginf=0)
        means = (draws * found.weights).sum(1)
        confined = known.censored[name][rows] | self.has_equation[rows]
        if name not in known.rules.columns:
            moved = np.maximum(plain + means - draws.mean(1), column.least)
            means = np.where(confined, means, moved)
        if column.period:  # back onto the column's own turn of the circle
            means = self.predictive.table.kernel_of(name).decode(means)
        return np.where(np.isnan(known.values[name][rows]), means, known.values[name][rows])

    def draw(
        self,
        rng: np.random.Generator,
        names: Collection[Hashable],
        row: np.ndarray,
        state: np.ndarray | None = None,
    ) -> Variables:
        """One draw that obeys the rules for each entry of `row`, by rejection.

        An entry that hardly ever obeys under its own `state` tries the others.
        """
        ceiling = np.zeros(self.known.rows.num_rows)
        for pilot in self._batches(np.unique(row[self.has_equation[row]]), _PILOT, names):
            ceiling[pilot.rows] = pilot.weights.max(1)
        waiting, tries, parts = np.arange(len(row)), np.zeros(len(row)), []
        while len(waiting):
            # The first entry leads, so that a hopeless row is found before all are tried out.
            if (tried := tries[waiting[0]]) >= _MOST_TRIES:
                rest = row[waiting], None if state is None else state[waiting]
                parts.append((waiting, self._letting_off(row[waiting[0]]).draw(rng, names, *rest)))
                break
            fewest = 1 if state is None and len(waiting) >= 256 else 8
            each = int(np.clip(2 * tried, fewest, _MOST_TRIES))
            entry = np.repeat(waiting[tries[waiting] == tried][: _BATCH // each], each)
            turn, alike = (None, 1) if state is None else (state[entry], min(each, _ALIKE))
            if turn is not None and tried >= _IN_ONE_STATE:
                turn = rng.integers(len(self.predictive.states), size=len(turn) // alike)
                turn = turn.repeat(alike)
            found = self.propose(rng, names, row[entry], turn, alike=alike)
            # A state that seldom reaches the pilot's largest weight is held to its own.
            own = np.repeat(found.weights.reshape(-1, each).max(1), each)
            bound = ceiling[row[entry]] if each < _PILOT else own
            accepted = np.flatnonzero(found.weights > rng.random(len(entry)) * bound)
            done, first = np.unique(entry[accepted], return_index=True)
            variables = {name: x[accepted[first]] for name, x in found.variables.items()}
            put_columns(
                self.predictive.table,
                variables,
                self.known.columns,
                take(found.values, accepted[first]),
            )
            parts.append((done, variables))
            tries[entry] += each
            waiting = np.setdiff1d(waiting, done)
        order = np.argsort(np.concatenate([done for done, _ in parts]))
        return {name: np.concatenate([x[name] for _, x in parts])[order] for name in parts[0][1]}

    def _letting_off(self, row: int) -> Self:
        """Refuse a row whose proposals all fail; or, if the rule at fault was found, do without
        it."""
        known, unmet = self.known, np.zeros_like(self.known.unmet)
        if not known.open[:, row].any():
            raise ValueError(
                f"Row {known.rows.label(row)!r} has a censored cell whose range holds no "
                f"value that its column can take. Widen the range, or make it NaN."
            )
        failures = self.propose(Repeating(_PILOT), (), np.full(_PILOT, row)).broken.sum(1)
        unmet[np.argmax(failures + known.open[:, row]), row] = True
        _refuse_or_warn(known, unmet, f" None of {_MOST_TRIES:,} draws from the model met it.")
        self.known = deduce(self.predictive, known.rows, known.waived | unmet, known.columns)
        Obeying.__init__(other := copy(self), self.predictive, self.known, self.fitted, self.shift)
        return other


def for_answers(predictive: Predictive, known: Deduced, fitted: bool) -> Obeying:
    """For many draws from each row. An unusual new row may owe its weight to one state in hundreds.

    Fewer states will do for fitted rows. They must do where a formula needs each proposal's density
    under a variable that is not local, since that is worked out in every state.
    """
    dear = known.rules.formulas and predictive.components.keys() - set(predictive.local.names)
    return Obeying(predictive.on_few_states if fitted or dear else predictive, known, fitted)
