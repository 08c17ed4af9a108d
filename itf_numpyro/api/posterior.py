"""The result of a fit."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from itf_numpyro._warnings import ConvergenceWarning, warn
from itf_numpyro.columns.collection import Columns
from itf_numpyro.columns.frames import TableLike, as_frame
from itf_numpyro.kernels import Kernel
from itf_numpyro.pooling import rubin
from itf_numpyro.pooling.reading import Result
from itf_numpyro.queries.clusters import partitions, profiles, shares
from itf_numpyro.queries.clusters.grouping import Grouping, Groupings, as_series
from itf_numpyro.queries.conditioning.predictive import Predictive
from itf_numpyro.queries.dependence import by_level, effects, unlinked
from itf_numpyro.queries.diagnostics import (
    blind_spots,
    checks,
    coefficients,
    object_checks,
    summaries,
)
from itf_numpyro.queries.diagnostics.advice import complaint
from itf_numpyro.queries.diagnostics.verdicts import Verdicts
from itf_numpyro.queries.imputation import filling, long_form, simulation
from itf_numpyro.queries.imputation.observed_values import ObservedValues
from itf_numpyro.queries.prediction import densities, one_column
from itf_numpyro.queries.prediction.figures import Figures
from itf_numpyro.queries.prediction.through_model import ThroughModel
from itf_numpyro.queries.questions.importance import importance
from itf_numpyro.queries.questions.probability import probability
from itf_numpyro.queries.questions.surprises import surprises
from itf_numpyro.queries.questions.what_if import what_if
from itf_numpyro.results.findings import BlindSpots
from itf_numpyro.results.record import Record
from itf_numpyro.sampler.driver import stretches
from itf_numpyro.show import overview

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

T = TypeVar("T")


def check_count(name: str, value: object, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _check_prob(prob: float) -> float:
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, not {prob!r}.")
    return prob


def _check_quantiles(quantiles: float | Sequence[float]) -> tuple[float, ...]:
    shares = np.ravel(quantiles).tolist()
    if not all(isinstance(x, float) and 0 < x < 1 for x in shares):
        raise ValueError(
            f"quantiles must lie between 0 and 1, as [0.1, 0.5] do, not {quantiles!r}."
        )
    return tuple(dict.fromkeys(shares))


class Posterior:
    """A fitted ITF mixture, as `itf.fit`, `itf.from_mcmc` and `itf.load` return it.

    Where a method takes `new`, that is a table of other rows. It may be one row, lack columns, or
    order them differently. Every method but `imputations`, `long_form`, `pool` and `simulate`
    repeats its answer. A query gives a `ConvergenceWarning` if its row of `diagnose` is not
    reliable. The examples here use `post = itf.fit(itf.datasets.customers())`.

    >>> post.impute().shape
    (400, 7)
    """

    # After `from_mcmc`. They are code, so neither a file nor a pickle holds them.
    _model: Callable[[], object] | None = None
    _through: ThroughModel | None = None

    def __init__(self, record: Record) -> None:
        self._record = record

    def __getstate__(self) -> dict[str, Record]:
        return {"_record": self._record}

    @cached_property
    def _predictive(self) -> Predictive:
        return Predictive(self._record)

    @cached_property
    def _verdicts(self) -> Verdicts:
        return Verdicts(self._predictive)

    @cached_property
    def _blind_spots(self) -> BlindSpots:
        return blind_spots.blind_spots(self._record.table)

    @cached_property
    def _groupings(self) -> Groupings:
        return Groupings(self._predictive)

    @cached_property
    def _observed_values(self) -> ObservedValues:
        return ObservedValues(self._predictive)

    def _heed(self, found: T, answers: str, column: Hashable | None = None) -> T:
        """What a query found, with a warning if answers of its kind cannot be trusted."""
        verdict = self._verdicts.on(answers, column)
        if (message := complaint(self._record, verdict, answers)) is not None:
            proviso = "" if answers == "clusters" else blind_spots.proviso(self._blind_spots)
            warn(message + proviso, ConvergenceWarning)
        return found

    # The run.

    @property
    def kernels(self) -> dict[Hashable, Kernel]:
        """A dict of each variable's kernel, with every option filled in.

        >>> post.kernels["plan"].levels
        ('basic', 'family', 'premium')
        """
        table = self._record.table
        return table.kernels | {column: x.kernel for column, x in table.embeddings.items()}

    @property
    def model(self) -> Callable[[], object]:
        """The NumPyro model that was run, as a function without arguments.

        With an analysis, it has the regression under which the holes are drawn.

        >>> sampler = itf.SliceGibbs(post.model)  # for numpyro.infer.MCMC
        """
        if self._model is None and self._record.settings is None:
            raise ValueError("This fit came from your own model, whose code a file does not hold.")
        if self._model is None and self._record.table.nesting is not None:
            raise ValueError(
                "A fit with groups has no model of its own for NumPyro. Write one that calls "
                "itf.filled(name, table, groups=...)."
            )
        if self._record.analysis is not None:
            from itf_numpyro.api.analysis_model import analysis_model

            return partial(analysis_model, self._record)
        return self._model or self._record.model

    @property
    def rules(self) -> list[str]:
        """The rules in force, given and then found, as a list of texts that `fit(rules=...)`
        accepts.

        >>> post.rules
        []
        """
        return list(self._record.all_rules)

    @property
    def group_columns(self) -> list[Hashable]:
        """The columns that have one value in each group, as a list. It is empty without `groups`.

        >>> post.group_columns
        []
        """
        return list(self._record.table.group_columns)

    @cached_property
    def idata(self) -> Any:
        """The traces as ArviZ's data: an `InferenceData` under ArviZ 0.x, and a `DataTree` under
        1.x.

        Its groups are `posterior`, `sample_stats` and `imputations`. Nothing in them depends on how
        clusters are numbered. `to_arviz` gives the groups that have an entry for each row.

        >>> post.idata.posterior["num_top_clusters"].dims
        ('chain', 'draw')
        """
        verdicts = None if self._record.states is None else self._verdicts
        return summaries.inference_data(self._record, verdicts)

    @property
    def acceptance(self) -> pd.Series:
        """A Series of each Metropolis move's acceptance rate after the warm-up.

        >>> bool(0 < post.acceptance["alpha"] < 1)
        True
        """
        return summaries.acceptance(self._record)

    def summary(self, **options: Any) -> pd.DataFrame:
        """Summarise the traces with ArviZ.

        :param options: passed to `arviz.summary`.
        :return: a DataFrame of means, intervals, effective sample sizes and R-hats. Without
            options, it ends with a line for each verdict of `diagnose`.

        >>> "r_hat" in post.summary()
        True
        """
        table = summaries.summary(self._record, **options)
        if options or self._record.states is None:
            return table
        return summaries.with_verdicts(table, self.diagnose())

    def diagnose(self) -> pd.DataFrame:
        """Say which answers the chains have settled.

        :return: a DataFrame with a row for each of "imputations", "dependence", "clusters" and
            "log_likelihood". `error` is the answer's Monte Carlo error as a share of its posterior
            standard deviation. `r_hat` is near 1 if each chain alone gives that answer. `reliable`
            asks for an error of at most 0.1 for imputations and 0.15 for dependence, which the
            average of many chains can reach while R-hat is high. The next two rows need a low
            R-hat too. If NUTS moved sites of your own model, `divergences` counts its divergences,
            and any makes every answer unreliable. With an analysis or `filled`, a last row judges
            the "coefficients" by the largest of their errors, which may be 0.1.

        >>> list(post.diagnose())
        ['r_hat', 'error', 'reliable']
        """
        return self._verdicts.table.copy()

    def to_arviz(self, column: Hashable | None = None) -> Any:
        """Give ArviZ what its predictive checks and model comparisons need, at the kept states.

        :param column: by default, the log likelihood and replicates are of whole rows. Name a
            column to get its own, given the others, in the rows where it is observed. An outcome is
            named as a column is, or by its site or argument in your own model.
        :return: ArviZ's data with the groups `posterior`, `sample_stats`, `observed_data`,
            `log_likelihood`, `posterior_predictive` and, after `fit`, `prior_predictive`. Levels
            are numbered from 0, dates are in seconds, and objects are not replicated. A column
            with holes has an axis of its own without them, and a censored cell is a draw from its
            range.

        >>> post.to_arviz("age").posterior_predictive["age"].dims
        ('chain', 'draw', 'row')
        """
        from itf_numpyro.queries.diagnostics import arviz_rows

        more = self._through.outcomes if self._through else {}
        return arviz_rows.with_rows(self._predictive, column, more)

    def loo(self, given: Hashable | Sequence[Hashable] = None) -> Any:
        """Estimate how well the model predicts a new row, by leaving each row out in turn.

        With groups, the unit left out is still one row, and the rest of its group stays in.

        :param given: a column or a list of columns to condition on, so that only the others
            count. Fits that link an object in different ways can be compared given that object.
        :return: the result of `arviz.loo`, which `arviz.compare({"a": a.loo(), "b": b.loo()})`
            takes. It warns if over a tenth of the rows have a Pareto k above 0.7.

        >>> bool(post.loo().se > 0)
        True
        """
        from itf_numpyro.queries.diagnostics import arviz_rows

        return arviz_rows.loo(self._predictive, given)

    def resume(
        self, num_samples: int, *, progress_bar: bool = True, devices: Sequence[Any] | None = None
    ) -> "Posterior":
        """Run the same chains on.

        :param num_samples: further draws for each chain.
        :param progress_bar: whether to show one.
        :param devices: JAX devices to use, as in `fit`.
        :return: a new `Posterior` with the old draws and the new. This one is unchanged.

        >>> longer = post.resume(10, progress_bar=False)
        >>> longer.idata.posterior.sizes["draw"] - post.idata.posterior.sizes["draw"]
        10
        """
        if self._record.settings is None:
            raise ValueError(
                "This posterior came from NumPyro's MCMC. To go on, set mcmc.post_warmup_state = "
                "mcmc.last_state and run it again."
            )
        total = self._record.num_draws + check_count("num_samples", num_samples)
        return checked(stretches.run(self._record, total, progress_bar, devices=devices))

    def coefficients(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Give the result of `fit(table, analysis=...)`, with the holes' uncertainty in it.

        After `from_mcmc`, the rows are the entries of your own model's latent sites.

        :param prob: the probability of the central credible interval.
        :return: a DataFrame with a row for each term, under statsmodels' name for it: its posterior
            `mean` and `sd`, the interval from `low` to `high`, and `r_hat`, which should be near 1.
            They are log odds for "binomial", and log rates or hazards for "poisson" and "cox". The
            draws, and those of a normal outcome's `sigma`, are in `idata`. With groups, a last row
            has the variance of their random intercepts.

        >>> table = itf.datasets.customers()[["satisfaction", "age", "plan"]]
        >>> fitted = itf.fit(table, analysis="satisfaction ~ plan + age", progress_bar=False)
        >>> list(fitted.coefficients().index)
        ['Intercept', 'plan[T.family]', 'plan[T.premium]', 'age']
        """
        found = coefficients.coefficients(self._record, _check_prob(prob))
        return self._heed(found, "coefficients")

    # Prediction.

    def impute(self, new: TableLike | None = None) -> pd.DataFrame:
        """Fill each hole with its best single guess.

        One filled table hides what is unknown. For inference, use `pool` or `imputations`.

        :param new: other rows to answer for; by default, the fitted ones.
        :return: a copy of the table, with means for numbers and objects and modes for categories.
            Where those would break a rule, its columns take the values of the nearest draw.

        >>> int(post.impute().isna().sum().sum())
        0
        """
        return self._heed(filling.impute(self._predictive, new), "imputations")

    def imputations(
        self,
        m: int,
        new: TableLike | None = None,
        *,
        shift: Mapping[Any, filling.Shift] | None = None,
        seed: int | None = None,
        clusters: bool | int = False,
        observed_values: bool = False,
    ) -> list[pd.DataFrame]:
        """Draw completed tables, for multiple imputation.

        :param m: how many tables.
        :param new: other rows to complete; by default, the fitted ones.
        :param shift: `{column: amount}` to add to that column's drawn values, to see how much a
            result depends on their being missing at random. Censored cells are not moved, and the
            rules still hold.
        :param seed: makes the draws repeatable. Without it, each call draws afresh.
        :param clusters: True adds the categorical column `cluster`, with a draw of each row's class
            in `partition()`. A whole number does that for `partition(num_clusters=clusters)`.
        :param observed_values: whether to fill each number and date with a value that its column
            shows, as predictive mean matching does. None then lies beyond the observed range.
        :return: a list of `m` DataFrames.

        >>> tables = post.imputations(5, shift={"satisfaction": -0.5})
        >>> len(tables), tables[0].shape
        (5, (400, 7))
        """
        asked = check_count("m", m), new, shift, (rng := np.random.default_rng(seed))
        if observed_values and shift:
            raise ValueError("`shift` moves values off those observed. Drop `observed_values`.")
        if clusters is False:
            found = filling.imputations(self._predictive, *asked)
        else:
            count = None if clusters is True else check_count("clusters", clusters)
            self._grouping(None, None, count)
            found = self._groupings.classes(count).imputations(*asked)
        if observed_values:
            table = self._record.table
            before = table.columns if new is None else table.read(new)
            found = [self._observed_values.moved(each, before, rng) for each in found]
        return self._heed(found, "imputations")

    def long_form(
        self,
        m: int,
        path: str | PathLike[str] | None = None,
        *,
        shift: Mapping[Any, filling.Shift] | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Stack the table and completed copies of it, as R's mice and Stata's `mi` take them.

        :param m: how many completed tables.
        :param path: a `.dta` file to write as well, for Stata and for R. An existing one is
            replaced whole, or not at all.
        :param shift: as in `imputations`.
        :param seed: makes the draws repeatable. They are those of `imputations` with that seed.
        :return: a DataFrame. Its column `.imp` is 0 for the table with its holes, and then runs
            from 1 to `m`; `.id` numbers the rows from 1. The other columns have the types that the
            model gave them: a category is a categorical with its levels in order, and text that
            was read as numbers or dates comes as those.

        >>> long = post.long_form(5, "imputations.dta")
        >>> long.shape, list(long["plan"].cat.categories)
        ((2400, 9), ['basic', 'family', 'premium'])
        """
        from itf_numpyro.storage import atomic, stata

        if path is None:
            return long_columns(self, m, shift, seed).frame
        if Path(path).suffix.lower() != ".dta":
            raise ValueError(
                f"The long form is written as a Stata file, so {str(path)!r} must end in .dta. For "
                "another format, give no path, and save the DataFrame that comes back."
            )
        with atomic.replacing(path) as draft:
            long = long_columns(self, m, shift, seed)
            stata.write(draft, long)
        return long.frame

    def pool(
        self,
        analysis: Callable[[pd.DataFrame], Result],
        m: int = 20,
        *,
        shift: Mapping[Any, filling.Shift] | None = None,
        prob: float = 0.95,
        dof: float | None = None,
        seed: int | None = None,
        clusters: bool | int = False,
        observed_values: bool = False,
    ) -> rubin.Pooled:
        """Run an analysis on several completed tables, and pool its results by Rubin's rules.

        :param analysis: a function of one completed table. It returns a result of statsmodels, a
            fitter of lifelines, or a pair `(estimates, covariance)`.
        :param m: how many tables. Take at least 100 times the largest `fmi` that you care about.
        :param shift: as in `imputations`.
        :param prob: the confidence of the intervals.
        :param dof: the residual degrees of freedom on a complete table, as in `itf.pool`.
        :param seed: makes the draws repeatable. Without it, each call draws afresh.
        :param clusters: as in `imputations`. The pooled intervals then count the doubt about each
            row's class.
        :param observed_values: as in `imputations`.
        :return: the DataFrame of `itf.pool`, with a row for each term.

        >>> from statsmodels.formula.api import ols
        >>> pooled = post.pool(lambda filled: ols("satisfaction ~ plan", filled).fit())
        >>> list(pooled.index)
        ['Intercept', 'plan[T.family]', 'plan[T.premium]']
        """
        if not callable(analysis):
            raise TypeError(
                "`analysis` is a function of one completed table. To pool results that you already "
                "have, use itf.pool."
            )
        count = check_count("m", m, least=2)
        tables = self.imputations(
            count, shift=shift, seed=seed, clusters=clusters, observed_values=observed_values
        )
        return rubin.pool(map(analysis, tables), prob=_check_prob(prob), dof=dof)

    def predict(
        self,
        column: Hashable,
        new: TableLike | None = None,
        *,
        prob: float = 0.9,
        quantiles: float | Sequence[float] = (),
    ) -> pd.DataFrame:
        """Predict one column from the others, in each row.

        :param column: the column, or a network's name. Its own values in the rows are ignored.
        :param new: other rows to answer for; by default, the fitted ones.
        :param prob: the probability of the central credible interval.
        :param quantiles: probabilities, such as `[0.1, 0.5]`, at which to give the quantiles of a
            column that is no category.
        :return: a DataFrame with the rows' index. A category has a probability for each level. Any
            other column has `mean`, `sd`, an interval from `low` to `high`, and a column for each
            of `quantiles`, under that number. A network has each edge's probability.

        >>> list(post.predict("plan", {"age": [25, 60]}))
        ['basic', 'family', 'premium']
        >>> list(post.predict("spending", {"age": [25, 60]}, quantiles=[0.5]))
        ['mean', 'sd', 'low', 'high', 0.5]
        """
        figures = Figures(_check_prob(prob), _check_quantiles(quantiles))
        if self._through and self._through.is_asked(new, column):
            found = self._through.predict(column, new, figures)
        else:
            found = one_column.predict(self._predictive, column, new, figures)
        return self._heed(found, "imputations")

    def probability(
        self, event: str, new: TableLike | None = None, *, prob: float = 0.9
    ) -> pd.DataFrame:
        """Find the probability of an event, in the population or in given rows.

        :param event: a condition on the columns, written as a rule is.
        :param new: rows to answer for, each given all that it shows. Leave out the event's own
            columns, since a row that shows them gets 0 or 1. By default, the population.
        :param prob: the probability of the central credible interval.
        :return: a DataFrame with the rows' index, or with the one row "population": the posterior
            `mean` of the probability, and its interval from `low` to `high`.

        >>> found = post.probability("visits > 3 and plan == 'basic'", {"age": [25, 60]})
        >>> found.shape, list(found)
        ((2, 3), ['mean', 'low', 'high'])
        """
        found = probability(self._predictive, event, new, _check_prob(prob))
        return self._heed(found, "imputations")

    def what_if(
        self, column: Hashable, values: Mapping[Any, object] | TableLike, *, prob: float = 0.9
    ) -> pd.DataFrame:
        """Average a column's prediction over the fitted rows, with other columns set to values.

        The rest of each row stays as it is. This describes the table, and is not causal.

        :param column: the column whose mean is wanted.
        :param values: `{column: [values]}`, of which every combination is tried; or a DataFrame
            with a row for each setting.
        :param prob: the probability of the central credible interval.
        :return: a DataFrame with the settings as its index: the posterior `mean` of that average,
            and its interval from `low` to `high`. For a column of 0 and 1, or of False and True,
            the average is a probability. Any other category has a row for each setting and level.

        >>> post.what_if("spending", {"age": [30, 45, 60]}).index.tolist()
        [30, 45, 60]
        """
        found = what_if(self._predictive, column, values, _check_prob(prob))
        return self._heed(found, "imputations")

    def importance(self, column: Hashable, *, prob: float = 0.9) -> pd.DataFrame:
        """Measure how much each other column tells of one, beyond what all the rest tell.

        So a noisy copy of a predictor gets nothing, and two exact copies hide each other.

        :param column: the column to be predicted.
        :param prob: the probability of the central credible interval.
        :return: a DataFrame with a row for each other column, the most important first: the `mean`
            log probability of `column`, in nats for each row, that is lost without it, and an
            interval from `low` to `high`. The groups' own columns are not listed.

        >>> post.importance("spending").shape
        (6, 3)
        """
        return self._heed(importance(self._predictive, column, _check_prob(prob)), "imputations")

    def surprises(self, new: TableLike | None = None) -> pd.DataFrame:
        """Judge each observed cell by the rest of its row, to find those that deserve a check.

        :param new: other rows to judge; by default, the fitted ones.
        :return: a DataFrame with a row for each observed number, date or level, the least expected
            first: its `row` label, its `column`, its `value`, and the `expected` mean or likeliest
            level. `p_value` is the probability of a number as far into either tail, or of a level
            as unlikely. In a table without errors, about one cell in 1,000 has less than 0.001.

        >>> list(post.surprises())
        ['row', 'column', 'value', 'expected', 'p_value']
        """
        return self._heed(surprises(self._predictive, new), "imputations")

    def log_prob(self, new: TableLike, given: Hashable | Sequence[Hashable] = None) -> pd.Series:
        """Find rows' log predictive densities, in the data's units, with holes summed out.

        :param new: the rows.
        :param given: a column or a list of columns to condition on.
        :return: a Series with the rows' index. A row that breaks a rule has −inf. With groups, a
            row is taken given its group's own columns and other rows.

        >>> logs = post.log_prob({"age": [25, 60], "plan": ["basic", "basic"]}, given="age")
        >>> bool(logs[0] > logs[1])
        True
        """
        if self._through and self._through.is_asked(new):
            found = self._through.log_prob(new, given)
        else:
            found = densities.log_prob(self._predictive, new, given)
        return self._heed(found, "imputations")

    def simulate(
        self,
        n: int,
        given: Mapping[Any, object] | TableLike | None = None,
        *,
        seed: int | None = None,
        observed_values: bool = False,
    ) -> pd.DataFrame:
        """Draw new rows from the model. As many as the table has make a synthetic copy of it.

        :param n: how many rows.
        :param given: `{column: value}` that all of them share, and are conditional on. Several
            conditions come as a DataFrame, or as lists of numbers or levels in that dict, and the
            `n` rows take them in turn. An argument of your own model has one value, or `n`.
        :param seed: makes the draws repeatable. Without it, each call draws afresh.
        :param observed_values: whether to move each number and date to the observed value of the
            same rank. That keeps heaps and round values, and shows the table's own values.
        :return: a DataFrame of the modelled columns. With groups, the rows make whole new groups,
            numbered from 0 and as large as the fitted ones, unless `given` names a group. They
            are groups in which every row has the given values.

        >>> post.simulate(100, {"plan": "family"}).shape
        (100, 7)
        >>> post.simulate(4, {"age": [25, 60]})["age"].tolist()
        [25, 60, 25, 60]
        """
        count, rng = check_count("n", n), np.random.default_rng(seed)
        if given is not None and self._through and self._through.is_asked(given):
            if observed_values:
                raise ValueError("Your own model's arguments have no `observed_values`. Drop that.")
            own = given if isinstance(given, Mapping) else as_frame(given).to_dict("list")
            return self._heed(self._through.simulate(count, own, rng), "imputations")
        shown = simulation.conditions(self._record.table, given, count)
        found = simulation.simulate(self._predictive, count, shown, rng)
        if observed_values:
            before = self._record.table.read(shown).take(np.arange(count) % len(shown))
            found = self._observed_values.moved(found, before, rng)
        return self._heed(found, "imputations")

    # Clusters.

    def coclustering(self, column: Hashable | None = None) -> np.ndarray:
        """Find how likely each two rows are to share one of the model's own clusters.

        :param column: a column whose variable's clusters are wanted; by default, the top clusters.
        :return: an array of probabilities, rows by rows.

        >>> post.coclustering().shape
        (400, 400)
        """
        return self._heed(partitions.coclustering(self._predictive, column), "clusters", column)

    def _grouping(self, column: Hashable | None, method: str | None, count: int | None) -> Grouping:
        count = None if count is None else check_count("num_clusters", count)
        found = self._groupings.of(column, method, count)
        if (caveat := self._groupings.caveat(found, column, count)) is not None:
            warn(caveat)
        if column is None and method is None:  # classes rest on the chains through holes alone
            return self._heed(found, "imputations")
        return self._heed(found, "clusters", column)

    def partition(
        self,
        column: Hashable | None = None,
        *,
        method: str | None = None,
        num_clusters: int | None = None,
    ) -> pd.Series:
        """Find the best single clustering of the rows.

        The plain call gives latent classes, which group the rows by all that they show. A `column`
        or a `method` asks for the model's own clusters instead. Under local dependence, those
        describe what the categories' effects leave.

        :param column: a column whose variable's clusters are wanted. With a `method` and no column,
            they are the top clusters.
        :param method: "vi", of least expected variation of information, which is the default for a
            column; "binder", of least Binder's loss; or "likelihood", that of the kept state of
            largest complete-data likelihood.
        :param num_clusters: how many clusters at most; by default, as many as the rows speak for.
            The model's own clusters are joined, nearest first, and never split.
        :return: a Series of each row's cluster, numbered from the largest down.

        >>> post.partition(num_clusters=2).nunique()
        2
        """
        return as_series(self._predictive, self._grouping(column, method, num_clusters))

    def memberships(
        self,
        new: TableLike | None = None,
        column: Hashable | None = None,
        num_clusters: int | None = None,
        *,
        method: str | None = None,
    ) -> pd.DataFrame:
        """Find each row's probability of each cluster of `partition`, with its holes summed out.

        :param new: other rows to answer for; by default, the fitted ones.
        :param column: as in `partition`.
        :param num_clusters: as in `partition`.
        :param method: as in `partition`.
        :return: a DataFrame with the rows' index, and a column for each cluster.

        >>> post.memberships({"age": [25, 60]}, num_clusters=3).sum(axis=1).round(6).tolist()
        [1.0, 1.0]
        """
        found, index = self._grouping(column, method, num_clusters).memberships(new)
        return pd.DataFrame(found, index).rename_axis(columns="cluster")

    def profiles(
        self,
        column: Hashable | None = None,
        *,
        method: str | None = None,
        num_clusters: int | None = None,
        long: bool = False,
        prob: float = 0.9,
    ) -> pd.DataFrame:
        """Describe the clusters of `partition`.

        :param column: as in `partition`.
        :param method: as in `partition`.
        :param num_clusters: as in `partition`.
        :param long: whether to give means and the probabilities of levels, with intervals.
        :param prob: the probability of those central intervals.
        :return: a DataFrame with a row for each cluster: its `size`, and a typical value of each
            column. If `long`, it has a row for each `cluster`, `column` and `level`, with a `mean`
            and an interval from `low` to `high`. A number has no level, and a date is in seconds.
            A cluster's first row has no column, and gives its share of the population.

        >>> int(post.profiles()["size"].sum())
        400
        >>> list(post.profiles(num_clusters=2, long=True))
        ['cluster', 'column', 'level', 'mean', 'low', 'high']
        """
        prob, grouping = _check_prob(prob), self._grouping(column, method, num_clusters)
        if long:
            return shares.long_profiles(self._record.table, grouping, prob)
        return profiles.profiles(self._predictive, as_series(self._predictive, grouping), column)

    # Dependence.

    def dependence(
        self, columns: Sequence[Hashable] | None = None, *, prob: float = 0.9
    ) -> pd.DataFrame:
        """Say which columns depend on which.

        :param columns: the columns to pair up; by default, all. A linked object is one column. To
            see its scores, name them, as in "spectrum[1]".
        :param prob: the probability of the central credible interval.
        :return: a DataFrame with a row for each pair `a` and `b`. `mi` is the mutual information of
            their values in nats, with an interval from `mi_low` to `mi_high` and a Monte Carlo
            error `mi_error`. `latent_mi` is that of their clusters, and `dependent` is a test at
            the 1% level. `rows` counts the rows that show both. Where those are too few to relate
            the two, `unseen` is true, `dependent` is false, and a warning says so. With groups,
            `level` says whether a pair is "within" them or "between" them. Between them, a name
            such as "income[school]" stands for how a column differs from group to group.

        >>> post.dependence(["age", "plan"])["dependent"].tolist()
        [True]
        """
        found = by_level.pairs(self._predictive, columns, _check_prob(prob))
        if found["unseen"].any():
            warn(blind_spots.of_pairs(found[found["unseen"]]))
        if missed := unlinked.complaint(self._record.table, found):
            warn(missed)
        return self._heed(found, "dependence")

    def total_correlation(self, columns: Sequence[Hashable], *, prob: float = 0.9) -> pd.Series:
        """Measure the dependence within one set of columns, which pairs alone can miss.

        :param columns: two or more columns.
        :param prob: the probability of the central credible interval.
        :return: a Series with the figures of `dependence`. The set is `unseen` if any of its pairs
            is. With groups it is measured within them, unless it has a column of theirs.

        >>> bool(post.total_correlation(["age", "visits", "plan"])["dependent"])
        True
        """
        found, unseen = by_level.total_correlation(self._predictive, columns, _check_prob(prob))
        if len(unseen):
            warn(blind_spots.of_pairs(unseen))
        return self._heed(found, "dependence")

    def effects(
        self, *, prob: float = 0.9, scores: bool = False, whole: bool = False
    ) -> pd.DataFrame:
        """Say how each level of each category shifts each number, with the other categories held
        fixed.

        :param prob: the probability of the central credible interval.
        :param scores: whether to list each score of a linked object. Otherwise a curve, a series or
            an image has the shift of its average value, and a shape or a document has none.
        :param whole: True gives the whole model's shifts, which are those of a least-squares
            regression of the number on all the categories. The report shows those. False gives
            the terms of the model's own regression alone. They leave out what the clusters and
            the curves carry, and a model without local dependence has none.
        :return: a DataFrame with a row for each `category`, `level` and numeric `column`: the
            shift's posterior `mean`, and its interval from `low` to `high`. A shift is in the
            number's units (seconds for dates), from the average over the category's levels, each
            weighted by its share of the rows. No other number is held fixed.

        >>> list(post.effects(whole=True))
        ['category', 'level', 'column', 'mean', 'low', 'high']
        """
        found = effects.effects(self._predictive, _check_prob(prob), scores, whole)
        return self._heed(found, "dependence")

    # Plots. Each returns its Matplotlib axes, and imports `plots` late: Matplotlib is slow to load.

    def plot_dependence(
        self, columns: Sequence[Hashable] | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw a heat map of `dependence`, with related columns together and dependent pairs
        dotted. A pair that the rows do not show together is grey, with a question mark.

        :param columns: the columns to show; by default, all, up to the 80 most related.
        :param ax: Matplotlib axes to draw on; by default, a new figure's.
        :return: the axes.

        >>> ax = post.plot_dependence(["age", "plan", "transport"])
        """
        from itf_numpyro.show import plots

        return plots.dependence(self.dependence(columns), ax)

    def plot_prediction(
        self,
        column: Hashable,
        new: TableLike | None = None,
        *,
        quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the quantiles of `predict`, as nested bands.

        :param column: a column of numbers or dates.
        :param new: as in `predict`. If the rows differ in one column, that is the horizontal axis.
            Many rows that differ in several are put in the order of their predictions.
        :param quantiles: the outermost two make a band, and so on inwards. One left is a line.
        :param ax: Matplotlib axes to draw on; by default, a new figure's.
        :return: the axes.

        >>> ax = post.plot_prediction("spending", {"age": range(20, 70, 5)})
        """
        from itf_numpyro.show import plots

        shares = sorted(_check_quantiles(quantiles))
        if not shares:
            raise ValueError("Give at least one of `quantiles`, such as [0.1, 0.5, 0.9].")
        found = self.predict(column, new, quantiles=shares)[shares]
        return plots.quantiles(found, None if new is None else as_frame(new), column, ax)

    def plot_probability(
        self,
        event: str,
        new: TableLike | None = None,
        *,
        prob: float = 0.9,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw `probability`, with its intervals.

        :param event: as in `probability`.
        :param new: as in `probability`, and laid out as in `plot_prediction`.
        :param prob: the probability of the central credible interval.
        :param ax: Matplotlib axes to draw on; by default, a new figure's.
        :return: the axes.

        >>> ax = post.plot_probability("plan == 'premium'", {"age": range(20, 70, 5)})
        """
        from itf_numpyro.show import plots

        found = self.probability(event, new, prob=prob)
        return plots.probability(found, None if new is None else as_frame(new), event, ax)

    def plot_what_if(
        self,
        column: Hashable,
        values: Mapping[Any, object] | TableLike,
        *,
        prob: float = 0.9,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw `what_if` along the first column of `values`, with a line for each of the rest.

        :param column: as in `what_if`.
        :param values: as in `what_if`.
        :param prob: the probability of the central credible interval.
        :param ax: Matplotlib axes to draw on; by default, a new figure's.
        :return: the axes.

        >>> ax = post.plot_what_if("spending", {"age": [30, 45, 60], "plan": ["basic", "family"]})
        """
        from itf_numpyro.show import plots

        return plots.what_if(self.what_if(column, values, prob=prob), column, ax)

    def plot_importance(
        self, column: Hashable, *, prob: float = 0.9, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw `importance` with its intervals, for the 30 columns that matter most.

        :param column: as in `importance`.
        :param prob: the probability of the central credible interval.
        :param ax: Matplotlib axes to draw on; by default, a new figure's.
        :return: the axes.

        >>> ax = post.plot_importance("spending")
        """
        from itf_numpyro.show import plots

        return plots.importance(self.importance(column, prob=prob), column, ax)

    def plot_surprises(self, new: TableLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the p-values of `surprises` against those of a table without errors, and name the
        cells that stand out.

        :param new: as in `surprises`.
        :param ax: Matplotlib axes to draw on; by default, a new figure's.
        :return: the axes.

        >>> ax = post.plot_surprises()
        """
        from itf_numpyro.show import plots

        return plots.surprises(self.surprises(new), ax)

    def plot_coclustering(
        self, column: Hashable | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw `coclustering`, cluster by cluster, for at most 600 rows taken at random.

        :param column: a column whose variable's clusters are wanted; by default, the top clusters.
        :param ax: Matplotlib axes to draw on; by default, a new figure's.
        :return: the axes.

        >>> ax = post.plot_coclustering()
        """
        from itf_numpyro.show import plots

        found = partitions.sampled_coclustering(self._predictive, column)
        return plots.coclustering(self._heed(found, "clusters", column), ax)

    def plot_marginals(
        self, columns: Sequence[Hashable] | None = None, *, figure: "Figure | None" = None
    ) -> np.ndarray:
        """Draw each column's observed values against the model's replicates of them.

        :param columns: the columns to show; by default, all.
        :param figure: an empty Matplotlib figure to draw on; by default, a new one.
        :return: an array of axes, one for each column.

        >>> len(post.plot_marginals(["age", "plan"]))
        2
        """
        from itf_numpyro.show import plots

        return plots.marginals(checks.replicate(self._predictive, columns), figure)

    def plot_missing(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the 25 commonest patterns of holes, among the 60 columns that have the most.

        :param ax: Matplotlib axes to draw on; by default, a new figure's.
        :return: the axes.

        >>> ax = post.plot_missing()
        """
        from itf_numpyro.show import plots

        return plots.holes(self._record.table.own_columns, ax)

    def plot_imputations(
        self, columns: Sequence[Hashable] | None = None, *, figure: "Figure | None" = None
    ) -> np.ndarray:
        """Draw the imputed values of each column against its observed ones, over five completed
        tables. Of an object, three rows are drawn: a curve as its seen points, its mean and a band.

        :param columns: the columns to show; by default, all that have holes.
        :param figure: an empty Matplotlib figure to draw on; by default, a new one.
        :return: an array of axes, one for each column.

        >>> len(post.plot_imputations(["age", "plan"]))
        2
        """
        from itf_numpyro.show import plots

        return plots.imputed(checks.imputed(self._predictive, columns), figure)

    def plot_patterns(self, column: Hashable, *, figure: "Figure | None" = None) -> np.ndarray:
        """Draw what each of a linked object's first eight scores does to the average object.

        :param column: the linked object.
        :param figure: an empty Matplotlib figure to draw on; by default, a new one.
        :return: an array of axes, one for each score.

        >>> lines = np.random.default_rng(0).normal(size=(60, 2)) @ [[1, 1, 1, 1], [-3, -1, 1, 3]]
        >>> linked = {"line": itf.kernels.Curve(linked=2)}
        >>> fitted = itf.fit({"line": list(lines)}, linked, num_chains=2, progress_bar=False)
        >>> len(fitted.plot_patterns("line"))
        2
        """
        from itf_numpyro.show import plots

        return plots.patterns(object_checks.patterns(self._record.table, column), figure)

    def plot_profiles(
        self,
        column: Hashable | None = None,
        *,
        figure: "Figure | None" = None,
        method: str | None = None,
        num_clusters: int | None = None,
        long: bool = False,
        prob: float = 0.9,
    ) -> np.ndarray:
        """Draw the `profiles` of the 10 largest clusters, with curves as curves and images as
        images.

        :param column: as in `partition`.
        :param figure: an empty Matplotlib figure to draw on; by default, a new one.
        :param method: as in `partition`.
        :param num_clusters: as in `partition`.
        :param long: whether to draw means and the probabilities of levels instead, with intervals,
            for the first 30 columns.
        :param prob: the probability of those central intervals.
        :return: an array of axes.

        >>> axes = post.plot_profiles()
        """
        from itf_numpyro.show import plots

        table, prob = self._record.table, _check_prob(prob)
        grouping = self._grouping(column, method, num_clusters)
        if long:
            return plots.shares(table, shares.long_profiles(table, grouping, prob), figure)
        partition = as_series(self._predictive, grouping)
        typical = profiles.profiles(self._predictive, partition, column)
        return plots.profiles(table, partition, typical, figure)

    def plot_network(self, name: Hashable | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a network, with its nodes coloured by their clusters.

        :param name: the network's name, if the model has several.
        :param ax: Matplotlib axes to draw on; by default, a new figure's.
        :return: the axes.

        >>> edges = {"edges": itf.kernels.Network(graph=np.kron(np.eye(2), np.ones((6, 6))))}
        >>> ax = itf.fit(pd.DataFrame(index=range(12)), edges, progress_bar=False).plot_network()
        """
        from itf_numpyro.show import plots

        return plots.network(partitions.clustered_network(self._predictive, name), ax)

    def plot_trace(self, **options: Any) -> np.ndarray:
        """Draw ArviZ's trace plot of the log-likelihood, the number of top clusters and α.

        :param options: passed to `arviz.plot_trace`, such as `var_names=["beta"]`.
        :return: an array of axes.

        >>> axes = post.plot_trace()
        """
        from itf_numpyro.show import plots

        return plots.chains(self._record, "plot_trace", **options)

    def plot_rank(self, **options: Any) -> np.ndarray:
        """Draw ArviZ's rank plot of the same quantities. Chains that agree look alike.

        :param options: passed to `arviz.plot_rank`.
        :return: an array of axes.

        >>> axes = post.plot_rank()
        """
        from itf_numpyro.show import plots

        return plots.chains(self._record, "plot_rank", **options)

    def _diagnosis(self) -> pd.DataFrame | None:
        return None if self._record.states is None else self.diagnose()

    def __repr__(self) -> str:
        return overview.as_text(self._record, self._diagnosis())

    def _repr_html_(self) -> str:
        return overview.as_html(self._record, self._diagnosis())

    # Files.

    def report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained HTML page on the fit. It shows values from the table.

        :param path: the file. An existing one is replaced whole, or not at all.

        >>> post.report("fit.html")
        """
        from itf_numpyro.api import reporting

        reporting.write(self._predictive, self.diagnose(), path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole fit, with its table, to one netCDF file that `itf.load` opens.

        :param path: the file. An existing one is replaced whole, or not at all.

        >>> post.save("fit.nc")
        """
        from itf_numpyro import storage

        storage.save(self._record, path)


def checked(
    record: Record, model: Callable[[], object] | None = None, through: ThroughModel | None = None
) -> Posterior:
    """A finished run's posterior, with warnings on what its holes hide from any model, and if its
    imputations cannot be trusted."""
    posterior = Posterior(record)
    for message in blind_spots.complaints(posterior._blind_spots):
        warn(message)
    posterior._model, posterior._through = model, through
    if record.states is None:
        return posterior
    unsettled = record.analysis is not None and not posterior._verdicts.on("coefficients").reliable
    return posterior._heed(posterior, "coefficients" if unsettled else "imputations")


def long_columns(
    posterior: Posterior, m: int, shift: filling.Shifts | None, seed: int | None
) -> Columns:
    """The long form, with how each column was read, which its files need."""
    rng = np.random.default_rng(seed)
    found = long_form.drawn(posterior._predictive, check_count("m", m), shift, rng)
    return posterior._heed(found, "imputations")


def record_of(posterior: Posterior) -> Record:
    """What a posterior holds, for the command line."""
    return posterior._record
