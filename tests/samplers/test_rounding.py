"""Log densities that float32 rounds by as much as they change."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm, poisson
from jax.tree_util import Partial
from numpyro.infer import AIES
from scipy import stats

import jaxdiag as jd
from jaxdiag.samplers._targets.density import TracedPartial, one_chain
from jaxdiag.samplers._targets.rounding import MOST_ERROR, rounding_error
from tests.samplers.truth import QUICK, assert_found
from tests.sampling.halting import KilledError, after_slices, assert_identical, kill
from tests.support import compilations

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
STARTS, NOISE = RNG.uniform(-2, 2, (4, 1)).astype("f4"), RNG.normal(size=(4, 1))
COUNTS, MANY = RNG.poisson(300_000, 200), RNG.normal(3, 1, 300_000)
LOG_RATE = stats.loggamma(COUNTS.sum(), loc=-np.log(200))


def counts(y, x):
    return poisson.logpmf(y, jnp.exp(x[0])).sum()


def error_of(logdensity, positions):
    positions, density = jnp.asarray(positions), jax.value_and_grad(logdensity)
    traced = TracedPartial.of(lambda _, x: density(x), [], one_chain(positions))
    return float(rounding_error(traced, positions))


def test_the_estimate_is_the_real_error():
    points = LOG_RATE.mean() + LOG_RATE.std() * np.linspace(-2, 2, 200, dtype="f4")[:, None]
    rounded = jax.jit(jax.vmap(partial(counts, COUNTS)))(points)
    exact = stats.poisson.logpmf(COUNTS, np.exp(points.astype("f4").astype(float))).sum(axis=1)
    found = error_of(partial(counts, COUNTS), LOG_RATE.mean() + LOG_RATE.std() * NOISE)
    assert found == pytest.approx(np.std(rounded - exact), rel=0.5)


def hidden(x):
    return jax.lax.optimization_barrier(-(x[0] ** 2) / 2 - 1e8) + 1e8 - x[0] ** 2 / 100


@pytest.mark.parametrize(
    ("logdensity", "positions", "is_coarse"),
    [
        (hidden, NOISE, True),
        (lambda x: 1e8 * x[0] - 1e6 * jnp.exp(x[0]), np.log(100) + NOISE / 1e4, True),
        (lambda x: -((x[0] - 1e8) ** 2) / 2, 1e8 + NOISE, True),
        (lambda x: norm.logpdf(MANY, x[0]).sum(), MANY.mean() + NOISE / 550, False),
        (lambda x: norm.logpdf(MANY[:999], x[0], 0.01).sum(), STARTS - 50, False),
        (lambda x: 3 * (x[0] > 0) - abs(x[0]), NOISE, False),
    ],
    ids=["cancelled", "sufficient", "position", "large data", "far out", "jump and kink"],
)
def test_rounding_is_told_from_what_resembles_it(logdensity, positions, is_coarse):
    assert (error_of(logdensity, positions) > MOST_ERROR) == is_coarse


def test_the_steep_sides_of_a_plateau_are_no_rounding():
    density = jax.value_and_grad(lambda x: -jnp.sum((x / 2.5) ** 20))
    traced = TracedPartial.of(lambda _, x: density(x), [], jnp.zeros(2))
    places = np.random.default_rng(0).uniform(-2.5, 2.5, (100, 3, 2)).astype("f4")
    assert max(rounding_error(traced, x) for x in places) < MOST_ERROR


def test_in_float64_a_cast_shows_and_an_inexact_gradient_does_not():
    with jax.enable_x64():
        assert error_of(lambda x: hidden(x.astype("f4")).astype(float), NOISE) > MOST_ERROR
        assert error_of(lambda x: -x[0] * jax.lax.stop_gradient(x[0]) / 2 - 1e8, NOISE) < 0.01


def fit(y=COUNTS, **options):
    return jd.sample(KEY, Partial(counts, y), STARTS, QUICK, metric="diagonal", **options)


@cache
def widened():
    return fit()


@pytest.mark.slow
def test_sample_moves_to_float64_and_its_run_is_usable(tmp_path):
    run = widened()
    assert not jax.config.jax_enable_x64
    assert_found(run, LOG_RATE.mean(), LOG_RATE.std())
    assert run.draws.dtype == np.float64
    assert run.num_gradients < 20_000
    assert jd.check(run, QUICK).converged
    assert jd.summary(run).sd == pytest.approx(LOG_RATE.std(), rel=0.15)
    assert "Converged" in str(run)
    np.testing.assert_array_equal(run.to_arviz().posterior["x"], run.draws)
    fit(max_steps=20).save(tmp_path / "run.npz")
    np.testing.assert_array_equal(fit(resume=jd.load(tmp_path / "run.npz")).draws, run.draws)


@pytest.mark.slowest
def test_a_checkpoint_follows_the_move(tmp_path):
    path, seen = tmp_path / "run.npz", set()
    for _ in range(100):
        try:
            with after_slices(3, kill, steps=30):
                run = fit(checkpoint=path, checkpoint_every=0)
            break
        except KilledError:
            seen.add(jd.load(path).state.position.dtype.name)
    assert seen == {"float32", "float64"}
    assert_identical(run, widened())


def test_sound_data_stay_in_float32_and_compile_nothing():
    fit(COUNTS % 5)
    few = COUNTS % 7
    with compilations() as compiled:
        run = fit(few)
    law = stats.loggamma(few.sum(), loc=-np.log(200))
    assert (compiled, run.draws.dtype) == ([], np.float32)
    assert_found(run, law.mean(), law.std())


@pytest.mark.slow
def test_the_step_of_a_warm_up_keeps_its_precision():
    warm = jd.warm_up(KEY, Partial(counts, COUNTS), STARTS, metric="diagonal")
    run = jd.sample_until(KEY, warm.step, warm.state, QUICK, params=warm.params)
    assert_found(run, LOG_RATE.mean(), LOG_RATE.std())
    with pytest.raises(ValueError, match="warm-up was in float64"):
        warm.step(KEY, warm.state, warm.params)


def test_a_target_that_cannot_leave_float32_is_refused():
    def logdensity(x):
        return jax.lax.scan(lambda total, y: (total - y**2 / 2, None), np.float32(-1e8), x)[0]

    with pytest.raises(ValueError, match=r"Rounding in the log density.*float64 was no cure"):
        jd.warm_up(KEY, logdensity, STARTS, metric="diagonal")


@pytest.mark.slowest
def test_under_jit_the_run_fails_and_says_why():
    def shifted(constant):
        def logdensity(x):
            return constant - x[0] ** 2 / 2

        return jd.sample(KEY, logdensity, STARTS, QUICK, metric="diagonal")

    coarse, sound = map(jax.jit(shifted), np.float32([-1e8, -1e3]))
    assert (coarse.stop, bool(coarse)) == (jd.Stop.ROUNDING, False)
    assert "jax_enable_x64" in str(coarse)
    assert_found(sound, 0, 1)


@pytest.mark.slowest
def test_blackjax_moves_to_float64():
    def logdensity(x):
        return -1e8 - x[0] ** 2 / 2

    assert_found(jd.sample_blackjax(KEY, logdensity, STARTS, QUICK, num_warmup=200), 0, 1)


def offset(constant):
    numpyro.sample("x", dist.Normal())
    numpyro.factor("constant", constant)


@pytest.mark.slowest
def test_an_ensemble_moves_to_float64_or_under_jit_fails():
    fit = partial(jd.sample_numpyro, KEY, AIES(offset), criterion=QUICK, num_chains=8)
    assert_found(fit((np.float32(-1e8),)), 0, 1, site="x")
    run = jax.jit(fit)((np.float32(-1e8),))
    assert (run.stop, bool(run)) == (jd.Stop.ROUNDING, False)
    assert not jd.check(run, jd.criteria.Psrf(100)).converged
