"""A trial with repeated visits, whose law is known."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import itf_numpyro as itf
from tests.tools.fits import quick_fit

WEEKS, NOISE, INTERCEPTS, SLOPES = 6, 0.5, 0.8, 0.3


def trial(patients, seed=0):
    """The whole table, and the one with holes: in cells, in whole patients, and by dropout."""
    rng, patient = np.random.default_rng(seed), np.repeat(np.arange(patients), WEEKS)
    age, intercept, slope, frailty = rng.normal(size=(4, patients))[:, patient]
    treated, week = (rng.random(patients) < 0.5)[patient], np.tile(np.arange(WEEKS), patients)
    score = age + 3 * treated + INTERCEPTS * intercept + (0.5 + SLOPES * slope) * week
    whole = pd.DataFrame(
        {
            "patient": [f"p{x + 1000 * seed}" for x in patient],
            "week": week,
            "arm": np.where(treated, "drug", "placebo"),
            "age": 50 + 10 * age,
            "score": score + NOISE * rng.normal(size=len(week)),
            "pain": np.where(rng.random(len(week)) < expit(2 * frailty - 1), "yes", "no"),
        }
    )
    hidden = {
        "arm": patient % 8 == 1,
        "age": patient % 8 == 3,
        "score": (patient % 3 == 0) & (week >= 3),
        "pain": False,
    }
    masked = {k: whole[k].mask(x | (rng.random(len(week)) < 0.1)) for k, x in hidden.items()}
    return whole, whole.assign(**masked)


@cache
def fitted_trial():
    lengths = {"num_warmup": 200, "num_samples": 100, "sweeps_per_draw": 4}
    return quick_fit(trial(120)[1], groups=itf.Groups("patient", slopes=["week"]), **lengths)
