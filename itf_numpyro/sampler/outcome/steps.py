"""The steps that follow the label step where an outcome reads the holes, in their order."""

import jax
from jax import Array

from itf_numpyro._numerics import Labels, random
from itf_numpyro.results.chain import Chain
from itf_numpyro.sampler.outcome.fresh import given_labels, with_labels
from itf_numpyro.sampler.outcome.lines import along_lines
from itf_numpyro.sampler.outcome.numbers import Free
from itf_numpyro.sampler.outcome.values import Weighed
from itf_numpyro.sampler.regression.effects import draw_effects
from itf_numpyro.sampler.regression.glimpses import draw_glimpsed
from itf_numpyro.sampler.regression.scores import draw_scores
from itf_numpyro.sampler.regression.state import State
from itf_numpyro.sampler.regression.steps import by_stack, draw_common
from itf_numpyro.sampler.state import Expected, Moves, Problem, over_variables


def follow_outcome(
    key: Array, problem: Problem, chain: Chain, moved: Chain, state: State, loose: list[Labels]
) -> tuple[Chain, Expected, Moves]:
    """In place of `follow_labels`. The labels that `moved` has are only proposed."""
    assert problem.holding is not None
    assert chain.filling is not None
    keys, (values, _, parameters) = random.split(key, 8), chain.filling
    warming = chain.step < chain.num_warmup
    parameters, moves = problem.holding.likelihood.update(keys[0], parameters, values, warming)

    rows = Weighed.of(problem, chain, state, parameters)
    chain, rows = with_labels(keys[1], problem, chain, moved, rows, loose)
    stacks = (problem.stacks[x.place] for x in problem.design.numbers)
    free = list(map(Free.of, stacks, rows.state.numbers))
    rows, tallies = _several_tries(keys[2], problem, rows, free)
    rows = along_lines(keys[3], problem, rows, free)

    # The rest moves no value: a rounded number's score stays within its interval.
    problem, state = _with_holes_seen(problem, rows.state, free)
    state, means = draw_scores(keys[4], state, loose)
    state = draw_effects(keys[5], problem, chain, state)
    state, means = draw_common(keys[6], problem, chain, state, means)
    state, means = draw_glimpsed(keys[7], problem, state, means)
    chances = [jax.nn.one_hot(x.levels, x.width) for x in state.categories]
    chain = state.write(problem, chain).replace(filling=rows.filling)
    return chain, by_stack(problem, means, chances), moves | tallies


def _several_tries(
    key: Array, problem: Problem, rows: Weighed, free: list[Free]
) -> tuple[Weighed, Moves]:
    """Only a fresh proposal takes a row between narrow modes, and few of them are accepted."""
    assert problem.holding is not None
    if (tries := problem.holding.likelihood.tries(problem.num_rows)) == 1:
        return given_labels(key, problem, rows, free)
    rows, tallies = jax.lax.scan(
        lambda x, own: given_labels(own, problem, x, free), rows, random.split(key, tries)
    )
    return rows, {name: x.sum(0) for name, x in tallies.items()}


def _with_holes_seen(problem: Problem, state: State, free: list[Free]) -> tuple[Problem, State]:
    stacks, numbers = list(problem.stacks), []
    for design, own, holes in zip(problem.design.numbers, state.numbers, free, strict=True):
        data = holes.pinned(own)
        stacks[design.place] = stacks[design.place].replace(data=data)
        box = over_variables(type(own.family).box_of, own.family, data, (own.scores,))
        numbers.append(own._replace(box=box))
    return problem.replace(stacks=tuple(stacks)), state._replace(numbers=tuple(numbers))
