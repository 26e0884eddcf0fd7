"""What a run does under the defaults: warm-up, divergences, bias, absent values, many leaves."""

from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag import Stop
from jaxdiag._cli import main
from jaxdiag._sampling import stopping
from jaxdiag.criteria import BulkEss, Psrf, Thorough, Unbiased
from tests.sampling.halting import assert_identical
from tests.support import assert_trees_close

KEY, START = jax.random.key(0), np.float32([[-2, 1], [-1, 2], [1, -2], [2, -1]])


class State(NamedTuple):
    position: dict
    logdensity_grad: dict


def langevin(key, state, params):
    """With a `noise` of 1 it leaves the standard normal alone. It diverges beyond `wall`."""
    phi, noise, wall = params
    x = state.position["x"]
    x = phi * x + noise * jnp.sqrt(1 - phi**2) * jax.random.normal(key, x.shape)
    return State({"x": x}, {"x": -x}), {"is_divergent": x[:, 0] > wall}


def sample(offset=0.0, noise=1.0, wall=np.inf, key=KEY, state=None, **options):
    state = State({"x": START + offset}, {"x": -START - offset}) if state is None else state
    params = tuple(map(jnp.float32, (0.7, noise, wall)))
    return jd.sample_until(key, langevin, state, params=params, **options)


def answers(run, path):
    run.save(path)
    holders = run, jd.load(path), jd.read(path), run.to_arviz()
    others = bool(run.verdict), bool(holders[1]), main(["check", str(path)]) == 0
    return {bool(run), *others, *(bool(jd.check(x)) for x in holders)}


@pytest.mark.parametrize(
    ("case", "stop"),
    [
        ({}, Stop.CONVERGED),
        ({"offset": 1000.0}, Stop.CONVERGED),
        ({"offset": 1000.0, "wall": 50}, Stop.CONVERGED),
        ({"offset": 1000.0, "wall": 50, "discard": 0.2}, Stop.CONVERGED),
        ({"offset": 1000.0, "discard": 0, "max_steps": 3000}, Stop.MAX_STEPS),
        ({"wall": 2.5}, Stop.DIVERGENT),
        ({"noise": 1.2}, Stop.BROKEN_STEP),
        ({"max_steps": 100}, Stop.MAX_STEPS),
    ],
)
@pytest.mark.slow
def test_every_way_of_asking_gives_one_answer(case, stop, tmp_path):
    run = sample(**case)
    assert run.stop == stop
    assert run.verdict.criterion == Thorough(alpha=0.01)
    assert answers(run, tmp_path / "run.npz") == {stop == Stop.CONVERGED}
    assert run.reliable == (stop == Stop.CONVERGED)


@pytest.mark.parametrize("offset", [30.0, 1e6])
@pytest.mark.slow
def test_a_warm_up_is_dropped_and_costs_little(offset):
    run = sample(offset)
    assert run.converged
    assert abs(run.draws["x"]).max() < 5
    assert run.num_draws < run.num_steps <= 1.5**2 * sample().num_steps
    assert_trees_close(run.verdict.values, jd.check(run.draws).values)
    assert "Left out as warm-up: the first" in str(run)
    assert_identical(sample(state=sample(offset, max_steps=130)), run)


def test_nothing_is_dropped_from_sound_chains_or_by_a_criterion_that_cannot_tell():
    for run in (sample(), sample(30.0, criterion=BulkEss())):
        assert run.converged
        assert run.num_draws == run.num_steps


def test_the_further_tests_only_confirm_a_pass():
    with mock.patch.object(stopping, "verdict_fields", wraps=stopping.verdict_fields) as judge:
        run = sample()
    sizes = [len(call.args[1]) for call in judge.call_args_list]
    assert len(sizes) > 4
    assert sizes == [3] * (len(sizes) - 1) + [len(run.verdict.values)]


@pytest.mark.slowest
def test_a_batch_under_jit_ends_as_its_runs_do_alone():
    cases = np.float32([[0, 1, np.inf], [1000, 1, 50], [0, 1.2, np.inf], [0, 1, 2.5]])
    runs = jax.jit(jax.vmap(lambda case: sample(*case)))(cases)
    assert runs.stop.tolist() == [Stop.CONVERGED, Stop.CONVERGED, Stop.BROKEN_STEP, Stop.DIVERGENT]
    assert runs.reliable.tolist() == [True, True, False, False]
    for run, case in zip(runs, cases, strict=True):
        alone = sample(*case)
        assert (run.num_steps, run.num_draws) == (alone.num_steps, alone.num_draws)
        assert_trees_close(run.draws, alone.draws, atol=1e-4)


def first_coordinate(state, info):
    return {"first": state.position["x"][:, 0]}


@pytest.mark.slow
def test_a_bias_shows_in_the_gradient_that_the_state_holds():
    biased = [sample(noise=1.2, key=key) for key in jax.random.split(KEY, 5)]
    assert [run.stop for run in biased] == [Stop.BROKEN_STEP] * 5
    assert jd.check(biased[0].draws)
    assert "they are biased" in " ".join(str(biased[0]).split())
    assert all(sample(key=key) for key in jax.random.split(KEY, 10))
    assert sample(noise=1.2, observe=first_coordinate).stop == Stop.BROKEN_STEP
    assert sample(noise=1.2, criterion=BulkEss())


def test_unbiased_tests_the_position_whatever_is_observed():
    criterion = BulkEss(1000) & Unbiased(lambda p: -jnp.sum(p["x"] ** 2) / 2)
    fit = partial(sample, criterion=criterion, observe=first_coordinate, max_steps=3000)
    assert fit()
    biased = fit(noise=1.2)
    assert not biased
    assert biased.verdict.values["unbiased"] < 1e-6
    assert "unbiased >= 0.05: MISSED" in str(biased)


def test_an_exact_sampler_of_a_density_with_an_edge_is_not_called_biased():
    blackjax = pytest.importorskip("blackjax")
    mala = blackjax.mala(lambda x: jnp.where(x > 0, -(x**2) / 2, -jnp.inf), 0.3)
    state = jax.vmap(mala.init)(jnp.linspace(0.1, 2, 4))
    run = jd.sample_until(KEY, jd.vmap_chains(mala.step), state)
    assert run.converged
    assert jd.score_test(run.draws, -run.draws).model_pvalue < 1e-6


def with_nan(key, state, params):
    x, (in_position, from_step) = jax.random.normal(key, START.shape), params
    late = jnp.where(state["count"] >= from_step, jnp.nan, x[:, 0])
    position = x.at[:, 1].add(jnp.where(in_position, jnp.nan, 0))
    return {"position": position, "count": state["count"] + 1}, {"x": position, "derived": late}


@pytest.mark.parametrize(
    ("params", "stop"),
    [((False, 0), Stop.CONVERGED), ((False, 1), Stop.NON_FINITE), ((True, 0), Stop.NON_FINITE)],
)
@pytest.mark.slow
def test_a_derived_value_that_is_always_nan_is_set_aside(params, stop, tmp_path):
    state = {"position": START, "count": 0}
    run = jd.sample_until(KEY, with_nan, state, params=params, observe=lambda _, info: info)
    assert run.stop == stop
    assert "derived" in str(run)
    assert answers(run, tmp_path / "run.npz") == {stop == Stop.CONVERGED}


@pytest.mark.slowest
def test_many_leaves_are_sampled_as_one_leaf_is():
    def step(key, x):
        return 0.5 * x + jax.random.normal(key, x.shape), None

    def fit(num_leaves, **options):
        def observe(x, _):
            return list(x.T) if num_leaves > 1 else x

        start = np.zeros((4, max(num_leaves, 30)), "f4")
        return jd.sample_until(KEY, step, start, Psrf(0.5), observe=observe, capacity=40, **options)

    one, many = (fit(n, max_steps=100, discard=0.2) for n in (1, 30))
    np.testing.assert_array_equal(np.stack(many.draws, axis=2), one.draws)
    assert_trees_close(
        np.stack(many.verdict.values["psrf_upper"]), one.verdict.values["psrf_upper"]
    )
    few, more = (jax.jit(partial(fit, n)).lower().as_text().count("\n") for n in (30, 130))
    assert more - few < 100 * 25  # a leaf costs a few slices, and no code of its own
