"""Chains driven from the host, which lets their buffers grow and their states be thinned."""

import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from operator import add
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array

from itf_numpyro._numerics import on_cpu
from itf_numpyro._threads import count_cores
from itf_numpyro.kernels._core import Relational
from itf_numpyro.results.chain import Chain, Parameters, Sizes
from itf_numpyro.results.record import Record
from itf_numpyro.results.states import States, keep
from itf_numpyro.sampler.driver import buffers, programs, teams
from itf_numpyro.sampler.driver.sharding import to_host
from itf_numpyro.sampler.driver.stepping import observe, resized, sums, sweep_until, try_jumps
from itf_numpyro.sampler.driver.teams import Team
from itf_numpyro.sampler.layout import head_for
from itf_numpyro.sampler.numpyro.model_sites import in_groups, plain_target
from itf_numpyro.sampler.outcome.building import linear
from itf_numpyro.sampler.outcome.coefficients import feeding
from itf_numpyro.sampler.state import Moves, Outcome
from itf_numpyro.sampler.sweeps.snapshot import Scalars, Snapshot
from itf_numpyro.sampler.sweeps.target import PerHole, Target
from itf_numpyro.sampler.sweeps.transition import period, redo_overflow

T = TypeVar("T")
Tallies = dict[str, np.ndarray]  # `Moves` on the host, for many draws
_Traces = tuple[Scalars, Tallies, Parameters]


class Advance(NamedTuple):
    chain: Chain
    outcome: Outcome  # of the last sweep, with the sums of all
    redone: np.ndarray  # (2,): sweeps that overflowed the working buffers, at each level

    def tallying(self, moves: Moves) -> "Advance":
        """With these tallies too."""
        own = self.outcome.moves
        both = {name: own[name] + moves[name] for name in own.keys() & moves.keys()}
        return self._replace(outcome=self.outcome._replace(moves=own | moves | both))

    def then(self, later: "Advance") -> "Advance":
        expected = jax.tree.map(add, self.outcome.expected, later.outcome.expected)
        outcome = later.outcome._replace(expected=expected)
        return Advance(later.chain, outcome, self.redone + later.redone).tallying(
            self.outcome.moves
        )


class Draws(NamedTuple):
    """Arrays have axes (chains, draws, ...), with variables in the order written."""

    scalars: Scalars
    moves: Tallies
    states: list[States]
    sums: PerHole  # as in a `Record`
    sites: dict[str, np.ndarray]  # likewise


@dataclass(frozen=True)
class Chains:
    """Sweeps run in the working buffers; one that overflows is redone in larger ones."""

    target: Target
    scheme: str
    sizes: Sizes
    teams: tuple[Team, ...]
    threads: int = 1
    analysed: Record | None = None  # the record, if it has an analysis

    @classmethod
    def of(
        cls, record: Record, devices: Sequence[jax.Device] | None = None, method: str | None = None
    ) -> Self:
        """The chains of the table's NumPyro model: new ones, or those that the record holds."""
        settings, ends, rows = record.settings, record.ends, record.table.num_rows
        assert settings is not None
        sizes = record.sizes or buffers.first_sizes(rows, record.table.kernels)
        if not any(isinstance(x.family(), Relational) for x in record.table.kernels.values()):
            rows = buffers.padded_rows(rows)
        shards = teams.shards(settings.num_chains, devices, method)
        rows = len(ends[0].top_labels) if ends else rows + -rows % shards
        if rows % shards:
            raise ValueError(
                f"These chains' {rows} rows do not divide among {shards} devices. Use as many as "
                "before."
            )
        head = head_for(sizes) if record.head is None else record.head
        target = plain_target(record.model, head, rows).with_glimpses(record.table)
        groups = buffers.padded_rows(x.num_rows) if (x := record.table.of_groups) else 0
        target = in_groups(target, record.table, groups)
        if record.analysis is not None:
            target = target.holding(record.held, linear(record.analysis, record.held, rows, groups))
        run = partial(programs.run, hasty=True) if programs.available() else None

        def start(index: int) -> Chain:
            key = jax.random.key_data(jax.random.fold_in(jax.random.key(settings.seed), index))
            return target.start(key, settings.init, index % 2 == 1, settings.num_warmup, sizes, run)

        members = ends or tuple(map(start, range(settings.num_chains)))
        formed = teams.form(target.problem, members, devices, method)
        threads = len(devices) // shards if devices else count_cores() if on_cpu() else 1
        threads = 1 if method == "sequential" else threads
        analysed = None if record.analysis is None else record
        return cls(target, settings.scheme, sizes, formed, threads, analysed)

    @property
    def step(self) -> int:
        return int(self.teams[0].chains[0].step)

    @property
    def head(self) -> np.ndarray:
        return np.asarray(self.teams[0].problem.head)

    def ends(self) -> tuple[Chain, ...]:
        """Where the chains stand, on the host."""
        return tuple(chain for team in self.teams for chain in to_host(team.problem, team.chains))

    def compile_ahead(self) -> list[threading.Thread]:
        """Start to compile all that the run needs, so that no core waits for another's program."""
        team = self.teams[0]
        if team.alone is None or self.threads == 1 or team.chains[0].sizes != self.sizes:
            return []
        problems = [x for x in (team.problem, team.problem.groups) if x is not None]
        shapes = [y for x in problems for y in (self.sizes[:1], (x.num_free, *self.sizes))]
        logs = tuple(np.zeros(shape, team.chains[0].alpha.dtype) for shape in shapes)
        sweeping, looking = [(x, x.step) for x in team.chains], [(x, logs) for x in team.chains]
        calls = [
            partial(team.prepare, sweep_until, *sweeping, scheme=self.scheme),
            partial(team.prepare, observe, *looking, sizes=self.sizes),
        ]
        threads = [threading.Thread(target=teams.in_this_context(call)) for call in calls]
        for thread in threads:
            thread.start()
        return threads

    def advance(self, team: Team, sweeps: int) -> list[Advance]:
        """Take a team's chains on together, with their jumps wherever those are due.

        Each that overflows its buffers finishes that part on its own.
        """
        first, every = int(team.chains[0].step), period(team.problem, self.scheme)
        due = [step for step in range(first, first + sweeps) if every and step % every == 0]
        legs = []
        for start, stop in pairwise(sorted({first, *due, first + sweeps})):
            jumped = self._jump(team) if start in due else [(x, {}) for x in team.chains]
            swept = self._sweep(team._replace(chains=tuple(x for x, _ in jumped)), stop)
            team = team._replace(chains=tuple(each.chain for each in swept))
            legs.append([x.tallying(moves) for x, (_, moves) in zip(swept, jumped, strict=True)])
        return [reduce(Advance.then, own) for own in zip(*legs, strict=True)]

    def _together(
        self, team: Team, step: Callable[..., T], *more: object, **options: Hashable
    ) -> Sequence[T | None]:
        """Each chain's result of one batched step; or None, where they must go one by one."""
        if len(team.chains) > 1 and all(x.sizes == self.sizes for x in team.chains):
            return team.call(step, *((chain, *more) for chain in team.chains), **options)
        return [None] * len(team.chains)

    def _jump(self, team: Team) -> list[tuple[Chain, Moves]]:
        def attempt(
            chain: Chain, tried: tuple[Chain, tuple[Array, Moves]] | None, sizes: Sizes
        ) -> tuple[tuple[Chain, Moves], np.ndarray]:
            if tried is None or sizes != self.sizes:
                (tried,) = team.call(try_jumps, (self._resized(team, chain, sizes),))
            moved, (needs, moves) = tried
            return (moved, moves), np.asarray(needs)

        larger = partial(buffers.grown, team.problem)
        return [
            redo_overflow(partial(attempt, chain, tried), self._least_sizes(team, chain), larger)[0]
            for chain, tried in zip(team.chains, self._together(team, try_jumps), strict=True)
        ]

    def _sweep(self, team: Team, last: int) -> list[Advance]:
        begun = self._together(team, sweep_until, np.int32(last), scheme=self.scheme)
        pairs = zip(team.chains, begun, strict=True)
        return [self._finish(team, last, *(first or (chain, None))) for chain, first in pairs]

    def _finish(self, team: Team, last: int, chain: Chain, outcome: Outcome | None) -> Advance:
        parts, redone = [] if outcome is None else [sums(outcome)], np.zeros(2, int)

        def attempt(sizes: Sizes) -> tuple[Outcome, np.ndarray]:
            nonlocal chain
            chain = self._resized(team, chain, sizes)
            until = np.int32(last if sizes == self.sizes else int(chain.step) + 1)
            ((chain, outcome),) = team.call(sweep_until, (chain, until), scheme=self.scheme)
            parts.append(sums(outcome))
            return outcome, np.asarray(outcome.needs)

        larger = partial(buffers.grown, team.problem)
        while int(chain.step) < last:
            outcome, needs, _ = redo_overflow(attempt, self._least_sizes(team, chain), larger)
            redone += np.greater(needs, self.sizes)
        assert outcome is not None
        moves, expected = jax.tree.map(lambda *x: sum(x[1:], x[0]), *parts)
        return Advance(chain, outcome._replace(moves=moves, expected=expected), redone)

    def _resized(self, team: Team, chain: Chain, sizes: Sizes) -> Chain:
        return chain if sizes == chain.sizes else team.call(resized, (chain,), sizes=sizes)[0]

    def _least_sizes(self, team: Team, chain: Chain) -> Sizes:
        """The working sizes, if the chain's labels leave room for a sweep in them."""
        if chain.sizes == self.sizes:
            return self.sizes
        top, lower = (max(x.max(initial=0) for x in each) for each in _labels(team, chain))
        roomy = top + 2 <= self.sizes.top and lower + 6 <= self.sizes.lower
        return self.sizes if roomy else chain.sizes

    def warm_up(self, sweeps: int) -> tuple[Self, PerHole]:
        """Sweep every chain, then fit the head to the labels and enlarge tight buffers. The
        sweeps' sums come back too, as in a `Record`."""
        advanced = teams.each(partial(self.advance, sweeps=sweeps), self.teams, self.threads)
        totals = _stacked([x for own in map(self._sums, self.teams, advanced) for x in own])
        redone = [each.redone for own in advanced for each in own]
        sizes = buffers.doubled(self.sizes, sum(redone) > max(2, 0.2 * sweeps * len(redone)))
        moved = [
            team._replace(
                chains=tuple(
                    self._resized(team, x.chain, Sizes(*map(max, x.chain.sizes, sizes)))
                    for x in own
                )
            )
            for team, own in zip(self.teams, advanced, strict=True)
        ]
        labels = [own for team in moved for x in team.chains for own in _labels(team, x)[1]]
        head = buffers.fitted_head(sizes, labels)
        moved = [team._replace(problem=team.problem.replace(head=head)) for team in moved]
        return replace(self, sizes=sizes, teams=tuple(moved)), totals

    def _sums(self, team: Team, advanced: list[Advance]) -> list[PerHole]:
        expected = to_host(team.problem, [each.outcome.expected for each in advanced])
        return jax.tree.map(np.float64, [self.target.in_holes(each) for each in expected])

    def sample(
        self, draws: range, sweeps_per_draw: int, kept: Callable[[int], np.ndarray]
    ) -> tuple[Self, Draws]:
        def run(team: Team) -> tuple[Team, list[tuple[_Traces, PerHole]], list[States]]:
            rows, states, totals = [], [], None
            for draw in draws:
                advanced = self.advance(team, sweeps_per_draw)
                team = team._replace(chains=tuple(each.chain for each in advanced))
                snapshots, scalars = zip(*self._observe(team, advanced), strict=True)
                tallies = (each.outcome.moves for each in advanced)
                fits = map(_own_fit, team.chains)
                rows.append(jax.device_get([*zip(scalars, tallies, fits, strict=True)]))
                own = self._sums(team, advanced)
                totals = jax.tree.map(add, totals, own) if totals else own
                if kept(draw):
                    for number, snapshot in zip(team.numbers, snapshots, strict=True):
                        states.append(self._kept(to_host(team.problem, snapshot), number, draw))
            # A draw between two jumps has no tallies of them.
            nothing = {name: np.zeros(2, np.float32) for row in rows for name in row[0][1]}
            rows = [[(found, nothing | moves, fit) for found, moves, fit in row] for row in rows]
            return team, list(zip(_stacked(rows), totals or (), strict=True)), states

        moved, chains, states = zip(*teams.each(run, self.teams, self.threads), strict=True)
        (scalars, moves, fits), totals = _stacked([chain for own in chains for chain in own])
        analysis, scalars = self.analysed and self.analysed.analysis, self.target.scalars(scalars)
        sites = (
            analysis.in_units(fits["coefficients"], fits["noise"], fits.get("spread"))
            if analysis
            else {}
        )
        found = Draws(scalars, moves, [x for own in states for x in own], totals, sites)
        return replace(self, teams=moved), found

    def _observe(self, team: Team, advanced: list[Advance]) -> list[tuple[Snapshot, Scalars]]:
        each = [(x.chain, x.outcome.log_weights_by_level) for x in advanced]
        if all(chain.sizes == self.sizes for chain in team.chains):
            return team.call(observe, *each, sizes=self.sizes)
        return [team.call(observe, x, sizes=self._room_for(team, x[0]))[0] for x in each]

    def _kept(self, snapshot: Snapshot, chain: int, draw: int) -> States:
        states = _as_states(self.target, snapshot, chain, draw)
        if self.analysed is None or (filling := snapshot.chain.filling) is None:
            return states
        names = "coefficients", "noise", "intercepts", "spread"
        fit: Parameters = {k: x for k, x in feeding(filling.parameters).items() if k in names}
        held, outcome = _stacked([(self.analysed.held.in_holes(filling.values), fit)])
        return replace(states, held=held, outcome=outcome)

    def _room_for(self, team: Team, chain: Chain) -> Sizes:
        """The working sizes, if the chain's occupied clusters and one more fit in them."""
        top, labels = _labels(team, chain)
        lower = max((len(np.unique(x)) for own in labels for x in own), default=0)
        roomy = max(len(np.unique(x)) for x in top) < self.sizes.top and lower < self.sizes.lower
        return self.sizes if roomy else chain.sizes


def _labels(team: Team, chain: Chain) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The top labels and the lower ones, of the rows and of any groups."""
    each = [x for x in (chain, chain.groups) if x is not None]
    found: Any = [x.top_labels for x in each], [x.labels for x in each]
    return to_host(team.problem, found)  # type: ignore[no-any-return]


def _as_states(target: Target, snapshot: Snapshot, chain: int, draw: int) -> States:
    own = target.draw(snapshot)._replace(holes=target.filled(snapshot.chain))
    states = keep([chain], [draw], _stacked([own]), target.layout.tied, target.layout.families)
    if target.groups is None:
        return states
    return replace(states, groups=_as_states(target.groups, snapshot.groups, chain, draw))


def _own_fit(chain: Chain) -> Parameters:
    """The parameters of an analysis, if there is one."""
    return {} if chain.filling is None else chain.filling.parameters["own"]


def _stacked(trees: Sequence[T]) -> T:
    return jax.tree.map(lambda *x: np.stack(x), *trees)
