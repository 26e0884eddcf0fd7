"""Laws that every diagnostic obeys. Shapes are fixed, so that each program compiles once."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdiag as jd
from tests import catalogue, oracle
from tests.support import ar1, assert_trees_close, with_ties

pytestmark = pytest.mark.xdist_group(catalogue.WORKER)

CAPACITY = 150
JUNK = st.sampled_from([np.nan, np.inf, -np.inf, 0.0, 3e38])


@st.composite
def chains(draw):
    """Correlated, tied draws on a grid, where sums and powers of two are exact."""
    seed, phi = draw(st.integers(0, 10**6)), draw(st.floats(-0.6, 0.9))
    return np.round(1024 * with_ties(ar1(phi, (4, CAPACITY, 2), seed), seed)) / 1024


def buffered(draws, n=CAPACITY):
    return catalogue.compiled(draws.astype(np.float32), n)


def followed_by(junk, draws, n):
    return np.where(np.arange(CAPACITY)[:, None] < n, draws, np.float32(junk))


def assert_agree(left, right, names=None):
    for name in names or left:
        assert_trees_close({name: left[name]}, {name: right[name]}, rtol=2e-3, atol=2e-5)


@given(chains(), JUNK)
@pytest.mark.slow
def test_num_draws_is_the_same_as_slicing_and_eager_as_jit(draws, junk):
    sliced = catalogue.on_host(draws[:, :101])
    assert_agree(sliced, buffered(followed_by(junk, draws, 101), 101))


@given(chains(), st.integers(0, CAPACITY), JUNK)
def test_nothing_beyond_num_draws_is_read(draws, n, junk):
    assert_trees_close(buffered(followed_by(junk, draws, n), n), buffered(draws, n), rtol=0)


@given(chains(), st.integers(12, CAPACITY))
def test_any_length_agrees_with_plain_numpy(draws, n):
    results, used = buffered(draws, n), draws[:, :n, 0]
    for name in ("rhat", "rhat_basic", "ess_bulk", "ess_tail"):
        assert results[name][0] == pytest.approx(getattr(oracle, name)(used), rel=1e-4), name


@given(chains(), st.integers(0, 2))
def test_hardly_any_draws_give_no_number(draws, n):
    results = buffered(draws, n)
    for name in set(catalogue.PER_COMPONENT | catalogue.WHOLE_MODEL) - {
        "autocorrelation",
        "ebfmi",
        "rhat_nested",
        "rhat_infinity",
        "psrf",
        "mpsrf",
    }:
        value = results[name].total if name == "raftery_lewis" else results[name]
        assert not any(np.nan_to_num(x).any() for x in jax.tree.leaves(value)), name


@given(chains(), st.permutations(range(4)))
def test_the_order_of_chains_does_not_matter(draws, order):
    results = buffered(draws)
    for name in (*catalogue.PER_CHAIN, "spectrum_ar", "raftery_lewis_median"):
        results[name] = jax.tree.map(lambda x: x[np.array(order)], results[name])
    assert_agree(buffered(draws[order]), results, set(results) - {"rhat_nested"})


@given(chains(), st.integers(-1000, 1000), st.integers(1, 7), st.integers(-60, 60))
def test_affine_maps_change_only_the_units(draws, shift, factor, exponent):
    scale = np.float32(factor * 2.0**exponent)
    mapped, results = buffered((draws + shift) * scale), buffered(draws)
    mapped |= {name: mapped[name] / scale for name in catalogue.IN_UNITS_OF_THE_DRAWS}
    names = catalogue.SCALE_FREE | catalogue.IN_UNITS_OF_THE_DRAWS | catalogue.WHOLE_MODEL
    assert_agree(mapped, results, names)


@given(chains(), st.sampled_from([np.exp, np.cbrt, np.arctan, lambda x: np.sinh(10 * x)]))
def test_monotone_maps_leave_rank_statistics_alone(draws, monotone):
    assert_agree(buffered(monotone(draws)), buffered(draws), catalogue.RANK_BASED)


@given(chains(), chains(), st.integers(0, CAPACITY))
@pytest.mark.slowest
def test_vmap_is_the_same_as_a_loop(first, second, n):
    first, second = first.astype(float), second.astype(float)
    results = catalogue.batched(first, second, [n, CAPACITY])
    assert_agree(results[0], catalogue.on_host(first, n))
    assert_agree(results[1], catalogue.on_host(second))


@given(chains())
def test_summary_repeats_the_single_functions(draws):
    summary, results = jd.summary(draws, num_draws=77), buffered(draws, 77)
    assert_agree(vars(summary), results, ["rhat", "ess_bulk", "ess_tail", "mcse_mean", "mcse_sd"])
    expected = np.quantile(draws[:, :77], (0.05, 0.5, 0.95), axis=(0, 1))
    assert_trees_close(summary.quantiles, expected, atol=1e-5)


@given(
    chains(),
    st.integers(0, 3),
    st.integers(0, CAPACITY - 1),
    st.sampled_from([np.nan, -np.nan, np.inf]),
)
def test_a_non_finite_draw_is_seen_wherever_it_is(draws, chain, time, value):
    draws[chain, time, 0] = value
    results = buffered(draws)
    for name in set(catalogue.PER_COMPONENT) - catalogue.PER_CHAIN:
        assert not any(np.nan_to_num(x[0]) for x in jax.tree.leaves(results[name])), name
