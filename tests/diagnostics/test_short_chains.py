"""Nested R-hat and the other tests of many short chains."""

import numpy as np
import pytest
from scipy import stats

import jaxdiag as jd
from jaxdiag.criteria import ManyChains, NestedRhat
from tests.support import ar1

SOUND = ar1(0.4, (512, 24, 3))


def normal_scores(x):
    return stats.norm.ppf((stats.rankdata(x).reshape(x.shape) - 0.375) / (x.size + 0.25))


@pytest.mark.parametrize("length", [1, 5, 8])
def test_the_rank_form_is_the_basic_one_of_scores_and_their_fold(length):
    x = np.exp(ar1(0.5, (64, length), dtype=float)) * np.repeat([1, 1, 2, 1], 16)[:, None]
    forms = normal_scores(x), normal_scores(abs(x - np.median(x)))
    expected = max(float(jd.rhat_nested(own, 4)) for own in forms)
    assert float(jd.rhat_nested(x, 4, kind="rank")) == pytest.approx(expected, rel=1e-5)


def test_the_limit_and_the_test_are_those_of_an_analysis_of_variance(route):
    x = ar1(0, (256, 1, 50))
    verdict = jd.check(x, NestedRhat(8, alpha=0.05))
    limit = np.sqrt(1 + stats.f.isf(0.05 / 100, 7, 248) / 32)
    assert verdict.limits["rhat_nested"][1] == pytest.approx(limit, rel=1e-5)
    forms = (
        normal_scores(own).reshape(8, 32)
        for own in (x[..., 0], abs(x[..., 0] - np.median(x[..., 0])))
    )
    expected = min(1, 2 * min(stats.f_oneway(*own).pvalue for own in forms))
    assert verdict.values["nested_mixing"][0] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("shape", "count"), [((128, 1), 8), ((128, 10), 8), ((4, 400), 2), ((4, 400), 4)]
)
def test_sound_chains_fail_at_the_stated_rate(shape, count):
    pvalues = jd.check(ar1(0.5, (*shape, 1000)), NestedRhat(count)).values["nested_mixing"]
    assert (
        stats.binom.ppf(1e-4, 1000, 0.025)
        < np.sum(pvalues < 0.05)
        < stats.binom.isf(1e-4, 1000, 0.05)
    )


def test_superchains_that_agree_in_mean_but_not_in_spread_fail():
    x = ar1(0, (1024, 1)) * np.repeat([0.6, 1.0] * 8, 64)[:, None]
    assert jd.rhat_nested(x, 16) < 1.015
    assert not jd.check(x, NestedRhat(16))


def test_longer_chains_show_a_fainter_memory():
    x = ar1(0, (256, 100)) + 0.05 * np.repeat([-1, 1] * 4, 32)[:, None]
    assert jd.check(x, NestedRhat(8, max=1.01))
    assert not jd.check(x, NestedRhat(8))
    assert not jd.check(ar1(0, (4, 500)) + np.float32([[0], [0], [0.5], [0.5]]), NestedRhat(2))


def with_fault(change):
    draws = SOUND.copy()
    draws[..., 1] += change
    return draws


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("overlap", 20 * (np.arange(512) == 77)[:, None]),
        ("forgetting", 0.4 * ar1(0, (512, 1), seed=1)),
        ("no_drift", 0.3 * (np.arange(24) < 6)),
    ],
)
def test_each_further_test_sees_what_nested_rhat_cannot(name, change):
    assert jd.check(SOUND, ManyChains())
    assert jd.check(with_fault(change), NestedRhat(16))
    verdict = jd.check(with_fault(change), ManyChains())
    assert (verdict.values[name] < verdict.limits[name][0]).tolist() == [False, True, False]
    assert "x[1]" in str(verdict).split("ess_tail")[1].split("\n", 1)[1]


def test_the_score_test_holds_its_level_on_short_chains_and_sees_a_bias():
    x = ar1(0.8, (256, 8, 400))
    assert np.mean(jd.score_test(x, -x, chain_axis=0).pvalue < 0.05) < 0.085
    assert jd.score_test(1.03 * x, -1.03 * x, chain_axis=0).model_pvalue < 1e-6
