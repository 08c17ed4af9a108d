"""Several of a row's missing numbers, drawn at once given the rest of the row.

One at a time, holes in columns that nearly fix each other would take thousands of sweeps to move.
"""

from jax import Array

from itf_numpyro._numerics import Labels, random
from itf_numpyro.kernels._shared import Atoms
from itf_numpyro.kernels._shared.linked import Regressed, Vectors
from itf_numpyro.sampler.moves._conditional import conditional_steps
from itf_numpyro.sampler.moves.effects import linked_views
from itf_numpyro.sampler.state import Chain, Problem


def draw_joint_holes(key: Array, problem: Problem, chain: Chain) -> Chain:
    latent = list(chain.latent)
    for place, view in linked_views(problem, chain)[0].items():
        if view.stack.data.seen.shape[2] > 1:
            keys = random.split(random.fold_in(key, place), view.stack.size)
            steps = view.map(_steps, keys, view.stack.data.seen)
            latent[place] = latent[place][0] + steps, latent[place][1]
    return chain.replace(latent=tuple(latent))


def _steps(
    family: Regressed, atoms: Atoms, residuals: Vectors, labels: Labels, key: Array, seen: Array
) -> Vectors:
    holes = ~seen & (family.active > 0)[None] & (labels >= 0)[:, None]
    pulls = family.pulls(atoms, residuals, labels)
    return conditional_steps(key, family.precisions(atoms)[1], labels, pulls, holes)
