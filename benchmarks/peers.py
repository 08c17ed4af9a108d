"""Other imputers. Each takes a table with holes and returns it filled."""

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.real_tables import is_category


def forest(shown: pd.DataFrame) -> pd.DataFrame:
    """missForest's scheme (Stekhoven and Bühlmann 2012): 100 trees, 3 rounds, all cores."""
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    filled = shown.fillna(
        {k: x.mode()[0] if is_category(x) else x.mean() for k, x in shown.items()}
    )
    for _ in range(3):
        for name in shown.isna().sum().sort_values().loc[lambda holes: holes > 0].index:
            kind = RandomForestClassifier if is_category(shown[name]) else RandomForestRegressor
            features, holes = pd.get_dummies(filled.drop(columns=name)), shown[name].isna()
            target = shown[name].cat.codes if is_category(shown[name]) else shown[name]
            model = kind(100, n_jobs=-1, random_state=0).fit(features[~holes], target[~holes])
            guess = model.predict(features[holes])
            filled.loc[holes, name] = (
                shown[name].cat.categories[guess] if is_category(shown[name]) else guess
            )
    return filled


def mice_forest(shown: pd.DataFrame) -> pd.DataFrame:
    """Five sets without mean matching, pooled by their means and modes."""
    import miceforest

    kernel = miceforest.ImputationKernel(
        shown, num_datasets=5, mean_match_candidates=0, random_state=0
    )
    kernel.mice(3)
    sets = [kernel.complete_data(index) for index in range(5)]
    across = {name: pd.concat([each[name] for each in sets], axis=1) for name in shown}
    return pd.DataFrame(
        {
            k: x.mode(axis=1)[0] if is_category(shown[k]) else x.mean(axis=1)
            for k, x in across.items()
        }
    )


def _for_lace(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            k: x.astype(object).map(str, na_action="ignore").where(x.notna(), None)
            if is_category(x)
            else x
            for k, x in table.items()
        }
    )


def _lace_engine(table: pd.DataFrame):
    import lace

    table = _for_lace(table).set_axis(pd.Index(map(str, range(len(table))), name="ID"))
    engine = lace.Engine.from_df(table, n_states=8, rng_seed=0)
    engine.update(500, quiet=True)
    return engine


def lace_imputations(shown: pd.DataFrame) -> list[pd.DataFrame]:
    """Two fillings, by its draws' trimmed mean and their median. The better one is scored."""
    engine, by_mean, by_median = _lace_engine(shown), shown.copy(), shown.copy()
    for name, column in shown.items():
        for row in np.flatnonzero(column.isna()):
            draws = engine.draw(int(row), name, 200)
            if is_category(column):
                levels = {str(level): level for level in column.cat.categories}
                by_mean.loc[row, name] = by_median.loc[row, name] = levels[draws.mode()[0]]
            else:
                by_mean.loc[row, name] = stats.trim_mean(draws.to_numpy(), 0.05)
                by_median.loc[row, name] = draws.median()
    return [by_mean, by_median]


def lace_log_probability(train: pd.DataFrame, test: pd.DataFrame, steps: pd.Series) -> np.ndarray:
    """Each row's log average density over its rounding box.

    Lace has no intervals, so it is fitted to values spread evenly over theirs. That keeps it from
    spikes, which the average over a box would miss.
    """
    rng = np.random.default_rng(0)

    def spread(table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(
            **{k: table[k] + x * (rng.random(len(table)) - 0.5) for k, x in steps.items()}
        )

    engine = _lace_engine(spread(train))
    logs = [
        engine.logp(_for_lace(spread(test)).reset_index(drop=True)).to_numpy() for _ in range(128)
    ]
    return special.logsumexp(logs, axis=0) - np.log(len(logs))
