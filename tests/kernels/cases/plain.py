import numpy as np
from scipy import stats

from itf_numpyro import kernels
from tests.kernels.cases import Case

nan = np.nan
rng = np.random.default_rng(0)


def normal(kernel, atom, value):
    law, step = stats.norm(atom["mean"], np.sqrt(atom["variance"])), kernel.resolution
    if step == 0:
        return law.logpdf(value)
    return np.log((law.sf(value - step / 2) - law.sf(value + step / 2)) / step)


def categorical(kernel, atom, value):
    return np.log(atom["probs"][kernel.levels.index(value)])


CASES = [
    Case(
        "normal",
        kernels.Normal(prior_mean=1.0, prior_kappa=0.5, prior_shape=4.0, prior_rate=3.0),
        np.array([0.3, -1.2, 2.5, 0.9, 1.1, nan]),
        normal,
        long_values=1.7e9 + rng.normal(size=50),
        default=kernels.Normal(),
    ),
    Case(
        "rounded_normal",
        kernels.Normal(prior_mean=1.0, prior_kappa=1.0, prior_shape=4, prior_rate=3, resolution=2),
        np.array([0.0, 2, 2, nan, -2, nan]),
        normal,
        long_values=np.r_[np.zeros(40), 1, 2, 3, 1e9],
        default=kernels.Normal(),
    ),
    Case(
        "poisson",
        kernels.Poisson(prior_shape=2.0, prior_rate=0.5),
        np.array([0.0, 3, 1, 12, 2, nan]),
        lambda kernel, atom, value: stats.poisson.logpmf(value, atom["rate"]),
        long_values=rng.poisson(5e6, 50).astype(float),
        default=kernels.Poisson(),
    ),
    Case(
        "categorical",
        kernels.Categorical(prior_concentration=0.5, levels=["a", "b", "c", "unseen"]),
        np.array(["a", "b", "a", "c", "b", None], object),
        categorical,
        long_values=rng.integers(1000, size=2000).astype(float),
        default=kernels.Categorical(),
    ),
    Case(
        "binary",
        kernels.Categorical(prior_concentration=1.0),
        np.array([nan, 1, 0, 0, 1, nan]),
        categorical,
    ),
]
