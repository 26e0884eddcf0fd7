"""BlackJAX's real samplers. The tests of the examples cover MALA, MCLMC and ChEES."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag.criteria import NestedRhat, Psrf
from jaxdiag.samplers._adapters.blackjax_nuts import WindowAdaptation
from tests.samplers.pausing import assert_warm_up_can_pause
from tests.samplers.truth import (
    MEAN,
    QUICK,
    SD,
    assert_found,
    assert_same_run,
    logdensity,
    starts,
)
from tests.support import assert_trees_close, compilations

KEY = jax.random.key(0)


def fit(key=KEY, density=logdensity, shift=0, **options):
    return jd.sample_blackjax(key, density, starts() + shift, QUICK, **options)


@pytest.fixture(scope="module")
def nuts_run():
    return fit()


@pytest.mark.slow
def test_nuts_adapts_and_converges(nuts_run):
    assert_found(nuts_run)
    np.testing.assert_allclose(nuts_run.params["inverse_mass_matrix"], [SD**2] * 4, rtol=0.5)
    assert nuts_run.num_divergent.tolist() == [0] * 4
    assert np.min(nuts_run.ebfmi) > 0.7


def test_another_key_start_or_length_does_not_compile_anew(nuts_run):
    key = jax.random.key(1)
    with compilations() as compiled:
        run = fit(key, shift=1, min_steps=2000)
    assert not compiled
    assert_found(run)
    assert run.num_steps == 2000


def test_resuming_gives_the_uninterrupted_chains(nuts_run):
    stopped = fit(max_steps=37)
    assert stopped.stop == jd.Stop.MAX_STEPS
    stored = jax.tree.map(np.asarray, stopped)
    assert_same_run(fit(resume=stored), nuts_run)


def test_stats_describe_the_draws(nuts_run):
    stats = nuts_run.to_arviz().sample_stats
    assert {"lp", "diverging", "energy", "acceptance_rate", "n_steps", "tree_depth"} <= set(stats)
    expected = -0.5 * np.sum(((np.asarray(nuts_run.draws) - MEAN) / SD) ** 2, axis=2)
    np.testing.assert_allclose(stats["lp"], expected, atol=1e-5)
    np.testing.assert_allclose(jd.ebfmi(stats["energy"].values), nuts_run.ebfmi, rtol=1e-4)
    assert nuts_run.reliable


def test_a_run_does_not_continue_on_another_density(nuts_run):
    with pytest.raises(ValueError, match="another posterior"):
        fit(density=lambda x: logdensity(x - 1), resume=nuts_run)


@pytest.mark.slow
def test_what_the_density_reads_is_read_anew_and_the_depth_is_obeyed():
    shift = np.zeros(2, "f4")

    def shifted(x):
        return logdensity(x - shift)

    fit(density=shifted, max_tree_depth=2, max_steps=5)
    shift += 5
    with compilations() as compiled:
        run = fit(density=shifted, max_tree_depth=2)
    assert compiled == []
    assert_found(run, MEAN + 5)
    assert run.stats.num_integration_steps.max() == 3


def test_starts_that_differ_within_a_superchain_give_a_warning():
    with (
        pytest.warns(UserWarning, match="initial_positions differ within a superchain"),
        pytest.raises(ValueError, match="max_steps=0"),  # which spares compiling the loop
    ):
        jd.sample_blackjax(KEY, logdensity, starts(), NestedRhat(2), max_steps=0)


@pytest.mark.parametrize(
    "sampler",
    [
        blackjax.hmc(logdensity, 0.3, SD**2, num_integration_steps=5),
        blackjax.normal_random_walk(logdensity, 1.7 * SD),
    ],
    ids=["hmc", "random_walk"],
)
@pytest.mark.slow
def test_a_kernel_for_one_chain(sampler):
    state = jax.jit(jax.vmap(sampler.init))(starts())
    run = jd.sample_until(KEY, jd.vmap_chains(sampler.step), state, QUICK, discard=0.1)
    assert_found(run)
    assert (run.ebfmi is None) == (run.num_divergent is None) == ("energy" not in run.info)
    assert np.min(run.info.acceptance_rate) > 0.2


@pytest.mark.slow
def test_meads():
    warmup_key, run_key = jax.random.split(KEY)
    adaptation = blackjax.meads_adaptation(logdensity, 32, adaptation_info_fn=lambda *_: None)
    (state, params), _ = jax.jit(lambda x: adaptation.run(warmup_key, x, 200))(starts(32))
    step = jd.vmap_chains(blackjax.ghmc(logdensity, **params).step)
    run = jd.sample_until(run_key, step, state, QUICK)
    assert_found(run)
    assert np.isnan(run.ebfmi).all()  # its momentum is refreshed only in part
    assert "Warning" not in str(run)
    assert "energy" not in run.to_arviz().sample_stats


def funnel(x):
    return -0.5 * ((x[0] / 3) ** 2 + jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) + 9 * x[0])


def test_the_energy_of_hmc_is_that_of_the_draw_and_not_of_the_proposal():
    sampler = blackjax.hmc(funnel, 0.3, np.ones(10, "f4"), num_integration_steps=10)

    def observe(state, info):
        momentum = jnp.where(info.is_accepted[:, None], info.proposal.momentum, info.momentum)
        return 0.5 * jnp.sum(momentum**2, axis=1) - state.logdensity

    state = jax.jit(jax.vmap(sampler.init))(starts(20).reshape(4, 10) / 3)
    step = jd.vmap_chains(sampler.step)
    run = jd.sample_until(KEY, step, state, Psrf(0.5, upper=False), observe=observe, max_steps=2000)
    energy, exact = np.asarray(run.stats.energy), np.asarray(run.draws)
    is_known = np.asarray(run.stats.acceptance_rate) > 0
    assert 0 < np.mean(~is_known) < np.mean(~np.asarray(run.stats.is_accepted))
    np.testing.assert_allclose(energy, np.where(is_known, exact, np.nan), atol=1e-3)
    np.testing.assert_allclose(run.ebfmi, jd.ebfmi(exact), rtol=0.15)
    assert "E-BFMI is under 0.3" in str(run)


def test_adjusted_mclmc_has_no_ebfmi():
    sampler = blackjax.adjusted_mclmc(logdensity, step_size=0.5, num_integration_steps=2)
    state = jax.jit(jax.vmap(sampler.init))(starts())
    step = jd.vmap_chains(sampler.step)
    assert np.isnan(jd.sample_until(KEY, step, state, Psrf(upper=False), max_steps=50).ebfmi).all()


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


@pytest.mark.slow
def test_the_warm_up_can_pause(nuts_run, tmp_path):
    assert_warm_up_can_pause(fit, nuts_run, tmp_path / "run.npz")


@pytest.mark.slowest
def test_the_warm_up_is_blackjaxs_own():
    """For so few steps that rounding has not yet parted the chains, but with a slow window."""
    with jax.enable_x64(True):
        positions, warmup = jnp.asarray(starts(), float)[:1], WindowAdaptation(22, 0.7)

        def one_step(carry, key):
            adaptation, params, state = carry
            kernel = jax.vmap(lambda x, own: blackjax.nuts(logdensity, **own).step(key, x))
            state, info = kernel(state, params)
            return warmup.update(adaptation, params, state, info._asdict()), None

        state = jax.vmap(lambda x: blackjax.nuts.init(x, logdensity))(positions)
        first = *warmup.init(state, None), state
        ours = jax.lax.scan(one_step, first, jax.random.split(KEY, 22))[0][1]
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, logdensity, target_acceptance_rate=0.7
        )
        theirs, _ = adaptation.run(KEY, positions[0], 22)
    assert_trees_close(jax.tree.map(lambda x: x[0], ours), theirs.parameters, rtol=1e-6)
