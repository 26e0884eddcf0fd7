import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdiag as jd
from tests.support import assert_trees_close, strict

KEY = jax.random.key(0)


def normal(x):
    return -jnp.sum(x**2) / 2


def log_gamma(x):
    return jnp.sum(2 * x - jnp.exp(x))


@pytest.mark.slow
def test_long_steps_leave_a_skewed_and_a_walled_target_invariant():
    def logdensity(p):
        x = p["walled"]
        return log_gamma(p["skewed"]) + jnp.where(x > 2, jnp.inf, jnp.log(x) - x)

    rng, size = np.random.default_rng(0), 20_000
    truth = {"skewed": stats.loggamma(2), "walled": stats.make_distribution(stats.gamma)(a=2)}
    truth["walled"] = stats.truncate(truth["walled"], 0, 2)
    start = {
        "skewed": truth["skewed"].rvs((size, 1), random_state=rng),
        "walled": truth["walled"].icdf(rng.random(size)),
    }
    kernel, params, state = jd.tunable_hmc(
        logdensity, start, step_size={"skewed": 0.9, "walled": 0.2}
    )
    for key in jax.random.split(KEY, 20):
        state, info = kernel(key, state, params)
    assert 0.2 < info.accept_prob.mean() < 0.8
    assert info.is_divergent.any()
    assert not info.accept_prob[info.is_divergent].any()
    assert np.isfinite(info.energy).all()
    # The kinetic energy of two coordinates has mean 1 and variance 1.
    assert np.mean(info.energy + state.logdensity) == pytest.approx(1, abs=4 / np.sqrt(size))
    for name, own in truth.items():
        assert stats.kstest(np.ravel(state.position[name]), own.cdf).pvalue > 0.001


def test_one_integration_step_is_mala():
    x, step = np.random.default_rng(0).standard_normal((5000, 2)), np.array([0.3, 0.8])
    with strict(x64=True):
        kernel, params, state = jd.tunable_hmc(
            log_gamma, x, num_integration_steps=1, step_size=step, jitter=0
        )
        info = jax.tree.map(np.asarray, kernel(KEY, state, params)[1])

    def noise(start, end):
        return (end - start - step**2 / 2 * (2 - np.exp(start))) / step

    def log_flow(start, end):
        return np.sum(2 * start - np.exp(start) - noise(start, end) ** 2 / 2, axis=1)

    y = info.proposal
    np.testing.assert_array_equal(info.position, x)
    assert stats.kstest(noise(x, y).ravel(), "norm").pvalue > 0.001
    expected = np.exp(np.minimum(log_flow(y, x) - log_flow(x, y), 0))
    assert_trees_close(info.accept_prob, expected, rtol=1e-8, atol=1e-12)


@pytest.mark.slow
def test_gradients_agree_with_finite_differences_although_a_chain_overflows():
    x = np.random.default_rng(0).standard_normal((8, 2))
    x[0], direction = (-1e4, 700.0), np.array([0.6, -0.8])
    with strict(x64=True):
        kernel, params, state = jd.tunable_hmc(log_gamma, x, step_size=0.4)

        def objective(log_step_size):
            _, info = kernel(KEY, state, {"log_step_size": log_step_size})
            healthy = jax.tree.map(lambda x: x[1:], info)
            return jd.smooth.jump(healthy.position, healthy.proposal, healthy.accept_prob), info

        @jax.jit
        def compute(point):
            (value, info), reverse = jax.value_and_grad(objective, has_aux=True)(point)
            _, forward, _ = jax.jvp(objective, (point,), (direction,), has_aux=True)
            return value, info.proposal[0], [reverse @ direction, forward]

        point = np.asarray(params["log_step_size"])
        _, overflowed, slopes = compute(point)
        above, below = (float(compute(point + h * direction)[0]) for h in (1e-6, -1e-6))
    assert not np.abs(overflowed).max() < 1e200
    assert_trees_close(slopes, [(above - below) / 2e-6] * 2, rtol=1e-6)


def test_a_rebuilt_kernel_is_equal():
    first, second, other = (
        jd.tunable_hmc(normal, np.zeros((4, 2), int), jitter=jitter)[0] for jitter in (0.1, 0.1, 0)
    )
    assert (first, hash(first)) == (second, hash(second))
    assert first != other


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_integration_steps": 0}, "num_integration_steps=0 is too small"),
        ({"jitter": 1}, "jitter=1 is not a share"),
        ({"step_size": 0.0}, "step_size=0.0 is unusable"),
        ({"step_size": np.ones(3)}, "broadcasts to one position"),
        ({"step_size": {"a": 1.0}}, "broadcasts to one position"),
        ({"initial_positions": 1.0}, "chains on its first axis"),
        ({"initial_positions": np.array([[0, 0], [0, 0], [np.inf, 0], [0, 0]])}, r"Chains \[2\]"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jd.tunable_hmc(normal, **{"initial_positions": np.zeros((4, 2))} | options)


def test_missing_or_misshapen_params_are_named():
    kernel, _, state = jd.tunable_hmc(normal, np.zeros((4, 2)))
    with pytest.raises(TypeError, match=r"params=tuned\.params"):
        jd.sample_until(KEY, kernel, state)
    with pytest.raises(ValueError, match="log_step_size has the shapes"):
        kernel(KEY, state, {"log_step_size": np.zeros((4, 2))})


@pytest.mark.slow
def test_optax_loads_on_first_use_and_blackjax_never():
    script = (
        "import sys, jaxdiag as jd; jd.smooth; assert 'optax' not in sys.modules;"
        "jd.tunable_hmc; assert 'blackjax' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
