import pytest

from itf_numpyro.queries import diagnostics

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("r_hat", "other_r_hat", "ess", "expected"),
    [
        (1.005, 1.03, 500, True),
        (1.02, 1.03, 500, False),
        (1.005, 1.1, 500, False),
        (1.005, 1.03, 300, False),
    ],
)
def test_a_run_may_stop_once_it_meets_every_standard(
    monkeypatch, r_hat, other_r_hat, ess, expected
):
    worst = {diagnostics.LIKELIHOOD: r_hat, "alpha": other_r_hat}
    monkeypatch.setattr(diagnostics, "_mixing", lambda _: (worst, ess))
    assert diagnostics.is_settled(None) is expected
