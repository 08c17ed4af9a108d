"""Properties of one sweep."""

import re

import jax
import numpy as np
import pytest

from itf_numpyro.kernels import MultivariateNormal
from itf_numpyro.kernels._fitted import drivers_of
from itf_numpyro.results.chain import Sizes
from itf_numpyro.sampler.driver.chains import Chains
from itf_numpyro.sampler.driver.teams import Team
from itf_numpyro.sampler.moves.labels.pruning import pruning
from itf_numpyro.sampler.state import fits, resize
from itf_numpyro.sampler.sweeps.transition import start_chain, sweep, transition
from tests.kernels.cases import groups
from tests.sampler import test_common_moves
from tests.sampler.test_local_moves import DATA, KERNELS, LEARNT
from tests.tools import cases
from tests.tools.engine import set_up
from tests.tools.fits import one_regression_table, unstarted


def test_the_sweep_lowers_for_accelerators_without_callbacks_or_float64():
    everything = [case for own in groups().values() for case in own]
    data, kernels = (
        {c.name: getattr(c, part) for c in everything} for part in ("values", "kernel")
    )
    data, kernels = data | DATA, kernels | KERNELS
    for name, kernel in test_common_moves.KERNELS.items():
        data[name], kernels[name] = test_common_moves.DATA["y"], kernel._with(parents=("root",))
    target = set_up(data, kernels, **cases.A_PRIORS)
    problem, start = target.problem, target.concentrations()
    chain = start_chain.eval_shape(jax.random.key(0), problem, *start, True, 0, Sizes(16, 16))
    leaves, structure = jax.tree.flatten((problem, chain))

    def step(*leaves):
        return jax.tree.leaves(transition(*structure.unflatten(leaves), "blocked"))

    text = jax.export.export(jax.jit(step), platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|outfeed)", text)
    assert not re.search(r"[<x]f64>", text)
    products = [line for line in text.splitlines() if "dot_general" in line and "f32" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.quick
@pytest.mark.parametrize(("bend", "budget"), [(0.0, 6600), (0.1, 7500)])
def test_the_core_keeps_to_its_budget_of_operations(bend, budget):
    """Compiling takes about as long as this count is large. CONTRIBUTING.md says how to cut it."""
    table = one_regression_table()
    record = unstarted(table.assign(R1=table["R1"] + bend * table["R2"].fillna(0) ** 2))
    assert any(map(drivers_of, record.table.kernels.values())) == bool(bend)
    (team, *_) = Chains.of(record).teams
    lowered = sweep.trace(team.problem, team.chains[0], "blocked").lower(
        lowering_platforms=("cuda",)
    )
    assert lowered.as_text().count("= stablehlo.") <= budget


@pytest.mark.quick
def test_other_holes_and_other_parents_need_no_other_program():
    table = one_regression_table()
    shuffled = table.apply(
        lambda x: x.sample(frac=1, random_state=len(x.name) + ord(x.name[-1])).values
    )
    problems = [
        Chains.of(unstarted(x)).target.problem for x in (table, one_regression_table(1), shuffled)
    ]
    parents = [x.design.categories[0].parents.tolist() for x in problems]
    assert parents[0] != parents[2]
    outlines = [jax.tree.flatten(jax.tree.map(np.shape, x)) for x in problems]
    assert outlines[0] == outlines[1] == outlines[2]


def one_regression():
    data, kernels = ({k: x[k] for k in ("root", "child", "pair")} for x in (DATA, KERNELS))
    kernels["pair"] = MultivariateNormal(**LEARNT, parents=["root", "child"])
    return set_up(data, kernels, 2.0, 1.0)


def test_the_drivers_two_programs_take_the_same_steps_as_one_does_in_larger_buffers():
    """However the run is cut up, and although both programs overflow and are redone."""
    target, small, large = one_regression(), Sizes(24, 9), Sizes(48, 48)
    chains, team = Chains(target, "blocked", small, ()), Team(target.problem, range(1), ())
    driven = target.start(jax.random.key(0), "spread", True, 0, small)
    whole, tallies = resize(target.problem, driven, large), []
    for sweeps in (3, 8, 1, 20, 30):
        ((driven, outcome, redone),) = chains.advance(team._replace(chains=(driven,)), sweeps)
        for _ in range(sweeps):
            whole, own = transition(target.problem, whole, "blocked")
            assert fits(own.needs, large)
            tallies.append(sum(own.moves[name][1] for name in ("holes", "split", "merge")))
        np.testing.assert_array_equal(driven.labels, whole.labels)
        np.testing.assert_array_equal(driven.top_labels, whole.top_labels)
    np.testing.assert_allclose(driven.latent[0][0], whole.latent[0][0], atol=1e-2)
    np.testing.assert_array_equal(np.flatnonzero(np.array(tallies)), range(0, 62, 8))
    assert redone.any()
    assert sum(outcome.moves[name][1] for name in ("holes", "split", "merge")) == sum(tallies[-30:])


def test_chains_in_one_batch_jump_and_overflow_as_they_do_alone():
    target, sizes = one_regression(), Sizes(24, 9)
    chains, team = Chains(target, "blocked", sizes, ()), Team(target.problem, range(2), ())
    starts = tuple(target.start(jax.random.key(x), "spread", True, 0, sizes) for x in range(2))
    batched = chains.advance(team._replace(chains=starts), 40)
    assert any(each.redone.any() for each in batched)
    for start, found in zip(starts, batched, strict=True):
        (alone,) = chains.advance(team._replace(chains=(start,)), 40)
        np.testing.assert_array_equal(found.chain.labels, alone.chain.labels)
        np.testing.assert_array_equal(found.outcome.moves["merge"], alone.outcome.moves["merge"])


def regressed(rows):
    values = np.random.default_rng(0).normal(size=(rows, 2))
    return values, set_up({"y": values}, {"y": MultivariateNormal(**LEARNT, parents=[])}, 1.0, 1.0)


def test_many_rows_start_in_regions_unless_one_cluster_is_asked_for():
    (values, target), sizes = regressed(10_000), Sizes(64, 64)
    chain = target.start(jax.random.key(0), None, False, 10, sizes)
    labels = np.asarray(chain.labels[0])
    np.testing.assert_array_equal(chain.top_labels, labels)
    assert 20 < len(np.unique(labels)) <= 24  # two may have drawn the same row
    assert sum(values[labels == k].var(0).mean() * (labels == k).mean() for k in set(labels)) < 0.3
    assert not target.start(jax.random.key(0), "one", True, 10, sizes).top_labels.any()


def test_pruning_favours_large_clusters_and_ends_halfway_through_the_warm_up():
    target, counts = regressed(100)[1], np.array([[[70.0, 30.0, 0.0]]])
    chain = target.start(jax.random.key(0), "one", False, 10, Sizes(16, 16))
    early, late = (pruning(target.problem, chain.replace(step=x), counts) for x in (4, 5))
    assert (np.diff(early) < 0).all()
    assert not late.any()
