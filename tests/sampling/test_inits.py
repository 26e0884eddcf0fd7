import jax
import numpy as np
import pytest

import jaxdiag as jd

KEY = jax.random.key(0)
MEAN = {"a": 1, "b": np.array([2.0, -3.0])}
MATRIX = np.array([[1, 0.5, 0], [0.5, 4, -1], [0, -1, 1]])


@pytest.mark.parametrize(
    ("cov", "expected"),
    [
        (2.0, 2 * np.eye(3)),
        ({"a": 1.0, "b": np.array([4.0, 0.25])}, np.diag([1, 4, 0.25])),
        (MATRIX, MATRIX),
        (np.ones((3, 3)), np.ones((3, 3))),
    ],
)
def test_starts_have_the_inflated_covariance(cov, expected):
    starts = jd.overdispersed_inits(KEY, MEAN, cov, 100_000)
    flat = np.column_stack([starts["a"], starts["b"]])
    np.testing.assert_allclose(flat.mean(axis=0), [1, 2, -3], atol=0.05)
    np.testing.assert_allclose(np.cov(flat.T) / 4, expected, atol=0.06)


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        (-1.0, "negative"),
        (np.eye(2), "3 x 3"),
        (np.tril(MATRIX), "symmetric"),
        (2 - np.eye(3), "definite"),
    ],
)
def test_a_bad_covariance_is_explained(cov, message):
    with pytest.raises(ValueError, match=message):
        jd.overdispersed_inits(KEY, MEAN, cov, 4)
