"""The ways to a `Posterior`: from a table, from a NumPyro run, and from a file."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC

from itf_numpyro import storage
from itf_numpyro.api.posterior import Posterior, check_count, checked
from itf_numpyro.kernels import Kernel
from itf_numpyro.limits import check_memory
from itf_numpyro.queries.diagnostics import is_settled
from itf_numpyro.results.record import Record, Settings
from itf_numpyro.sampler.driver import stretches
from itf_numpyro.sampler.driver.programs import make_room
from itf_numpyro.sampler.driver.teams import METHODS
from itf_numpyro.sampler.numpyro.mcmc_results import results_of
from itf_numpyro.sampler.sweeps.transition import check_options
from itf_numpyro.storage.checkpoints import take_up
from itf_numpyro.tables.choose import choose_kernels
from itf_numpyro.tables.frames import as_frame
from itf_numpyro.tables.table import Table

_EDITION = 3  # raise it with any change to the default kernels or lengths


def fit(
    table: Any,
    kernels: Mapping[Any, Kernel | None] | None = None,
    *,
    prior: str = "itf",
    group: bool = True,
    local: bool = True,
    alpha: Any = None,
    beta: Any = None,
    beta_per_cluster: bool = False,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    num_chains: int = 4,
    num_states: int | None = None,
    sweeps_per_draw: int | None = None,
    scheme: str = "blocked",
    init: str | None = None,
    seed: int = 0,
    progress_bar: bool = True,
    devices: Sequence[Any] | None = None,
    chain_method: str | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Posterior:
    """Fit one joint model to a table of mixed columns with holes.

    :param table: a pandas, Polars or Arrow table, or a dict of arrays.
    :param kernels: {name: kernel}. The name is a column's, or a new one where the kernel has
        `columns`. None leaves a column out. Other columns get a kernel from their values.
    :param prior: "itf"; "dpm", one label for all variables; or "parafac", in which a
        categorical's value is its label.
    :param group: whether related numeric columns may share one multivariate variable.
    :param local: whether the numbers regress on the categories inside the clusters. Only columns
        whose kernels `fit` chooses take part. Another `prior` or `scheme`, or `beta_per_cluster`,
        turns it off.
    :param alpha: the top concentration. A number is fixed, and a NumPyro distribution is a
        prior. The default is Gamma(1, 1).
    :param beta: the same for each variable's concentration, or {name: either}.
    :param beta_per_cluster: one β per variable and top cluster.
    :param num_warmup: sweeps before the first draw. Like the next three lengths, it is chosen
        from the table's size if left out.
    :param num_samples: draws per chain. Left out, a small table's go on until the chains agree,
        up to a limit.
    :param num_states: full states kept over all chains, which queries average over.
    :param sweeps_per_draw: sweeps from one draw to the next.
    :param scheme: "blocked" or "paper"; see `SliceGibbs`.
    :param devices: JAX devices to use, such as `jax.devices()`. Chains are spread over them
        first, and then each chain's rows.
    :param chain_method: "parallel", a thread a chain; "vectorized", all chains as one batched
        program; or "sequential", one after another, each with its rows over all `devices`. Left
        out, it is "parallel" on a CPU and "vectorized" on a GPU or TPU.
    :param init: "one" (all rows in one top cluster), "spread", or None for the two in turn.
    :param checkpoint: a file that the run is saved to as it goes. The same call again goes on
        from it, and ends with the draws of a run that never stopped.
    """
    check_options(scheme, init)
    if chain_method not in METHODS:
        raise ValueError(f"chain_method must be one of {METHODS}, not {chain_method!r}.")
    frame = as_frame(table).copy()
    if len(frame) == 0 or (frame.shape[1] == 0 and not kernels):
        raise ValueError(
            f"The table is empty: it has {len(frame)} rows and {frame.shape[1]} columns."
        )
    named_betas = beta if isinstance(beta, Mapping) else {}
    local = local and prior == "itf" and scheme == "blocked" and not beta_per_cluster
    chosen = choose_kernels(frame, kernels or {}, group, named_betas, not beta_per_cluster, local)
    fitted = Table.resolve(frame, chosen)

    default = dist.Gamma(1.0, 1.0)
    betas = {fitted.variable_of(name): value for name, value in named_betas.items()}
    common = default if beta is None or isinstance(beta, Mapping) else beta
    lengths = _default_lengths(fitted)
    given = {
        "num_warmup": num_warmup,
        "num_samples": num_samples,
        "num_states": num_states,
        "sweeps_per_draw": sweeps_per_draw,
    }
    lengths |= {
        k: check_count(k, v, least=int(k != "num_warmup"))
        for k, v in given.items()
        if v is not None
    }
    if num_samples is not None:
        lengths["doublings"] = 0
    num_chains = check_count("num_chains", num_chains)
    per_chain = min(-(-lengths.pop("num_states") // num_chains), lengths["num_samples"])
    check_memory(
        len(frame) * len(fitted.kernels) * num_chains * (3.0 * per_chain + 30),
        f"Fitting {len(frame):,} rows with {per_chain * num_chains} kept states",
        "Lower num_states or num_chains, or fit a sample of the rows and pass the rest as `new`.",
    )
    settings = Settings(
        alpha=default if alpha is None else alpha,
        beta=[betas.get(name, common) for name in fitted.kernels],
        beta_per_cluster=beta_per_cluster,
        scheme=scheme,
        init=init,
        seed=check_count("seed", seed, least=0),
        num_chains=num_chains,
        states_per_chain=per_chain,
        x64=bool(jax.config.read("jax_enable_x64")),
        edition=_EDITION,
        **lengths,
    )
    record = Record(fitted, prior, settings=settings)
    save = None
    if checkpoint is not None:
        left_out = [name for name, value in given.items() if value is None]
        record = take_up(record, checkpoint, kernels or {}, left_out)
        save = partial(storage.save, path=checkpoint)
    return checked(
        stretches.run(record, None, progress_bar, save, devices, is_settled, chain_method)
    )


def load(
    path: str | PathLike[str], kernels: Mapping[Any, Kernel | None] | None = None
) -> Posterior:
    """The posterior that `Posterior.save` or a checkpoint wrote.

    :param kernels: {name: kernel} for each `Custom` kernel, since a file holds no code.
    """
    make_room()
    return Posterior(storage.load(path, kernels))


def _default_lengths(table: Table) -> dict[str, int]:
    """As many sweeps as a table of this size can afford, up to what small ones need."""
    rows = len(table.frame)
    cells = rows * sum(
        max(len(table.columns_of(name)), math.prod(kernel.family().cell_shape) // 2, 1)
        for name, kernel in table.kernels.items()
    )
    sweeps = int(np.clip(4e7 / cells, 400, 2000)) if rows >= 50 else 1000
    # A draw of a large table costs several sweeps, for its log-likelihood.
    sweeps_per_draw = 1 if rows < 50 else 8 if cells < 100_000 else 10
    return {
        "num_warmup": max(300, sweeps // 2),
        "num_samples": sweeps // sweeps_per_draw,
        "sweeps_per_draw": sweeps_per_draw,
        "num_states": int(np.clip(1e7 / cells, 60, 400)),
        "doublings": sum(cells <= most for most in (8_000, 14_000, 20_000)),
    }


def from_mcmc(mcmc: MCMC, *, num_states: int = 400) -> Posterior:
    """The posterior of a finished NumPyro run whose sampler is `SliceGibbs`.

    Where the mixture's `obs` or kernels depend on other latent sites, queries take those sites
    at their posterior mean.
    """
    statement, trace, moves, states = results_of(mcmc, check_count("num_states", num_states))
    assert statement.obs is not None
    columns: dict[Hashable, Any] = {}
    kernels = {}
    for name, kernel in statement.kernels.items():
        values = statement.obs[name]
        values = values.to_numpy() if isinstance(values, pd.Series) else values
        if kernel.columns is not None and len(kernel.columns) > 1:
            columns |= dict(zip(kernel.columns, np.asarray(values).T, strict=True))
        else:
            columns[(kernel.columns or [name])[0]] = values
        kernels[name] = kernel
    record = Record(Table(as_frame(columns), kernels), statement.prior, trace, moves, states)
    return checked(record)
