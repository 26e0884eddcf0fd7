"""What a NumPyro model gives `calibrate`, and its posterior predictive."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import stats

import jaxdiag as jd
from jaxdiag.samplers._targets.density import parts_of
from tests.samplers.targets import density_of

KEY, Y = jax.random.key(0), np.array([0.3, -1.0, 2.0, 0.5, 1.0], np.float32)


def location(y=Y):
    mu = numpyro.sample("mu", dist.Normal(3, 2))
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.3))
    numpyro.deterministic("twice", 2 * mu)
    numpyro.sample("y", dist.Normal(mu, sigma), obs=y)


def log_likelihood(target, parameters):
    density, data, _ = density_of(target)
    return jax.jit(density.log_likelihood)(data, parameters)


def test_each_observation_is_drawn_given_the_parameters():
    parameters, targets = jd.numpyro_model(location)._simulations(KEY, 500)
    assert set(parameters) == {"mu", "sigma"}
    assert len({parts_of(target)[1] for target in targets}) == 1
    y = np.stack([target.args[0]["y"] for target in targets])
    noise = (y - parameters["mu"][:, None]) / parameters["sigma"][:, None]
    assert stats.kstest(parameters["mu"], stats.norm(3, 2).cdf).pvalue > 1e-3
    assert stats.kstest(noise.sum(axis=1) / np.sqrt(5), "norm").pvalue > 1e-3
    first = {name: x[7] for name, x in parameters.items()}
    expected = stats.norm.logpdf(y[7], first["mu"], first["sigma"]).sum()
    assert log_likelihood(targets[7], first) == pytest.approx(expected, rel=1e-5)


def test_the_log_likelihood_ignores_what_switches_it_off():
    def masked(mask):
        mu = numpyro.sample("mu", dist.Normal())
        with handlers.mask(mask=mask), handlers.scale(scale=0.1), numpyro.plate("n", 5):
            numpyro.sample("y", dist.Normal(mu), obs=Y)

    terms = stats.norm.logpdf(Y, 1)
    for mask, expected in [(False, terms), (Y > 9, terms), (Y > 0, terms[Y > 0])]:
        found = log_likelihood(jd.numpyro_model(masked, mask), {"mu": 1.0, "other": 2.0})
        assert found == pytest.approx(expected.sum(), rel=1e-5)
    assert log_likelihood(jd.numpyro_model(location), {"mu": 1.0}) is None


def with_prior(prior):
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", prior)), obs=Y)


def with_factor():
    location()
    numpyro.factor("penalty", -1.0)


def of_residuals():
    numpyro.sample("y", dist.Normal(), obs=Y - numpyro.sample("mu", dist.Normal()))


def series():
    drift = numpyro.sample("drift", dist.Normal())
    scan(lambda x, y: (numpyro.sample("y", dist.Normal(x + drift), obs=y), None), 0.0, Y)


def counts(wide):
    a, b = (numpyro.sample(x, dist.Normal(0, wide if x == "b" else 1)) for x in "ab")
    numpyro.sample("y", dist.Poisson(jnp.exp(a + b * Y)), obs=np.ones(5, int))


@pytest.mark.parametrize(
    ("model", "args", "words"),
    [
        (location, (None,), "no observed site"),
        (with_prior, (dist.ImproperUniform(dist.constraints.real, (), ()),), "'mu' has a flat"),
        (with_prior, (dist.Normal().mask(False),), "'mu' has a masked"),
        (with_prior, (dist.Normal().expand([5, 1]),), r"'y' has data of shape \(5,\)"),
        (handlers.scale(location, 2.0), (), "'mu' has a scaled"),
        (with_factor, (), "'penalty' is a factor"),
        (of_residuals, (), "'y' observes a value that depends"),
        (series, (), "'y' is observed within a scan"),
        (counts, (20,), "values of 'y' .* prior of 'b'"),
        (counts, (1e4,), "prior of 'b'"),
    ],
)
def test_models_that_cannot_simulate_themselves(model, args, words):
    with pytest.raises(ValueError, match=f"{words}.* simulate="):
        jd.numpyro_model(model, *args)._simulations(KEY, 200)


@pytest.mark.slow
def test_the_posterior_predictive_has_fresh_noise_for_each_observation():
    run = jd.sample(KEY, jd.numpyro_model(location))
    y = run.to_arviz(posterior_predictive=True)["posterior_predictive"]["y"].values
    noise = (y - run.draws["mu"][..., None]) / run.draws["sigma"][..., None]
    assert stats.kstest(noise.sum(axis=-1).ravel() / np.sqrt(5), "norm").pvalue > 1e-3


@pytest.mark.slow
def test_the_posterior_predictive_runs_a_scan_forwards():
    run = jd.sample(KEY, jd.numpyro_model(series))
    y = run.to_arviz(posterior_predictive=True)["posterior_predictive"]["y"].values
    noise = np.diff(y, prepend=0) - run.draws["drift"][..., None]
    assert stats.kstest(noise.sum(axis=-1).ravel() / np.sqrt(5), "norm").pvalue > 1e-3
