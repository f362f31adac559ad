import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from shared.posterior.diagnostics import ess, quantile_ess, rhat, tau

pytestmark = pytest.mark.filterwarnings("error")


def autoregressive(shape, rho, seed=0):
    noise = np.random.default_rng(seed).standard_normal(shape)
    return lfilter([1.0], [1.0, -rho], noise, axis=1)


def test_values_are_those_of_arviz():
    x = np.exp(autoregressive((3, 101, 2, 2), 0.6))
    axes = {"chain_axis": 0, "draw_axis": 1}
    np.testing.assert_allclose(ess(x), array_stats.ess(x, **axes))
    np.testing.assert_allclose(rhat(x), array_stats.rhat(x, **axes))
    np.testing.assert_allclose(ess(x, ranks=False), array_stats.ess(x, method="mean", **axes))
    np.testing.assert_allclose(
        quantile_ess(x[:, 1:], 0.1), array_stats.ess(x[:, 1:], method="quantile", prob=0.1, **axes)
    )


def test_tau_of_a_known_process_whatever_its_tails_and_scale():
    x = autoregressive((4, 2000, 20), 0.5)
    # Each estimate scatters by about 7%, so 8% on the mean of 20 is five standard errors.
    assert tau(np.exp(5 * x)).mean() == pytest.approx(3, rel=0.08)
    np.testing.assert_allclose(ess(1e-20 * x, ranks=False), ess(x, ranks=False))


def test_one_drifting_chain_has_a_large_rhat():
    assert rhat(autoregressive((1, 200), 0) + np.linspace(0, 5, 200)) > 1.3


@pytest.mark.parametrize("statistic", [ess, rhat, tau, lambda x: quantile_ess(x, 0.5)])
def test_what_cannot_be_judged_is_nan(statistic):
    x = autoregressive((2, 40, 4), 0)
    x[..., 0], x[0, 3, 1], x[1, 5, 2] = 7, np.nan, np.inf
    assert np.isnan(statistic(x)).tolist() == [True, True, True, False]
    for draws in (0, 1, 9):
        assert np.isnan(statistic(x[:, :draws])).all()


def test_chains_stuck_at_different_values_have_not_mixed():
    x = np.repeat([[1.0], [2.0], [3.0], [4.0]], 500, axis=1)
    assert rhat(x) > 10
    assert ess(x) < 8
