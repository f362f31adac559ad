"""What the tests catch, and what they let pass."""

import numpy as np
import pytest
from scipy import stats

from crosscheck.comparison.party import Series
from crosscheck.comparison.statistics import kolmogorov_smirnov
from crosscheck.comparison.verdict import sensitivity
from tests.crosscheck.helpers import chains, failures, tree, verdict_on


def test_ks_is_scipys_for_many_independent_draws_and_wider_for_few():
    a, b = np.random.default_rng(0).normal([[[0]], [[0.04]]], size=(2, 1, 20_000))
    theirs = stats.ks_2samp(a[0], b[0])
    ours = kolmogorov_smirnov(Series(a, 2e4, 2e4, 1), Series(b, 2e4, 2e4, 1), theirs.pvalue)
    assert ours.statistic == pytest.approx(theirs.statistic)
    assert ours.p_value == pytest.approx(theirs.pvalue, rel=0.1)
    assert ours.critical == pytest.approx(ours.statistic, rel=0.01)
    few = kolmogorov_smirnov(Series(a, 100, 100, 1), Series(b, 100, 100, 1), 1e-5)
    assert few.critical > 1.1 * stats.kstwobign.isf(1e-5) / np.sqrt(50)


@pytest.mark.parametrize("other", [{"tau": 8.0}, {"tau": 0.3}, {"tau": 3.0, "sticky": True}])
def test_p_values_are_not_too_small_for_slow_antithetic_or_sticky_chains(other):
    verdict = verdict_on(chains(1, 300, 150), chains(2, 1000, 150, **other), min_ess=50)
    p_values = np.array([f.outcome.p_value for f in verdict.pairs[0].findings if f.test == "ks"])
    assert np.sum(p_values < 0.05) <= stats.binom.isf(1e-3, p_values.size, 0.05)
    assert np.sum(p_values < 0.5) >= 15, "so cautious a test would catch nothing"
    assert not failures(verdict)


def test_antithetic_chains_get_no_credit_beyond_their_length():
    party = verdict_on(chains(1, tau=0.2), chains(2)).parties[0]
    assert max(max(s.ess, s.ks_ess) for s in party.series.values()) <= 800


def test_the_levels_of_all_tests_of_all_pairs_add_up_to_the_false_alarm_rate():
    low = np.random.default_rng(0).normal(size=(3, 2, 400, 1, 4))
    sides = [tree(chains(k), sigma_ell=chains(k + 3), monodipole=low[k]) for k in range(3)]
    verdict = verdict_on(*sides, false_alarm=0.002)
    assert sum(f.level for pair in verdict.pairs for f in pair.findings) == pytest.approx(0.002)
    assert verdict.status == "agree"


def test_a_common_bias_of_one_percent_is_caught_by_the_pooled_test_alone():
    verdict = verdict_on(1.01 * chains(1, count=100), chains(2, count=100, tau=2))
    assert failures(verdict) == ["common bias of C_ℓ"]
    (pooled,) = verdict.pairs[0].families()["pooled", "cl"]
    assert pooled.outcome.statistic == pytest.approx(0.01, abs=pooled.outcome.critical)


def test_the_pooled_test_allows_for_correlation_across_ell():
    def together(seed):
        rng = np.random.default_rng(seed)
        return np.exp(0.1 * rng.normal(size=(2, 200, 1)) + 0.02 * rng.normal(size=(2, 200, 16)))

    pairs = [verdict_on(together(k), together(k + 50)).pairs[0] for k in range(8)]
    assert min(pair.families()["pooled", "cl"][0].outcome.p_value for pair in pairs) > 1e-3 / 8


def test_the_stated_sensitivity_is_about_right():
    bias = sensitivity(verdict_on(chains(1, 200, 8), chains(2, 200, 8)).pairs[0]).common

    def caught(size):
        sides = [((1 + size) * chains(k, 200, 8), chains(k + 50, 200, 8)) for k in range(12)]
        return sum("common bias of C_ℓ" in failures(verdict_on(*pair)) for pair in sides)

    assert caught(bias) >= stats.binom.ppf(1e-3, 12, 0.9)
    assert caught(bias / 3) <= stats.binom.isf(1e-3, 12, 0.1)


def test_one_wrong_multipole_is_named():
    wrong = chains(1)
    wrong[..., 5] *= 1.2
    assert "C_ℓ at ℓ = 7" in failures(verdict_on(wrong, chains(2)))
    assert verdict_on(wrong, chains(2), lmin=8).status == "agree"
    assert verdict_on(wrong, chains(2), lmax=6).status == "agree"


def test_lost_correlation_between_multipoles_is_caught():
    shuffled = np.random.default_rng(0).permuted(chains(1), axis=1)
    assert "C_ℓ with C_ℓ+1" in failures(verdict_on(shuffled, chains(2)))


def test_sigma_ell_and_the_dipoles_are_tested():
    low = np.random.default_rng(0).normal(size=(2, 2, 400, 1, 4))
    low[0, ..., 2] += 0.5
    a = tree(chains(1), sigma_ell=1.1 * chains(3), monodipole=low[0])
    b = tree(chains(2), sigma_ell=chains(4), monodipole=low[1])
    assert {"common bias of σ_ℓ", "0 2"} <= set(failures(verdict_on(a, b)))
    assert "0 2" not in failures(verdict_on(a, b, lmin=2))
