"""The priors, chains and lengths that `fit` takes where it is given none."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import numpyro.distributions as dist

from itf_numpyro._numerics import on_cpu
from itf_numpyro.kernels._local.parents import all_local, parents_of
from itf_numpyro.limits import check_memory
from itf_numpyro.model import Concentration
from itf_numpyro.tables.table import Table

Betas: TypeAlias = Concentration | Mapping[Any, Concentration] | None

EDITION = 8  # raise it with any change to the default types, kernels, priors, chains or lengths
_FEWEST_CHAINS = 4
_ON_AN_ACCELERATOR = 2  # times as many chains, since they run there as one batch


def concentrations(
    table: Table, alpha: Concentration | None, beta: Betas
) -> tuple[Concentration, list[Concentration]]:
    """α, and β for each variable."""
    default = dist.Gamma(1.0, 1.0)
    # The regression leaves little for clusters to say, and few of them mix better than many.
    sparing = dist.Gamma(2.0, 10.0)
    named = beta if isinstance(beta, Mapping) else {}
    betas = {
        name: sparing if kernel.kind == "number" and parents_of(kernel) is not None else default
        for name, kernel in table.kernels.items()
    }
    if beta is not None and not isinstance(beta, Mapping):
        betas = dict.fromkeys(betas, beta)
    betas |= {table.variable_of(name): value for name, value in named.items()}
    if alpha is None:
        alpha = dist.Gamma(2.0, 2.0) if all_local(table.kernels) else default
    return alpha, list(betas.values())


class Plan(NamedTuple):
    """A default run on a CPU. `sweeps` follow the warm-up, and may double `doublings` times."""

    num_chains: int
    num_warmup: int
    sweeps: int
    sweeps_per_draw: int
    doublings: int


#: For tables of up to so many cells. Larger ones get fewer sweeps, to keep the wait short, and
#: more sweeps a draw, since a draw's log-likelihood costs several of them.
_DEFAULT_MODEL = {
    8_000: Plan(16, 300, 100, 4, 3),
    20_000: Plan(16, 300, 100, 4, 2),
    40_000: Plan(12, 250, 160, 8, 1),
    150_000: Plan(6, 250, 224, 8, 0),
    500_000: Plan(4, 250, 240, 8, 0),
    math.inf: Plan(4, 150, 160, 8, 0),
}
_OTHER_MODELS = {
    8_000: Plan(8, 500, 1000, 8, 3),
    14_000: Plan(8, 500, 1000, 8, 2),
    20_000: Plan(8, 500, 1000, 8, 1),
    40_000: Plan(8, 300, 560, 8, 0),
    100_000: Plan(6, 300, 400, 8, 0),
    math.inf: Plan(4, 300, 400, 10, 0),
}
_FEW_ROWS = Plan(8, 300, 500, 1, 3)  # under 50


def _for_coefficients(plan: Plan) -> Plan:
    """As many sweeps in fewer chains, with enough draws for R-hat and for an interval's ends."""
    chains = max(_FEWEST_CHAINS, plan.num_chains // 2)
    sweeps = min(400, plan.num_chains * (plan.num_warmup + plan.sweeps) // chains - plan.num_warmup)
    return Plan(chains, plan.num_warmup, sweeps, 4 if chains > 4 else 2, max(0, plan.doublings - 1))


def first_lengths(table: Table, asked: Mapping[str, int], analysed: bool = False) -> dict[str, int]:
    """The default chains and lengths. Long chains that were `asked` for come in a smaller number,
    and few chains are longer."""
    rows = table.num_rows
    cells = rows * sum(
        max(len(table.columns_of(name)), math.prod(kernel.family().cell_shape) // 2, 1)
        for name, kernel in table.kernels.items()
    )
    plans = _DEFAULT_MODEL if all_local(table.kernels) else _OTHER_MODELS
    plan = next(x for most, x in plans.items() if cells <= most)
    if rows < 50:
        plan = _FEW_ROWS._replace(doublings=plan.doublings)
    plan = _for_coefficients(plan) if analysed else plan
    longer = int(np.clip(plan.num_chains / asked.get("num_chains", math.inf), 1, 4))
    thinning = min(plan.sweeps_per_draw, asked.get("sweeps_per_draw", plan.sweeps_per_draw))
    found = {
        "num_warmup": plan.num_warmup,
        "num_samples": longer * plan.sweeps // thinning,
        "sweeps_per_draw": plan.sweeps_per_draw,
        "num_states": int(np.clip(1e7 / cells, 80, 400)),
        "doublings": max(0, plan.doublings - longer // 4),
    }
    own = found | dict(asked)
    budget = plan.num_chains * (plan.num_warmup + (plan.sweeps << plan.doublings))
    within = budget // (own["num_warmup"] + own["num_samples"] * own["sweeps_per_draw"]) // 2 * 2
    chains = int(np.clip(within, _FEWEST_CHAINS, plan.num_chains))
    return found | {"num_chains": chains * (1 if on_cpu() else _ON_AN_ACCELERATOR)}


def lengths(table: Table, asked: Mapping[str, int], analysed: bool = False) -> dict[str, int]:
    """The chains and lengths in a run's settings, with those that were `asked` for."""
    found = first_lengths(table, asked, analysed) | dict(asked)
    if "num_samples" in asked:
        found["doublings"] = 0
    num_chains = found["num_chains"]
    per_chain = min(-(-found.pop("num_states") // num_chains), found["num_samples"])
    rows, holes = table.num_rows, sum(int(table.columns[x].missing.sum()) for x in table.owners)
    check_memory(
        num_chains * (rows * len(table.kernels) * (3.0 * per_chain + 30) + 8.0 * holes * per_chain),
        f"Fitting {rows:,} rows with {per_chain * num_chains} kept states",
        "Lower num_states or num_chains, or fit a sample of the rows and pass the rest as `new`.",
    )
    return found | {"states_per_chain": per_chain}
