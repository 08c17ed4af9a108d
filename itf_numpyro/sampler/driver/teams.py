"""Which chains run together, and on what."""

import math
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, ParamSpec, TypeVar

import jax

from itf_numpyro._numerics import on_cpu
from itf_numpyro._threads import count_cores, in_this_context
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler.driver import programs
from itf_numpyro.sampler.driver.sharding import shard
from itf_numpyro.sampler.driver.stepping import Arguments, for_each, observe, sweep_until, try_jumps
from itf_numpyro.sampler.state import Problem

P = ParamSpec("P")
T = TypeVar("T")
METHODS = (None, "parallel", "sequential", "vectorized")
_BATCH = 32  # the most chains in one program, which bounds its memory
_SMALL = 100_000  # cells, up to which a sweep gains nothing from a second core
#: Numbers in a table's cells, up to which a step of the regression is compiled in haste: where
#: its rows are narrow, and where they are wide. Hasty code loses most on wide rows.
_BRIEF: dict[Callable[..., object], tuple[int, int]] = {
    observe: (12_000, 12_000),
    sweep_until: (200_000, 25_000),
    try_jumps: (200_000, 200_000),
}
_NARROW = 16  # regressed numbers


class Team(NamedTuple):
    """Chains that take their sweeps as one batched program, and the problem on their devices."""

    problem: Problem
    numbers: range  # which chains
    chains: tuple[Chain, ...]
    #: On a CPU, whether it keeps to one core. None where JAX places the program.
    alone: bool | None = True

    def call(self, step: Callable[..., T], *each: Arguments, **options: Hashable) -> list[T]:
        """`step(problem, *arguments, **options)` for each chain's tuple of arguments."""
        if self.alone is None or not programs.available():
            return programs.jitted(for_each, step=step, **options)(self.problem, *each)
        hasty = _is_brief(self.problem, step)
        return programs.run(
            for_each, self.problem, *each, alone=self.alone, hasty=hasty, step=step, **options
        )

    def prepare(self, step: Callable[..., object], *each: Arguments, **options: Hashable) -> None:
        """Compile what `call` would, where that can be done ahead."""
        if self.alone is not None and programs.available():
            hasty = _is_brief(self.problem, step)
            programs.prepare(for_each, self.problem, *each, hasty=hasty, step=step, **options)


def _is_brief(problem: Problem, step: Callable[..., object]) -> bool:
    """Whether a default fit would take longer to compile this step well than to run it slowly.

    It goes by the table alone, so that a run gives the same draws however it is cut up.
    """
    numbers = sum(stack.cells.size for stack in problem.stacks)
    widths = [problem.stacks[x.place].cells.shape[2] for x in problem.design.numbers]
    return bool(widths) and numbers <= _BRIEF.get(step, (0, 0))[max(widths) > _NARROW]


def shards(num_chains: int, devices: Sequence[jax.Device] | None, method: str | None) -> int:
    """Over how many devices one chain's rows lie. Chains are spread first, and rows second.

    Hosts must all run the same programs in the same order, so across them only rows are spread.
    """
    count = len(devices or [None])
    if method == "sequential" or jax.process_count() > 1:
        return count
    return count // math.gcd(count, num_chains)


def batches(method: str | None) -> bool:
    """Whether the chains on one device run as one program."""
    return method == "vectorized" or (method is None and not on_cpu())


def form(
    problem: Problem,
    chains: Sequence[Chain],
    devices: Sequence[jax.Device] | None,
    method: str | None,
) -> tuple[Team, ...]:
    width = shards(len(chains), devices, method)
    places = [devices[i : i + width] for i in range(0, len(devices), width)] if devices else [None]
    batched = width == 1 and batches(method)
    share, teams = len(chains) // len(places), []
    spare = method in ("sequential", "vectorized") or len(chains) < count_cores()
    large = problem.num_rows * sum(stack.size for stack in problem.stacks) >= _SMALL
    for first, place in zip(range(0, len(chains), share), places, strict=True):
        own, members = problem, tuple(chains[first : first + share])
        if place and width > 1:
            own, members = shard(problem, members, place)
        elif place or not on_cpu():
            own, members = jax.device_put((problem, members), place[0] if place else None)
        size = math.ceil(share / math.ceil(share / _BATCH)) if batched else 1
        alone, numbers = None if place else not (spare and large), range(first, first + share)
        teams += [
            Team(own, numbers[i : i + size], members[i : i + size], alone)
            for i in range(0, share, size)
        ]
    return tuple(teams)


def each(function: Callable[[Team], T], teams: Sequence[Team], threads: int) -> list[T]:
    """Apply a function to every team, in threads. Compiled code runs without Python's lock."""
    if threads == 1:
        return list(map(function, teams))
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(in_this_context(function), teams))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
