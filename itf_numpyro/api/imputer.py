"""The scikit-learn transformer. This module is imported only when `itf.Imputer` is asked for."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from itf_numpyro._extras import require
from itf_numpyro._process import ignoring
from itf_numpyro._warnings import warn
from itf_numpyro.api.fitting import fit
from itf_numpyro.api.posterior import record_of
from itf_numpyro.columns.frames import TableLike, as_frame
from itf_numpyro.columns.writing import with_placeholder
from itf_numpyro.kernels import Kernel
from itf_numpyro.model import Concentration
from itf_numpyro.tables.analysis.request import Analysis
from itf_numpyro.tables.defaults import Betas
from itf_numpyro.tables.groups.request import Groups

_base = require("sklearn.base", "sklearn", "itf.Imputer")
_validation = require("sklearn.utils.validation", "sklearn", "itf.Imputer")

_LEARNT = ("posterior_", "n_features_in_", "feature_names_in_", "_columns")


class Imputer(_base.OneToOneFeatureMixin, _base.TransformerMixin, _base.BaseEstimator):  # type: ignore[name-defined]
    """A scikit-learn transformer that fills holes with `Posterior.impute`.

    A DataFrame may have columns of any sort, and comes back as a DataFrame of the same types. An
    array must be numeric, and comes back as an array. A column that is empty in training keeps its
    place, and its holes get 0, or "missing_value" among text. The target `y` is never used. The
    arguments are those of `itf.fit`; the progress bar is off unless asked for, and a pickle does
    not keep `devices`. After `fit`, the attribute `posterior_` holds the `Posterior`.

    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.pipeline import make_pipeline
    >>> make_pipeline(itf.Imputer(num_chains=2), Ridge()).steps[0]
    ('imputer', Imputer(num_chains=2))
    """

    # For one that an earlier release pickled.
    default_model: int = 1
    analysis: Analysis | str | None = None
    groups: Groups | Hashable | None = None
    types: Mapping[Any, str] | None = None
    missing: Mapping[Any, object] | Sequence[Hashable] | None = None
    devices: Sequence[jax.Device] | None = None
    checkpoint: str | PathLike[str] | None = None

    def __init__(
        self,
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
        beta: Betas = None,
        beta_per_cluster: bool = False,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        num_chains: int | None = None,
        num_states: int | None = None,
        sweeps_per_draw: int | None = None,
        scheme: str = "blocked",
        init: str | None = None,
        seed: int = 0,
        progress_bar: bool = False,
        devices: Sequence[jax.Device] | None = None,
        chain_method: str | None = None,
        checkpoint: str | PathLike[str] | None = None,
    ) -> None:
        self.__dict__.update({k: x for k, x in locals().items() if k != "self"})

    def __sklearn_tags__(self) -> object:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "posterior_")

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"devices": None}  # which JAX can neither pickle nor copy

    def __sklearn_clone__(self) -> Self:
        twin = _base.BaseEstimator.__sklearn_clone__(copy.copy(self))
        twin.devices = self.devices
        return twin

    def _forget(self) -> None:
        for name in vars(self).keys() & _LEARNT:
            delattr(self, name)

    def _empty_columns(self) -> list[Hashable]:
        table = record_of(self.posterior_).table
        return [
            x for x in self._columns if table.columns[x].kind == "empty" and x not in table.owners
        ]

    def _checked(self, table: TableLike, reset: bool) -> pd.DataFrame | np.ndarray:
        if hasattr(table, "columns"):
            _validation.validate_data(self, table, reset=reset, skip_check_array=True)
            return as_frame(table)
        if isinstance(table, np.ma.MaskedArray):  # scikit-learn would drop the mask
            table = np.ma.filled(table.astype(float), np.nan)
        return _validation.validate_data(
            self, table, reset=reset, dtype=float, ensure_all_finite="allow-nan"
        )

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Fit the model. If that fails, the transformer is unfitted, whatever it was before.

        :param X: the rows, as a DataFrame or a numeric array.
        :param y: ignored.
        :return: this transformer.
        """
        self._forget()
        try:
            table = self._checked(X, reset=True)
            # `transform` speaks up if such a column has a hole.
            with ignoring(Warning, "Column .* left out of the model"):
                self.posterior_ = fit(table, **self.get_params(deep=False))
        except BaseException:
            self._forget()
            raise
        self._columns = as_frame(table).columns
        if empty := self._empty_columns():
            warn(
                f"The columns {empty} have no observed value in the training rows, so their holes "
                "get 0, or 'missing_value' among text. Drop them, unless other rows have values."
            )
        return self

    def transform(self, X: TableLike) -> pd.DataFrame | np.ndarray:
        """Fill holes from the fitted model.

        :param X: rows with the fitted columns, in their order.
        :return: the filled rows: an array for an array, and else a DataFrame.
        """
        _validation.check_is_fitted(self)
        table = self._checked(X, reset=False)
        rows = as_frame(table)
        # scikit-learn compares only names that are strings.
        if hasattr(X, "columns") and self._is_reordered(rows.columns):
            raise ValueError(
                f"The columns are {list(rows.columns)}, but were fitted in the order "
                f"{list(self._columns)}. Put them in that order."
            )
        filled = self.posterior_.impute(rows.set_axis(self._columns, axis=1))
        for name in self._empty_columns():
            filled[name] = with_placeholder(filled[name])
        nesting = record_of(self.posterior_).table.nesting
        if (holed := filled.drop(columns=[nesting.name] if nesting else []).isna().any()).any():
            raise ValueError(
                f"Column {holed.idxmax()!r} has holes, but was left out of the model as an "
                "identifier or by its kernel. Drop the column, or name a kernel for it."
            )
        return filled.to_numpy(float) if isinstance(table, np.ndarray) else filled

    def _is_reordered(self, names: pd.Index) -> bool:
        return set(names) == set(self._columns) and list(names) != list(self._columns)
