import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import jaxdiag as jd
from jaxdiag import criteria
from tests.support import ar1, assert_trees_close, strict, with_ties

LENGTHS = [301, 400, 250, 377]


def halves(chains):
    return [part for x in chains for part in (x[: len(x) // 2], x[-(len(x) // 2) :])]


def ranked(parts):
    pooled = np.concatenate(parts)
    scores = stats.norm.ppf((stats.rankdata(pooled) - 3 / 8) / (pooled.size + 1 / 4))
    return np.split(scores, np.cumsum([len(x) for x in parts])[:-1])


def plain_rhat(parts):
    within = np.mean([x.var(ddof=1) for x in parts])
    shrinkage = np.mean([1 - 1 / len(x) for x in parts])
    return np.sqrt(shrinkage + np.var([x.mean() for x in parts], ddof=1) / within)


def plain_ess(parts):
    lengths = [len(x) for x in parts]
    n, centred = min(lengths), [x - x.mean() for x in parts]
    c = np.mean([signal.correlate(x, x)[len(x) - 1 :][:n] / len(x) for x in centred], axis=0)
    within = c[0] / (1 - 1 / stats.hmean(lengths))
    rho = 1 - (within - c) / (c[0] + np.var([x.mean() for x in parts], ddof=1))
    rho[0], k, total, lowest = 1, 0, 0.0, np.inf
    while (pair := rho[2 * k] + rho[2 * k + 1]) > 0 and 2 * k < n - 5:
        lowest = min(lowest, pair)
        total, k = total + 2 * lowest, k + 1
    tau = total - 1 + (rho[2 * k] if rho[2 * k] > 0 or pair >= 0 else 0)
    return sum(lengths) / max(tau, 1 / np.log10(n * len(parts)))


def plain_summary(chains):
    pooled = np.concatenate(chains)
    folded = [abs(x - np.median(pooled)) for x in chains]
    tails = ([(x <= np.quantile(pooled, p)) * 1.0 for x in chains] for p in (0.05, 0.95))
    return {
        "mean": pooled.mean(),
        "sd": pooled.std(ddof=1),
        "quantiles": np.quantile(pooled, [0.05, 0.5, 0.95]),
        "mcse_mean": pooled.std(ddof=1) / np.sqrt(plain_ess(halves(chains))),
        "rhat": max(plain_rhat(ranked(halves(x))) for x in (chains, folded)),
        "ess_bulk": plain_ess(ranked(halves(chains))),
        "ess_tail": min(plain_ess(halves(x)) for x in tails),
    }


def cut(draws, lengths=LENGTHS):
    return [chain[:length] for chain, length in zip(draws, lengths, strict=True)]


@pytest.fixture
def draws():
    return with_ties(ar1(0.5, (4, 400)) + 2)


def test_summary_follows_the_plain_formulas(draws, route):
    with strict():
        result = jd.summary(jd.stack_chains(cut(draws)))
    expected = plain_summary(cut(draws.astype(float)))
    assert_trees_close({name: getattr(result, name) for name in expected}, expected, rtol=3e-4)
    assert repr(result).startswith("4 chains x 250 to 400 draws")


@given(st.lists(st.integers(40, 120), min_size=2, max_size=5), st.integers(0, 99))
def test_any_lengths_follow_the_plain_formulas(lengths, seed):
    chains = cut(ar1(0.6, (len(lengths), 120), seed, float), lengths)
    result, expected = jd.summary(jd.stack_chains(chains)), plain_summary(chains)
    assert_trees_close({name: getattr(result, name) for name in expected}, expected)


@pytest.mark.slowest
def test_equal_lengths_given_per_chain_change_nothing(draws):
    def measures(num_draws):
        verdict = jd.check(draws, num_draws=num_draws)
        return verdict.values, verdict.converged, jd.mcse_quantile(draws, 0.3, num_draws=num_draws)

    assert_trees_close(measures([333] * 4), measures(333), rtol=0)
    assert_trees_close(jax.jit(measures)(np.full(4, 333)), measures(333))


@pytest.mark.parametrize(
    "name",
    [
        *("rhat", "rhat_bulk", "rhat_folded", "rhat_basic"),
        *("ess_bulk", "ess_tail", "ess_mean", "ess_sd", "mcse_mean", "mcse_sd"),
    ],
)
def test_what_lies_beyond_a_chain_is_ignored(draws, name):
    diagnostic = getattr(jd, name)
    expected = diagnostic(jd.stack_chains(cut(draws)))
    assert np.isfinite(expected)
    assert diagnostic(draws, num_draws=LENGTHS) == expected


def test_the_ess_is_that_of_all_draws():
    lengths = [4000, 2000, 1000, 3000]
    sizes = jd.ess_mean(ar1(0.8, (4, 4000, 100)), num_draws=lengths)
    assert np.mean(sizes) == pytest.approx(sum(lengths) / 9, rel=0.05)


def test_a_fault_beyond_the_shortest_chain_is_seen():
    draws = ar1(0.0, (4, 2000))
    draws[0, 1000:] += 1
    assert jd.check(draws, num_draws=1000)
    verdict = jd.check(draws, num_draws=[2000, 1000, 1000, 1000])
    assert repr(verdict).startswith("Not converged: 4 chains x 1,000 to 2,000 draws x 1 variable")


def test_a_short_chain_elsewhere_is_not_outvoted():
    draws = ar1(0.0, (4, 5000))
    draws[3] += 1
    assert not jd.check(draws, num_draws=[5000, 5000, 5000, 200])


def test_a_threshold_gets_the_lengths(draws):
    verdict = jd.check(draws, criteria.Threshold(jd.ess_sd, min=10), num_draws=LENGTHS)
    assert verdict.values["ess_sd"] == jd.ess_sd(draws, num_draws=LENGTHS)


def test_trees_are_stacked_leaf_by_leaf():
    chains = [{"a": np.arange(n), "b": np.ones((n, 2))} for n in (3, 2)]
    draws, num_draws = jd.stack_chains(chains)
    assert (draws["a"].tolist(), num_draws.tolist()) == ([[0, 1, 2], [0, 1, 0]], [3, 2])
    assert np.isnan(draws["b"][1, 2]).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: jd.geweke(x, num_draws=LENGTHS), "needs chains of one length"),
        (lambda x: jd.check(x, criteria.Psrf(), num_draws=LENGTHS), "'psrf.*needs chains of one"),
        (lambda x: jd.rhat(x, num_draws=LENGTHS[:3]), "one for each of the 4"),
        (lambda x: jd.rhat(x, num_draws=[0, 5, 5, 5]), "Chain 0 has no draws"),
        (lambda x: jd.rhat(x, num_draws=[401, 5, 5, 5]), "exceeds the 400 draws"),
        (lambda x: jd.stack_chains([x[0], x[:2].T]), "Chain 1 has shapes"),
        (lambda x: jd.stack_chains(x), "takes a list"),
    ],
)
def test_bad_input(draws, call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call(draws)
