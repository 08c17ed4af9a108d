"""Fits that several test modules share. Each distinct table shape costs a compilation."""

import warnings
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cache
from unittest import mock

import jax
import numpy as np

import itf_numpyro as itf
from itf_numpyro.datasets import six_columns
from itf_numpyro.sampler.driver import stretches
from tests.tools.compiling import optimised


def quick_fit(table, *args, **options):
    """A fit too short to converge, without the warning that says so."""
    options = {"num_warmup": 50, "num_samples": 20, "num_chains": 2, "sweeps_per_draw": 1} | options
    # A shape compiles once, so the scenario's sweep must be optimised whichever test meets it.
    shared = len(table) == 1000 and "devices" not in options
    with warnings.catch_warnings(), optimised(True) if shared else nullcontext():
        warnings.simplefilter("ignore", itf.ConvergenceWarning)
        return itf.fit(table, *args, progress_bar=False, **options)


def unstarted(table, **options):
    """The record that `fit` hands to the sampler."""
    with (
        mock.patch.object(stretches, "run", side_effect=InterruptedError) as run,
        suppress(InterruptedError),
    ):
        itf.fit(table, num_chains=1, **options)
    return run.call_args.args[0]


def holed_table(seed=0):
    """The six-column scenario with a tenth of its cells hidden."""
    table = six_columns(seed=seed)
    return table.mask(np.random.default_rng(seed).random(table.shape) < 0.1)


def one_regression_table(seed=0):
    """The same without clumps. Its categories all stay in the regression, as real tables' do."""
    table = holed_table(seed)
    numbers = np.random.default_rng(seed + 1).normal(size=(len(table), 4))
    related = numbers[:, 1:] + numbers[:, :1] + six_columns(seed=seed)[["C1"]].eq("a").to_numpy()
    table.iloc[:, :3] = np.where(table.iloc[:, :3].isna(), np.nan, related)
    return table


@cache
def one_regression():
    return quick_fit(one_regression_table(), num_warmup=200, num_samples=50, sweeps_per_draw=4)


def scenario(local=True):
    return _scenario(local)


@cache
def _scenario(local):
    lengths = {"num_warmup": 400, "num_samples": 100, "sweeps_per_draw": 4, "num_states": 100}
    return quick_fit(holed_table(), local=local, **lengths)


def with_means(record, counted, earlier):
    """With these functions applied to each variable's means over the sweeps that count, and over
    those of the warm-up."""

    def changed(sums, sweeps, change):
        return jax.tree.map(lambda x: sweeps * change(x / sweeps), sums)

    sweeps = record.num_draws * record.settings.sweeps_per_draw
    return replace(
        record,
        sums=changed(record.sums, sweeps, counted),
        warm_sums=changed(record.warm_sums, record.warm_sweeps, earlier),
    )


def numbers_shifted(by):
    return lambda means: means + by if means.ndim == 2 else means
