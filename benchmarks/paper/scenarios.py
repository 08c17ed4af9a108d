"""The two simulated scenarios: prediction by the ITF, the DPM and the truth, and dependence."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import itf_numpyro as itf
from itf_numpyro import datasets, kernels

KERNELS = {"T": kernels.Autoregressive(), "R": kernels.MultivariateNormal()} | dict.fromkeys(
    ["C1", "C2", "C3"], kernels.Categorical()
)
LENGTHS = {"num_chains": 2, "num_warmup": 600, "num_samples": 50, "sweeps_per_draw": 12}
HELD_OUT = 50  # rows for each variable; no row loses two
GENERATORS = {1: datasets.scenario_1, 2: datasets.scenario_2}


def hide(table: pd.DataFrame) -> pd.DataFrame:
    return table.mask(table.index.to_numpy()[:, None] // HELD_OUT == np.arange(table.shape[1]))


def true_prediction(number: int, rows: pd.DataFrame, name: str) -> np.ndarray:
    """The generating model's mean, or its probability of each level, given the other columns."""
    model = datasets._SCENARIOS[number]
    lags = np.abs(np.subtract.outer(*[np.arange(model.length)] * 2))
    laws = {
        "T": [
            stats.multivariate_normal(np.full(model.length, level), phi**lags / (1 - phi**2))
            for level, phi in zip(model.level, model.persistence, strict=True)
        ],
        "R": [stats.multivariate_normal(centre, model.covariance) for centre in model.centre],
    }
    probs = {"C1": model.c1, "C2": model.c2_and_c3, "C3": model.c2_and_c3}
    triples = np.nonzero(model.joint)
    cluster = dict(zip(KERNELS, [triples[axis] for axis in (0, 1, 0, 2, 2)], strict=True))

    logs = np.log(model.joint[triples])[:, None]
    for other in rows.columns.drop(name):
        if other in laws:
            own = np.array([law.logpdf(np.stack(rows[other])) for law in laws[other]])
        else:
            own = np.log(probs[other])[:, rows[other].cat.codes]
        logs = logs + own[cluster[other]]
    means = np.array([law.mean for law in laws[name]]) if name in laws else probs[name]
    return special.softmax(logs, axis=0).T @ means[cluster[name]]


def errors(table: pd.DataFrame, guesses: dict[str, np.ndarray]) -> dict[str, float]:
    """Squared error over that of the column's mean, or the share of levels that are wrong."""
    found, shown = {}, hide(table)
    for name, guess in guesses.items():
        truth = table[name][shown[name].isna()]
        if name in ("T", "R"):
            truth, mean = np.stack(truth), np.stack(shown[name].dropna()).mean(0)
            found[name] = ((truth - np.stack(guess)) ** 2).sum() / ((truth - mean) ** 2).sum()
        else:
            found[name] = np.mean(truth.to_numpy() != guess)
    return found


def study(number: int, seed: int) -> tuple[dict, dict]:
    table = GENERATORS[number](seed=seed)
    shown = hide(table)
    holes = {name: shown[name].isna() for name in table}
    guesses = {name: true_prediction(number, table[holes[name]], name) for name in table}
    for name in ("C1", "C2", "C3"):
        guesses[name] = table[name].cat.categories[guesses[name].argmax(1)].to_numpy()
    found, calls = {"true model": errors(table, guesses)}, {}
    for prior in ("itf", "dpm"):
        posterior = itf.fit(shown, KERNELS, prior=prior, seed=seed, progress_bar=False, **LENGTHS)
        filled = posterior.impute()
        found[prior] = errors(table, {name: filled[name][holes[name]].to_numpy() for name in table})
        found[prior]["R-hat"] = posterior.summary().loc["total_log_likelihood", "r_hat"]
        pairs = posterior.dependence().set_index(["a", "b"])
        calls |= {prior: pairs["dependent"], f"{prior} latent MI": pairs["latent_mi"]}
    sides = pairs.index.to_frame().isin(["C2", "C3"])
    return found, calls | {"truth": (sides["a"] == sides["b"]) | (number == 1)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=10)
    count = parser.parse_args().data_sets
    warnings.simplefilter("ignore", itf.ConvergenceWarning)
    for number in GENERATORS:
        results = [study(number, seed) for seed in range(count)]
        found, calls = (
            pd.concat(map(pd.DataFrame, part)).astype(float) for part in zip(*results, strict=True)
        )
        print(f"\nScenario {number}: errors over {count} data sets")
        print(found.groupby(level=0, sort=False).agg(["mean", "sem"]).round(3).to_string())
        print("\nThe share of data sets in which each pair is called dependent")
        print(calls.groupby(level=[0, 1], sort=False).mean().round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
