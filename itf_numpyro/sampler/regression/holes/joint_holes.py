"""Several of a row's missing numbers, drawn at once given the rest of the row.

One at a time, holes in columns that nearly fix each other would take thousands of sweeps to move.
"""

from functools import partial

from jax import Array

from itf_numpyro._numerics import random
from itf_numpyro.kernels._gaussian.regressed import Vectors
from itf_numpyro.sampler.regression.holes._conditional import conditional_steps, uniforms_needed
from itf_numpyro.sampler.regression.holes._visiting import Rows, visit
from itf_numpyro.sampler.regression.state import Numbers, State
from itf_numpyro.sampler.state import Problem


def draw_joint_holes(key: Array, problem: Problem, state: State) -> State:
    """It leaves the pulls out of date, so it comes last."""
    numbers = []
    for design, own in zip(problem.design.numbers, state.numbers, strict=True):
        if own.scores.shape[2] > 1:
            step = partial(_draw, random.fold_in(key, design.place), own)
            own = own._replace(
                scores=visit(design.several_holes, own.labels.shape, step, own.scores)
            )
        numbers.append(own)
    return state._replace(numbers=tuple(numbers))


def _draw(key: Array, numbers: Numbers, variable: Array, rows: Rows, scores: Vectors) -> Vectors:
    take = partial(rows.take_of, variable)
    labels, pulls = take(numbers.labels), take(numbers.pulls)
    holes = ~take(numbers.box.seen) & (numbers.family.active[variable] > 0)[None]
    holes &= ((labels >= 0) & (holes.sum(1) > 1))[:, None]
    uniforms = rows.uniform(random.fold_in(key, variable), uniforms_needed(holes.shape[1]))
    steps = conditional_steps(uniforms, numbers.precisions[variable], labels, pulls, holes)
    return rows.put_of(variable, scores, take(scores) + steps)
