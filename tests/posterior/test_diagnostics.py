import pytest

from itf_numpyro.posterior import diagnostics


@pytest.mark.parametrize(
    ("r_hat", "other_r_hat", "ess", "doublings", "expected"),
    [
        (1.005, 1.03, 500, 5, False),
        (1.02, 1.03, 500, 5, True),
        (1.005, 1.1, 500, 5, True),
        (1.005, 1.03, 300, 1, True),
        (1.005, 1.03, 300, 0, False),
        (1.5, 1.5, 8, 3, True),
        (1.5, 1.5, 8, 2, False),
    ],
)
def test_a_run_doubles_until_it_settles_or_cannot(
    monkeypatch, r_hat, other_r_hat, ess, doublings, expected
):
    worst = {diagnostics.LIKELIHOOD: r_hat, "alpha": other_r_hat}
    monkeypatch.setattr(diagnostics, "_mixing", lambda _: (worst, ess))
    assert diagnostics.should_double(None, doublings) is expected
