"""Completed tables under a rule that many draws break, on states that are written out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import itf_numpyro as itf
from tests.queries.by_hand import regressed

pytestmark = pytest.mark.quick
RULE = "x0 <= x1 - 1"


def ruled(record):
    return itf.Posterior(replace(record, rules={RULE: True}))


@pytest.mark.parametrize("levels", [2, 60], ids=["listed levels", "sampled levels"])
def test_redrawn_rows_follow_the_law_that_the_rule_truncates(levels):
    record = regressed(3, levels)._record.at_states(np.array([1, 1]))
    free = itf.Posterior(record).simulate(40_000, {"x2": [0.5]}, seed=0)
    obeying = free.query(RULE).astype(float)
    assert len(obeying) < len(free) / 2
    new = pd.DataFrame({"x0": np.nan, "x1": np.nan, "x2": [0.5] * 1500, "kind": None})
    drawn = ruled(record).imputations(1, new, seed=0)[0].astype(float)
    assert drawn.eval(RULE).all()
    errors = obeying.std() * np.sqrt(1 / len(drawn) + 1 / len(obeying))
    assert ((drawn.mean() - obeying.mean()).abs() <= 4 * errors + 1e-6).all()


def test_a_state_that_cannot_obey_leaves_its_draw_to_another():
    record = regressed(3)._record
    numbers = next(x for x in record.states.variables if "mean" in x.atoms)
    means = numbers.atoms["mean"].copy()
    means[1, :, record.table.axis_of("x0")] += 30
    far = replace(numbers, atoms=numbers.atoms | {"mean": means})
    variables = [far if x is numbers else x for x in record.states.variables]
    post = ruled(replace(record, states=replace(record.states, variables=variables)))
    tables = post.imputations(4, {"x0": [np.nan], "x1": [np.nan], "x2": [0.5]}, seed=0)
    assert pd.concat(tables).eval(RULE).all()


@pytest.mark.parametrize("half", [0.3, 0.5, 0.7])
def test_a_mean_that_breaks_a_rule_moves_no_further_for_rules_on_other_columns(half):
    record = regressed(5)._record
    new = {name: [np.nan] for name in ("x0", "x1", "x2", "x3", "x4")}
    mean = round(itf.Posterior(record).impute(new)["x0"].item(), 2)
    gap = f"x0 < {mean - half} or x0 > {mean + half}"
    rules = dict.fromkeys([gap, "x1 <= x2 + 50", "x3 <= x4 + 50"], True)
    filled = itf.Posterior(replace(record, rules=rules)).impute(new)
    assert half < abs(filled["x0"].item() - mean) < half + 0.02
