"""Chains driven from the host, which lets their buffers grow and their states be thinned."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from itf_numpyro.sampler.kept import States, keep
from itf_numpyro.sampler.layout import Layout, head_for
from itf_numpyro.sampler.snapshot import Scalars, measure, take_snapshot
from itf_numpyro.sampler.state import Chain, Outcome, Problem, Sizes, fits, resize
from itf_numpyro.sampler.transition import transition

T = TypeVar("T")
_LARGEST = 2**28  # numbers in a table of lower weights

_resize = jax.jit(resize, static_argnames="sizes")
_take_snapshot = jax.jit(take_snapshot, static_argnames="sizes")
_measure = jax.jit(measure)


@partial(jax.jit, static_argnames="scheme")
def _sweep_until(
    problem: Problem, chain: Chain, step: Array, scheme: str
) -> tuple[Chain, Outcome, Array]:
    """Sweep up to `step`, but stop before a sweep that does not fit. The tallies add up.

    Also returns what the host needs to know: the step, the needs and the largest labels.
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
    largest = [moved.top_labels.max(), moved.labels.max(initial=0)]
    return moved, outcome, jnp.stack([moved.step, *outcome.needs, *largest])


def first_sizes(problem: Problem) -> Sizes:
    """Working buffers that most tables of this size never outgrow."""
    return Sizes(48 if problem.num_rows < 2000 else 80, 32)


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

    def advance(self, chain: Chain, sweeps: int) -> Advance:
        step = int(chain.step)
        target, moves, redone = step + sweeps, None, np.zeros(2, int)
        while True:
            until = target if chain.sizes == self.sizes else step + 1
            chain, outcome, news = _sweep_until(self.problem, chain, np.int32(until), self.scheme)
            step, *rest = np.asarray(news).tolist()
            needs, largest = np.reshape(rest, (2, 2))
            moves = outcome.moves if moves is None else jax.tree.map(np.add, moves, outcome.moves)
            if (needs > chain.sizes).any():
                chain = _resize(self.problem, chain, self._grown(chain.sizes))
                continue
            redone += needs > self.sizes
            if step == target:
                return Advance(chain, outcome._replace(moves=moves), redone)
            chain = self._shrunk(chain, largest)

    def _shrunk(self, chain: Chain, largest: np.ndarray | None = None) -> Chain:
        if chain.sizes == self.sizes:
            return chain
        if largest is None:
            largest = np.array(
                [
                    np.max(x, initial=0)
                    for x in (np.asarray(chain.top_labels), np.asarray(chain.labels))
                ]
            )
        return (
            _resize(self.problem, chain, self.sizes)
            if (largest + np.array([2, 5]) <= self.sizes).all()
            else chain
        )

    def _grown(self, sizes: Sizes) -> Sizes:
        # Each new size is compiled, which costs a small problem more than the idle slots do.
        factor = 4 if self.problem.num_rows * len(self.layout.names) * sizes.top < 2**19 else 2
        if sizes.top * sizes.lower * factor**2 * len(self.layout.names) > _LARGEST:
            raise MemoryError(
                f"The chain needs more than {max(sizes)} clusters, which will not fit in memory. "
                "Give alpha and beta smaller values or priors."
            )
        return Sizes(sizes.top * factor, sizes.lower * factor)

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
                snapshot = _take_snapshot(self.problem, chain, outcome, self._room_for(chain))
                rows.append((_measure(self.problem, snapshot), outcome.moves))
                if kept(draw):
                    states.append(keep(self.layout, snapshot, index, draw))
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
        lower = max((len(np.unique(x)) for x in np.asarray(chain.labels)), default=0)
        roomy = len(np.unique(chain.top_labels)) < self.sizes.top and lower < self.sizes.lower
        return self.sizes if roomy else chain.sizes

    def _each(self, function: Callable[[int, Chain], T]) -> list[T]:
        """One thread a core. Compiled code runs without Python's lock."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        x64, device = jax.config.read("jax_enable_x64"), jax.config.jax_default_device

        def in_context(index: int, chain: Chain) -> T:
            with jax.enable_x64(x64), jax.default_device(device):  # both are per thread
                return function(index, chain)

        if len(self.members) == 1 or len(self.members[0].top_labels.devices()) > 1:
            return [function(index, chain) for index, chain in enumerate(self.members)]
        pool = ThreadPoolExecutor(min(len(self.members), cores or 1))
        try:
            return list(pool.map(in_context, range(len(self.members)), self.members))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
