"""Draws whose R-hat and ESS look fine although nothing has converged, and sound ones like them."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdiag as jd
from jaxdiag import Status
from jaxdiag.criteria import BulkEss, Mcse, MultiEss, Psrf, TailEss, Threshold
from tests import catalogue, oracle
from tests.support import ar1, assert_trees_close, on_route

SHAPE = (4, 1000)
GOOD = ar1(0, SHAPE)
CHAIN, TIME = np.indices(SHAPE)
UNIFORM = np.random.default_rng(1).random(SHAPE)


def with_shared_noise(phi):
    """Chains from different starts, whose step draws one number for all."""
    noise, x = ar1(0, (1, 1000))[0], [np.float32([-3, -1, 1, 3])]
    for value in noise[1:]:
        x.append(np.float32(phi) * x[-1] + value)
    return np.stack(x, axis=1)


def metropolis(share, shape, seed=0):
    """Independent draws, of which only that share is accepted."""
    moved = np.random.default_rng(seed).random(shape) < share
    steps = np.arange(shape[1]).reshape(1, -1, *[1] * (len(shape) - 2))
    return np.take_along_axis(ar1(0, shape, seed), np.maximum.accumulate(moved * steps, 1), 1)


def differing(count):
    return np.where(np.sort(UNIFORM, axis=None)[count - 1] >= UNIFORM, GOOD, 0.5)


CASES = {
    "healthy": (GOOD, Status.PASSED),
    "all copies": (GOOD[[0, 0, 0, 0]], Status.COPIED),
    "neighbours": (GOOD[[0, 1, 1, 3]], Status.COPIED),
    "opposite": (GOOD[[0, 1, 0, 3]], Status.COPIED),
    "first and last": (GOOD[[0, 1, 2, 0]], Status.COPIED),
    "merged": (with_shared_noise(0.5), Status.COPIED),
    "merged late": (np.where(TIME < 950, GOOD, GOOD[0]), Status.COPIED),
    "parted late": (np.where(TIME < 900, GOOD[0], GOOD), Status.COPIED),
    "a step apart": (ar1(0, (1, 1003))[0, TIME + CHAIN], Status.COPIED),
    "far apart": (np.where(CHAIN == 1, np.roll(GOOD[3], -300), GOOD), Status.COPIED),
    "rounded": (np.where(CHAIN == 1, np.round(GOOD[3], 4), GOOD), Status.COPIED),
    "not yet merged": (with_shared_noise(0.985), Status.COPIED),
    "one key for each block": (np.tile(GOOD[:, :100], 10), Status.COPIED),
    "pasted twice": (np.where(CHAIN == 2, np.tile(GOOD[:, :500], 2), GOOD), Status.COPIED),
    "copied counts": (np.round(GOOD)[[0, 1, 2, 1]], Status.COPIED),
    "copied indicator": ((UNIFORM < 0.03)[[0, 1, 2, 1]], Status.COPIED),
    "copied metropolis": (metropolis(0.05, SHAPE)[[0, 1, 2, 1]], Status.COPIED),
    "reversed": (np.where(CHAIN == 1, GOOD[3, ::-1], GOOD), Status.COPIED),
    "reversed and rounded": (np.where(CHAIN == 1, GOOD[2, ::-1].round(3), GOOD), Status.COPIED),
    "reversed counts": (np.where(CHAIN == 1, GOOD[2, ::-1], GOOD).round(), Status.COPIED),
    "there and back": (np.where(TIME < 500, GOOD, GOOD[:, ::-1]), Status.COPIED),
    "shuffled": (np.where(CHAIN == 1, GOOD[0, UNIFORM[0].argsort()], GOOD), Status.COPIED),
    "shifted counts": (np.where(CHAIN == 1, np.roll(GOOD[0], 77), GOOD).round(), Status.COPIED),
    "rare indicator": (UNIFORM < 0.01, Status.PASSED),
    "same rare events": ((TIME == 300) | (TIME == 800), Status.NEARLY_CONSTANT),
    "flips nearly always": (np.cumsum(UNIFORM < 0.999, axis=1) % 2, Status.PASSED),
    "only the starts": (np.where(TIME == 0, 2 * CHAIN - 3, 0), Status.NEARLY_CONSTANT),
    "19 differ": (differing(19), Status.NEARLY_CONSTANT),
    "20 differ": (differing(20), Status.PASSED),
    "all NaN": (np.nan * GOOD, Status.ALL_NAN),
    "all but one NaN": (np.where((TIME == 999) & (CHAIN == 3), 1, np.nan), Status.NON_FINITE),
    "all infinite": (np.inf + GOOD, Status.NON_FINITE),
    "rounded to one value": (1e8 + 0.01 * GOOD + 0.1 * CHAIN, Status.UNDEFINED),
    "rounded to nearly one": (-1e8 + 1.2 * GOOD, Status.UNDEFINED),
    "constant 1,000": (1000 + 0 * GOOD, Status.CONSTANT),
    "subnormal": (np.float32(1e-40) * GOOD, Status.PASSED),
    "subnormal apart": (1e-40 * (0.1 * GOOD + CHAIN + 1), Status.FAILED),
    "subnormal spread": (1e-40 * GOOD * np.where(CHAIN == 0, 0.3, 1), Status.FAILED),
    "subnormal gaps": (1e-36 + 1e-40 * GOOD * np.where(CHAIN == 0, 0.3, 1), Status.FAILED),
}
DRAWS = np.stack([draws for draws, _ in CASES.values()], axis=-1).astype("f4")


@pytest.fixture(
    scope="module",
    params=["host", pytest.param("jit", marks=pytest.mark.xdist_group(catalogue.WORKER))],
)
def results(request):
    return {"host": catalogue.on_host, "jit": catalogue.compiled}[request.param](DRAWS)


@pytest.mark.parametrize("case", CASES)
def test_status(results, case):
    assert Status(int(results["status"][list(CASES).index(case)])) == CASES[case][1]


def test_the_statistics_keep_their_values(results):
    for case in ("all copies", "only the starts", "subnormal apart", "subnormal spread"):
        column = list(CASES).index(case)
        draws = DRAWS[..., column].astype(float)
        assert results["rhat"][column] == pytest.approx(oracle.rhat(draws), rel=1e-4)
        assert results["ess_bulk"][column] == pytest.approx(oracle.ess_bulk(draws), 1e-3)


def test_copies_never_pass_and_get_their_likely_cause():
    draws = np.dstack([ar1(0, (*SHAPE, 30)), CASES["neighbours"][0]])
    for criterion in (None, Psrf(tolerate=0.5), Threshold(jd.rhat_basic, max=2)):
        assert not jd.check(draws, criterion)
    assert "Copied draws: x[30]" in str(jd.check(draws))
    assert "one key" in str(jd.check(draws))


@given(st.sampled_from([2, 3, 9, 10, 64, 300]), st.integers(0, 10**6), st.integers(24, 60))
def test_one_copy_is_found_among_any_number_of_chains(num_chains, seed, length):
    draws = ar1(0.5, (num_chains, length, 2), seed)
    original, copy = np.random.default_rng(seed).choice(num_chains, 2, replace=False)
    draws[copy, :, 0] = draws[original, :, 0]
    status = jd.check(draws, chain_axis=0).status
    assert (np.asarray(status) == Status.COPIED).tolist() == [True, False]


@pytest.mark.parametrize("num_chains", [2, 7, 64])
@pytest.mark.parametrize(
    "change",
    [np.flip, np.random.default_rng(0).permutation, lambda x: np.roll(x, 9, 0).round(4)],
    ids=["reversed", "shuffled", "shifted and rounded"],
)
def test_a_changed_copy_is_found_among_any_number_of_chains(num_chains, change):
    draws = ar1(0.5, (num_chains, 200))
    draws[num_chains // 2] = change(draws[0])
    assert jd.check(draws, Psrf(), chain_axis=0).status == Status.COPIED


def test_a_thinned_copy_is_found_in_a_longer_chain():
    for chains in ([GOOD[0], GOOD[1], GOOD[0, ::3]], [GOOD[0, ::3], GOOD[1], GOOD[0]]):
        assert jd.check(jd.stack_chains(chains), BulkEss()).status == Status.COPIED


@pytest.mark.parametrize("shape", [(4, 1000, 50), (2, 30, 1000), (256, 20, 20)], ids=str)
def test_sound_chains_are_never_taken_for_copies(shape):
    slow, shares = ar1(0.95, shape), np.geomspace(0.001, 0.5, shape[2])
    flips = np.random.default_rng(0).random(shape) > shares
    draws = [metropolis(0.05, shape), slow > 1.5, np.round(slow), np.maximum(slow, 0), ~flips]
    draws += [np.round(5 * metropolis(0.02, shape)), np.exp(15 * slow), np.round(8 * slow)]
    draws += [np.round(4 * ar1(-0.99, shape)), np.round(3 * ar1(0.998, shape))]
    draws += [np.maximum(ar1(0.998, shape), 0), slow.clip(-0.3, 0.3)]
    draws += [np.cumsum(flips, axis=1) % 2] * (shape[1] < 100)
    with on_route("host"):
        status = jd.check(draws, Psrf(), chain_axis=0).status
    assert not (np.array(status) == Status.COPIED).any()


def test_a_nearly_constant_component_counts_as_a_constant():
    frozen = CASES["only the starts"][0]
    alone, beside = jd.check(frozen), jd.check({"a": GOOD, "b": frozen})
    assert not alone
    assert "Hardly anything moves" in str(alone)
    assert beside
    assert "Nearly constant (under 20 draws differ), so not judged: b" in str(beside)


ESS_CRITERIA = [BulkEss(), TailEss(), Mcse(0.05), Mcse(absolute=0.05), MultiEss(eps=0.19)]


@pytest.mark.parametrize("criterion", [*ESS_CRITERIA, Threshold(jd.ess_mean, min=400)], ids=repr)
@pytest.mark.parametrize("length", [8, 10, 11, 12, 15, 20])
def test_no_ess_is_credited_to_short_chains_that_stand_still(criterion, length):
    noise = ar1(0, (256, length))
    assert not jd.check(ar1(0, (256, 1), seed=1) + 1e-3 * noise, criterion, chain_axis=0)
    assert jd.check(noise, criterion, chain_axis=0)


def test_many_short_chains_under_jit():
    noise = ar1(0, (256, 16, 1))
    standing = ar1(0, (256, 1, 1), seed=1) + 1e-3 * noise
    draws = np.dstack([noise, standing, noise[np.arange(256) % 200]])
    verdict = jax.jit(lambda n: jd.check(draws, BulkEss(), num_draws=n, chain_axis=0))(10)
    assert verdict.status.tolist() == [Status.PASSED, Status.UNDEFINED, Status.COPIED]
    assert_trees_close(verdict.values["ess_bulk"], np.full(3, 1280))


def test_one_chain_gets_a_remark():
    assert "One chain is compared only with itself" in str(jd.check(GOOD[:1]))
    assert "One chain" not in str(jd.check(GOOD))


def test_divergences_that_come_with_the_draws_are_named():
    def chains(flags):
        return jd.Chains(GOOD[..., None], ["mu"], {"diverging": flags})

    troubled = chains(TIME < 2)
    for result in (jd.check(troubled), jd.summary(troubled), jd.summary(troubled, variables="mu")):
        assert "8 divergences in 4,000 steps" in str(result)
        assert "8 divergences" in jd.table(result)._repr_html_()
    assert "divergence" not in str(jd.check(chains(TIME < 0)))


def test_divergences_among_the_draws_in_use_fail_unless_allowed():
    chains = jd.Chains(GOOD[..., None], ["mu"], {"diverging": TIME == 900})
    assert not jd.check(chains)
    assert jd.check(chains, allow_divergences=True)
    assert jd.check(chains, num_draws=900)
    assert "2 divergences in 3,602 steps" in str(jd.check(chains, num_draws=[900, 901, 900, 901]))
    passes = jax.jit(lambda n: jd.check(chains, Psrf(), num_draws=n).converged)
    assert [bool(passes(n)) for n in (900, 901)] == [True, False]


def test_divergences_of_an_mcmc_object_fail():
    mcmc = SimpleNamespace(
        sampler=None,
        get_samples=lambda group_by_chain: {"mu": GOOD},
        get_extra_fields=lambda group_by_chain: {"diverging": TIME == 900},
    )
    assert not jd.check(mcmc)
    assert jd.check(mcmc, allow_divergences=True)


def test_no_option_waives_a_fault_of_the_source():
    chains = jd.Chains(GOOD[..., None], ["mu"], faults=("The step is broken.",))
    verdict = jd.check(chains, allow_divergences=True)
    assert not verdict
    assert "The step is broken." in str(verdict)
