"""The ways to a `Posterior`: from a table, from a NumPyro run, and from a file."""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.infer import MCMC

from itf_numpyro import storage
from itf_numpyro.api import planning
from itf_numpyro.api.posterior import Posterior, check_count, checked
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.frames import TableLike, as_frame
from itf_numpyro.kernels import Kernel
from itf_numpyro.model import Concentration
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.prediction.through_model import ThroughModel
from itf_numpyro.results.record import Record
from itf_numpyro.sampler.driver.programs import make_room
from itf_numpyro.sampler.driver.teams import METHODS
from itf_numpyro.sampler.numpyro.mcmc_results import Results, results_of
from itf_numpyro.sampler.sweeps.transition import check_options
from itf_numpyro.storage.checkpoints import left_behind
from itf_numpyro.tables import defaults
from itf_numpyro.tables.analysis.request import Analysis
from itf_numpyro.tables.groups.request import Groups
from itf_numpyro.tables.table import Table


def fit(
    table: TableLike,
    kernels: Mapping[Any, Kernel | None] | None = None,
    *,
    analysis: Analysis | str | None = None,
    groups: Groups | Hashable | None = None,
    types: Mapping[Any, str] | None = None,
    missing: Mapping[Any, object] | Sequence[Hashable] | None = None,
    prior: str = "itf",
    group: bool = True,
    local: bool = True,
    default_model: int = 2,
    given: Sequence[Hashable] = (),
    rules: Sequence[str] | None = None,
    find_rules: bool = True,
    alpha: Concentration | None = None,
    beta: defaults.Betas = None,
    beta_per_cluster: bool = False,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    num_chains: int | None = None,
    num_states: int | None = None,
    sweeps_per_draw: int | None = None,
    scheme: str = "blocked",
    init: str | None = None,
    seed: int = 0,
    progress_bar: bool = True,
    devices: Sequence[jax.Device] | None = None,
    chain_method: str | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Posterior:
    """Fit one joint model to a table of mixed columns with holes.

    :param table: a pandas, Polars or Arrow table, a 2-D NumPy array, or a dict of arrays. Among
        numbers, "<0.5", ">90" and a `pandas.Interval` are censored cells. Text that spells
        numbers or dates is read as it would be in a file, and so are dates such as 20240305.
    :param kernels: `{name: kernel}`, for columns whose kernel you want to choose. The name is a
        column's, or a new one where the kernel has `columns`. None leaves a column out.
    :param analysis: a regression to fit jointly with the holes, as a formula such as
        "y ~ dose * arm + I(age**2)" or as an `Analysis`. The imputations then agree with it, and
        `Posterior.coefficients` gives its result.
    :param groups: the column that says which group each row is in, such as its school or its
        patient; or a `Groups`, to ask for slopes that vary by group too. A column that is constant
        within groups then gets one value in each, and the others vary by group. An analysis gets a
        random intercept.
    :param types: `{column: type}`, to overrule or settle how a column is read: "number", "date" or
        "category"; or, where its text is ambiguous, "decimal point", "decimal comma", "day first"
        or "month first". For years of two digits, a date's type may end as "date from 1930" does.
        Printing the posterior shows what was guessed.
    :param missing: codes that stand for a hole, such as `{"income": [-9, 99]}`, here and in new
        rows. A list alone is for all columns, except those in which it is plainly a real value.
    :param prior: "itf", which gives each variable its own clusters; "dpm", one clustering for all;
        or "parafac", in which a category's level is its cluster.
    :param group: whether numeric columns may share one multivariate variable.
    :param local: whether the numbers regress on the categories inside the clusters. Columns whose
        kernels you name take no part. Another `prior` or `scheme`, or `beta_per_cluster`, turns it
        off.
    :param default_model: 2; or 1 for the earlier default model, which the manual's page on the
        defaults describes.
    :param given: complete columns, such as a design's strata, that every answer is conditional on.
        New rows must have them.
    :param rules: what every row obeys, each as a Python expression over the columns, such as "0 <=
        age <= 120" or "total == a + b". Answers are conditioned on them.
    :param find_rules: whether to add the rules that the table shows plainly. `Posterior.rules`
        lists them.
    :param alpha: the concentration of the top clusters; larger means more of them. A number is
        fixed, and a NumPyro distribution is a prior. The default is a Gamma prior with mean 1.
    :param beta: the same for each variable's own clusters, or `{name: either}`.
    :param beta_per_cluster: whether each variable has a β of its own in each top cluster.
    :param num_warmup: sweeps before the first draw. Like `num_samples`, `num_states` and
        `sweeps_per_draw`, it follows the table's size if left out.
    :param num_samples: draws in each chain. If it is left out, a small table's run is lengthened
        until the Monte Carlo error of its imputations is small, or a budget is spent.
    :param num_chains: how many independent chains the answers average over. The default is 16 on
        a small table, down to 4 on a very large one or where you ask for long chains, and twice as
        many on a GPU or TPU.
    :param num_states: full states kept over all chains, which queries average over.
    :param sweeps_per_draw: sweeps from one draw to the next.
    :param scheme: "blocked", or the slower sampler of the "paper".
    :param init: how chains start: "one" (all rows in one top cluster), "spread", or None for the
        two in turn. From about 10,000 rows, None gives the default model spread starts only.
    :param seed: the same seed gives the same draws on the same machine.
    :param progress_bar: whether to show one.
    :param devices: JAX devices to use, such as `jax.devices()`. Chains are spread over them first,
        and then each chain's rows.
    :param chain_method: "parallel", a thread for each chain; "vectorized", all chains as one
        batched program; or "sequential", one after another, each with its rows over all `devices`.
        The default is "parallel" on a CPU and "vectorized" on a GPU or TPU.
    :param checkpoint: a file that the run is saved to as it goes. The same call again goes on from
        it, and ends with the draws of a run that never stopped.
    :return: the `Posterior`. A `ConvergenceWarning` says if its imputations cannot be trusted yet.

    >>> table = itf.datasets.customers()
    >>> post = itf.fit(table, rules=["age >= 18"], progress_bar=False)
    >>> bool(post.impute()["age"].min() >= 18)
    True
    """
    check_options(scheme, init)
    if chain_method not in METHODS:
        raise ValueError(f"chain_method must be one of {METHODS}, not {chain_method!r}.")
    counts = num_warmup, num_samples, num_chains, num_states, sweeps_per_draw
    request = planning.Request(
        kernels or {},
        types=types,
        missing=missing,
        prior=prior,
        group=group,
        local=local,
        default_model=default_model,
        given=given,
        analysis=analysis,
        groups=groups,
        rules=rules,
        find_rules=find_rules,
        alpha=alpha,
        beta=beta,
        beta_per_cluster=beta_per_cluster,
        scheme=scheme,
        init=init,
        seed=seed,
        lengths=dict(zip(planning.LENGTHS, counts, strict=True)),
    )
    saved = None if checkpoint is None else left_behind(checkpoint, request.kernels)
    record = planning.plan(planning.read(table, request, saved), request, saved)
    return planning.run(record, progress_bar, checkpoint, devices, chain_method)


def load(
    path: str | PathLike[str], kernels: Mapping[Any, Kernel | None] | None = None
) -> Posterior:
    """Open a fit that `Posterior.save` or a checkpoint wrote, in this release or an earlier one.

    :param path: the file.
    :param kernels: `{name: kernel}` for each `Custom` kernel, since a file holds no code.
    :return: the `Posterior`, which answers as the saved one did.

    >>> post.save("fit.nc")
    >>> itf.load("fit.nc").impute().equals(post.impute())
    True
    """
    make_room()
    return Posterior(storage.load(path, kernels))


def from_mcmc(mcmc: MCMC, *, num_states: int = 400) -> Posterior:
    """Turn a NumPyro run into a `Posterior`.

    Each kept state goes with its own draw of the model's other latent sites. If the model calls
    `filled`, the completed tables are the chains' own, and so agree with its outcome.

    Where a mixture's `obs` depend on the other sites, give `predict`, `log_prob` and `simulate` the
    model's arguments by name, and their answers hold what is unknown about the sites. A query that
    names the mixture's variables sees the fitted rows at the sites' posterior mean.

    :param mcmc: a finished `numpyro.infer.MCMC` whose sampler is `SliceGibbs`.
    :param num_states: how many of its draws to keep, evenly spaced, for queries to average over.
    :return: the `Posterior`.

    >>> itf.from_mcmc(mcmc).impute().shape
    (5, 1)
    """
    found = results_of(mcmc, check_count("num_states", num_states))
    statement = found.statement
    if statement.source is not None:
        parts = {x: getattr(found, x) for x in ("trace", "moves", "states", "sites", "outcomes")}
        planned = statement.source
        return checked(
            Record(planned.table, planned.prior, rules=planned.rules, **parts), found.model
        )
    assert statement.obs is not None
    columns: dict[Hashable, object] = {}
    kernels = {}
    for name, kernel in statement.kernels.items():
        values = statement.obs[name]
        values = values.to_numpy() if isinstance(values, pd.Series) else values
        if kernel.columns is not None and len(kernel.columns) > 1:
            columns |= dict(zip(kernel.columns, np.asarray(values).T, strict=True))
        else:
            columns[(kernel.columns or [name])[0]] = values
        kernels[name] = kernel
    table = Table(Columns.of(as_frame(columns)), kernels)
    given = tuple(column for name in statement.given for column in table.columns_of(name))
    record = Record(
        table,
        statement.prior,
        found.trace,
        found.moves,
        found.states,
        given=given,
        sites=found.sites,
    )
    through = None
    if found.sites and _depends_on_sites(found):
        arguments = inspect.signature(found.model.func).bind(
            *found.model.args, **found.model.keywords
        )
        through = ThroughModel(Predictive(record), arguments.arguments, found.observe)
        record = replace(record, log_likelihoods=through.fitted_log_likelihoods)
    return checked(record, found.model, through)


def _depends_on_sites(found: Results) -> bool:
    draws = ({name: x[0, place] for name, x in found.sites.items()} for place in (0, -1))
    first, last = (found.observe({}, values) for values in draws)
    pairs = ((np.asarray(first[name]), np.asarray(last[name])) for name in first)
    return any(a.dtype.kind == "f" and not np.array_equal(a, b, equal_nan=True) for a, b in pairs)
