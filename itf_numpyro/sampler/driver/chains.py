"""Chains driven from the host, which lets their buffers grow and their states be thinned."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from itf_numpyro.model import mixture
from itf_numpyro.results.record import Record
from itf_numpyro.results.states import States, keep
from itf_numpyro.sampler.driver import cores
from itf_numpyro.sampler.driver.sharding import keep_in_place, shard, to_host
from itf_numpyro.sampler.layout import head_for
from itf_numpyro.sampler.numpyro.model_sites import ModelSites
from itf_numpyro.sampler.state import Chain, Outcome, Problem, Sizes, fits, resize
from itf_numpyro.sampler.sweeps.snapshot import Scalars, Snapshot, measure, take_snapshot
from itf_numpyro.sampler.sweeps.target import Target
from itf_numpyro.sampler.sweeps.transition import SCHEMES, redo_overflow, transition

T = TypeVar("T")
_LARGEST = 2**28  # numbers in a table of lower weights


def _sweep_until(problem: Problem, chain: Chain, step: Array, scheme: str) -> tuple[Chain, Outcome]:
    """Sweep up to `step`, but stop before a sweep that does not fit. The tallies add up."""

    def unfinished(carry: tuple[Chain, Outcome]) -> Array:
        return (carry[0].step < step) & fits(carry[1].needs, chain.sizes)

    def sweep(carry: tuple[Chain, Outcome]) -> tuple[Chain, Outcome]:
        moved, outcome = transition(problem, carry[0], scheme)
        fitted = fits(outcome.needs, chain.sizes)
        moves = jax.tree.map(
            lambda a, b: a + jnp.where(fitted, b, 0), carry[1].moves, outcome.moves
        )
        return lax.cond(fitted, lambda: moved, lambda: carry[0]), outcome._replace(moves=moves)

    nothing = jax.tree.map(jnp.zeros_like, transition.eval_shape(problem, chain, scheme)[1])
    return keep_in_place(problem, *lax.while_loop(unfinished, sweep, (chain, nothing)))


_SWEEP_UNTIL = {scheme: jax.jit(partial(_sweep_until, scheme=scheme)) for scheme in SCHEMES}


@partial(jax.jit, static_argnames="sizes")
def _resize(problem: Problem, chain: Chain, sizes: Sizes) -> Chain:
    return keep_in_place(problem, resize(problem, chain, sizes), ())[0]


@cache
def _observer(sizes: Sizes) -> Callable[..., Any]:
    @jax.jit
    def observe(problem: Problem, chain: Chain, outcome: Outcome) -> tuple[Snapshot, Scalars]:
        snapshot = take_snapshot(problem, chain, outcome, sizes)
        chain, (*weights, scalars) = keep_in_place(
            problem, snapshot.chain, (*snapshot[1:], measure(problem, snapshot))
        )
        return Snapshot(chain, *weights), scalars

    return observe


class Advance(NamedTuple):
    chain: Chain
    outcome: Outcome  # of the last sweep, with the tallies of all
    redone: np.ndarray  # (2,): sweeps that overflowed the working buffers, at each level


class Draws(NamedTuple):
    """Arrays have axes (chains, draws, ...), with variables in the order written."""

    scalars: Scalars
    moves: dict[str, np.ndarray]
    states: list[States]


@dataclass(frozen=True)
class Chains:
    """Sweeps run in the working buffers; one that overflows is redone in larger ones."""

    target: Target
    scheme: str
    sizes: Sizes
    members: tuple[Chain, ...]

    @classmethod
    def of(cls, record: Record, devices: Sequence[Any] | None = None) -> Self:
        """The chains of the table's NumPyro model: new ones, or those that the record holds."""
        table, settings, ends = record.table, record.settings, record.ends
        assert settings is not None
        values = {name: table.values(name) for name in table.kernels}
        model = partial(mixture, "y", settings.alpha, settings.beta, table.kernels, values)
        model = partial(model, prior=record.prior, beta_per_cluster=settings.beta_per_cluster)
        shards, rows = len(devices or [None]), len(table.frame)
        rows = len(ends[0].top_labels) if ends else rows + -rows % shards
        if rows % shards:
            raise ValueError(
                f"These chains' {rows} rows do not divide among {shards} devices. Use as many as "
                "before."
            )
        # Working buffers that most tables of this size never outgrow.
        sizes = record.sizes or (Sizes(48, 64) if rows < 2000 else Sizes(80, 48))
        target = ModelSites.of(model).target({}, head_for(sizes), rows)

        def start(index: int) -> Chain:
            key = jax.random.fold_in(jax.random.key(settings.seed), index)
            return target.start(key, settings.init, index % 2 == 1, settings.num_warmup, sizes)

        members = jax.device_put(ends) or tuple(map(start, range(settings.num_chains)))
        if devices:
            problem, members = shard(target.problem, members, devices)
            target = target._replace(problem=problem)
        return cls(target, settings.scheme, sizes, members)

    @property
    def problem(self) -> Problem:
        return self.target.problem

    def ends(self) -> tuple[Chain, ...]:
        """Where the chains stand, on the host."""
        return to_host(self.problem, self.members)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """On one core, unless the work is large and there are cores to spare for it."""
        small = self.problem.num_rows * len(self.target.layout.names) < 100_000
        if (
            self.problem.mesh is None
            and (small or len(self.members) >= cores.count())
            and cores.available()
        ):
            return cores.on_one_core(function, self.problem, *arguments)
        return function(self.problem, *arguments)

    def advance(self, chain: Chain, sweeps: int) -> Advance:
        last, tallies, redone = int(chain.step) + sweeps, [], np.zeros(2, int)

        def attempt(sizes: Sizes) -> tuple[Outcome, np.ndarray]:
            nonlocal chain
            chain = chain if sizes == chain.sizes else _resize(self.problem, chain, sizes)
            until = last if sizes == self.sizes else int(chain.step) + 1
            chain, outcome = self._call(_SWEEP_UNTIL[self.scheme], chain, np.int32(until))
            tallies.append(jax.device_get(outcome.moves))
            return outcome, np.asarray(outcome.needs)

        while True:
            outcome, needs, _ = redo_overflow(attempt, self._least_sizes(chain), self._grown)
            redone += np.greater(needs, self.sizes)
            if int(chain.step) == last:
                moves = jax.tree.map(lambda *x: sum(x), *tallies)
                return Advance(chain, outcome._replace(moves=moves), redone)

    def _labels(self, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
        return to_host(self.problem, (chain.top_labels, chain.labels))  # type: ignore[return-value]

    def _least_sizes(self, chain: Chain) -> Sizes:
        """The working sizes, if the chain's labels leave room for a sweep in them."""
        if chain.sizes == self.sizes:
            return self.sizes
        top, lower = (labels.max(initial=0) for labels in self._labels(chain))
        roomy = top + 2 <= self.sizes.top and lower + 6 <= self.sizes.lower
        return self.sizes if roomy else chain.sizes

    def _grown(self, sizes: Sizes, needs: np.ndarray) -> Sizes:
        # Each new size is compiled, which costs a small problem more than idle slots do.
        if self.problem.num_rows * len(self.target.layout.names) * sizes.top < 2**16:
            sizes = Sizes(4 * sizes.top, 4 * sizes.lower)
        else:
            sizes = Sizes(*np.where(needs > sizes, 2 * np.array(sizes), sizes).tolist())
        if sizes.top * sizes.lower * len(self.target.layout.names) > _LARGEST:
            raise MemoryError(
                f"The chain needs room for {max(sizes)} clusters, which will not fit in memory. "
                "Give alpha and beta smaller values or priors."
            )
        return sizes

    def warm_up(self, sweeps: int) -> Self:
        """Sweep every chain, and enlarge the head and the working buffers if they are tight."""
        advanced = self._each(lambda _, chain: self.advance(chain, sweeps))
        chains = replace(self, members=tuple(each.chain for each in advanced))
        tight = sum(each.redone for each in advanced) > max(2, 0.2 * sweeps * len(advanced))
        if not np.any(tight):
            return chains
        sizes = Sizes(*np.where(tight, 2 * np.array(self.sizes), self.sizes).tolist())
        members = [
            _resize(self.problem, c, Sizes(*map(max, c.sizes, sizes))) for c in chains.members
        ]
        target = self.target._replace(problem=self.problem.replace(head=head_for(sizes)))
        return replace(self, target=target, sizes=sizes, members=tuple(members))

    def sample(
        self, draws: range, sweeps_per_draw: int, kept: Callable[[int], bool]
    ) -> tuple[Self, Draws]:
        def run(index: int, chain: Chain) -> tuple[Chain, Any, list[States]]:
            rows, states = [], []
            for draw in draws:
                chain, outcome, _ = self.advance(chain, sweeps_per_draw)
                snapshot, scalars = self._call(_observer(self._room_for(chain)), chain, outcome)
                rows.append(jax.device_get((scalars, outcome.moves)))
                if kept(draw):
                    snapshot = snapshot._replace(chain=snapshot.chain.replace(latent=None))
                    own = self.target.draw(to_host(self.problem, snapshot))
                    own, layout = jax.tree.map(lambda x: x[None], own), self.target.layout
                    states.append(keep([index], [draw], own, layout.tied, layout.families))
            return chain, jax.tree.map(lambda *x: np.stack(x), *rows), states

        members, traces, states = zip(*self._each(run), strict=True)
        scalars, moves = jax.tree.map(lambda *x: np.stack(x), *traces)
        found = Draws(self.target.scalars(scalars), moves, [x for own in states for x in own])
        return replace(self, members=members), found

    def _room_for(self, chain: Chain) -> Sizes:
        """The working sizes, if the chain's occupied clusters and one more fit in them."""
        if chain.sizes == self.sizes:
            return self.sizes
        top, labels = self._labels(chain)
        lower = max((len(np.unique(own)) for own in labels), default=0)
        roomy = len(np.unique(top)) < self.sizes.top and lower < self.sizes.lower
        return self.sizes if roomy else chain.sizes

    def _each(self, function: Callable[[int, Chain], T]) -> list[T]:
        """One thread a core. Compiled code runs without Python's lock."""
        x64, device = jax.config.read("jax_enable_x64"), jax.config.values["jax_default_device"]

        def in_context(index: int, chain: Chain) -> T:
            with jax.enable_x64(x64), jax.default_device(device):  # both are per thread
                return function(index, chain)

        if len(self.members) == 1 or self.problem.mesh is not None:
            return [function(index, chain) for index, chain in enumerate(self.members)]
        pool = ThreadPoolExecutor(min(len(self.members), cores.count()))
        try:
            return list(pool.map(in_context, range(len(self.members)), self.members))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
