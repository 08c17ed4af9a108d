"""The result of a fit."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from itf_numpyro import storage
from itf_numpyro._warnings import ConvergenceWarning, warn
from itf_numpyro.kernels import Kernel
from itf_numpyro.queries import (
    arviz_rows,
    checks,
    clusters,
    dependence,
    diagnostics,
    effects,
    imputation,
    pooling,
    prediction,
    profiles,
)
from itf_numpyro.queries.predictive import Predictive
from itf_numpyro.queries.through_model import ThroughModel
from itf_numpyro.queries.verdicts import Verdict, Verdicts, complaint
from itf_numpyro.results.record import Record
from itf_numpyro.sampler.driver import stretches
from itf_numpyro.show import overview


def check_count(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _check_prob(prob: float) -> float:
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, not {prob!r}.")
    return prob


def _plots() -> Any:
    from itf_numpyro.show import plots  # when first needed: Matplotlib is slow to load

    return plots


class Posterior:
    """A fitted ITF mixture. `itf.fit`, `itf.from_mcmc` and `itf.load` make one.

    `new` is a table of rows that were not fitted. It may lack columns or order them differently.
    """

    # After `from_mcmc`. They are code, so neither a file nor a pickle holds them.
    _model: Callable[[], Any] | None = None
    _through: ThroughModel | None = None

    def __init__(self, record: Record) -> None:
        self._record = record

    def __getstate__(self) -> dict[str, Any]:
        return {"_record": self._record}

    @cached_property
    def _predictive(self) -> Predictive:
        return Predictive(self._record)

    @cached_property
    def _verdicts(self) -> Verdicts:
        return Verdicts(self._predictive)

    def _heed(self, verdict: Verdict, answers: str) -> None:
        if (message := complaint(self._record, verdict, answers)) is not None:
            warn(message, ConvergenceWarning)

    # The run.

    @property
    def kernels(self) -> dict[Hashable, Kernel]:
        """Each variable's kernel, with every option filled in."""
        table = self._record.table
        return table.kernels | {column: x.kernel for column, x in table.embeddings.items()}

    @property
    def model(self) -> Callable[[], Any]:
        """x"""
        if self._model is None and self._record.settings is None:
            raise ValueError("This fit came from your own model, whose code a file does not hold.")
        return self._model or self._record.model

    @property
    def rules(self) -> list[str]:
        """The rules in force, given and then found, as text that `fit(rules=...)` accepts."""
        return list(self._record.rules)

    @cached_property
    def idata(self) -> Any:
        """ArviZ data. Nothing in it depends on how labels are numbered."""
        groups = diagnostics.datasets(self._record)
        if self._record.states is not None:
            groups["imputations"] = self._verdicts.traces
        return diagnostics.as_inference_data(groups)

    @property
    def acceptance(self) -> pd.Series:
        """Each Metropolis move's acceptance rate after warm-up."""
        return diagnostics.acceptance(self._record)

    def summary(self, **options: Any) -> pd.DataFrame:
        """ArviZ's table of means, intervals, ESS and R-hat. Options go to `arviz.summary`."""
        table = diagnostics.summary(self._record, **options)
        if options or self._record.states is None:
            return table
        return diagnostics.with_verdicts(table, self.diagnose())

    def diagnose(self) -> pd.DataFrame:
        """Which answers the chains have settled.

        :return: a row for each of "imputations", "dependence", "clusters" and "log_likelihood".
            `r_hat` compares the chains on that answer, and should be near 1. `error` is its Monte
            Carlo error as a share of its posterior standard deviation, and counts the differences
            between chains. `reliable` says whether both are small enough.
        """
        return self._verdicts.table.copy()

    def to_arviz(self, column: Hashable | None = None) -> Any:
        """x"""
        return arviz_rows.with_rows(self._predictive, column)

    def loo(self) -> Any:
        """ArviZ's leave-one-row-out score, with labels summed out, for `arviz.compare`."""
        return arviz_rows.loo(self._predictive)

    def resume(
        self, num_samples: int, *, progress_bar: bool = True, devices: Sequence[Any] | None = None
    ) -> "Posterior":
        """A longer posterior: the same chains, with `num_samples` more draws each."""
        if self._record.settings is None:
            raise ValueError(
                "This posterior came from NumPyro's MCMC. To go on, set mcmc.post_warmup_state = "
                "mcmc.last_state and run it again."
            )
        total = self._record.num_draws + check_count("num_samples", num_samples)
        return checked(stretches.run(self._record, total, progress_bar, devices=devices))

    # Prediction.

    def impute(self, new: Any = None) -> pd.DataFrame:
        """The table with its holes filled: means for numbers and objects, modes for categories."""
        return imputation.impute(self._predictive, new)

    def imputations(
        self,
        m: int,
        new: Any = None,
        *,
        shift: Mapping[Any, Any] | None = None,
        seed: int | None = None,
    ) -> list[pd.DataFrame]:
        """`m` copies of the table, each with its holes drawn, for multiple imputation."""
        rng = np.random.default_rng(seed)
        return imputation.imputations(self._predictive, check_count("m", m), new, shift, rng)

    def pool(
        self,
        analysis: Callable[[pd.DataFrame], Any],
        m: int = 20,
        *,
        shift: Mapping[Any, Any] | None = None,
        prob: float = 0.95,
        seed: int | None = None,
    ) -> pooling.Pooled:
        """x"""
        if not callable(analysis):
            raise TypeError(
                "`analysis` is a function of one completed table. To pool results that you already "
                "have, use itf.pool."
            )
        tables = self.imputations(check_count("m", m, least=2), shift=shift, seed=seed)
        return pooling.pool(map(analysis, tables), prob=_check_prob(prob))

    def predict(self, column: Hashable, new: Any = None, *, prob: float = 0.9) -> pd.DataFrame:
        """A column given each row's others: a probability per level, or `mean`, `sd`, and the
        ends `low` and `high` of a central interval. For a network, each link's probability."""
        if self._through and self._through.is_asked(new, column):
            return self._through.predict(column, new, _check_prob(prob))
        return prediction.predict(self._predictive, column, new, _check_prob(prob))

    def log_prob(self, new: Any, given: Any = None) -> pd.Series:
        """Each row's log predictive density in the data's units, with holes summed out, and
        conditional on the columns listed in `given`."""
        if self._through and self._through.is_asked(new):
            return self._through.log_prob(new, given)
        return prediction.log_prob(self._predictive, new, given)

    def simulate(
        self, n: int, given: Mapping[Any, Any] | None = None, *, seed: int | None = None
    ) -> pd.DataFrame:
        """`n` new rows, conditional on `given`, which is {column: value}."""
        count, rng = check_count("n", n), np.random.default_rng(seed)
        if given and self._through and self._through.is_asked(given):
            return self._through.simulate(count, given, rng)
        return imputation.simulate(self._predictive, count, given or {}, rng)

    # Clusters.

    def coclustering(self, column: Hashable | None = None) -> np.ndarray:
        """(rows, rows): probabilities of sharing a cluster of a column's variable, or a top one."""
        self._heed(self._verdicts.clusters(column), "clusters")
        return clusters.coclustering(self._predictive, column)

    def partition(
        self, column: Hashable | None = None, *, method: str = "vi", num_clusters: int | None = None
    ) -> pd.Series:
        """The best single clustering of the rows.

        Under local dependence, clusters describe what the categories' effects leave. To group the
        rows by all that they show, fit with `local=False`.

        :param column: a column whose variable's clusters are wanted; by default, the top ones.
        :param method: "vi", of least expected variation of information; "binder", of least Binder's
            loss; or "likelihood", the kept state of largest complete-data likelihood.
        :param num_clusters: join the clusters whose numbers lie nearest until this many are left.
        :return: each row's cluster, numbered from the largest down.
        """
        count = None if num_clusters is None else check_count("num_clusters", num_clusters)
        found = clusters.partition(self._predictive, column, method, count)
        self._heed(self._verdicts.clusters(column), "clusters")
        return found

    def profiles(self, column: Hashable | None = None) -> pd.DataFrame:
        """A row per cluster of `partition(column)`: its size and its typical values."""
        return profiles.profiles(self._predictive, self.partition(column), column)

    # Dependence.

    def dependence(
        self, columns: Sequence[Hashable] | None = None, *, prob: float = 0.9
    ) -> pd.DataFrame:
        """A row per pair of these columns, or of all: the mutual information of their values in
        nats with a credible interval, that of their labels, and whether they are dependent."""
        return dependence.pairs(self._predictive, columns, _check_prob(prob))

    def total_correlation(self, columns: Sequence[Hashable], *, prob: float = 0.9) -> pd.Series:
        """The figures of `dependence` for one set of columns, of any size."""
        return dependence.total_correlation(self._predictive, columns, _check_prob(prob))

    def effects(self, *, prob: float = 0.9) -> pd.DataFrame:
        """How each level of each category shifts each number, with the other categories held fixed.

        :param prob: the probability of the central credible interval.
        :return: a row per `category`, `level` and numeric `column`, with the shift's posterior
            `mean` and its interval from `low` to `high`. A shift is in the number's units (seconds
            for dates), from the average over the category's levels. It leaves out what the
            clusters carry. The table is empty for a model without local dependence.
        """
        return effects.effects(self._predictive, _check_prob(prob))

    # Plots. Each returns its Matplotlib axes.

    def plot_dependence(self, columns: Sequence[Hashable] | None = None, *, ax: Any = None) -> Any:
        """A heat map of `dependence`, with related columns together and dependent pairs dotted."""
        return _plots().dependence(self.dependence(columns), ax)

    def plot_coclustering(self, column: Hashable | None = None, *, ax: Any = None) -> Any:
        """`coclustering` in the order of `partition`, for at most 600 rows drawn at random."""
        return _plots().coclustering(self._predictive, self.partition(column), column, ax)

    def plot_marginals(
        self, columns: Sequence[Hashable] | None = None, *, figure: Any = None
    ) -> np.ndarray:
        """Each column's observed values against the model's replicates of them."""
        return _plots().marginals(checks.replicate(self._predictive, columns), figure)

    def plot_missing(self, *, ax: Any = None) -> Any:
        """x"""
        return _plots().holes(self._record.table.frame, ax)

    def plot_imputations(
        self, columns: Sequence[Hashable] | None = None, *, figure: Any = None
    ) -> np.ndarray:
        """x"""
        return _plots().imputed(checks.imputed(self._predictive, columns), figure)

    def plot_profiles(self, column: Hashable | None = None, *, figure: Any = None) -> np.ndarray:
        """`profiles` of the 10 largest clusters, with curves as curves and images as images."""
        return _plots().profiles(self._predictive, self.partition(column), column, figure)

    def plot_network(self, name: Hashable | None = None, *, ax: Any = None) -> Any:
        """A network, with its nodes coloured by `partition(name)`."""
        return _plots().network(self._predictive, name, ax)

    def plot_trace(self, **options: Any) -> np.ndarray:
        """ArviZ's trace plot. Options, such as `var_names`, go to `arviz.plot_trace`."""
        return _plots().chains(self._record, "plot_trace", **options)

    def plot_rank(self, **options: Any) -> np.ndarray:
        """ArviZ's rank plot. Options, such as `var_names`, go to `arviz.plot_rank`."""
        return _plots().chains(self._record, "plot_rank", **options)

    def _diagnosis(self) -> pd.DataFrame | None:
        return None if self._record.states is None else self.diagnose()

    def __repr__(self) -> str:
        return overview.as_text(self._record, self._diagnosis())

    def _repr_html_(self) -> str:
        return overview.as_html(self._record, self._diagnosis())

    # Files.

    def report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained HTML page on the fit. An existing file is replaced whole."""
        from itf_numpyro.show import report

        report.write(self._predictive, self.diagnose(), path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, which `itf.load` opens. An existing file is replaced whole."""
        storage.save(self._record, path)


def checked(record: Record, model: Any = None, through: ThroughModel | None = None) -> Posterior:
    """A finished run's posterior, with a warning if its predictions cannot be trusted."""
    posterior = Posterior(record)
    posterior._model, posterior._through = model, through
    if record.states is not None:
        posterior._heed(posterior._verdicts.imputations, "predictions")
    return posterior


def record_of(posterior: Posterior) -> Record:
    """What a posterior holds, for the command line."""
    return posterior._record
