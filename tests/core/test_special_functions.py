import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxdiag._core.cramer import cramer_von_mises_survival, scaled_bessel_k
from jaxdiag._core.fisher import beta_quantile, f_quantile, f_survival
from jaxdiag._ops import on_host
from tests.support import strict

pytestmark = pytest.mark.optimised

DF1 = [1, 2, 3, 7, 63, 2047]
DF2 = [1, 2, 3.5, 10, 300, 1e4, 1e6, 1e9, 1e13, np.inf]
PRECISIONS = pytest.mark.parametrize(("dtype", "rtol"), [("f4", 1e-4), ("f8", 1e-7)])


def grid(dtype, *axes):
    return [x.astype(dtype) for x in np.meshgrid(*axes)]


def evaluate(function, *arrays):
    """The values from JAX and from NumPy, stacked."""
    with strict(arrays[0].dtype == np.float64):
        result = jax.jit(function)(*arrays)
    with on_host():
        plain = function(*arrays)
    assert result.dtype == plain.dtype == arrays[0].dtype
    return np.stack([result, plain])


def assert_both(actual, expected, rtol):
    np.testing.assert_allclose(actual, np.broadcast_to(expected, actual.shape), rtol=rtol)


def scipy_quantile(prob, df1, df2):
    """SciPy's own F loses digits at a huge df2, where the chi-square limit has none to lose."""
    prob, df1, df2 = (x.astype(float) for x in (prob, df1, df2))
    limit = stats.chi2.ppf(prob, df1) / df1
    return np.where(df2 <= 1e9, stats.f.ppf(prob, df1, np.minimum(df2, 1e9)), limit)


@PRECISIONS
@pytest.mark.slow
def test_f_quantile(dtype, rtol):
    args = grid(dtype, [0.001, 0.3, 0.5, 0.75, 0.975, 0.9995, 0.999999], DF1, DF2)
    assert_both(evaluate(f_quantile, *args), scipy_quantile(*args), rtol=rtol)


@PRECISIONS
def test_f_survival_keeps_its_digits_far_in_the_tail(dtype, rtol):
    tail, df1, df2 = grid("f8", [0.999, 0.6, 0.1, 1e-4, 1e-9], DF1, DF2[:7])
    x = stats.f.isf(tail, df1, df2).astype(dtype)
    actual = evaluate(f_survival, x, df1.astype(dtype), df2.astype(dtype))
    assert_both(actual, stats.f.sf(x.astype(float), df1, df2), rtol=rtol)


def test_f_survival_at_its_ends():
    x = np.array([0, 1e30, np.inf, np.nan], "f4")
    actual = evaluate(f_survival, x, np.full(4, 7, "f4"), np.full(4, 300, "f4"))
    assert_both(actual, [1, 0, 0, np.nan], rtol=0)


@PRECISIONS
@pytest.mark.slow
def test_beta_quantile(dtype, rtol):
    sizes = [1, 1.5, 20, 4e3, 1e6, 3e7]
    args = grid(dtype, [0.1586553, 0.8413447], sizes, sizes)
    expected = stats.beta.ppf(*(x.astype(float) for x in args))
    assert_both(evaluate(beta_quantile, *args), expected, rtol=rtol)


@PRECISIONS
def test_bessel_k(dtype, rtol):
    x = np.logspace(-6, 8, 57).astype(dtype)
    actual = evaluate(lambda x: scaled_bessel_k(0.25, x), x)
    assert_both(actual, special.kve(0.25, x.astype(float)), rtol=rtol)


@PRECISIONS
def test_cramer_von_mises_against_the_full_series(dtype, rtol):
    q = np.geomspace(0.003, 3, 60).astype(dtype)
    k, exact = np.arange(40)[:, None], q.astype(float)
    u = (4 * k + 1) ** 2 / (16 * exact)
    terms = special.gamma(k + 0.5) / special.factorial(k) * np.sqrt(4 * k + 1) * np.exp(-u)
    cdf = np.sum(terms * special.kv(0.25, u), axis=0) / (np.pi**1.5 * np.sqrt(exact))
    assert_both(evaluate(cramer_von_mises_survival, q), 1 - cdf, rtol=rtol)


def test_cramer_von_mises_falls_to_zero():
    q = np.array([0, 0.4614, 12, 100, np.inf], "f4")
    far, _ = integrate.quad(
        lambda y: np.sqrt(-y / np.sin(y)) / y * np.exp(-6 * y**2),
        np.pi,
        2 * np.pi,
        epsabs=0,
        epsrel=1e-6,
    )
    expected = [1, 0.05, 2 / np.pi * far, 0, 0]
    assert_both(evaluate(cramer_von_mises_survival, q), expected, rtol=1e-3)
