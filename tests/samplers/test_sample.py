"""`sample` and `warm_up`. The studies of many seeds are in benchmarks/."""

import gc
import pickle
import weakref
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxdiag as jd
from tests.samplers.models import assert_awkward_found, awkward
from tests.samplers.pausing import assert_warm_up_can_pause
from tests.samplers.truth import QUICK, assert_found
from tests.sampling.halting import KilledError, after_slices, assert_identical, kill
from tests.support import assert_trees_close, compilations

KEY = jax.random.key(0)
STARTS = np.random.default_rng(0).uniform(-2, 2, (4, 2)).astype(np.float32)
MEAN, SD, CORRELATION = np.array([300, -0.05]), np.array([100, 0.01]), 0.999


def ridge(x):
    a, b = (x - MEAN) / SD
    return -(a**2 + (b - CORRELATION * a) ** 2 / (1 - CORRELATION**2)) / 2


DENSITIES = {
    "ridge": ridge,
    "wall": lambda x: jnp.sum(3 * 30 * x - jnp.exp(30 * x)),
    "modes": lambda x: jnp.logaddexp(*(-jnp.sum((x - at) ** 2) / 0.02 for at in (-1.5, 1.5))),
    "cliff": lambda x: jnp.where(x[0] < 2, -(x[0] ** 2 / 9 + x[1] ** 2) / 2, -jnp.inf),
    "improper": lambda x: -(x[0] ** 2) / 2,
    "cusp": lambda x: -jnp.sqrt(jnp.abs(x)).sum(),
}


def any_density(which, x):
    """One program serves all the targets."""
    return jax.lax.switch(which, list(DENSITIES.values()), x)


def target(name):
    return Partial(any_density, np.array(list(DENSITIES).index(name)))


@cache
def run_of(name, **options):
    return jd.sample(KEY, target(name), STARTS, **options)


def assert_right(draws, mean, sd):
    summary = jd.summary(draws)
    assert np.all(abs(summary.mean - mean) < 4 * summary.mcse_mean)
    assert np.all(abs(summary.sd - sd) < 4 * summary.mcse_sd)


def test_a_badly_scaled_ridge_costs_as_little_as_a_standard_normal():
    run = run_of("ridge")
    assert run.reliable
    assert_right(run.draws, MEAN, SD)
    assert run.warmup.settled
    assert run.num_gradients < 8000
    assert f"settled after {run.warmup.num_steps} steps" in str(run)


def test_chains_come_down_from_a_wall_that_nearly_overflows():
    law = stats.loggamma(3, scale=1 / 30)
    assert run_of("wall").reliable
    assert_right(run_of("wall").draws, law.mean(), law.std())


@pytest.mark.slow
def test_an_infinite_density_far_out_catches_no_chain():
    def overflowing(x):
        return jnp.where(abs(x).max() > 0.06, jnp.inf, -(x @ x) / 2e-4)

    run = jd.sample(KEY, overflowing, STARTS / 100)
    assert run.converged
    assert_right(run.draws, 0, 0.01)


def test_stats_are_those_of_the_draws():
    run = run_of("ridge")
    expected = np.apply_along_axis(ridge, 2, np.asarray(run.draws, float))
    assert_trees_close(run.stats.logdensity, expected, atol=0.01)
    assert run.num_gradients == run.warmup.num_gradients + run.stats.num_integration_steps.sum()


def test_chains_in_separate_modes_stay_there_and_never_converge():
    starts = np.float32([[-1.5, -1.5], [-1, -2], [1.5, 1.5], [2, 1]])
    run = jd.sample(KEY, target("modes"), starts, max_warmup=300)
    assert (run.converged, run.warmup.settled, run.warmup.num_steps) == (False, False, 300)
    assert (run.stop, run.forecast) == (jd.Stop.STALLED, np.inf)
    assert np.all(np.sign(run.draws) == np.sign(starts)[:, None])
    assert "chains 0, 1 near -1.50; chains 2, 3 near 1.50" in " ".join(str(run).split())


def test_an_improper_target_ends_unconverged():
    run = run_of("improper")
    assert (run.converged, run.warmup.settled) == (False, False)
    assert run.num_gradients < 200_000


def test_divergences_that_persist_fail_the_run_after_retries():
    run, fixed = run_of("cliff"), run_of("cliff", target_acceptance_rate=0.8)
    for own, retries in ((run, 3), (fixed, 0)):
        assert (own.converged, own.stop, own.params.num_retries) == (0, jd.Stop.DIVERGENT, retries)
        assert own.stats.is_divergent.any()
    spent_on_draws = run.num_gradients - run.warmup.num_gradients
    assert spent_on_draws > run.stats.num_integration_steps.sum() + 3 * 400
    assert "retry with a shorter step, 3 times. That was no cure" in str(run)


def test_a_retry_drops_the_draws_and_cures_a_step_that_is_too_long():
    run = run_of("ridge", max_steps=50)
    tuning = run.params.tuning._replace(step_size=np.full(4, 2.5, np.float32))
    too_long = replace(run, params=run.params._replace(tuning=tuning))
    cured = jd.sample(KEY, target("ridge"), resume=too_long)
    assert cured.reliable
    assert cured.params.num_retries > 0
    assert not np.isin(cured.draws[:, :50, 0], run.draws).any()


@pytest.mark.parametrize("rate", [0.7, 0.95])
def test_a_given_acceptance_rate_is_met(rate):
    run = run_of("ridge", target_acceptance_rate=rate)
    assert 1 - run.info.acceptance_rate.mean() == pytest.approx(1 - rate, rel=0.5)


@pytest.mark.parametrize("max_warmup", [1, 7, 25])
def test_the_warm_up_keeps_to_its_limit(max_warmup):
    warm = jd.warm_up(KEY, target("ridge"), STARTS, max_steps=max_warmup)
    assert (warm.num_steps, warm.settled) == (max_warmup, False)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(warm))


def test_a_stored_run_continues_as_if_unbroken():
    whole = run_of("ridge")
    stored = pickle.loads(pickle.dumps(run_of("ridge", max_steps=50)))
    resumed = jd.sample(KEY, target("ridge"), resume=stored)
    assert_trees_close(resumed.draws, whole.draws, rtol=0)
    assert resumed.num_gradients == whole.num_gradients
    with pytest.raises(ValueError, match=r"argument .which. has changed"):
        jd.sample(KEY, target("wall"), resume=stored)


def test_new_data_compile_nothing_even_with_retries():
    run_of("ridge")
    with compilations() as compiled:
        jd.sample(KEY, target("cliff"), STARTS + np.float32(-0.1))
    assert compiled == []


def test_what_the_target_reads_is_read_anew():
    centre, scale = np.zeros(2, "f4"), SimpleNamespace(value=1.0)

    def make():
        return lambda x: -jnp.sum(((x - centre) / scale.value) ** 2) / 2

    fit, logdensity = partial(jd.sample, KEY, criterion=QUICK, metric="diagonal"), make()
    first = fit(logdensity, STARTS)
    centre += 50
    with compilations() as compiled:
        moved, again = fit(logdensity, STARTS), fit(make(), STARTS)
    assert compiled == []
    assert_found(moved, 50, 1)
    assert_identical(again, moved)
    with pytest.raises(ValueError, match="another posterior"):
        fit(logdensity, resume=first)
    scale.value = 3.0
    warm = jd.warm_up(KEY, logdensity, STARTS, metric="diagonal")
    assert_found(jd.sample_until(KEY, warm.step, warm.state, QUICK, params=warm.params), 50, 3)


def test_the_depth_of_the_trees_can_be_limited_and_raised_again():
    fit = partial(jd.sample, KEY, target("ridge"), STARTS, QUICK, metric="diagonal")
    short = fit(max_tree_depth=2, max_warmup=100, max_steps=100)
    assert short.stats.num_integration_steps.max() == 3
    assert short.warmup.num_gradients < 4 * (100 * 3 + 250)
    exported = short.to_arviz().sample_stats
    np.testing.assert_array_equal(exported["reached_max_treedepth"], exported["tree_depth"] == 2)
    assert exported["reached_max_treedepth"].any()
    longer = fit(resume=short, max_tree_depth=11, max_steps=120)
    assert longer.stats.num_integration_steps.max() > 3


def test_allowed_divergences_cause_no_retry():
    run = run_of("cliff", allow_divergences=True)
    assert (run.converged, run.reliable, run.params.num_retries) == (True, False, 0)


def test_every_gradient_is_counted_and_the_closure_is_freed():
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(None))
        return -jnp.sum((100 * x) ** 2)

    warm = jd.warm_up(KEY, counted, STARTS, metric="diagonal")
    assert warm.num_gradients == len(calls)
    alive = weakref.ref(counted)
    del counted, warm
    gc.collect()
    assert alive() is None


@pytest.mark.slow
def test_under_jit_and_vmap_each_run_ends_in_its_own_way():
    def fit(which, starts):
        criterion = jd.criteria.Threshold(jd.rhat_basic, max=1.01)  # quick to compile
        return jd.sample(KEY, Partial(any_density, which), starts, criterion, metric="diagonal")

    which = np.array([list(DENSITIES).index(name) for name in ("wall", "cliff", "cliff")])
    runs = jax.jit(jax.vmap(fit))(which, np.stack([STARTS, STARTS, STARTS + 3]))
    assert list(runs.stop) == [jd.Stop.CONVERGED, jd.Stop.DIVERGENT, jd.Stop.NON_FINITE]
    assert list(runs.params.num_retries[1:]) == [3, 0]
    law = stats.loggamma(3, scale=1 / 30)
    assert_right(jax.tree.map(lambda x: x[0], runs).draws, law.mean(), law.std())


def counts(y, exposure=1.0):
    rate = numpyro.sample("rate", dist.Gamma(2, 1))
    numpyro.deterministic("wait", 1 / rate)
    numpyro.deterministic("total", y.sum())
    numpyro.sample("y", dist.Poisson(exposure * rate), obs=y)


def test_a_numpyro_model_gives_its_conjugate_posterior():
    run = jd.sample(KEY, jd.numpyro_model(counts, y=np.float32([2, 5, 4])))
    law = stats.gamma(2 + 11, scale=1 / 4)
    assert run.reliable
    assert_right(run.draws["rate"], law.mean(), law.std())
    assert_trees_close(run.draws["wait"], 1 / np.asarray(run.draws["rate"]))
    with pytest.raises(ValueError, match=r"any start that was tried.*sites \['y'\]"):
        jd.sample(KEY, jd.numpyro_model(counts, y=np.float32([2, np.nan, 4])))


@pytest.mark.slow
def test_entries_that_obs_mask_leaves_unused_are_named_and_set_aside():
    run = jd.sample(KEY, jd.numpyro_model(awkward), criterion=QUICK, metric="diagonal")
    assert_awkward_found(run)


def coin():
    numpyro.sample("heads", dist.Bernoulli(numpyro.sample("p", dist.Uniform())))


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=2):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": target("cliff"), "initial_positions": STARTS * 0 + 3}, "The log density is"),
        ({"target": target("cusp"), "initial_positions": STARTS * 0}, "The gradient of the log"),
        ({"target": lambda x: -(x**2)}, r"returned float32\[2\], not a real scalar"),
        ({"target": lambda x: None}, r"NoneType, not a scalar.*numpyro_model"),
        ({"target": 3.0}, "The target is a float"),
        ({"initial_positions": None}, "needs initial_positions"),
        ({"initial_positions": {"a": np.zeros(4), "b": np.zeros(3)}}, r"\['b'\] has shape \(3,\)"),
        ({"target": jd.numpyro_model(coin), "initial_positions": None}, "heads. is discrete"),
        ({"target": jd.numpyro_model(subsampled)}, "rows. subsamples"),
        ({"target": jd.numpyro_model(counts, np.ones(3))}, "the model's unconstrained position"),
        ({"num_chains": 8}, "has 4 chains"),
        ({"initial_positions": np.tile(STARTS, (2, 1)), "num_chains": 4}, "has 8 chains"),
        ({"max_tree_depth": 0}, "max_tree_depth=0 is too small"),
        ({"max_tree_depth": 99}, "max_tree_depth=99 is too large"),
        ({"metric": "full"}, "metric='full' is unknown"),
        ({"target_acceptance_rate": 80}, "out of range"),
        ({"num_warmup": 10}, "no option 'num_warmup'"),
        ({"resume": 1}, "not a Run of sample"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.sample(KEY, **{"target": target("ridge"), "initial_positions": STARTS} | arguments)


def test_the_warm_up_can_pause(tmp_path):
    fit = partial(jd.sample, KEY, target("ridge"), STARTS)
    assert_warm_up_can_pause(fit, run_of("ridge"), tmp_path / "run.npz")
    with pytest.raises(ValueError, match="argument 'which' differs"):
        jd.sample(KEY, target("wall"), STARTS, checkpoint=tmp_path / "run.npz")


def test_a_checkpoint_keeps_the_retries(tmp_path):
    fit = partial(jd.sample, KEY, target("cliff"), STARTS, checkpoint=tmp_path / "run.npz")
    whole = run_of("cliff")
    for _ in range(3):
        with after_slices(4, kill, steps=150), suppress(KilledError):
            fit(checkpoint_every=0)
    assert_identical(fit(), whole)
    assert whole.params.num_retries == 3
