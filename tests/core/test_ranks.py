import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxdiag._core.ranks import Ranking
from jaxdiag._core.series import Series
from jaxdiag._core.shares import ceil_share, floor_share
from jaxdiag._core.variable import Variable
from tests import oracle

pytestmark = pytest.mark.optimised

SHAPE = (3, 45)


@jax.jit
def transforms(values, length):
    variable = Variable(Series(values, length))
    scores = variable.scores.values
    return scores, jax.vmap(variable.order_statistic)(jnp.arange(values.size, dtype="i4"))


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4", "u4", "i8"])
@given(data=st.data(), length=st.integers(2, SHAPE[1]))
def test_ranks_and_order_statistics_are_exact_for_any_values(dtype, data, length):
    finite = {"allow_nan": False, "allow_infinity": False} if "f" in dtype else None
    values = data.draw(arrays(dtype, SHAPE, elements=finite))
    with jax.enable_x64("8" in dtype):
        scores, ordered = map(np.asarray, transforms(values, np.int32(length)))
    used, half = values[:, :length], length // 2
    halves = np.hstack([used[:, :half], used[:, -half:]]).reshape(-1, half)
    np.testing.assert_allclose(scores[:, :half], oracle.scores(halves), atol=1e-5)
    np.testing.assert_array_equal(ordered[: used.size], np.sort(used, axis=None))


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
