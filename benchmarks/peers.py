"""Other imputers. They need `pip install scikit-learn miceforest pylace`."""

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.real_tables import Cells, is_category

# Points across an interval of width one. They crowd at its middle, where ties put Lace's spikes.
_HALF = np.unique(np.r_[np.geomspace(1e-9, 0.5, 120), np.linspace(0.05, 0.5, 10)])
_ACROSS = np.r_[-_HALF[::-1], 0, _HALF]


def forest(shown: pd.DataFrame) -> pd.DataFrame:
    """missForest's scheme (Stekhoven and Bühlmann 2012): 100 trees, 3 rounds, and √p features
    to a split. It uses all cores."""
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    filled = shown.fillna(
        {k: x.mode()[0] if is_category(x) else x.mean() for k, x in shown.items()}
    )
    for _ in range(3):
        for name in shown.isna().sum().sort_values().loc[lambda holes: holes > 0].index:
            kind = RandomForestClassifier if is_category(shown[name]) else RandomForestRegressor
            features, holes = pd.get_dummies(filled.drop(columns=name)), shown[name].isna()
            target = shown[name].cat.codes if is_category(shown[name]) else shown[name]
            model = kind(100, max_features="sqrt", n_jobs=-1, random_state=0)
            model.fit(features[~holes], target[~holes])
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


class Lace:
    """CrossCat as `pylace` fits it, with 8 states and 500 iterations."""

    def __init__(self, shown: pd.DataFrame) -> None:
        import lace

        self.shown = shown
        self.plain = shown.assign(
            **{
                name: column.astype(object).map(str, na_action="ignore").where(column.notna(), None)
                for name, column in shown.items()
                if is_category(column)
            }
        )
        rows = pd.Index(map(str, range(len(shown))), name="ID")
        self.engine = lace.Engine.from_df(self.plain.set_axis(rows), n_states=8, rng_seed=0)
        self.engine.update(500, quiet=True)

    def fillings(self, cells: Cells) -> list[pd.DataFrame]:
        """These cells filled by their draws' trimmed mean, and by their median."""
        by_mean, by_median = self.shown.copy(), self.shown.copy()
        for row, name in cells:
            draws = self.engine.draw(row, name, 200)
            if is_category(self.shown[name]):
                levels = {str(level): level for level in self.shown[name].cat.categories}
                by_mean.at[row, name] = by_median.at[row, name] = levels[draws.mode()[0]]
            else:
                by_mean.at[row, name] = stats.trim_mean(draws.to_numpy(), 0.05)
                by_median.at[row, name] = draws.median()
        return [by_mean, by_median]

    def log_prob(self, row: int, name: str, value: object, step: float) -> float:
        """Of a level, or of a number's average density over its interval, given the row."""
        given = self.plain.loc[row].dropna().to_dict()
        if is_category(self.shown[name]):
            return self.engine.logp(pd.DataFrame({name: [str(value)]}), given)
        logs = self.engine.logp(pd.DataFrame({name: value + step * _ACROSS}), given).to_numpy()
        return logs.max() + np.log(np.trapezoid(np.exp(logs - logs.max()), _ACROSS))
