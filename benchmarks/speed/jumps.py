"""What each of the jumps is worth to the default model's answers.

Each table is fitted with all the jumps, with none, and without each one in turn. The lengths are
the default ones, never doubled. Lower is better for all but the log-likelihood.
"""

import argparse
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import itf_numpyro as itf
from benchmarks.real_tables import hide, load, score
from itf_numpyro.sampler.driver.stepping import try_jumps
from itf_numpyro.sampler.driver.teams import Team
from itf_numpyro.sampler.sweeps import blocked, transition

TABLES = ["Boston", "Credit", "Hitters", "HousePrices", "cancer"]
_CALL = Team.call


def blobs() -> pd.DataFrame:
    """Twelve clusters of four numbers, far apart: more than a chain starts with."""
    rng = np.random.default_rng(0)
    values = 8 * rng.normal(size=(12, 4))[rng.integers(12, size=1000)] + rng.normal(size=(1000, 4))
    return pd.DataFrame(values).add_prefix("x").assign(c=pd.Categorical(rng.integers(2, size=1000)))


def classes() -> pd.DataFrame:
    """Six latent classes behind eight categories, and two numbers that know nothing of them."""
    rng = np.random.default_rng(0)
    chances = rng.dirichlet([0.3] * 4, (6, 8)).cumsum(2)[rng.integers(6, size=1000)]
    table = pd.DataFrame((chances < rng.random((1000, 8, 1))).sum(2)).add_prefix("c")
    return table.astype("category").assign(x=rng.normal(size=1000), y=rng.normal(size=1000))


def _one_jump(problem, chain, index):
    own = [_still] * index + [blocked.JUMPS[index]]  # at its usual place, for its usual key
    with mock.patch.object(blocked, "jumps_of", return_value=own):
        moved, *rest = transition.jump.__wrapped__(problem, chain)
    return moved, rest


def _still(key, problem, chain):
    return chain, {}


def _call(indices, team, step, *each, **options):
    """`Team.call`, with each jump as a program of its own, so that each is compiled once."""
    if step is not try_jumps:
        return _CALL(team, step, *each, **options)
    ((chain,),), needs = each, np.zeros(2, int)
    for index in indices:
        ((chain, (own, _)),) = _CALL(team, _one_jump, (chain,), index=index)
        needs = np.maximum(needs, own)
    return [(chain, (needs, {}))]


def measure(table: pd.DataFrame, indices: list[int], seed: int) -> dict[str, float]:
    shown = hide(table, seed)
    with mock.patch.object(Team, "call", lambda *x, **k: partial(_call, indices)(*x, **k)):
        posterior = itf.fit(shown, seed=seed, **_lengths(table), progress_bar=False)
    record = posterior._record
    sweeps = record.num_draws * record.settings.sweeps_per_draw
    apart = {2: [], 3: []}
    for sums in record.sums:
        apart[sums.ndim] += list((sums / sweeps).var(0, ddof=1).ravel())
    logs = record.trace["total_log_likelihood"]
    return {
        "score": score(table, shown, posterior.impute()),
        "numbers apart": np.sqrt(np.mean(apart[2])),
        "levels apart": np.sqrt(np.mean(apart[3])),
        "log-likelihood": logs.mean(),
        "its chains apart": logs.mean(1).std(ddof=1) / logs.std(1).mean(),
    }


def _lengths(table: pd.DataFrame) -> dict[str, int]:
    return {"num_chains": 4, "num_samples": 100 if table.size < 20_000 else 50}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=[*TABLES, "blobs", "classes"])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    every = range(len(blocked.JUMPS))
    choices = {"all": list(every), "none": []} | {
        f"without {move.__name__}": [i for i in every if i != index]
        for index, move in enumerate(blocked.JUMPS)
    }
    for name in options.tables:
        table = {"blobs": blobs, "classes": classes}.get(name, partial(load, name))()
        found = {
            choice: pd.DataFrame(measure(table, own, x) for x in range(options.seeds)).mean()
            for choice, own in choices.items()
        }
        print(f"\n{name}\n{pd.DataFrame(found).T.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
