"""The released fits that have local dependence.

All but "stacks" have three numbers and two categories, so that they share one compiled sweep. The
effects are many times the noise, so a chain that loses its place shows it in its log-likelihood.
"""

import numpy as np
import pandas as pd

from itf_numpyro import kernels

ROWS = 60
#: The checkpoint is written this many sweeps into the warm-up, which is its middle.
STOPPED = 100
LENGTHS = {
    "num_warmup": 2 * STOPPED,
    "num_samples": 24,
    "num_states": 6,
    "sweeps_per_draw": 1,
    "num_chains": 2,
}
FITS = ("local", "ruled", "linked", "stacks")
RULES = ["0 <= dose <= 40", "weight < height"]
SITE = np.arange(ROWS) % 3
ARM = (SITE == 0) ^ (np.arange(ROWS) % 10 == 4)  # it mostly follows the site
CATEGORIES = {"site": np.array([*"nsw"])[SITE], "arm": np.array(["control", "treated"])[1 * ARM]}


def _with_holes(columns):
    """Every column has holes, and row 7 has them in its first number and in its site."""
    table = pd.DataFrame(columns)
    holes = np.arange(table.size).reshape(table.shape) % 17 == 3
    holes[7, [0, table.columns.get_loc("site")]] = True
    return table.mask(holes)


def trial():
    """A rounded number, a plain one and a skewed one, and a category that has a parent."""
    rng = np.random.default_rng(3)
    height = 160 + 12 * SITE + rng.normal(0, 2, ROWS)
    numbers = {
        "height": height.round(),
        "weight": 0.5 * height - 15 * ARM + rng.normal(0, 1.5, ROWS),
        "dose": np.exp(0.8 * (SITE == 1) + 1.6 * ARM + rng.normal(0.5, 0.15, ROWS)).round(2),
    }
    return _with_holes(numbers | CATEGORIES)


def censored():
    table = trial().astype({"dose": object, "height": object})
    table.loc[trial()["dose"] < 1.5, "dose"] = "<1.5"
    table.loc[trial()["height"] > 186, "height"] = ">186"
    table.loc[1, "dose"] = pd.Interval(3.0, 5.0)
    return table


def curves():
    """The curves vary in two ways, so their scores and the height make three numbers."""
    rng, time = np.random.default_rng(4), np.linspace(0, np.pi, 12)
    amounts = np.c_[SITE == 1, ARM] + rng.normal(0, 0.1, (ROWS, 2))
    shapes = amounts @ [np.sin(time), np.cos(time)] + rng.normal(0, 0.01, (ROWS, 12))
    return _with_holes({"height": trial()["height"], "curve": list(shapes)} | CATEGORIES)


def stacked():
    """Two stacks of numbers, two of categories and a count, not in the sampler's order.

    The vectors differ in length and in their parents, and the small categories in their levels.
    """
    rng = np.random.default_rng(5)
    ward = rng.permutation(ROWS) % 18
    effects = {
        "alone": 3.0 * ARM,
        "a": 2.0 * SITE,
        "b": -3.0 * ARM + 2 * (SITE == 1),
        "x": -2.0 * SITE + 2 * ARM,
        "y": rng.normal(0, 2, 18)[ward],
        "z": 3.0 * (SITE == 1),
    }
    numbers = {name: x + rng.normal(0, 0.3, ROWS) for name, x in effects.items()}
    others = {"ward": [f"w{x:02}" for x in ward], "visits": rng.poisson(2 + 15 * ARM)}
    table = _with_holes(numbers | CATEGORIES | others)
    learnt = {"transform": True, "hierarchical": True}
    own = {
        "pair": kernels.MultivariateNormal(columns=[*"ab"], parents=["arm", "site"], **learnt),
        "triple": kernels.MultivariateNormal(
            columns=[*"xyz"], parents=["site", "ward", "arm"], **learnt
        ),
        "alone": kernels.Normal(parents=["arm"], **learnt),
        "site": kernels.Categorical(centred=True, parents=[]),
        "arm": kernels.Categorical(centred=True, parents=["site"]),
        "ward": kernels.Categorical(centred=True, parents=[]),
        "visits": kernels.Poisson(),
    }
    order = ["arm", *"ab", "ward", "visits", "alone", "site", *"xyz"]
    return {"table": table[order], "kernels": own}


def arguments(name):
    """What `itf.fit` was given for a file."""
    return (
        LENGTHS
        | {
            "local": {"table": trial()},
            "local_warm_up": {"table": trial()},
            "ruled": {"table": censored(), "rules": RULES},
            "linked": {"table": curves(), "kernels": {"curve": kernels.Curve(linked=True)}},
            "stacks": stacked(),
        }[name]
    )


def answers(posterior, name):
    """Answers that a fit repeats, as flat lists of numbers. Some rest on seeded draws."""
    new = arguments(name)["table"].iloc[:8]
    found = {
        "trace": posterior.idata.posterior["total_log_likelihood"],
        "coclustering": posterior.coclustering()[0],
        "effects": posterior.effects(scores=True)[["mean", "low", "high"]],
        "log_prob": posterior.log_prob(new),
        "predict site": posterior.predict("site", new),
    }
    for query, filled in (("impute", posterior.impute()), ("impute new", posterior.impute(new))):
        for column, values in filled.items():
            if column in ("site", "arm", "ward"):
                own = values.map(posterior.kernels[column].levels.index)
            else:
                own = np.concatenate([np.ravel(x) for x in values])
            found[f"{query} {column}"] = own
    return {key: np.ravel(np.asarray(x, float)).round(5).tolist() for key, x in found.items()}
