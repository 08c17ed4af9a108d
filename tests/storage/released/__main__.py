import json
import sys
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


def model(counts):
    alpha = numpyro.sample("alpha", dist.Gamma(1, 1))
    itf.mixture("y", alpha, 1.0, {"count": itf.kernels.Poisson()}, obs={"count": counts})


folder = Path(sys.argv[1])
folder.mkdir()
warnings.simplefilter("ignore", itf.ConvergenceWarning)
fits = {
    name: itf.fit(**released.arguments(name)) for name in ("default", "kernels", "dpm", "parafac")
}
mcmc = MCMC(itf.SliceGibbs(model), num_warmup=20, num_samples=6)
mcmc.run(jax.random.key(0), released.named()["Poisson"].to_numpy(np.float32))
fits["from_mcmc"] = itf.from_mcmc(mcmc)
for name, posterior in fits.items():
    posterior.save(folder / f"{name}.nc")
answers = {name: released.answers(posterior, name) for name, posterior in fits.items()}
(folder / "answers.json").write_text(json.dumps(answers) + "\n")

# Ctrl-C after the first stretch of the warm-up.
with mock.patch.object(tqdm, "update", side_effect=KeyboardInterrupt), suppress(KeyboardInterrupt):
    itf.fit(**released.arguments("warm_up"), checkpoint=folder / "warm_up.nc")
