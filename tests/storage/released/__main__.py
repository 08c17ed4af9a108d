import argparse
import json
import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC
from tqdm.auto import tqdm

import itf_numpyro as itf
from tests.storage import released
from tests.storage.released import local


def model(counts):
    alpha = numpyro.sample("alpha", dist.Gamma(1, 1))
    itf.mixture("y", alpha, 1.0, {"count": itf.kernels.Poisson()}, obs={"count": counts})


def interrupt(arguments, path, sweeps):
    """Ctrl-C after the stretch of the warm-up that reaches this many sweeps."""
    done = []

    def update(bar, stretch):
        done.append(stretch)
        if sum(done) >= sweeps:
            raise KeyboardInterrupt

    with mock.patch.object(tqdm, "update", update), suppress(KeyboardInterrupt):
        itf.fit(**arguments, checkpoint=path)


def save(fits, folder, answers):
    for name, posterior in fits.items():
        posterior.save(folder / f"{name}.nc")
    return {name: answers(posterior, name) for name, posterior in fits.items()}


def write_kernels_and_priors(folder):
    names = "default", "kernels", "dpm", "parafac"
    fits = {name: itf.fit(**released.arguments(name)) for name in names}
    mcmc = MCMC(itf.SliceGibbs(model), num_warmup=20, num_samples=6)
    mcmc.run(jax.random.key(0), released.named()["Poisson"].to_numpy(np.float32))
    fits["from_mcmc"] = itf.from_mcmc(mcmc)
    interrupt(released.arguments("warm_up"), folder / "warm_up.nc", 1)
    return save(fits, folder, released.answers)


def monte_carlo_errors(path, seeds=range(100, 124)):
    """Each answer's standard deviation over the queries' own seed, where it has any."""
    make, repeats = np.random.default_rng, []
    for seed in seeds:
        with mock.patch.object(np.random, "default_rng", lambda x, s=seed: make(x or s)):
            repeats.append(local.answers(itf.load(path), path.stem))
    errors = {key: np.std([x[key] for x in repeats], 0, ddof=1).round(5) for key in repeats[0]}
    return {key: own.tolist() for key, own in errors.items() if own.any()}


def write_local(folder):
    fits = {name: itf.fit(**local.arguments(name)) for name in local.FITS}
    interrupt(local.arguments("local_warm_up"), folder / "local_warm_up.nc", local.STOPPED)
    answers = save(fits, folder, local.answers)
    errors = {name: monte_carlo_errors(folder / f"{name}.nc") for name in fits}
    (folder / "errors.json").write_text(json.dumps(errors) + "\n")
    return answers


parser = argparse.ArgumentParser(description=released.__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--only-local", action="store_true", help="only the fits of local.py")
options = parser.parse_args()
options.folder.mkdir()
warnings.simplefilter("ignore", itf.ConvergenceWarning)
answers = {} if options.only_local else write_kernels_and_priors(options.folder)
answers |= write_local(options.folder)
(options.folder / "answers.json").write_text(json.dumps(answers) + "\n")
