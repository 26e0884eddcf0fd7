from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxdiag as jd
from tests.support import assert_trees_close, compilations, strict

KEY = jax.random.key(0)
SCALES = np.geomspace(0.05, 20, 6).astype(np.float32)
NUM_CHAINS, NUM_DRAWS = 8, 2000


def logdensity(x):
    """Three normal coordinates and three that are log-gamma, with scales that differ 400-fold."""
    z = x / SCALES
    return jnp.sum(3 * z[1::2] - jnp.exp(z[1::2]) - z[::2] ** 2 / 2)


@partial(jax.jit, static_argnums=0)
def draw(kernel, state, params):
    def step(state, key):
        state, _ = kernel(key, state, params)
        return state, state.position / SCALES

    return jax.lax.scan(step, state, jax.random.split(jax.random.key(1), NUM_DRAWS))[1]


@cache
def tuned_hmc(step_size=0.1, spread=2):
    """The result of tuning, and the standardised draws after it beside their squares."""
    start = np.linspace(-spread, spread, NUM_CHAINS, dtype=np.float32)[:, None] * SCALES
    kernel, params, state = jd.tunable_hmc(logdensity, start, step_size=step_size)
    tuned = jd.tune(KEY, kernel, params, state)
    z = np.swapaxes(draw(kernel, tuned.state, tuned.params), 0, 1)
    return tuned, np.concatenate([z, z**2], axis=2)


def efficiency(moments):
    return float(jd.ess_mean(moments).min()) / (NUM_CHAINS * NUM_DRAWS)


class TestHmc:
    @pytest.mark.slow
    def test_draws_have_the_moments_of_the_target(self):
        _, moments = tuned_hmc()
        laws = [stats.norm(), stats.loggamma(3)] * 3
        truth = [law.moment(order) for order in (1, 2) for law in laws]
        assert np.all(
            abs(moments.mean(axis=(0, 1), dtype=float) - truth) < 4 * jd.mcse_mean(moments)
        )

    def test_draws_are_nearly_independent(self):
        tuned, moments = tuned_hmc()
        assert efficiency(moments) > 0.6
        assert tuned.trace.objective.shape == tuned.trace.acceptance_rate.shape == (1000,)
        assert tuned.trace.objective[-100:].mean() > tuned.trace.objective[:10].mean()

    # At 0.04 the stiffest coordinate starts on a local maximum, beyond its mirror point.
    @pytest.mark.parametrize("step_size", [0.001, 0.04, 10.0, 1e6])
    def test_the_first_step_size_does_not_matter(self, step_size):
        tuned, moments = tuned_hmc(step_size)
        assert (tuned.trace.acceptance_rate[0] < 0.05) == (step_size > 1)
        assert efficiency(moments) == pytest.approx(efficiency(tuned_hmc()[1]), rel=0.3)
        assert_trees_close(tuned.params, tuned_hmc()[0].params, rtol=0, atol=0.2)

    def test_chains_that_start_on_a_steep_wall_come_down(self):
        assert efficiency(tuned_hmc(spread=12)[1]) > 0.6

    def test_a_second_call_does_not_compile(self):
        tuned_hmc()
        with compilations() as compiled:
            tuned_hmc(0.3)
        assert not compiled

    @pytest.mark.parametrize("dtype", ["f4", "f8"])
    def test_exports_under_vmap_and_keeps_the_dtype(self, dtype):
        def fit(seed, start):
            sampler = jd.tunable_hmc(lambda p: -jnp.sum(p["x"] ** 2), {"x": start})
            return jd.tune(jax.random.key(seed), *sampler).params["log_step_size"]["x"]

        with strict(x64=True):
            export = jax.export.export(jax.jit(jax.vmap(fit)), platforms=("cuda", "tpu"))
            (result,) = export(np.arange(3), np.zeros((3, 4, 2), dtype)).out_avals
        assert (result.shape, result.dtype) == ((3, 2), dtype)


def random_walk(key, x, param, to_step):
    """Metropolis on a normal target, whose proposal overflows long before its step does."""
    noise_key, accept_key = jax.random.split(key)
    proposal = x + (to_step(param) ** 8) ** 0.125 * jax.random.normal(noise_key, x.shape)
    accept_prob = jnp.exp(jnp.minimum((x**2 - proposal**2) / 2, 0))
    info = {"position": x, "proposal": proposal, "accept_prob": accept_prob}
    return jnp.where(jax.random.uniform(accept_key, x.shape) < accept_prob, proposal, x), info


def test_a_users_kernel_is_rescued_whatever_its_parameter_means():
    def fit(reading, param):
        def to_step(param):
            return jax.lax.switch(reading, [jnp.abs, jnp.exp, lambda x: jnp.exp(-x)], param)

        kernel = partial(random_walk, to_step=to_step)
        tuned = jd.tune(KEY, kernel, param, jnp.zeros(64), optimizer=optax.adam(0.05))
        return tuned.trace.acceptance_rate

    rates = jax.jit(jax.vmap(fit))(np.arange(3), np.float32([1e6, 14, -14]))
    assert not rates[:, 0].any()
    # In one dimension the longest jumps come at an acceptance rate of about 0.44.
    assert_trees_close(rates[:, -200:].mean(axis=1), np.full(3, 0.44), rtol=0, atol=0.1)


def report_params(key, count, params):
    return count + 1, (count, params)


def closeness(info):
    _, params = info
    return -jnp.sum((params["w"] - 3) ** 2) - (params["b"][0] + 1) ** 2


PARAMS = {"w": np.zeros(2, np.float32), "b": (0.0, 7)}


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adamw(0.1, weight_decay=1e-6),
        optax.chain(optax.sgd(0.1), optax.contrib.reduce_on_plateau()),
        optax.lbfgs(),
        optax.MultiSteps(optax.sgd(0.1), 2),
    ],
    ids=["needs params", "needs the value", "needs a line search", "is no tuple"],
)
def test_any_optimizer_maximises_any_objective_of_any_params(optimizer):
    tuned = jd.tune(
        KEY, report_params, PARAMS, 0, objective=closeness, optimizer=optimizer, num_steps=300
    )
    assert_trees_close(tuned.params, {"w": np.full(2, 3), "b": (-1, 7)}, rtol=1e-3)
    assert (tuned.state, tuned.trace.objective[0]) == (300, -19)
    assert np.isnan(tuned.trace.acceptance_rate).all()


def test_gradients_that_are_not_finite_are_skipped():
    def fit(period, factor):
        def objective(info):
            return closeness(info) * jnp.where(info[0] % period == 0, factor, 1)

        return jd.tune(KEY, report_params, PARAMS, 0, objective=objective).params["w"][0]

    ends = jax.jit(jax.vmap(fit))(np.array([3, 3, 3, 1]), np.array([np.nan, np.inf, 1e30, np.nan]))
    assert_trees_close(ends, np.array([3, 3, 3, 0]), rtol=0.01)


def test_an_optimizer_that_gives_nan_changes_nothing():
    optimizer = optax.scale(np.nan)
    tuned = jd.tune(KEY, report_params, PARAMS, 0, objective=closeness, optimizer=optimizer)
    assert_trees_close(tuned.params, PARAMS, rtol=0)


def test_a_state_that_overflows_is_held_until_the_step_is_shorter():
    def kernel(key, state, log_step):
        return (state[0] * 0 + jnp.exp(jnp.exp(log_step)), key), log_step

    tuned = jd.tune(KEY, kernel, 10.0, (1.0, KEY), objective=lambda x: -((x - 1) ** 2))
    assert tuned.params == pytest.approx(1, abs=0.01)
    assert np.isfinite(tuned.state[0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"num_steps": 0}, "num_steps=0 is too small"),
        ({"optimizer": optax.adam}, r"like optax\.adam\(0\.05\)"),
        ({"objective": None}, "info has no position, proposal, accept_prob"),
        ({"objective": lambda info: info[1]["w"]}, "not one float"),
        ({"params": {"w": 1}}, "params holds no floats"),
        (
            {"kernel": lambda key, state, params: state},
            r"kernel returned .* the pair \(state, info\)",
        ),
    ],
)
def test_bad_arguments_are_named(changes, message):
    arguments = {"kernel": report_params, "params": PARAMS, "state": 0, "objective": closeness}
    with pytest.raises((TypeError, ValueError), match=message):
        jd.tune(KEY, **arguments | changes)


def test_tuning_does_no_harm_on_a_ridge():
    """The climb alone ends with steps a tenth as long, and a fortieth of the ESS."""

    @jax.jit
    def jumps_along_the_ridge(correlation):
        def ridge(x):
            shared = correlation / (1 + 9 * correlation) * x.sum() ** 2
            return -(x @ x - shared) / (2 - 2 * correlation)

        start = jax.random.normal(KEY, (NUM_CHAINS, 10))
        kernel, first, state = jd.tunable_hmc(ridge, start, num_integration_steps=30)
        params, state, _ = jd.tune(KEY, kernel, first, state, num_steps=300)

        def jump(params):
            ends = jax.vmap(lambda key: kernel(key, state, params)[0])(jax.random.split(KEY, 100))
            return jnp.mean((ends.position.sum(axis=2) - state.position.sum(axis=1)[None]) ** 2)

        return jax.vmap(jump)(jax.tree.map(lambda *both: jnp.stack(both), params, first))

    for correlation, gain in ((0.9, 1.5), (0.99, 1)):
        tuned, untuned = jumps_along_the_ridge(correlation)
        assert tuned >= gain * untuned


def test_the_result_prints_in_a_few_lines():
    tuned, _ = tuned_hmc()
    lines = str(tuned).splitlines()
    assert (lines[0], len(lines)) == ("Tuned for 1,000 steps.", 4)
    assert f"acceptance rate: {tuned.trace.acceptance_rate[-250:].mean():.2f}" in lines[2]
