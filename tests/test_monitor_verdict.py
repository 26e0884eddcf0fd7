"""A monitor fails what `check` fails, as far as a stream can see it, and passes sound chains."""

import jax
import numpy as np
import pytest

import jaxdiag as jd
from benchmarks.monitor_error_rates import (
    FAULTS,
    MONITOR,
    SOUND,
    by_chain,
    cauchy,
    false_alarms,
    fed,
    spoiled,
)
from tests.support import ar1, assert_trees_close, on_route, strict

DRAWS = ar1(0.3, (4, 1000, 3))


@pytest.fixture(scope="module", autouse=True)
def _on_numpy():
    with on_route("host"):
        yield


def with_fault(name, num_draws=1000):
    return spoiled(np.random.default_rng(0), FAULTS[name][0], num_draws)


def with_first_component(values):
    draws = DRAWS.copy()
    draws[..., 0] = values
    return draws


def failed_rules(state):
    return {name for name, flags in MONITOR.faults(state).items() if np.any(flags)}


def continued(state, draws):
    return jax.lax.scan(_add, state, draws.swapaxes(0, 1))[0]


def _add(state, positions):
    return MONITOR.update(state, positions), None


def as_released(state):
    """Without the rows that the first releases lacked."""
    (batches,) = state.groups
    first_rows = jax.tree.map(lambda x: x[:, :1], batches)
    return state._replace(groups=(first_rows._replace(means=batches.means),))


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_fails_its_own_component_under_its_own_rule(name):
    state = fed(with_fault(name))
    faults = MONITOR.faults(state)
    assert not MONITOR.converged(state)
    assert faults[FAULTS[name][1]][0]
    assert not [rule for rule, flags in faults.items() if flags[2]]


@pytest.mark.parametrize(
    "name", ["Cauchy at -3 and 3", "20 draws of warm-up at 1,000", "the last 8 draws explode"]
)
def test_a_fault_shows_in_a_long_run_that_rhat_and_ess_pass(name):
    draws = with_fault(name, 9000)
    state = MONITOR.init(draws[:, 0])
    for part in np.split(draws, 18, axis=1):
        state = continued(state, part)
    assert MONITOR.converged(state, alpha=0)
    assert not MONITOR.converged(state)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_tests_are_free_of_scale(scale):
    assert MONITOR.converged(fed(DRAWS * np.float32(scale)))
    for name in ("one sd 1.3 times the others", "the last 8 draws explode"):
        assert FAULTS[name][1] in failed_rules(fed(with_fault(name) * np.float32(scale)))


@pytest.mark.slow
def test_sound_chains_seldom_fail_a_test():
    rng = np.random.default_rng(0)
    # At a rate of 1%, 72 runs have more than 3 with a chance of 0.6%.
    assert sum(false_alarms(rng, make, 3, 8) for make in SOUND.values()) <= 3


def test_lone_far_draws_are_no_outburst():
    spikes = DRAWS[..., 0].copy()
    spikes[[0, 1, 3], [200, 777, 412]] = 1e6
    assert jd.check(spikes)
    assert MONITOR.converged(fed(with_first_component(spikes)))


@pytest.mark.parametrize("index", [200, 203, 999])
def test_one_draw_far_beyond_any_tail_fails_as_in_check(index):
    draws = DRAWS.copy()
    draws[0, index, 0] = 1e12
    assert not jd.check(draws)
    assert "no_outburst" in failed_rules(fed(draws))


@pytest.mark.slowest
def test_the_tests_give_the_same_answers_compiled_and_batched():
    names = ["Cauchy at -3 and 3", "a sticky tail", "100 draws stuck", "the last 8 draws explode"]
    names += ["a start 10 sd off that fades", "correlations of 0.5 and -0.5"]
    states = [fed(x) for x in (DRAWS, *map(with_fault, names))]
    with strict():
        batch = jax.tree.map(lambda *x: np.stack(x), *states)
        passed = jax.jit(jax.vmap(MONITOR.converged))(batch)
    assert passed.tolist() == [True] + [False] * len(names)


def test_the_state_holds_draws_and_the_sds_of_batches():
    (batches,) = fed(DRAWS).groups
    times = [4 * index + index.bit_count() % 2 for index in range(250)]
    np.testing.assert_array_equal(batches.kept[:, :250], DRAWS[:, times])
    assert_trees_close(batches.sds[:, :125], DRAWS.reshape(4, 125, 8, 3).std(axis=2))
    assert sum(x.size for x in batches) == (8 * 64 + 12) * 4 * 3


def test_a_component_that_is_always_nan_is_set_aside():
    draws = with_first_component(np.nan)
    assert MONITOR.converged(fed(draws))
    assert not failed_rules(fed(draws))
    assert not MONITOR.converged(fed(np.full_like(DRAWS, np.nan)))
    draws[..., 1] = 0.8 * DRAWS[..., 2] * by_chain(1, 1, -1, -1) + 0.6 * DRAWS[..., 1]
    assert failed_rules(fed(draws)) == {"joint_mixing"}


@pytest.mark.parametrize("value", [0.0, np.inf])
@pytest.mark.parametrize("index", [0, 501, 999])
def test_one_number_among_nan_blocks(value, index):
    draws = with_first_component(np.nan)
    draws[2, index, 0] = value
    assert not MONITOR.converged(fed(draws))
    assert "finite" in failed_rules(fed(draws))


def test_a_value_too_large_for_float32_to_move_is_no_constant():
    state = fed(with_first_component(1e8 + 0.01 * DRAWS[..., 0]))
    assert not MONITOR.converged(state)
    assert failed_rules(state) == {"not_rounded"}
    exact = np.round(100 * DRAWS).astype("i4")
    exact[..., 0] = 2**24
    assert MONITOR.converged(fed(exact))


def test_a_divergence_fails_the_verdict_unless_allowed():
    state = MONITOR.update(fed(DRAWS), DRAWS[:, 0], divergent=np.zeros(4, bool))
    assert MONITOR.converged(state)
    state = MONITOR.update(state, DRAWS[:, 1], divergent=[True, False, True, False])
    state = MONITOR.update(state, DRAWS[:, 2])
    assert state.num_divergent == 2
    assert not MONITOR.converged(state)
    assert not MONITOR.converged(state, alpha=0)
    assert MONITOR.converged(state, allow_divergences=True)


@pytest.mark.parametrize(
    ("values", "is_sound"),
    [
        (DRAWS[..., 0], True),
        (cauchy(DRAWS[..., 0]), True),
        (DRAWS[..., 0] * by_chain(0.01, 1, 100, 1), False),
        (cauchy(DRAWS[..., 0]) + by_chain(-3, -3, 3, 3), False),
        (with_fault("the last 8 draws explode")[..., 0], False),
        (np.nan, False),
    ],
)
def test_a_released_state_continues_and_is_tested_on_its_batch_means(values, is_sound):
    draws = with_first_component(values)
    early, late = np.split(draws, 2, axis=1)
    state = continued(as_released(continued(MONITOR.init(draws[:, 0]), early)), late)
    assert_trees_close(MONITOR.result(state), MONITOR.result(fed(draws)))
    assert MONITOR.converged(state) == is_sound
