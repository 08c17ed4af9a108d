"""Chains driven from the host, which lets their buffers grow and their states be thinned."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from itf_numpyro.sampler import cores
from itf_numpyro.sampler.kept import States, keep
from itf_numpyro.sampler.layout import Layout, head_for
from itf_numpyro.sampler.sharding import keep_in_place, to_host
from itf_numpyro.sampler.snapshot import Scalars, Snapshot, measure, take_snapshot
from itf_numpyro.sampler.state import Chain, Outcome, Problem, Sizes, fits, resize
from itf_numpyro.sampler.transition import SCHEMES, transition

T = TypeVar("T")
_LARGEST = 2**28  # numbers in a table of lower weights


def _sweep_until(
    problem: Problem, chain: Chain, step: Array, scheme: str
) -> tuple[Chain, Outcome, Array]:
    """Sweep up to `step`, but stop before a sweep that does not fit. The tallies add up.

    Also returns what the host needs to know: the step and the needs.
    """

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
    moved, outcome = lax.while_loop(unfinished, sweep, (chain, nothing))
    news = jnp.stack([moved.step, *outcome.needs])
    moved, (outcome, news) = keep_in_place(problem, moved, (outcome, news))
    return moved, outcome, news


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


def first_sizes(problem: Problem) -> Sizes:
    """Working buffers that most tables of this size never outgrow."""
    return Sizes(48, 64) if problem.num_rows < 2000 else Sizes(80, 48)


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

    problem: Problem
    layout: Layout
    scheme: str
    sizes: Sizes
    members: tuple[Chain, ...]

    def ends(self) -> tuple[Chain, ...]:
        """Where the chains stand, on the host."""
        return to_host(self.problem, self.members)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """On one core, unless the work is large and there are cores to spare for it."""
        small = self.problem.num_rows * len(self.layout.names) < 100_000
        if (
            self.problem.mesh is None
            and (small or len(self.members) >= cores.count())
            and cores.available()
        ):
            return cores.on_one_core(function, self.problem, *arguments)
        return function(self.problem, *arguments)

    def advance(self, chain: Chain, sweeps: int) -> Advance:
        step = int(chain.step)
        target, moves, redone = step + sweeps, None, np.zeros(2, int)
        while True:
            until = target if chain.sizes == self.sizes else step + 1
            chain, outcome, news = self._call(_SWEEP_UNTIL[self.scheme], chain, np.int32(until))
            step, *needs = np.asarray(news).tolist()
            moves = outcome.moves if moves is None else jax.tree.map(np.add, moves, outcome.moves)
            if np.greater(needs, chain.sizes).any():
                chain = _resize(self.problem, chain, self._grown(chain.sizes, needs))
                continue
            redone += np.greater(needs, self.sizes)
            if step == target:
                return Advance(chain, outcome._replace(moves=moves), redone)
            chain = self._shrunk(chain)

    def _labels(self, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
        return to_host(self.problem, (chain.top_labels, chain.labels))  # type: ignore[return-value]

    def _shrunk(self, chain: Chain) -> Chain:
        """Back in the working buffers, if its labels leave room for a sweep there."""
        if chain.sizes == self.sizes:
            return chain
        top, lower = (labels.max(initial=0) for labels in self._labels(chain))
        roomy = top + 2 <= self.sizes.top and lower + 6 <= self.sizes.lower
        return _resize(self.problem, chain, self.sizes) if roomy else chain

    def _grown(self, sizes: Sizes, needs: list[int]) -> Sizes:
        # Each new size is compiled, which costs a small problem more than idle slots do.
        if self.problem.num_rows * len(self.layout.names) * sizes.top < 2**16:
            sizes = Sizes(4 * sizes.top, 4 * sizes.lower)
        else:
            sizes = Sizes(
                *(
                    2 * size if need > size else size
                    for size, need in zip(sizes, needs, strict=True)
                )
            )
        if sizes.top * sizes.lower * len(self.layout.names) > _LARGEST:
            raise MemoryError(
                f"The chain needs room for {max(sizes)} clusters, which will not fit in memory. "
                "Give alpha and beta smaller values or priors."
            )
        return sizes

    def warm_up(self, sweeps: int) -> Self:
        """Sweep every chain, and enlarge the head and the working buffers if they are tight."""
        advanced = self._each(lambda _, chain: self.advance(self._shrunk(chain), sweeps))
        chains = replace(self, members=tuple(each.chain for each in advanced))
        tight = sum(each.redone for each in advanced) > max(2, 0.2 * sweeps * len(advanced))
        if not np.any(tight):
            return chains
        sizes = Sizes(*np.where(tight, 2 * np.array(self.sizes), self.sizes).tolist())
        members = [
            _resize(self.problem, c, Sizes(*map(max, c.sizes, sizes))) for c in chains.members
        ]
        problem = self.problem.replace(head=head_for(sizes))
        return replace(self, problem=problem, sizes=sizes, members=tuple(members))

    def sample(
        self, draws: range, sweeps_per_draw: int, kept: Callable[[int], bool]
    ) -> tuple[Self, Draws]:
        def run(index: int, chain: Chain) -> tuple[Chain, Any, list[States]]:
            rows, states = [], []
            for draw in draws:
                chain, outcome, _ = self.advance(self._shrunk(chain), sweeps_per_draw)
                snapshot, scalars = self._call(_observer(self._room_for(chain)), chain, outcome)
                rows.append(jax.device_get((scalars, outcome.moves)))
                if kept(draw):
                    snapshot = snapshot._replace(chain=snapshot.chain.replace(latent=None))
                    states.append(keep(self.layout, to_host(self.problem, snapshot), index, draw))
            return chain, jax.tree.map(lambda *x: np.stack(x), *rows), states

        members, traces, states = zip(*self._each(run), strict=True)
        scalars, moves = jax.tree.map(lambda *x: np.stack(x), *traces)
        places = self.layout.places
        scalars = scalars._replace(
            beta=scalars.beta[..., places], num_clusters=scalars.num_clusters[..., places]
        )
        return replace(self, members=members), Draws(
            scalars, moves, [s for own in states for s in own]
        )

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
