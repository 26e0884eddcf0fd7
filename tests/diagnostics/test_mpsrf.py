import jax
import numpy as np
import pytest
from scipy import linalg

import jaxdiag as jd
from tests.support import ar1

FREE = ar1(0.5, (4, 200, 6)) + np.float32(0.3) * ar1(0, (4, 1, 6), seed=1)


def by_definition(x):
    m, n, _ = x.shape
    within = np.mean([np.cov(chain.T) for chain in x.astype(float)], axis=0)
    largest = linalg.eigh(np.cov(x.mean(axis=1).T), within, eigvals_only=True)[-1]
    return np.sqrt((n - 1) / n + (1 + 1 / m) * largest)


@pytest.mark.slow
def test_constant_and_collinear_directions_are_left_out(route):
    simplex = np.asarray(jax.nn.softmax(FREE[..., :5]))
    padded = np.concatenate([simplex, np.ones((4, 200, 1), "f4")], axis=-1)
    assert jd.mpsrf(padded) == pytest.approx(by_definition(simplex[..., :4]), rel=1e-4)
    assert jd.multi_ess(padded) == pytest.approx(float(jd.multi_ess(simplex[..., :4])), rel=1e-3)


def test_units_do_not_matter(route):
    scaled = FREE * np.logspace(-30, 30, 6, dtype="f4")
    assert jd.mpsrf(scaled) == pytest.approx(by_definition(FREE), rel=1e-4)


def test_a_direction_in_which_chains_differ_but_never_move_is_not_left_out(route):
    draws = FREE.copy()
    draws[..., 0] = draws[..., 1] + np.arange(4)[:, None]
    assert jd.mpsrf(draws) > 100


def test_autoburnin_keeps_the_second_half():
    actual = jd.mpsrf(FREE, autoburnin=True, num_draws=151)
    assert actual == pytest.approx(by_definition(FREE[:, 76:151]), rel=1e-4)


def test_more_variables_than_draws_count_only_if_they_vary(route):
    draws = ar1(0, (2, 10, 50))
    assert np.isnan(jd.mpsrf(draws))
    draws[..., :47] = 0
    assert jd.mpsrf(draws) == pytest.approx(by_definition(draws[..., 47:]), rel=1e-4)


def test_one_nan_spoils_the_whole(route):
    draws = FREE.copy()
    draws[1, 5, 2] = np.nan
    assert np.isnan(jd.mpsrf(draws))
