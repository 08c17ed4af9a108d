"""The usual methods. Holes get means and modes, but for latent classes, which sum them out."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from sklearn.cluster import KMeans
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture

MOST, STARTS = 10, 10


def _numbers(table: pd.DataFrame) -> pd.DataFrame:
    numbers = table.select_dtypes("number")
    return (numbers - numbers.mean()) / numbers.std()


def _indicators(table: pd.DataFrame) -> np.ndarray:
    """With zeros in a hole."""
    parts = (pd.get_dummies(x) for _, x in table.select_dtypes("category").items())
    return np.hstack([np.zeros((len(table), 0)), *parts])


def _matrix(table: pd.DataFrame) -> np.ndarray:
    return np.c_[_numbers(table).fillna(0), _indicators(table.fillna(table.mode().iloc[0]))]


def k_means(table: pd.DataFrame, count: int) -> np.ndarray:
    return KMeans(count, n_init=STARTS, random_state=0).fit_predict(_matrix(table))


def gaussian(table: pd.DataFrame, count: int) -> np.ndarray:
    return GaussianMixture(count, n_init=STARTS, random_state=0).fit_predict(_matrix(table))


def bayesian_gaussian(table: pd.DataFrame) -> np.ndarray:
    mixture = BayesianGaussianMixture(n_components=MOST, n_init=3, max_iter=500, random_state=0)
    return mixture.fit_predict(_matrix(table))


def latent_classes(table: pd.DataFrame) -> np.ndarray:
    """Independent categories and normal numbers within each class, with the number by BIC."""
    rng, numbers, levels = np.random.default_rng(0), _numbers(table).to_numpy(), _indicators(table)
    sizes = [len(x.cat.categories) for _, x in table.select_dtypes("category").items()]
    each, found = 1 + 2 * numbers.shape[1] + sum(sizes) - len(sizes), []
    for count in range(1, MOST + 1):
        starts = [np.eye(count)[k_means(table, count)]]
        starts += [rng.dirichlet(np.full(count, 0.3), len(table)) for _ in range(STARTS - 1)]
        total, labels = max((_em(numbers, levels, sizes, x) for x in starts), key=lambda x: x[0])
        found.append((total - count * each * np.log(len(table)) / 2, labels))
    return max(found, key=lambda x: x[0])[1]


def _em(
    numbers: np.ndarray, levels: np.ndarray, sizes: list[int], weights: np.ndarray
) -> tuple[float, np.ndarray]:
    seen, numbers, last = ~np.isnan(numbers), np.nan_to_num(numbers), -np.inf
    owner = np.repeat(np.arange(len(sizes)), sizes)
    for _ in range(300):
        counts, tallies = seen.T @ weights + 1e-9, levels.T @ weights + 0.01
        means = numbers.T @ weights / counts
        variances = ((numbers**2).T @ weights / counts - means**2).clip(0.01)
        logs = np.log(weights.mean(0) + 1e-12)
        logs = logs + levels @ np.log(tallies / ((owner[:, None] == owner) @ tallies))
        logs += numbers @ (means / variances) - numbers**2 @ (0.5 / variances)
        logs -= seen @ (means**2 / variances + np.log(variances)) / 2
        totals = logsumexp(logs, 1, keepdims=True)
        weights = np.exp(logs - totals)
        if abs(totals.sum() - last) < 1e-3:
            break
        last = totals.sum()
    return totals.sum(), weights.argmax(1)
