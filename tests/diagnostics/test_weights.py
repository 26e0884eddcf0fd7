import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdiag as jd
from jaxdiag import criteria
from tests import oracle
from tests.support import ar1, assert_trees_close, strict

COLUMNS = ("mean", "sd", "quantiles", "mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "rhat")


def towards(draws, mean=0.5, sd=0.8):
    """Log weights that take standard normal draws to another normal."""
    return draws**2 / 2 - ((draws - mean) / sd) ** 2 / 2


def columns(summary):
    return {name: getattr(summary, name) for name in COLUMNS}


def plain_summary(draws, log_weights):
    x, w = draws.astype(float), np.exp(log_weights.astype(float))
    w /= w.sum()
    mean, order = np.sum(w * x), np.argsort(x, axis=None)
    errors, rising = x.size * w * (x - mean), w.ravel()[order]
    places = (rising.cumsum() - rising) / (1 - rising)
    return {
        "mean": mean,
        "sd": np.sqrt(np.cov(x.ravel(), aweights=w.ravel())),
        "quantiles": np.interp([0.05, 0.5, 0.95], places, x.ravel()[order]),
        "mcse_mean": errors.std(ddof=1) / np.sqrt(oracle.ess(errors)),
        "rhat": oracle.rhat(x),
        "khat": jd.pareto_khat(w, tail="right"),
    }


@pytest.fixture
def draws():
    return ar1(0.5, (4, 400))


@pytest.mark.slowest
def test_summary_follows_the_plain_formulas(draws, route):
    with strict():
        result = jd.summary(draws, log_weights=towards(draws))
    expected = plain_summary(draws, towards(draws))
    assert_trees_close({name: getattr(result, name) for name in expected}, expected, rtol=1e-3)
    assert "400 weighted draws, khat of the weights" in repr(result)


@given(st.integers(0, 99), st.floats(-1e4, 1e4), st.floats(0.1, 1.5))
def test_any_weights_of_any_scale_follow_the_plain_formulas(seed, shift, spread):
    draws, logs = ar1(0.3, (3, 100), seed, float), spread * ar1(0.5, (3, 100), seed + 100, float)
    result, expected = jd.summary(draws, log_weights=logs + shift), plain_summary(draws, logs)
    assert_trees_close({name: getattr(result, name) for name in expected}, expected, atol=1e-6)


@pytest.mark.parametrize("length", [400, 333])
def test_equal_weights_change_nothing(draws, length):
    options = {"log_weights": np.full(draws.shape, -3.0), "num_draws": length}
    expected = jd.summary(draws, num_draws=length)
    assert_trees_close(columns(jd.summary(draws, **options)), columns(expected))
    assert jd.check(draws, criteria.BulkEss(100), **options)


@pytest.mark.slowest
def test_traced_weights(draws):
    verdict = jax.jit(lambda x: jd.check(x, log_weights=towards(x)))(draws)
    assert_trees_close(verdict, jd.check(draws, log_weights=towards(draws)), rtol=1e-3)


@pytest.mark.slowest
def test_intervals_from_the_mcse_cover_the_mean():
    runs = ar1(0.5, (4, 1000, 400))
    results = [jd.summary(x, log_weights=towards(x)) for x in np.moveaxis(runs, 2, 0)]
    covers = [abs(float(x.mean) - 0.5) < 1.96 * float(x.mcse_mean) for x in results]
    assert 0.92 <= np.mean(covers) <= 0.98


def test_draws_without_weight_do_not_count(draws):
    result = jd.summary(draws, probs=[0, 1], log_weights=np.where(abs(draws) < 1, 0, -np.inf))
    kept = draws[abs(draws) < 1]
    assert_trees_close((result.mean, result.quantiles), (kept.mean(), np.quantile(kept, [0, 1])))
    assert result.khat == -np.inf


def test_unequal_chains_with_weights(draws):
    lengths = np.array([400, 300, 351, 200])
    in_use = np.arange(400) < lengths[:, None]
    logs = np.where(in_use, towards(draws), np.nan)
    mean = np.average(draws[in_use], weights=np.exp(logs[in_use]))
    assert jd.summary(draws, log_weights=logs, num_draws=lengths).mean == pytest.approx(mean, 1e-4)


@pytest.mark.parametrize("spread", [5, 1e4])
def test_heavy_weights_never_pass(draws, spread):
    logs = spread * ar1(0.0, draws.shape, seed=1)
    verdict = jd.check(draws, criteria.Rhat(1.1), log_weights=logs)
    assert verdict.khat > 0.7
    assert "khat <= 0.7: MISSED" in repr(verdict)
    assert not verdict
    assert "A few draws carry most" in repr(jd.summary(draws, log_weights=logs))


def test_other_rules_judge_the_draws_as_sampled(draws):
    criterion = criteria.Psrf() & criteria.Geweke()
    weighted, plain = (jd.check(draws, criterion, log_weights=x) for x in (towards(draws), None))
    assert_trees_close({name: weighted.values[name] for name in plain.values}, plain.values)
    assert plain.khat is None


@pytest.mark.parametrize(
    ("logs", "criterion", "cause"),
    [
        (np.zeros((400, 4)), None, "4 chains of 400"),
        (np.full((4, 400), np.nan), None, "nan for draw 0 of chain 0"),
        (np.full((4, 400), -np.inf), None, "no draw counts"),
        (np.zeros((4, 400)), criteria.MultiEss(), "knows nothing of importance weights"),
        (np.zeros((4, 400)), criteria.MultiEss(), "overstate the precision"),
        (np.zeros((4, 400)), criteria.Threshold(jd.ess_sd, min=9), "nothing of importance"),
        (np.zeros((4, 400)), criteria.Threshold(lambda x: jd.ess_sd(x), 9), "nothing of import"),
    ],
)
def test_bad_input(draws, logs, criterion, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jd.check(draws, criterion, log_weights=logs)


def test_a_threshold_gets_the_weights_if_it_asks_for_them():
    def weighted_mean(draws, log_weights):
        return jd.summary(draws, log_weights=log_weights).mean

    x = ar1(0, (4, 1000, 1))
    chains = jd.Chains(x, ["x"], log_weights=0.5 * x[..., 0])  # which moves the mean to 0.5
    assert jd.check(chains, criteria.Threshold(weighted_mean, 0.4, 0.6))
    assert jd.check(chains, criteria.Threshold(jd.rhat, max=1.01))
