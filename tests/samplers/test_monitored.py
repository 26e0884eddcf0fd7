"""`Monitored` inside NumPyro's own `MCMC`, and the diagnostics of such an object."""

import importlib
import pickle

import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer import AIES, HMC, MCMC, NUTS

import jaxdiag as jd
from jaxdiag.samplers.numpyro import Monitored
from tests.samplers.models import positive
from tests.support import assert_trees_close

# ArviZ 1.x cannot convert a NumPyro run if it was imported before NumPyro.
arviz = importlib.import_module("arviz")

KEY = jax.random.key(0)


def sampler(kernel, method, num_chains=4):
    return MCMC(
        Monitored(kernel),
        num_warmup=150,
        num_samples=512,
        num_chains=num_chains,
        chain_method=method,
        progress_bar=False,
    )


def assert_describes(result, draws):
    draws = jax.tree.map(lambda x: np.asarray(x, float), draws)
    assert result.count == draws["x"].shape[1]
    assert_trees_close(result.mean, jax.tree.map(np.mean, draws))
    assert_trees_close(result.sd, jax.tree.map(lambda x: x.std(ddof=1), draws))
    rhat = arviz.rhat(draws["x"], method="split")
    assert_trees_close(result.rhat_basic, {"x": rhat, "double": rhat})


@pytest.fixture(scope="module")
def mcmc():
    mcmc = sampler(NUTS(positive), "vectorized")
    mcmc.run(KEY, extra_fields=("energy", "adapt_state.step_size"))
    return mcmc


@pytest.mark.slowest
def test_vectorized_chains(mcmc):
    assert_describes(mcmc.sampler.result(mcmc), mcmc.get_samples(group_by_chain=True))
    assert mcmc.sampler.converged(mcmc, rhat=1.05, ess=100)
    assert not mcmc.sampler.converged(mcmc.last_state, ess=10_000)


@pytest.mark.parametrize("method", ["vectorized", "sequential"])
@pytest.mark.slowest
def test_divergences_after_warm_up_fail_the_verdict(method):
    def with_a_wall():
        x = numpyro.sample("x", numpyro.distributions.Normal())
        numpyro.factor("wall", jax.numpy.where(x > 2, -1e6, 0))

    mcmc = sampler(NUTS(with_a_wall), method, num_chains=2)
    mcmc.run(KEY, init_params={"x": np.zeros(2, "f4")})
    kernel, expected = mcmc.sampler, mcmc.get_extra_fields()["diverging"].sum()
    assert kernel.num_divergent(mcmc) == expected > 0
    assert not kernel.converged(mcmc, rhat=1.05, ess=100)
    assert kernel.converged(mcmc, rhat=1.05, ess=100, allow_divergences=True)
    assert not np.any(jax.tree.leaves(kernel.faults(mcmc, rhat=1.05, ess=100)))


@pytest.mark.slow
def test_parallel_chains():
    mcmc = sampler(HMC(positive, num_steps=3, trajectory_length=None), "parallel")
    mcmc.run(KEY)
    assert_describes(mcmc.sampler.result(mcmc), mcmc.get_samples(group_by_chain=True))


def test_an_ensemble():
    mcmc = sampler(AIES(positive), "vectorized")
    mcmc.run(KEY)
    assert_describes(mcmc.sampler.result(mcmc), mcmc.get_samples(group_by_chain=True))


@pytest.mark.slowest
def test_sequential_chains_show_their_figures_and_resume(capsys):
    kernel = HMC(positive, num_steps=3, trajectory_length=None)
    mcmc = sampler(kernel, "sequential", num_chains=2)
    mcmc.progress_bar = True  # the constructor turns it off on build servers
    mcmc.run(KEY)
    first = mcmc.get_samples(group_by_chain=True)
    assert_describes(mcmc.sampler.result(mcmc), first)
    bars = capsys.readouterr().err.split("\r")
    assert "acc. prob" in bars[-1]
    assert "worst R-hat" in bars[-1]
    assert not [bar for bar in bars if bar.startswith("warmup") and "R-hat" in bar]

    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.last_state.rng_key)
    both = jax.tree.map(lambda *x: np.hstack(x), first, mcmc.get_samples(group_by_chain=True))
    assert_describes(mcmc.sampler.result(mcmc), both)
    assert kernel._sample_fn is None


def test_numpyro_and_arviz_see_an_ordinary_run(mcmc, capsys):
    fields = mcmc.get_extra_fields(group_by_chain=True)
    names = ("diverging", "energy", "adapt_state.step_size")
    assert {name: x.shape for name, x in fields.items()} == dict.fromkeys(names, (4, 512))
    mcmc.print_summary()
    assert "Number of divergences" in capsys.readouterr().out
    data = arviz.from_numpyro(mcmc)
    np.testing.assert_array_equal(data.posterior["x"], mcmc.get_samples(group_by_chain=True)["x"])
    np.testing.assert_array_equal(data.sample_stats["energy"], fields["energy"])


def test_a_state_survives_pickling(mcmc):
    loaded = pickle.loads(pickle.dumps(mcmc.last_state))
    assert_trees_close(mcmc.sampler.result(loaded), mcmc.sampler.result(mcmc), rtol=0)


def test_diagnostics_take_an_mcmc_object(mcmc):
    draws = jd.from_numpyro(mcmc)
    assert jax.tree.map(np.shape, draws) == {"x": (4, 512), "double": (4, 512)}
    expected = arviz.ess(np.asarray(draws["x"], float), method="bulk")
    assert_trees_close(jd.summary(mcmc).ess_bulk["x"], expected, rtol=1e-3)
    assert_trees_close(jd.check(mcmc).values["ess_bulk"]["double"], expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda _: Monitored(positive), TypeError, r"NUTS\(model\)"),
        (lambda _: Monitored(NUTS(positive), 64), TypeError, "not a Monitor"),
        (lambda unrun: unrun.sampler.result(unrun), ValueError, "no draws yet"),
        (lambda unrun: unrun.sampler.result({}), TypeError, "holds no monitor"),
        (jd.from_numpyro, ValueError, "no draws yet"),
        (lambda _: jd.from_numpyro({"x": np.ones(4)}), TypeError, "needs an MCMC object"),
    ],
)
@pytest.mark.slow
def test_bad_input_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call(sampler(NUTS(positive), "vectorized"))
