"""`sample` on a CPU: one program holds the density, and threads do not change the draws."""

import threading
from unittest import mock

import blackjax  # noqa: F401 (it compiles a logarithm when it is imported)
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._sampling import steps
from tests.samplers.truth import QUICK, assert_found
from tests.sampling.halting import assert_identical
from tests.support import compilations

KEY = jax.random.key(0)


def starts(dim):
    return np.random.default_rng(0).uniform(-2, 2, (4, dim)).astype("f4")


def test_the_density_is_compiled_once_and_little_else():
    """The search for starts, the warm-up, the check of rounding and the draws share it."""

    def logdensity(x):
        return -jnp.sum(jnp.cosh(3 * x))

    texts, compile_ = [], jax.stages.Lowered.compile

    def record(lowered):
        texts.append(lowered.as_text())
        return compile_(lowered)

    with compilations() as events, mock.patch.object(jax.stages.Lowered, "compile", record):
        run = jd.sample(KEY, logdensity, 3 * starts(3), QUICK)
    assert run.converged
    assert {x["fun_name"] for x in events} <= {"jit(_one_chain)", "jit(_key_and_starts)"}
    assert [x["fun_name"] for x in events].count("jit(_one_chain)") == 1
    assert {text.count("chlo.sinh") for text in texts} == {1}


def test_threads_do_not_change_the_draws():
    def fit(seconds):
        with mock.patch.object(steps, "_WORTH_THREADS", seconds):
            return jd.sample(KEY, lambda x: -x @ x / 2, starts(2), QUICK)

    with mock.patch.object(steps, "_threads", wraps=steps._threads) as pool:
        alone = fit(np.inf)
        assert not pool.called
        shared = fit(-1)
        assert pool.called
    assert_identical(shared, alone)
    assert_found(shared, 0, 1)


@pytest.mark.slow
def test_a_callback_is_never_called_for_two_chains_at_once():
    lock, clashes = threading.Lock(), []

    def enter():
        if lock.acquire(blocking=False):
            threading.Event().wait(1e-4)
            lock.release()
        else:
            clashes.append(None)

    def logdensity(x):
        jax.debug.callback(enter)
        return -x @ x / 2

    with mock.patch.object(steps, "_WORTH_THREADS", -1):
        run = jd.sample(KEY, logdensity, starts(2), QUICK, max_warmup=20, max_steps=20)
    assert (run.num_steps, clashes) == (20, [])


@pytest.mark.parametrize(("correlation", "num_used"), [(0.0, 16), (0.999, 100)])
@pytest.mark.slow
def test_the_default_metric_uses_only_directions_that_save_time(correlation, num_used):
    def logdensity(phi, x):
        return -(x[0] ** 2 + jnp.sum((x[1:] - phi * x[:-1]) ** 2) / (1 - phi**2)) / 2

    target = jax.tree_util.Partial(logdensity, np.array(correlation, "f4"))
    warm = jd.warm_up(KEY, target, starts(100))
    assert warm.settled
    assert np.count_nonzero(warm.params.tuning.metric.directions.any(axis=1)) == num_used


def test_what_is_observed_is_part_of_the_target(tmp_path):
    def fit(shift, **options):
        options |= {"observe": lambda state, _: state.position + shift, "max_steps": 10}
        return jd.sample(KEY, lambda x: -x @ x / 2, starts(2), QUICK, max_warmup=10, **options)

    run = fit(0.0, checkpoint=tmp_path / "run.npz")
    assert_identical(fit(0.0, resume=run).draws, run.draws)
    for options in ({"resume": run}, {"checkpoint": tmp_path / "run.npz"}):
        with pytest.raises(ValueError, match="differs"):
            fit(100.0, **options)


@pytest.mark.slow
def test_a_density_can_be_debugged_without_jit():
    with jax.disable_jit():
        limits = {"max_warmup": 1, "max_steps": 1, "max_tree_depth": 1}
        assert jd.sample(KEY, lambda x: -x @ x / 2, starts(2)[:1], QUICK, **limits).num_steps == 1
