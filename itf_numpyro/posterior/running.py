"""Running a table's chains on from wherever they stand, in stretches."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from itf_numpyro._warnings import warn
from itf_numpyro.model import mixture
from itf_numpyro.posterior.record import Record
from itf_numpyro.sampler.chains import Chains, Draws
from itf_numpyro.sampler.hosted import host_chains
from itf_numpyro.sampler.kept import is_kept, join
from itf_numpyro.sampler.slice_gibbs import SliceGibbs

_WARMUP_STRETCH = 25  # sweeps; fixed, since the buffers adapt between stretches
_STRETCH_SECONDS = 1.0
_CHECKPOINT_SECONDS = 10.0


def chains_of(record: Record, devices: Sequence[Any] | None = None) -> Chains:
    """The table's NumPyro model under `SliceGibbs`: new chains, or the record's own."""
    table, settings = record.table, record.settings
    assert settings is not None
    model = partial(
        mixture,
        "y",
        settings.alpha,
        settings.beta,
        table.kernels,
        {name: table.values(name) for name in table.kernels},
        prior=record.prior,
        beta_per_cluster=settings.beta_per_cluster,
    )
    sampler = SliceGibbs(model, scheme=settings.scheme, init=settings.init)
    return host_chains(
        sampler,
        jax.random.key(settings.seed),
        settings.num_chains,
        settings.num_warmup,
        record.ends,
        record.sizes,
        devices,
    )


def run(
    record: Record,
    num_draws: int,
    progress_bar: bool,
    checkpoint: Callable[[Record], None] | None = None,
    devices: Sequence[Any] | None = None,
) -> Record:
    """Finish the warm-up, and sample until there are `num_draws`. Ctrl-C keeps those so far."""
    assert record.settings is not None
    with jax.enable_x64(record.settings.x64):
        return _run(record, chains_of(record, devices), num_draws, progress_bar, checkpoint)


def _run(
    record: Record,
    chains: Chains,
    num_draws: int,
    progress_bar: bool,
    checkpoint: Callable[[Record], None] | None,
) -> Record:
    settings = record.settings
    assert settings is not None
    kept = partial(is_kept, per_chain=settings.states_per_chain, num_samples=settings.num_samples)
    # One assignment commits a stretch, so an interrupt never leaves the two apart.
    progress: tuple[Chains, tuple[Draws, ...]] = (chains, ())
    done, stretch, saved = record.num_draws, 1, time.monotonic()
    step = int(progress[0].members[0].step)
    alone = jax.process_count() == 1
    total = settings.num_warmup + num_draws * settings.sweeps_per_draw
    try:
        with tqdm(
            total=total, initial=step, disable=not progress_bar, desc="compiling", unit=" sweeps"
        ) as bar:
            while step < total:
                chains, parts = progress
                began = time.monotonic()
                if step < settings.num_warmup:
                    sweeps = min(_WARMUP_STRETCH, settings.num_warmup - step)
                    progress = chains.warm_up(sweeps), parts
                else:
                    draws = range(done, min(done + stretch, num_draws))
                    chains, part = chains.sample(draws, settings.sweeps_per_draw, kept)
                    progress = chains, (*parts, part)
                    done, sweeps = draws.stop, len(draws) * settings.sweeps_per_draw
                    # Hosts must take the same steps, so no clock may steer them.
                    quick = alone and time.monotonic() - began < _STRETCH_SECONDS / 2
                    stretch *= 1 + quick
                step += sweeps
                bar.set_description(
                    "warm-up" if step <= settings.num_warmup else "sampling", refresh=False
                )
                bar.update(sweeps)
                if checkpoint and alone and time.monotonic() - saved > _CHECKPOINT_SECONDS:
                    record, progress = _extended(record, *progress), (progress[0], ())
                    checkpoint(record)
                    saved = time.monotonic()
    except KeyboardInterrupt:
        record = _extended(record, *progress)
        if checkpoint is not None:
            checkpoint(record)
        if record.states is None:
            raise
        warn(
            f"Interrupted after {record.num_draws} of {num_draws} draws, which are kept. "
            "`resume` goes on from here."
        )
        return record
    record = _extended(record, *progress)
    if checkpoint is not None:
        checkpoint(record)
    return record


def _extended(record: Record, chains: Chains, parts: tuple[Draws, ...]) -> Record:
    record = replace(record, ends=chains.ends(), sizes=chains.sizes)
    if not parts:
        return record
    jacobian = sum(record.table.encode(name)[1].sum() for name in record.table.kernels)
    traces = [
        (
            part.scalars._replace(
                total_log_likelihood=part.scalars.total_log_likelihood.astype(float) + jacobian
            )._asdict(),
            part.moves,
        )
        for part in parts
    ]
    earlier = [(record.trace, record.moves)] if record.trace else []
    trace, moves = jax.tree.map(lambda *x: np.concatenate(x, 1), *earlier, *traces)
    states = [state for part in parts for state in part.states]
    states = states if record.states is None else [record.states, *states]
    return replace(
        record,
        trace=trace,
        moves=moves,
        states=join(states, chains.layout.families) if states else None,
    )
