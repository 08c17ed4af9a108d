"""Running a table's chains on from wherever they stand, in stretches."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import add
from typing import NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

from itf_numpyro._process import without_blas_threads
from itf_numpyro._warnings import warn
from itf_numpyro.results.record import Record, Settings
from itf_numpyro.results.states import is_kept, join
from itf_numpyro.sampler.driver.chains import Chains, Draws
from itf_numpyro.sampler.driver.programs import make_room

_WARMUP_STRETCH = 25  # sweeps; fixed, since the buffers adapt between stretches
_STRETCH_SECONDS = 1.0
_CHECKPOINT_SECONDS = 10.0


def run(
    record: Record,
    num_draws: int | None,
    progress_bar: bool,
    checkpoint: Callable[[Record], None] | None = None,
    devices: Sequence[jax.Device] | None = None,
    is_settled: Callable[[Record], bool] = lambda _: True,
    chain_method: str | None = None,
) -> Record:
    """Finish the warm-up, and sample until there are `num_draws` or, without that number, as many
    as the settings ask for. Ctrl-C keeps those so far."""
    assert record.settings is not None
    make_room()
    # A BLAS that splits a small solve over busy cores takes sixty times as long.
    with jax.enable_x64(record.settings.x64), without_blas_threads():
        running = _Run(record, Chains.of(record, devices, chain_method), checkpoint)
        ahead = running.progress.chains.compile_ahead()
        try:
            with tqdm(disable=not progress_bar, desc="compiling", unit=" sweeps") as bar:
                running.reach(num_draws or record.settings.num_samples, bar)
                while num_draws is None and running.lengthen(is_settled):
                    running.reach(running.settings.num_samples, bar)
        except KeyboardInterrupt:
            record = running.save()
            if record.states is None:
                raise
            warn(
                f"Interrupted after {record.num_draws} of "
                f"{num_draws or running.settings.num_samples} draws, which are kept. "
                "`resume` goes on from here."
            )
            return record
        finally:
            for thread in ahead:
                thread.join()
        return running.save()


class _Progress(NamedTuple):
    record: Record
    chains: Chains
    parts: tuple[Draws, ...]  # since the record; the last holds the sums of the whole run

    def after(self, chains: Chains, part: Draws) -> "_Progress":
        """Sums have an entry for every hole, so they are added up as they come."""
        earlier = self.parts[-1].sums if self.parts else self.record.sums
        sums = jax.tree.map(add, earlier, part.sums) if earlier else part.sums
        parts = *self.parts[:-1], *(x._replace(sums=[]) for x in self.parts[-1:])
        return _Progress(self.record, chains, (*parts, part._replace(sums=sums)))

    def warmer(self, sweeps: int, counted: bool) -> "_Progress":
        """After more sweeps of the warm-up, which are added to its sums if they are `counted`."""
        record, (chains, sums) = self.record, self.chains.warm_up(sweeps)
        if counted:
            sums = jax.tree.map(add, record.warm_sums, sums) if record.warm_sums else sums
            record = replace(record, warm_sums=sums, warm_sweeps=record.warm_sweeps + sweeps)
        return _Progress(record, chains, self.parts)


class _Run:
    """A run in progress.

    One assignment commits each stretch, so an interrupt never leaves one half done.
    """

    def __init__(
        self, record: Record, chains: Chains, checkpoint: Callable[[Record], None] | None
    ) -> None:
        self.progress, self.checkpoint = _Progress(record, chains, ()), checkpoint
        self.stretch, self.saved = 1, time.monotonic()
        self.paces: list[float] = []

    @property
    def settings(self) -> Settings:
        assert self.progress.record.settings is not None
        return self.progress.record.settings

    def gather(self) -> Record:
        record = _extended(*self.progress)
        if self.paces:  # a median, since some stretches compile
            record = replace(record, pace=statistics.median(self.paces))
        self.progress = _Progress(record, self.progress.chains, ())
        return self.progress.record

    def save(self) -> Record:
        record = self.gather()
        if self.checkpoint is not None:
            self.checkpoint(record)
        self.saved = time.monotonic()
        return record

    def reach(self, num_draws: int, bar: tqdm) -> None:
        settings, done = self.settings, self.gather().num_draws
        kept = _keeping(settings)
        alone = jax.process_count() == 1  # hosts must take the same steps, so no clock may steer
        step = bar.n = self.progress.chains.step
        total = bar.total = settings.num_warmup + num_draws * settings.sweeps_per_draw
        while step < total:
            began = time.monotonic()
            if step < settings.num_warmup:
                sweeps = min(_WARMUP_STRETCH, settings.num_warmup - step)
                self.progress = self.progress.warmer(sweeps, 2 * step >= settings.num_warmup)
            else:
                draws = range(done, min(done + self.stretch, num_draws))
                sampled = self.progress.chains.sample(draws, settings.sweeps_per_draw, kept)
                self.progress = self.progress.after(*sampled)
                done, sweeps = draws.stop, len(draws) * settings.sweeps_per_draw
                self.stretch *= 1 + (alone and time.monotonic() - began < _STRETCH_SECONDS / 2)
            self.paces.append((time.monotonic() - began) / (sweeps * settings.num_chains))
            step += sweeps
            stage = "warm-up" if step <= settings.num_warmup else "sampling"
            bar.set_description(stage, refresh=False)
            bar.update(sweeps)
            if self.checkpoint and alone and time.monotonic() - self.saved > _CHECKPOINT_SECONDS:
                self.save()

    def lengthen(self, is_settled: Callable[[Record], bool]) -> bool:
        """Double the draws that are asked for, if that is allowed and the chains need it."""
        record, settings = self.gather(), self.settings
        if not settings.doublings or is_settled(record):
            return False
        assert record.states is not None
        settings = replace(
            settings, num_samples=2 * settings.num_samples, doublings=settings.doublings - 1
        )
        states = record.states.select(_keeping(settings)(record.states.draw))  # every other one
        self.progress = self.progress._replace(
            record=replace(record, settings=settings, states=states if len(states) else None)
        )
        return True


def _keeping(settings: Settings) -> Callable[[int | np.ndarray], np.ndarray]:
    return partial(is_kept, per_chain=settings.states_per_chain, num_samples=settings.num_samples)


def _extended(record: Record, chains: Chains, parts: tuple[Draws, ...]) -> Record:
    record = replace(record, ends=chains.ends(), sizes=chains.sizes, head=chains.head)
    if not parts:
        return record
    traces = [(part.scalars._asdict(), part.moves) for part in parts]
    earlier = [(record.trace, record.moves)] if record.trace else []
    # A stretch may have had no jumps, and an earlier release may have had other moves.
    names = {name for _, own in (*earlier, *traces) for name in own}
    filled = (
        (trace, dict.fromkeys(names, np.zeros((*trace["alpha"].shape, 2), np.float32)) | own)
        for trace, own in (*earlier, *traces)
    )
    trace, moves = jax.tree.map(lambda *x: np.concatenate(x, 1), *filled)
    sites = [*([record.sites] if record.trace else []), *(part.sites for part in parts)]
    states = [state for part in parts for state in part.states]
    states = states if record.states is None else [record.states, *states]
    families = [x.layout.families for x in (chains.target, chains.target.groups) if x is not None]
    return replace(
        record,
        trace=trace,
        moves=moves,
        sites=jax.tree.map(lambda *x: np.concatenate(x, 1), *sites),
        sums=parts[-1].sums,
        states=join(states, *families) if states else None,
    )
