"""Whether `diagnose` tells the truth about imputations, on the development tables.

Two default fits with different seeds should differ by about their stated errors. A fit with no
warm-up and sixty sweeps should be called unreliable.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import itf_numpyro as itf
from benchmarks.real_tables import DEVELOPMENT, hide, load, score


def holes_drawn(posterior: itf.Posterior, shown: pd.DataFrame) -> np.ndarray:
    """(kept states, holes in numbers)."""
    holes = shown.select_dtypes(float).isna()
    tables = posterior.imputations(len(posterior._record.states), seed=0)
    return np.array([x[holes.columns].to_numpy()[holes.to_numpy()] for x in tables])


def study(name: str) -> dict[str, float]:
    table = load(name)
    shown = hide(table)
    fits = [itf.fit(shown, seed=seed, progress_bar=False) for seed in (0, 1)]
    first, second = (holes_drawn(posterior, shown) for posterior in fits)
    spread = np.sqrt((first.var(0) + second.var(0)) / 2)
    gaps = (first.mean(0) - second.mean(0))[spread > 0] / spread[spread > 0]
    verdicts = pd.concat(posterior.diagnose() for posterior in fits).astype(float)
    cut = itf.fit(shown, num_warmup=0, num_samples=60, sweeps_per_draw=1, progress_bar=False)
    return {
        "stated error": np.sqrt((verdicts.loc["imputations", "error"] ** 2).mean()),
        "seen error": np.sqrt((gaps**2).mean() / 2),
        "reliable": verdicts.loc["imputations", "reliable"].mean(),
        "cut short, reliable": cut.diagnose().loc["imputations", "reliable"],
        "log-likelihood's R-hat": verdicts.loc["log_likelihood", "r_hat"].mean(),
        "score": np.mean([score(table, shown, posterior.impute()) for posterior in fits]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=DEVELOPMENT, default=list(DEVELOPMENT))
    warnings.simplefilter("ignore")
    for name in parser.parse_args().tables:
        print(name, {k: round(float(x), 3) for k, x in study(name).items()}, flush=True)


if __name__ == "__main__":
    main()
