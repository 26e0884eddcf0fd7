from contextlib import nullcontext
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxdiag as jd
from jaxdiag._core.ranks import Ranking
from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._ops import on_host, xp
from jaxdiag._ops.cpu.sorting import sort_valley_with
from jaxdiag._util.shares import ceil_share, floor_share
from tests import oracle
from tests.support import ar1, with_ties

pytestmark = pytest.mark.optimised

SHAPE = (3, 45)
jitted = cache(jax.jit)


def run(route, function, *arrays):
    with on_host() if route == "host" else nullcontext():
        return (function if route == "host" else jitted(function))(*arrays)


def transforms(values, length):
    variable = Variable(Series(values, length))
    scores = variable.scores.values
    return scores, xp.vmap(variable.order_statistic)(xp.arange(values.size, dtype="i4"))


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4", "u4", "i8"])
@given(data=st.data(), length=st.integers(2, SHAPE[1]))
@pytest.mark.slow
def test_ranks_and_order_statistics_are_exact_for_any_values(route, dtype, data, length):
    finite = {"allow_nan": False, "allow_infinity": False} if "f" in dtype else None
    values = data.draw(arrays(dtype, SHAPE, elements=finite))
    with jax.enable_x64("8" in dtype):
        scores, ordered = map(np.asarray, run(route, transforms, values, np.int32(length)))
    used, half = values[:, :length], length // 2
    halves = np.hstack([used[:, :half], used[:, -half:]]).reshape(-1, half)
    np.testing.assert_allclose(scores[:, :half], oracle.scores(halves), atol=1e-5)
    np.testing.assert_array_equal(ordered[: used.size], np.sort(used, axis=None))


def both_scores(values, length):
    def one(values):
        variable = Variable(Series(values, length))
        return variable.scores.values, variable.folded_scores.values

    return xp.vmap(one)(values)


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4"])
@pytest.mark.slowest
def test_a_poor_guess_at_the_order_changes_no_rank(route, dtype):
    """Whole numbers, so that their distances from the median are exact in every type."""
    noise = np.random.default_rng(0).standard_normal((3, 417))
    spike = np.where(np.arange(417) % 39 == 0, 2**22, noise * 30)  # just where the guess looks
    shapes = [noise * 1e4, noise > 1, np.exp(3 * noise), noise * 9 + 2**22 * (noise[::-1] > 0)]
    values = np.round([*shapes, spike, -spike, np.sort(noise) * 50, 0 * noise]).astype(dtype)
    for length in (417, 416, 353, 5):
        with jax.enable_x64(dtype == "f8"):
            results = np.asarray(run(route, both_scores, values, np.int32(length)))[
                ..., : length // 2
            ]
        for used, *actual in zip(values[..., :length].astype(float), *results, strict=True):
            for scores, x in zip(actual, (used, np.abs(used - np.median(used))), strict=True):
                halves = np.stack(np.split(oracle.split(x), 2), axis=1).reshape(scores.shape)
                np.testing.assert_allclose(scores, oracle.scores(halves), atol=1e-5)


@pytest.mark.parametrize("size", [1, 3, 5, 7, 20, 23, 37, 64])
@pytest.mark.slow
def test_a_valley_is_merged_at_any_size_and_bottom(size):
    rng, positions = np.random.default_rng(size), np.arange(size, dtype="i4")
    is_rising = positions >= np.arange(size + 1)[:, None]
    steps = np.cumsum(np.where(is_rising, 1, -1) * rng.integers(0, 3, is_rising.shape), axis=1)
    keys = (steps + 2**31 + 1000).astype("u4")
    merged, order = jax.jit(jax.vmap(sort_valley_with, (0, 0, None)))(keys, is_rising, positions)
    np.testing.assert_array_equal(merged, np.sort(keys))
    np.testing.assert_array_equal(np.take_along_axis(keys, np.asarray(order), 1), merged)
    assert (np.sort(order) == positions).all()


@pytest.mark.parametrize("length", [401, 4500, 40_000])
@pytest.mark.slowest
def test_the_tails_of_a_lone_variable_at_any_length_and_speed(route, length):
    """Long chains count bits at first, and turn to an FFT if they mix slowly."""
    for phi in (0.5, 0.998):
        draws = with_ties(ar1(phi, (2, length)))
        np.testing.assert_allclose(jd.ess_tail(draws), oracle.ess_tail(draws), rtol=1e-3)


@pytest.mark.slow
def test_ranks_stay_exact_beyond_the_integers_of_float32():
    size = 2**24 + 64
    values = jnp.arange(size, dtype="i4")[None]
    scores = jax.jit(lambda x: Ranking.of(Series(x, size)).normal_scores("f4").values[0, -99:])(
        values
    )
    expected = -oracle.stats.norm.ppf((np.arange(99, 0, -1) - 3 / 8) / (size + 1 / 4))
    np.testing.assert_allclose(scores, expected, rtol=1e-5)


@given(st.integers(0, 100), st.integers(0, 2**31 - 1))
def test_shares_of_a_count_are_exact_in_int32(percent, count):
    assert floor_share(percent / 100, jnp.int32(count)) == percent * count // 100
    assert ceil_share(percent / 100, count) == -(-percent * count // 100)
