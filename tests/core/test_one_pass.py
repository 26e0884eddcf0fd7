"""`rhat_basic` from one pass, and its return to the careful form where that is not enough."""

import jax
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._ops.cpu.one_pass import chain_moments
from tests import oracle
from tests.support import ar1

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("on_jax")]

DRAWS = ar1(0.5, (3, 111, 2)) + np.float32([[[0]], [[0.5]], [[0]]])
moments = jax.jit(chain_moments, static_argnums=2)


def expected(draws):
    return [oracle.rhat_basic(draws[:, :, i]) for i in range(draws.shape[2])]


@pytest.mark.parametrize("length", [4, 24, 25, 26, 49, 50, 51, 100, 101, 111])
@pytest.mark.slow
def test_any_length_is_exact_whatever_lies_beyond(length):
    buffer = np.where(np.arange(111)[:, None] < length, DRAWS, np.nan)
    result, is_sound = moments(buffer, length, True)
    halves = oracle.split(DRAWS[:, :length])
    assert is_sound
    np.testing.assert_allclose(result.chain_variances.T, halves.var(1, ddof=1), 1e-4, 1e-6)
    np.testing.assert_allclose(
        jd.rhat_basic(buffer, num_draws=length), expected(DRAWS[:, :length]), 1e-5
    )


@pytest.mark.parametrize(
    ("change", "is_enough"),
    [
        (lambda x: x + 1e5, True),
        (lambda x: x * 1e-8, True),
        (lambda x: x * 1e-30, False),
        (lambda x: x * 1e30, False),
        (lambda x: np.sign(x) * 1e-25, False),
        (lambda x: x + 1e4 * (np.arange(111) > 55)[:, None], False),
        (lambda x: x + 1e6 * (np.arange(111) == 55)[:, None], False),
    ],
)
def test_awkward_draws_are_recognised_and_right(change, is_enough):
    draws = change(DRAWS).astype(np.float32)
    assert moments(draws, 111, True)[1] == is_enough
    np.testing.assert_allclose(jd.rhat_basic(draws), expected(draws), 1e-4)


def test_a_constant_needs_no_second_look_but_stuck_chains_do():
    draws = DRAWS.copy()
    draws[:, :, 1] = 0
    assert moments(draws, 111, True)[1]
    assert np.isnan(jd.rhat_basic(draws)).tolist() == [False, True]
    draws[0, :, 1] = 1e-30
    assert jd.rhat_basic(draws)[1] == np.inf


@pytest.mark.parametrize("place", [0, 55, 110])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.slow
def test_no_bad_draw_is_overlooked_not_even_the_middle_one(place, bad):
    draws = np.tile(DRAWS, 500)
    draws[1, place, 7] = bad
    assert np.flatnonzero(np.isnan(jd.rhat_basic(draws))).tolist() == [7]


def test_sums_do_not_stall_in_long_chains():
    draws = ar1(0.5, (2, 2_000_001, 1)) + np.float32([[[0]], [[2]]])
    np.testing.assert_allclose(jd.rhat_basic(draws), expected(draws), 1e-5)
