"""Convergence, speed and memory beside the peers. Without a study's name, all are run."""

import argparse
import os
import warnings
from functools import partial

import jax

import itf_numpyro as itf
from benchmarks.speed import convergence, efficiency, jags, memory, scaling

STUDIES = {
    "convergence": convergence.at_the_defaults,
    "efficiency": efficiency.compare,
    "jags": jags.compare,
    "compile": scaling.compile_time,
    "twenty": scaling.twenty_fits,
    "growth": scaling.growth,
    "operations": scaling.operations,
    **{f"memory-{x}": partial(memory.peaks, x) for x in ("draws", "chains", "rows")},
}
WITH_NHANES = {"limit": scaling.distance_from_the_limit, "finite": convergence.stays_finite}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=", ".join(STUDIES | WITH_NHANES))
    parser.add_argument("--nhanes", help="path of NHANESraw as CSV; without it, NHANES is skipped")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES | WITH_NHANES):
        parser.error(f"there is no study {unknown.pop()!r}")
    warnings.simplefilter("ignore", itf.ConvergenceWarning)
    os.environ["ITF_CACHE_DIR"] = "off"
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_num_cpu_devices", efficiency.CHAINS)  # for NUTS's parallel chains
    for study in options.studies or STUDIES | WITH_NHANES:
        print(f"\n{study}", flush=True)
        if study in STUDIES:
            STUDIES[study]()
        else:
            WITH_NHANES[study](options.nhanes)


if __name__ == "__main__":
    main()
