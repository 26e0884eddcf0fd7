"""A run computes what its functions say now, and compiles only what is new."""

import gc
import weakref
from dataclasses import dataclass, replace

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._sampling.run import Metadata
from jaxdiag._util.programs import MOST_PROGRAMS
from jaxdiag._util.traced import run_traced
from jaxdiag.criteria import Psrf, Threshold
from tests.support import compilations

KEY, START = jax.random.key(0), np.zeros((4, 2), "f4")
NEVER = Psrf(0.5, upper=False)


def sample(step, state=START, criterion=NEVER, max_steps=40, **options):
    return jd.sample_until(KEY, step, state, criterion, max_steps=max_steps, **options)


def around(centre, key, x):
    return centre + 0.01 * jax.random.normal(key, x.shape), None


@dataclass
class Target:
    centre: object

    def step(self, key, x):
        return around(self.centre, key, x)

    def calling_back(self, key, x):
        centre = jax.pure_callback(lambda _: np.float32(self.centre), x[0, 0], x[0, 0])
        return around(centre, key, x)

    __call__ = step


def with_new_number(target):
    target.centre = 50.0


def with_changed_array(target):
    target.centre[:] = 50


EDITS = [(lambda: 0.0, with_new_number), (lambda: np.zeros(2, "f4"), with_changed_array)]


@pytest.mark.parametrize("as_step", [lambda x: x.step, jd.vmap_chains])
@pytest.mark.parametrize(("make", "edit"), EDITS)
def test_an_edit_gives_the_new_posterior_and_ends_the_old_run(make, edit, as_step):
    target = Target(make())
    step = as_step(target)
    run = sample(step)
    assert sample(step, run, max_steps=50).num_steps == 50
    edit(target)
    np.testing.assert_allclose(sample(step).draws, 50, atol=0.1)
    with pytest.raises(ValueError, match="another posterior"):
        sample(step, run, max_steps=50)


@pytest.mark.slowest
def test_an_edit_shows_under_vmap_too_where_a_wrong_resume_cannot_pass():
    target = Target(np.zeros((1, 2), "f4"))
    fit = jax.vmap(lambda state: sample(target, state, Psrf(upper=False), max_steps=60))
    runs = fit(START[None])
    assert runs.converged.all()
    assert sample(target, runs[0], max_steps=70).num_steps == 70
    with_changed_array(target)
    with compilations() as events:
        later = fit(START[None])
    assert not events
    np.testing.assert_allclose(later[0].draws, 50, atol=0.1)
    assert fit(runs).stop.tolist() == [jd.Stop.NON_FINITE]


@pytest.mark.slow
def test_a_criterion_reads_its_function_anew():
    limit = Target(0.0)
    criterion = Threshold(lambda x, num_draws: 0 * x[0, 0] + limit.centre, max=1)
    fit = jax.vmap(lambda state: sample(Target(0.0), state, criterion).converged)
    assert (sample(Target(0.0), START, criterion).converged, *fit(START[None])) == (True, True)
    limit.centre = 2.0
    assert (sample(Target(0.0), START, criterion).converged, *fit(START[None])) == (False, False)


def test_tuning_reads_its_density_anew():
    target = Target(0.0)
    sampler = jd.tunable_hmc(lambda x: -jnp.sum((x - target.centre) ** 2) / 2, START)
    assert abs(jd.tune(KEY, *sampler, num_steps=30).state.position.mean()) < 2
    target.centre = 8.0
    sampler = jd.tunable_hmc(sampler[0].logdensity_fn, START)
    assert abs(jd.tune(KEY, *sampler, num_steps=30).state.position.mean() - 8) < 2


def test_an_edit_inside_a_callback_ends_a_run_and_its_checkpoint(tmp_path):
    target, path = Target(1.0), tmp_path / "run.npz"
    run = sample(target.calling_back, checkpoint=path)
    assert sample(target.calling_back, run, max_steps=50).num_steps == 50
    assert sample(target.calling_back, checkpoint=path, max_steps=45).num_steps == 45
    halted = sample(target.calling_back, checkpoint=path, max_steps=50, max_time=0)
    assert halted.num_steps == 45
    target.centre = 1.1
    with pytest.raises(ValueError, match="another posterior"):
        sample(target.calling_back, run, max_steps=50)
    with pytest.raises(ValueError, match="another call: the model"):
        sample(target.calling_back, checkpoint=path, max_steps=50)


def test_new_params_of_any_shape_continue_a_run():
    def step(key, x, centre):
        return around(centre, key, x)

    run = sample(step, params=0.0)
    np.testing.assert_allclose(sample(step, run, params=START + 3, max_steps=50).state, 3, atol=0.1)


def test_new_data_in_a_new_closure_compile_nothing_and_are_not_kept():
    def fit(centre):
        data = jnp.asarray(np.full((1, 2), centre, "f4"))
        run = sample(lambda key, x: around(data, key, x))
        return weakref.ref(data), np.asarray(run.state)

    first, _ = fit(1)
    with compilations() as events:
        second, state = fit(2)
    np.testing.assert_allclose(state, 2, atol=0.1)
    gc.collect()
    assert (events, first(), second()) == ([], None, None)


@pytest.mark.slow
def test_programs_are_bounded():
    def num_executables():
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    def after(shifts):
        for shift in shifts:
            run_traced(lambda x, shift=shift: x + shift, START)
        return num_executables()

    assert after(range(MOST_PROGRAMS)) == after(range(100, 105))


def test_runs_keep_their_metadata_through_jit():
    run = sample(Target(0.0))
    deep, shallow = (replace(run, metadata=Metadata(9.0, depth)) for depth in (12, 3))
    both = jax.jit(lambda *runs: runs)
    both(deep, shallow)
    metadata = [own.metadata for own in both(shallow, deep)]
    assert [(x.max_tree_depth, x.seconds_per_step) for x in metadata] == [(3, None), (12, None)]
