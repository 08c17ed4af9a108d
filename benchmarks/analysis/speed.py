"""The wait for a regression with holes, beside a plain fit plus NUTS on the whole table.

The table has 2,000 rows, seven numbers and three categories, each with a fifth of its cells hidden.
Each timing is of a whole process, first with an empty compile cache and then with that one's. Run
it on an idle machine. NumPyro's chains run in turn, or at once given JAX_NUM_CPU_DEVICES=4.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

import itf_numpyro as itf

ROWS, NUMBERS, CATEGORIES = 2000, list("abcdefg"), list("pqr")
FORMULA = f"y ~ {' + '.join(NUMBERS + CATEGORIES)} + a:p + I(b**2)"
LENGTHS = {"num_warmup": 500, "num_samples": 500, "num_chains": 4, "progress_bar": False}


def tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The whole table, and the one with holes."""
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(ROWS, 10)) + 0.7 * rng.normal(size=(ROWS, 1))
    whole = pd.DataFrame(scores[:, :7], columns=NUMBERS).assign(g=np.exp(scores[:, 6] / 2))
    for name, own in zip(CATEGORIES, scores[:, 7:].T, strict=True):
        whole[name] = pd.Categorical.from_codes((own > 0).astype(int), ["no", "yes"])
    y = 0.3 * design(coded(whole)).sum(1) + rng.normal(size=ROWS)
    return whole.assign(y=y), whole.mask(rng.random(whole.shape) < 0.2).assign(y=y)


def coded(table: pd.DataFrame) -> dict[str, np.ndarray]:
    return {x: (table[x].cat.codes if x in CATEGORIES else table[x]).to_numpy() for x in table}


def design(x) -> jax.Array:
    own = [x[name] for name in NUMBERS + CATEGORIES]
    return jax.numpy.stack([np.ones(ROWS), *own, x["a"] * x["p"], x["b"] ** 2], 1)


def regression(x, y) -> None:
    coefficients = numpyro.sample("b", dist.Normal(0, 5).expand([13]))
    sigma = numpyro.sample("sigma", dist.HalfNormal(5))
    numpyro.sample("y", dist.Normal(design(x) @ coefficients, sigma), obs=y)


def run(what: str) -> None:
    whole, holed = tables()
    method = "parallel" if jax.device_count() >= LENGTHS["num_chains"] else "sequential"
    y, covariates = holed["y"].to_numpy(), holed.drop(columns="y")
    if what == "plain":
        itf.fit(holed, progress_bar=False).impute()
    elif what == "analysis":
        itf.fit(holed, analysis=FORMULA, progress_bar=False).coefficients()
    elif what == "nuts":
        mcmc = MCMC(NUTS(regression), chain_method=method, **LENGTHS)
        mcmc.run(jax.random.key(0), coded(whole), y)
        jax.block_until_ready(mcmc.get_samples())
    else:
        sampler = itf.SliceGibbs(lambda: regression(itf.filled("x", covariates), y))
        mcmc = MCMC(sampler, chain_method=method, **LENGTHS)
        mcmc.run(jax.random.key(0))
        itf.from_mcmc(mcmc).coefficients()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", help="run this one here, and time nothing")
    parser.add_argument("--fits", nargs="+", default=["analysis", "filled"])
    options = parser.parse_args()
    if options.only:
        return run(options.only)
    found = {}
    for what in ("plain", "nuts", *options.fits):
        with tempfile.TemporaryDirectory() as cache:
            caches = {"ITF_CACHE_DIR": cache}
            if what in ("nuts", "filled"):
                caches["JAX_COMPILATION_CACHE_DIR"] = cache
            else:
                caches["JAX_NUM_CPU_DEVICES"] = "1"
            for turn in ("first", "second"):
                began, command = time.perf_counter(), [sys.executable, "-m", __spec__.name]
                subprocess.run([*command, "--only", what], env=os.environ | caches, check=True)
                found[what, turn] = time.perf_counter() - began
    seconds = pd.Series(found).unstack()
    ratios = seconds / seconds.loc[["plain", "nuts"]].sum()
    print(pd.concat({"seconds": seconds, "over plain + NUTS": ratios}, axis=1).round(2))


if __name__ == "__main__":
    main()
