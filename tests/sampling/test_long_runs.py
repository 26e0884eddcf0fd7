"""Ctrl-C, time limits, giving up and the forecast. benchmarks/signals.py times the first two."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdiag as jd
from jaxdiag import Stop
from jaxdiag._sampling import timer
from jaxdiag.criteria._modern import rhat_and_ess
from tests.sampling.halting import after_slices, assert_identical, ctrl_c
from tests.support import assert_trees_close

KEY, START = jax.random.key(0), np.float32([[-2, 1], [-1, 2], [1, -2], [2, -1]])
APART = np.float32([[-3, 0], [3, 0], [3, 0], [-3, 0]])


def step(key, x, params):
    phi, centre = params
    return centre + phi * (x - centre) + jnp.sqrt(1 - phi**2) * jax.random.normal(
        key, x.shape
    ), None


def sample(phi=0.5, centre=0.0, state=START, key=KEY, **options):
    params = jnp.float32(phi), jnp.zeros((4, 2)) + centre
    return jd.sample_until(key, step, state, params=params, **options)


def text(run):
    return " ".join(str(run).split())


@given(st.integers(1, 300))
@pytest.mark.slow
def test_the_draws_do_not_depend_on_the_slices(steps):
    with after_slices(0, None, steps):
        sliced = sample()
    assert_identical(sliced, sample())


def test_ctrl_c_raises_with_the_draws_and_the_run_goes_on_from_them():
    with after_slices(5, ctrl_c), pytest.raises(KeyboardInterrupt, match=r"\.run") as caught:
        sample()
    run, whole = caught.value.run, sample()
    assert (run.stop, run.num_steps, bool(run)) == (Stop.INTERRUPTED, 36, False)
    np.testing.assert_array_equal(run.draws, whole.draws[:, :36])
    assert_trees_close(run.verdict.values, jd.check(run).values)
    assert_identical(sample(state=run), whole)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_can_return_the_run():
    with after_slices(2, ctrl_c), pytest.warns(UserWarning, match="Interrupted after 15 steps"):
        assert str(sample(on_interrupt="return")).startswith("Not converged: interrupted")


def test_a_later_ctrl_c_does_not_wait():
    twice = after_slices(2, lambda: (ctrl_c(), ctrl_c()))
    with mock.patch.object(timer, "_REPEAT", -1), twice, pytest.raises(KeyboardInterrupt) as caught:
        sample(on_interrupt="return")
    assert caught.value.run is None


def test_a_real_signal_ends_a_run_that_would_never_end():
    code = """if True:
        import signal, jax, jax.numpy as jnp, jaxdiag as jd
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def step(key, x):
            return x + jax.random.normal(key, x.shape), None
        try:
            jd.sample_until(jax.random.key(0), step, jnp.zeros(4), jd.criteria.Psrf(0.5),
                            max_steps=10**9, progress=True)
        except KeyboardInterrupt as interrupt:
            print(jd.Stop(int(interrupt.run.stop)).name, interrupt.run.draws.size > 0)"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:
        next(frame for frame in child.stderr if "sampling" in frame)
        child.send_signal(signal.SIGINT)
        output, errors = child.communicate(timeout=100)
    assert output == "INTERRUPTED True\n", errors


def test_another_thread_can_sample():
    with ThreadPoolExecutor() as pool:
        assert_identical(pool.submit(sample).result(), sample())


def test_a_time_limit_ends_a_run_but_gives_no_further_chance_to_pass():
    with mock.patch.object(timer, "time") as clock:
        clock.monotonic.return_value = 0
        with after_slices(3, lambda: clock.monotonic.configure_mock(return_value=4), steps=500):
            run = sample(max_time=3, min_steps=5000)
    assert (run.stop, run.num_steps) == (Stop.TIME_LIMIT, 1501)
    assert jd.check(run.draws)
    assert not any([run, run.verdict, jd.check(run)])
    assert text(run).endswith("To go on, resume it.")


def test_a_run_without_any_time_prints_and_resumes():
    run = sample(max_time=0)
    assert (run.stop, run.num_steps, run.draws.shape) == (Stop.TIME_LIMIT, 0, (4, 0, 2))
    assert "stopped at max_time" in str(run)
    assert np.isnan(run.forecast)
    assert_identical(sample(state=run), sample())


@pytest.mark.parametrize(
    "option", [{"max_time": 3}, {"checkpoint": "run.npz"}, {"on_interrupt": "return"}]
)
def test_what_needs_the_host_is_refused_under_jit(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}=.* needs the host"):
        jax.eval_shape(partial(sample, **option))


@pytest.mark.slowest
def test_only_hopeless_runs_are_given_up_also_under_vmap():
    cases = np.float32([0.5, 0.5, 0.99]), np.stack([APART, 0 * APART, 0 * APART])
    sample_one = partial(sample, give_up=True, criterion=rhat_and_ess())
    runs = jax.jit(jax.vmap(sample_one))(*cases)
    assert runs.stop.tolist() == [Stop.STALLED, Stop.CONVERGED, Stop.CONVERGED]
    assert runs.num_steps[0] < 10_000
    assert runs.forecast.tolist() == [np.inf, *runs.num_steps[1:]]
    for run, *case in zip(runs, *cases, strict=True):
        assert run.num_steps == sample_one(*case).num_steps
    assert (len(runs), len(runs[1:]), runs[-1].num_steps) == (3, 2, runs.num_steps[2])
    with pytest.raises(TypeError, match="one run"):
        runs[0][0]


@pytest.mark.slow
def test_the_forecast_from_a_quarter_is_about_right():
    keys = jax.random.split(KEY, 9)
    totals = np.array([sample(0.95, key=key).num_steps for key in keys])
    cut = [sample(0.95, key=key, max_steps=n // 4) for key, n in zip(keys, totals, strict=True)]
    assert 0.5 < np.median([run.forecast for run in cut] / totals) < 2
    assert all("only slow. They need about" in text(run) for run in cut)


def test_chains_in_separate_places_are_named():
    said = text(sample(centre=APART, max_steps=2000))
    assert "In x[0]: chains 0, 3 near -" in said
    assert "; chains 1, 2 near " in said
    assert "longer" not in said
    assert "max_steps." not in said


def test_a_far_start_is_told_from_slowness_and_from_a_ridge():
    assert "warm-up never settled" in text(sample(0.98, 100.0, max_steps=1000, discard=0))


def test_the_bar_shows_the_phase_the_figures_and_the_time_left(capsys):
    sample(0.95, progress=True)
    frames = capsys.readouterr().err.split("\r")
    wanted = "sampling:", "of about", "worst R-hat", "lowest ESS", " left"
    assert any(all(word in frame for word in wanted) for frame in frames)
