"""ArviZ's view of a fit, on ArviZ 0.x and 1.x, and a verdict in plain words."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from itf_numpyro.queries.prediction import pointwise
from itf_numpyro.queries.predictive import Predictive
from itf_numpyro.results.record import Record
from itf_numpyro.results.traces import LIKELIHOOD, datasets

_LIKELIHOOD_RHAT, _OTHER_RHAT, _LEAST_ESS = 1.05, 1.2, 100


def arviz() -> Any:
    """ArviZ, imported when first needed: it is slow to load, and 0.x announces its successor."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


@contextmanager
def quietly() -> Iterator[None]:
    """For ArviZ on quantities that may be constant, such as a fixed α."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def as_inference_data(groups: dict[str, xr.Dataset]) -> Any:
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def acceptance(record: Record) -> pd.Series:
    totals = {move: tallies.sum((0, 1)) for move, tallies in record.moves.items()}
    rates = {move: accepted / tried for move, (accepted, tried) in totals.items() if tried}
    return pd.Series(rates, dtype=float, name="acceptance")


def summary(record: Record, **options: Any) -> pd.DataFrame:
    posterior = datasets(record)["posterior"]
    with quietly():
        table = arviz().summary(
            as_inference_data({"posterior": posterior}), **{"round_to": "none"} | options
        )
    if {"r_hat", "sd"} <= set(table) and record.num_draws >= 4 and posterior.sizes["chain"] > 1:
        # ArviZ has no figures for a constant, on which the chains agree and which has no error.
        constant = pd.to_numeric(table["sd"]) < 1e-6 * pd.to_numeric(table["mean"]).abs() + 1e-30
        constant &= table["r_hat"].isna()
        table.loc[constant, "r_hat"] = 1.0
        table.loc[constant, [column for column in table if column.startswith("mcse")]] = 0.0
    return table


def _mixing(record: Record) -> tuple[dict[str, float], float]:
    """Each quantity's worst R-hat, and the log-likelihood's effective sample size."""
    posterior = datasets(record)["posterior"]
    if posterior.sizes["chain"] == 1:  # its two halves stand in for two chains
        half = record.num_draws // 2
        halves = [
            posterior.isel(draw=slice(i * half, (i + 1) * half)).drop_vars(["draw", "chain"])
            for i in (0, 1)
        ]
        posterior = xr.concat(halves, "chain")
    with quietly():
        rhat, ess = arviz().rhat(posterior), float(arviz().ess(posterior[[LIKELIHOOD]])[LIKELIHOOD])
    worst = {
        str(name): float(np.nan_to_num(rhat[name], posinf=99).max()) for name in posterior.data_vars
    }
    return worst, ess


def is_settled(record: Record) -> bool:
    """Whether the chains meet the usual standard (Vehtari and others 2021), and may stop."""
    worst, ess = _mixing(record)
    return worst[LIKELIHOOD] <= 1.01 and max(worst.values()) <= 1.05 and ess >= 400


def complaint(record: Record) -> str | None:
    """Why the chains cannot be trusted yet and what to do about it, or None."""
    cure = "Run longer, with a larger num_warmup and num_samples or with `resume`."
    if record.num_draws < 20:
        return (
            f"{record.num_draws} draws a chain are too few to tell whether the chains have "
            f"converged. {cure}"
        )
    worst, ess = _mixing(record)
    if worst[LIKELIHOOD] > _LIKELIHOOD_RHAT:
        return (
            f"The chains disagree on how well the model fits: R-hat of the log-likelihood is "
            f"{worst[LIKELIHOOD]:.2f}, and should be near 1. Predictions average over the chains "
            f"and are often still useful, but do not trust intervals or clusters yet. {cure}"
        )
    name = max(worst, key=worst.__getitem__)
    if worst[name] > _OTHER_RHAT:
        return (
            f"The chains agree on the fit but disagree on {name} (R-hat {worst[name]:.2f}). "
            f"Predictions can be used, but do not trust the clusters yet. {cure}"
        )
    if ess < _LEAST_ESS:
        return f"The chains are worth only {ess:.0f} independent draws, too few to judge. {cure}"
    return None


def loo(predictive: Predictive) -> Any:
    if predictive.networks:
        raise ValueError(
            f"The network {predictive.networks[0]!r} couples the rows, so its labels cannot be "
            "summed out and no row can be left out. Compare models on held-out cells instead."
        )
    logs = pointwise(predictive, predictive.table.frame, average=False)
    chains, draws = np.unique(predictive.states.chain), np.unique(predictive.states.draw)
    posterior = datasets(predictive.record)["posterior"].sel(draw=draws)
    logs = logs.reshape(len(draws), len(chains), -1).swapaxes(0, 1)
    coords = {"chain": chains, "draw": draws}
    log_likelihood = xr.Dataset({"y": (("chain", "draw", "row"), logs)}, coords)
    data = as_inference_data({"posterior": posterior, "log_likelihood": log_likelihood})
    with quietly():
        ess = float(arviz().ess(posterior[[LIKELIHOOD]], method="mean")[LIKELIHOOD])
        efficiency = np.clip(np.nan_to_num(ess / posterior[LIKELIHOOD].size, nan=1), 0.05, 1)
        return arviz().loo(data, pointwise=True, reff=float(efficiency))
