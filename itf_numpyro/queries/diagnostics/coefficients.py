"""The coefficients of an analysis, or the latent sites of a user's own model."""

import numpy as np
import pandas as pd

from itf_numpyro._numerics import agreement
from itf_numpyro.results.record import Record


def coefficients(record: Record, prob: float) -> pd.DataFrame:
    if record.analysis is not None and record.sites:
        names, draws = list(record.analysis.terms), record.sites["coefficients"]
        if record.table.nesting is not None:
            names.append(f"{record.table.nesting.name} Var")
            draws = np.concatenate([draws, record.sites["group_sd"][..., None] ** 2], 2)
    elif record.sites:
        names = [
            f"{site}[{', '.join(map(str, place))}]" if place else site
            for site, own in record.sites.items()
            for place in np.ndindex(own.shape[2:])
        ]
        draws = np.concatenate([x.reshape(*x.shape[:2], -1) for x in record.sites.values()], 2)
    elif record.analysis is not None:
        raise ValueError("This run stopped during its warm-up. Finish it with `resume`.")
    else:
        raise ValueError(
            'This fit has no regression. Ask for one, as in fit(table, analysis="y ~ x + z"), or '
            "use `pool` to run one on its imputations."
        )
    draws = draws.astype(float)
    low, high = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=(0, 1))
    figures = {"mean": draws.mean((0, 1)), "sd": draws.std((0, 1)), "low": low, "high": high}
    return pd.DataFrame(figures | {"r_hat": agreement.r_hat(draws)}, pd.Index(names, name="term"))
