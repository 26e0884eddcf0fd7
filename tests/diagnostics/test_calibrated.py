"""The calibrated tests: against their definitions, and on faults that R-hat passes."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxdiag as jd
from benchmarks.faults import FAULTS, warm_up_left_in
from jaxdiag.criteria import GewekeTest, JointMixing, LightTails, RhatInfinity, Thorough, Unbiased
from tests.support import ar1, assert_trees_close, on_route, strict, with_ties

SOUND = ar1(0.0, (4, 1000, 20), seed=3)


@pytest.fixture(scope="module", autouse=True)
def _on_numpy():
    with on_route("host"):
        yield


def standard_normal(x):
    return -(x**2).sum() / 2


def rhat_infinity_by_definition(draws):
    shares = (draws[..., None] <= np.unique(draws)[:-1]).mean(axis=1)
    with np.errstate(divide="ignore"):
        return np.sqrt(1 + (shares.var(axis=0) / (shares * (1 - shares)).mean(axis=0)).max())


@given(
    st.sampled_from([2, 4, 9]), st.integers(5, 60), st.sampled_from([0, 1, 6]), st.integers(0, 99)
)
def test_rhat_infinity_is_the_worst_rhat_of_an_indicator(num_chains, length, digits, seed):
    draws = ar1(0.6, (num_chains, 60), seed).round(digits)
    expected = rhat_infinity_by_definition(draws[:, :length])
    assert jd.rhat_infinity(draws, num_draws=length) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("num_chains", "point"), [(2, 1.012), (4, 1.020), (8, 1.031)])
def test_rhat_infinity_has_the_published_five_percent_points(num_chains, point):
    values = jd.rhat_infinity(ar1(0, (num_chains, 400 // num_chains, 4000)))
    assert np.quantile(values, 0.95) == pytest.approx(point, abs=0.0015)


def test_rhat_infinity_sees_a_shape_that_rhat_does_not():
    draws = np.random.default_rng(0).exponential(size=(4, 2000))
    # The same mean and distance from the median, as in Moins et al.
    draws[0] = np.random.default_rng(1).uniform(1 - 2 * np.log(2), 1 + 2 * np.log(2), 2000)
    assert not jd.check(draws, RhatInfinity(1.02))
    assert jd.check(draws[1:], RhatInfinity())


def test_the_categorical_test_is_pearsons_with_weiss_correction():
    labels = with_ties(np.random.default_rng(0).choice([0, 1, 3], (4, 500), p=[0.2, 0.3, 0.5]))
    counts = np.array([np.bincount(chain)[[0, 1, 3]] for chain in labels])
    stays, pooled = np.mean(np.diff(labels) == 0), counts.sum(axis=0) / labels.size
    phi = 1 + 1 / 500 - (1 - stays) / (1 - np.sum(pooled**2))
    statistic = stats.chi2_contingency(counts).statistic * (1 - phi) / (1 + phi)
    expected = statistic, stats.chi2.sf(statistic, 2 * 3)
    assert tuple(jd.categorical_test(labels, 5)) == pytest.approx(expected, rel=1e-4)


def test_chains_frozen_in_different_categories_fail_and_stray_labels_are_refused():
    frozen = np.repeat([[0], [1]], 100, axis=1)
    assert jd.categorical_test(frozen, 2).pvalue == 0
    with pytest.raises(ValueError, match="hold 2, but num_categories=2"):
        jd.categorical_test(frozen + 1, 2)


def test_pareto_diagnostics_follow_from_khat():
    shapes = np.array([-0.3, 0.3, 0.7, 1.5])
    draws = stats.genpareto.rvs(shapes, size=(4, 1000, 4), random_state=0)
    result, size = jd.pareto_diagnostics(draws, "right"), 4000
    k = np.asarray(result.khat, float)
    np.testing.assert_allclose(k, shapes, atol=0.25)
    np.testing.assert_allclose(result.min_ss, [10, *10 ** (1 / (1 - k[1:3])), np.inf], rtol=1e-4)
    np.testing.assert_allclose(result.khat_threshold, 1 - 1 / np.log10(size), rtol=1e-6)
    rates = size / (size - 1) - (2 * k - 1) / (1 - size ** (1 - 2 * k))
    np.testing.assert_allclose(result.convergence_rate, [1, *rates[1:3], 0], rtol=1e-4)
    assert (np.asarray(jd.check(draws, LightTails(0.5)).status) > 0).tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("phi", [-0.5, 0.8])
@pytest.mark.slow
def test_sound_chains_are_seldom_rejected(phi):
    """Of 150 runs, a test that keeps its level rejects more than 16 once in 600 times."""
    runs = with_ties(ar1(phi, (4 * 150, 400, 3))).reshape(150, 4, 400, 3)
    pvalues = [
        (jd.joint_test(x).pvalue, jd.geweke_test(x).pvalue, jd.score_test(x, -x).model_pvalue)
        for x in runs
    ]
    assert (np.sum(np.array(pvalues) < 0.05, axis=0) <= 16).all()
    assert (np.sum(np.array(pvalues) < 0.5, axis=0) >= 25).all()


def test_each_test_sees_its_own_fault():
    wide = 1.04 * ar1(0.8, (4, 1000, 30))
    assert jd.score_test(wide, -wide).model_pvalue < 0.01
    assert jd.check(SOUND, Unbiased(standard_normal) & GewekeTest() & JointMixing())
    assert not jd.check(wide, Unbiased(standard_normal))
    off = SOUND + 0.5 * np.exp(-np.arange(1000) / 60, dtype="f4")[:, None]
    assert not jd.check(off, GewekeTest())
    shifted = jd.score_test(SOUND, 0.2 * (np.arange(20) == 7) - SOUND)
    assert np.flatnonzero(shifted.pvalue < 1e-4).tolist() == [7]


def test_the_joint_test_finds_a_pair_among_many_variables():
    draws = ar1(0.3, (4, 1000, 100))
    draws[..., 71] = 0.1 * draws[..., 71] + np.array([1, 1, -1, -1])[:, None] * draws[..., 5]
    assert jd.joint_test(draws).pvalue < 1e-6
    assert {5, 71} <= set(np.flatnonzero(jd.check(draws, JointMixing()).status))


def test_scores_of_another_shape_are_refused():
    with pytest.raises(ValueError, match="Pass the gradient"):
        jd.score_test(SOUND, SOUND[..., :3])


@pytest.mark.parametrize("fault", FAULTS)
def test_thorough_names_what_the_default_rule_passes(fault):
    spoil, words = FAULTS[fault]
    verdict = jd.check(spoil(jax.numpy.asarray(SOUND)), Thorough())
    assert not verdict
    assert words in " ".join(str(verdict).split())
    assert verdict.status[0] == jd.Status.FAILED
    if spoil is not warm_up_left_in:  # which the test of the whole model sees too
        assert not np.any(verdict.status[2:])


def test_thorough_gives_the_chain_and_the_draws():
    stuck = FAULTS["one chain repeats a draw 400 times"][0](jax.numpy.asarray(SOUND))
    assert jd.check(stuck, Thorough()).places["not_stuck"][:, 0].tolist() == [1, 300, 699]


def test_thorough_passes_sound_draws_of_every_kind():
    normal = SOUND[..., 0]
    draws = {
        "ties": with_ties(SOUND[..., 1]),
        "cauchy": normal / SOUND[..., 2],
        "indicator": SOUND[..., 3] > 1,
        "spike": np.maximum(SOUND[..., 4], 0),
        "constant": 0 * normal,
    }
    assert jd.check(draws, Thorough())
    assert jd.check(normal.reshape(1, -1), Thorough())


def test_a_draw_that_is_not_finite_passes_nothing():
    draws = SOUND[..., :3].copy()
    draws[1, 5, 2] = np.nan
    assert np.isnan([jd.joint_test(draws).pvalue, jd.geweke_test(draws).pvalue]).all()
    assert np.isnan(jd.score_test(draws, -draws).model_pvalue)
    assert not jd.check(draws, Thorough())


@pytest.mark.slow
def test_the_loop_stops_on_them_with_the_verdict_of_numpy():
    def step(key, x):
        return 0.6 * x + 0.8 * jax.random.normal(key, x.shape), None

    criterion = Thorough() & Unbiased(standard_normal) & GewekeTest() & LightTails()
    with strict():
        run = jd.sample_until(jax.random.key(0), step, SOUND[:, 0, :3], criterion, max_steps=3000)
    assert run.converged
    expected = jd.check(np.asarray(run.draws), criterion)
    assert_trees_close(run.verdict.values, expected.values, rtol=5e-3)
