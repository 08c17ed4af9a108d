"""ArviZ's plots of the chains, on ArviZ 0.x and 1.x."""

import warnings
from typing import Any

import numpy as np
from matplotlib import MatplotlibDeprecationWarning

from itf_numpyro.posterior import diagnostics
from itf_numpyro.posterior.record import Record
from itf_numpyro.show.words import label

MAIN = [diagnostics.LIKELIHOOD, "num_top_clusters", "alpha"]


def chains(record: Record, plot: str, **options: Any) -> np.ndarray:
    if not record.num_draws:
        raise ValueError("This run stopped before its first draw. Finish it with `resume`.")
    posterior = diagnostics.datasets(record)["posterior"]
    posterior = posterior.sel(options.pop("coords", None) or {})
    names = [axis for axis in posterior.dims if str(axis).endswith("variable_name")]
    posterior = posterior.assign_coords(
        {x: [label(v, 200) for v in posterior[x].values] for x in names}
    )
    data, draw = (
        diagnostics.as_inference_data({"posterior": posterior}),
        getattr(diagnostics.arviz(), plot),
    )
    with diagnostics.quietly():
        # ArviZ 0.x's own use of Matplotlib, which no caller can mend.
        warnings.simplefilter("ignore", MatplotlibDeprecationWarning)
        drawn = draw(data, **{"var_names": MAIN, "backend": "matplotlib"} | options)
    figure = drawn.viz["figure"].item() if hasattr(drawn, "viz") else np.ravel(drawn)[0].figure
    figure.set_layout_engine("constrained")
    return np.array(figure.axes, object)
