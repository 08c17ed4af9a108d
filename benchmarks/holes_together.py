"""Holes that nearly fix each other: NHANES's weight, BMI and BMI class, all hidden in one row.

The figure is the root mean square error of BMI in those rows, over that of its mean. A ridge
regression on all the other columns shows how much those can tell.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV

import itf_numpyro as itf
from benchmarks.real_tables import load

TOGETHER = ["Weight", "BMI", "BMI_WHO"]


def ridge(shown: pd.DataFrame) -> pd.Series:
    others = pd.get_dummies(shown.drop(columns=TOGETHER), dummy_na=True, dtype=float)
    others, seen = ((others - others.mean()) / others.std()).fillna(0), shown["BMI"].notna()
    model = RidgeCV(np.logspace(0, 4, 9)).fit(others[seen], shown["BMI"][seen])
    return pd.Series(model.predict(others), shown.index)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nhanes", help="the path of NHANESraw as a CSV file")
    parser.add_argument("--rows", type=int, default=2000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    table = load("NHANES", options.nhanes).sample(options.rows, random_state=0)
    hidden = table["BMI"].notna() & (np.random.default_rng(0).random(len(table)) < 0.15)
    shown = table.copy()
    shown.loc[hidden, TOGETHER] = np.nan
    posterior = itf.fit(shown, progress_bar=False)
    guesses = {
        "ours": posterior.impute()["BMI"],
        "ridge": ridge(shown),
        "mean": shown["BMI"].mean(),
    }
    errors = pd.DataFrame(guesses).sub(table["BMI"], axis=0)[hidden].pow(2).mean() ** 0.5
    print(f"{hidden.sum()} rows\n{(errors / errors['mean']).round(2).to_string()}")
    print(posterior.diagnose().round(2), dict(posterior._verdicts.imputations.at_fault))


if __name__ == "__main__":
    main()
