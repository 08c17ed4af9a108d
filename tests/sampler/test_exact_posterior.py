import pytest

from tests import cases
from tests.engine import assert_exact, run, set_up

CASES = {
    "A": (cases.A, cases.A_KERNELS, cases.A_PRIORS, cases.exact_a),
    "B": (cases.B, cases.B_KERNELS, cases.B_PRIORS, cases.exact_b),
}


@pytest.mark.parametrize("scheme", ["blocked", "paper"])
@pytest.mark.parametrize("case", CASES)
def test_chain_matches_the_enumeration_through_tail_and_growth(case, scheme):
    data, kernels, priors, exact = CASES[case]
    problem, layout, start = set_up(data, kernels, **priors, head=3)
    draws = run(problem, layout, start, 100_000, scheme, small=24)
    assert (draws["labels"] >= 3).mean() > 0.05
    assert draws["grew"].sum() > 100
    assert_exact(draws, exact())
