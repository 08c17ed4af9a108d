"""The time of a sweep on the six-column scenario, beside JAGS's on the truncated model."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import itf_numpyro as itf
from benchmarks.speed.efficiency import TRUNCATION
from benchmarks.speed.sweeps import sweep_seconds, warmed

# The model of `group=False, local=False`.
# Sticks are kept from 0 and 1, where JAGS's densities are infinite.
MODEL = """
model {
  alpha ~ dgamma(1, 1)
  for (j in 1:6) { beta[j] ~ dgamma(1, 1) }
  for (h in 1:(K - 1)) { v[h] ~ dbeta(1, alpha) T(1e-6, 0.999999) }
  v[K] <- 1
  lambda[1] <- v[1]
  for (h in 2:K) { lambda[h] <- v[h] * prod(1 - v[1:(h - 1)]) }
  for (j in 1:3) {
    scatter[j] ~ dgamma(2, 1)
    kappa[j] ~ dgamma(1, 2)
    spare[j] ~ dgamma(2, 0.15)
    for (h in 1:K) {
      for (k in 1:(K - 1)) { u[j, h, k] ~ dbeta(1, beta[j]) T(1e-6, 0.999999) }
      u[j, h, K] <- 1
      psi[j, h, 1] <- u[j, h, 1]
      for (k in 2:K) { psi[j, h, k] <- u[j, h, k] * prod(1 - u[j, h, 1:(k - 1)]) }
      tau[j, h] ~ dgamma((3 + spare[j]) / 2, scatter[j] * (3 + spare[j]) / 20)
      mu[j, h] ~ dnorm(0, kappa[j] * tau[j, h])
      probs[j, h, 1:3] ~ ddirch(beta[3 + j] * base[j, ])
    }
  }
  for (i in 1:n) {
    z[i] ~ dcat(lambda)
    for (j in 1:3) {
      c[i, j] ~ dcat(psi[j, z[i], ])
      y[i, j] ~ dnorm(mu[j, c[i, j]], tau[j, c[i, j]])
      x[i, j] ~ dcat(probs[j, z[i], ])
    }
  }
}
"""


def _in_r(name: str, value: np.ndarray) -> str:
    numbers = ", ".join(map(str, np.ravel(value, order="F")))
    if np.ndim(value) < 2:
        return f"{name} <- c({numbers})\n"
    return f"{name} <- structure(c({numbers}), .Dim = c{value.shape})\n"


def _sweep_seconds(folder: Path, sweeps: int = 20) -> float:
    """JAGS has no clock, so it writes a file just before the timed sweeps and one just after."""
    commands = ["model in model.bug", "data in data.R", "compile", "initialize", "update 5"]
    commands += ["parameters to before.R", f"update {sweeps}", "parameters to after.R", "exit\n"]
    (folder / "script").write_text("\n".join(commands))
    done = subprocess.run(["jags", "script"], cwd=folder, capture_output=True, text=True)
    if done.returncode or "error" in (done.stdout + done.stderr).lower():
        raise RuntimeError(f"JAGS failed:\n{done.stdout}{done.stderr}")
    before, after = ((folder / name).stat().st_mtime for name in ("before.R", "after.R"))
    return (after - before) / sweeps


def compare() -> None:
    if shutil.which("jags") is None:
        print("Skipped: JAGS is not installed. On Debian, apt install jags.")
        return
    table = itf.datasets.six_columns()
    reals = table.select_dtypes(float)
    codes = np.array([column.cat.codes for _, column in table.select_dtypes("category").items()])
    data = {
        "n": len(table),
        "K": TRUNCATION,
        "y": ((reals - reals.mean()) / reals.std()).to_numpy(),
        "x": codes.T + 1,
        "base": 3 * np.array([np.bincount(own) / len(own) for own in codes]),
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.bug").write_text(MODEL)
        (folder / "data.R").write_text("".join(_in_r(*item) for item in data.items()))
        theirs = _sweep_seconds(folder)
    ours = sweep_seconds(warmed(table, 200, group=False, local=False), 100)
    print(
        f"a sweep takes {1e3 * ours:.1f} ms, and JAGS's {1e3 * theirs:.0f}: 1/{theirs / ours:.0f}"
    )
