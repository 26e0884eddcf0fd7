"""BlackJAX's real samplers. The tests of the examples cover MALA, MCLMC and ChEES."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from tests.samplers.truth import (
    SD,
    assert_found,
    assert_same_run,
    counting_compilations,
    logdensity,
    starts,
)

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def nuts_run():
    return jd.sample_blackjax(KEY, logdensity, starts())


def test_nuts_adapts_and_converges(nuts_run):
    assert_found(nuts_run)
    np.testing.assert_allclose(nuts_run.params["inverse_mass_matrix"], [SD**2] * 4, rtol=0.5)
    assert nuts_run.num_divergent.tolist() == [0] * 4
    assert np.min(nuts_run.ebfmi) > 0.7


def test_another_key_start_or_length_does_not_compile_anew(nuts_run):
    key = jax.random.key(1)
    with counting_compilations() as compiled:
        run = jd.sample_blackjax(key, logdensity, starts() + 1, min_steps=2000)
    assert not compiled
    assert_found(run)
    assert run.num_steps == 2000


def test_resuming_gives_the_uninterrupted_chains(nuts_run):
    stopped = jd.sample_blackjax(KEY, logdensity, starts(), max_steps=37)
    assert stopped.stop == jd.Stop.MAX_STEPS
    stored = jax.tree.map(np.asarray, stopped)
    assert_same_run(jd.sample_blackjax(KEY, logdensity, starts(), resume=stored), nuts_run)


@pytest.mark.parametrize(
    "sampler",
    [
        blackjax.hmc(logdensity, 0.3, SD**2, num_integration_steps=5),
        blackjax.normal_random_walk(logdensity, 1.7 * SD),
    ],
    ids=["hmc", "random_walk"],
)
def test_a_kernel_for_one_chain(sampler):
    state = jax.jit(jax.vmap(sampler.init))(starts())
    run = jd.sample_until(KEY, jd.vmap_chains(sampler.step), state, discard=0.1)
    assert_found(run)
    assert (run.ebfmi is None) == (run.num_divergent is None) == ("energy" not in run.info)
    assert np.min(run.info.acceptance_rate) > 0.2


def test_meads():
    warmup_key, run_key = jax.random.split(KEY)
    adaptation = blackjax.meads_adaptation(logdensity, 32, adaptation_info_fn=lambda *_: None)
    (state, params), _ = jax.jit(lambda x: adaptation.run(warmup_key, x, 200))(starts(32))
    step = jd.vmap_chains(blackjax.ghmc(logdensity, **params).step)
    assert_found(jd.sample_until(run_key, step, state))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"initial_positions": starts() * [[1], [np.nan], [1], [1]]}, ValueError, r"chains \[1\]"),
        ({"logdensity_fn": lambda x: jnp.sqrt(0 * x[0])}, ValueError, "gradient is not finite"),
        ({"initial_positions": {"x": 0.0}}, ValueError, r"initial_positions\['x'\].*first axis"),
        ({"num_warmup": 0}, ValueError, "num_warmup=0"),
        ({"target_acceptance_rate": 1}, ValueError, "target_acceptance_rate=1"),
        ({"resume": True}, TypeError, "not a Run"),
    ],
)
def test_bad_input_is_explained(changes, error, message):
    arguments = {"logdensity_fn": logdensity, "initial_positions": starts()} | changes
    with pytest.raises(error, match=message):
        jd.sample_blackjax(KEY, **arguments)
