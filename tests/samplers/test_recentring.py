"""Group effects are recentred, and the posterior stays that of the model as it is written."""

import pickle
from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import constrain_fn, potential_energy
from scipy import integrate, stats

import jaxdiag as jd
from jaxdiag.samplers._methods.hmc import HmcState
from jaxdiag.samplers._methods.nuts import NutsKernel
from jaxdiag.samplers._targets.centring import Centring
from jaxdiag.samplers._targets.numpyro_model import ModelDensity
from tests.samplers.pausing import assert_warm_up_can_pause
from tests.samplers.truth import QUICK
from tests.sampling.halting import assert_identical

KEY = jax.random.key(0)
EFFECT = np.float32([28, 8, -3, 7, -1, 1, 18, 12])
ERROR = np.float32([15, 10, 16, 11, 9, 11, 10, 18])


def schools(y, error):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    with plate("school", 8):
        sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau)), error), obs=y)


def exact_cdf_of_tau(error, at):
    def density(tau):
        covariance = 25 + np.diag(tau**2 + error.astype(float) ** 2)
        return stats.multivariate_normal.pdf(EFFECT, cov=covariance) / (1 + (tau / 5) ** 2)

    grid = np.linspace(0, 60, 1201)
    total = integrate.cumulative_trapezoid(list(map(density, grid)), initial=0)
    return np.interp(at, grid, total / total[-1])


def assert_right(run, error):
    """At the tail ESS of 400 that a pass promises, these are over three standard errors."""
    assert run.reliable, run
    quantiles = np.quantile(run.draws["tau"], [0.05, 0.5, 0.95])
    errors = abs(exact_cdf_of_tau(error, quantiles) - [0.05, 0.5, 0.95])
    np.testing.assert_array_less(errors, [0.035, 0.08, 0.035])


def fit(error=ERROR, **options):
    return jd.sample(KEY, jd.numpyro_model(schools, EFFECT, error), **options)


@cache
def whole():
    return fit()


class Tilted(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value) + value


def zoo():
    """The sites whose names begin with `kept` cannot or need not be recentred."""
    mu, tau = sample("kept mu", dist.Normal()), sample("kept tau", dist.HalfNormal())
    nu = sample("kept nu", dist.Gamma(5))
    factor = tau * sample("kept factor", dist.LKJCholesky(3))
    with plate("groups", 2):
        parents = sample("fn", dist.Normal(mu, tau))
        with plate("members", 3):
            values = [sample("nested", dist.StudentT(nu, parents, nu * jnp.exp(parents)))]
        values.append(sample("correlated", dist.MultivariateNormal(mu, scale_tril=factor)))
        values.append(sample("walks", dist.GaussianRandomWalk(jnp.exp(parents), 4)))
    priors = {
        "event": dist.Laplace(mu, tau).expand([2, 2]).to_event(1),
        "positive": dist.LogNormal(mu, tau).expand([2]),
        "by precision": dist.MultivariateNormal(precision_matrix=factor @ factor.T),
        "heavy": dist.MultivariateStudentT(nu, mu, factor),
        "sum to zero": dist.ZeroSumNormal(tau, (3,)),
        "skewed": dist.AsymmetricLaplace(mu, tau, nu),
        **{x.__name__: x(mu, tau) for x in (dist.Cauchy, dist.Logistic, dist.Gumbel)},
        "kept with a fixed scale": dist.Normal(mu, 2),
        "kept truncated": dist.TruncatedNormal(mu, tau, low=0),
        "kept subclass": Tilted(mu, tau),
        "kept masked": dist.Normal(mu, tau).expand([2]).mask(np.array([True, False])),
    }
    values += [sample(name, prior) for name, prior in priors.items()]
    values.append(sample("shaped", dist.Normal(mu, tau), sample_shape=(2,)))
    with numpyro.handlers.scale(scale=0.5):
        values.append(sample("kept tempered", dist.Normal(mu, tau)))
    values.append(
        scan(lambda x, _: (sample("kept in scan", dist.Normal(x, tau)),) * 2, mu, None, 3)[1]
    )
    with numpyro.handlers.trace() as own:
        values.append(sample("read by the model", dist.Normal(mu, tau)))
    numpyro.factor("power", own["read by the model"]["fn"].log_prob(values[-1]))
    total = numpyro.deterministic("total", sum(jnp.sin(x).sum() for x in values))
    sample("y", dist.Normal(total), obs=1.0)


def recentred(model):
    def with_effects(density, data):
        like = density.layout(data)[0]
        return replace(density, effects=density.group_effects(data, like)), data, like

    return ModelDensity.apply(with_effects, lambda x: x, model)


@cache
def both_ways():
    """The size of the zoo, and ours beside NumPyro's: log densities, draws, standard values."""
    density, data, like = recentred(zoo)
    assert set(density.effects) == {name for name in like if not name.startswith("kept")}
    kernel = NutsKernel(density.posterior(data, like), 10)

    def as_written(vector, centring):
        point, centring = jax.tree.map(
            lambda x: x[None], (kernel.point_at(vector, centring), centring)
        )
        state = kernel.state_at(point, None, centring)
        return jax.tree.map(lambda x: x[0], (HmcState.as_written(state), state.position))

    @jax.jit
    def compare(vector, precision, mean):
        is_effect = ravel_pytree(
            {k: jnp.full(x.shape, k in density.effects) for k, x in like.items()}
        )[0]
        centring = Centring(precision * is_effect, mean)
        (position, logdensity), draw = as_written(vector, centring)
        jacobian = jax.jacfwd(lambda x: ravel_pytree(as_written(x, centring)[0][0])[0])(vector)
        expected = -potential_energy(zoo, (), {}, position)
        back = ravel_pytree(density.non_centred(data, position))[0]
        again = as_written(back, Centring(0 * precision, mean))[0][0]
        return (
            (kernel.point_at(vector, centring).logdensity, logdensity, draw, again),
            (
                expected + jnp.linalg.slogdet(jacobian)[1],
                expected,
                constrain_fn(zoo, (), {}, position, return_deterministic=True),
                position,
            ),
        )

    return kernel.posterior.size, compare


@given(st.integers(0, 2**32 - 1), st.floats(0, 8))
@pytest.mark.slow
def test_the_rewritten_density_is_the_original_with_its_jacobian(seed, spread):
    with jax.enable_x64():
        size, compare = both_ways()
        vector, logs, mean, signs = np.random.default_rng(seed).uniform(-1, 1, (4, size))
        ours, theirs = compare(vector, np.exp(spread * logs) * (signs > -0.5), 3 * mean)
    assert np.isfinite(ours[0])
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-8), ours, theirs)


def test_a_scale_that_is_not_positive_stays_outside_the_support():
    def model():
        sample("x", dist.Normal(0, sample("scale", dist.Normal()), validate_args=False))

    density, data, like = recentred(model)
    posterior = density.posterior(data, like)
    at = [
        posterior.density({"scale": s, "x": 0.0}, posterior.non_centred())[0] for s in (1.0, -1.0)
    ]
    assert at == [pytest.approx(2 * stats.norm.logpdf(0) - 0.5), -np.inf]


def test_centred_schools_finish_with_the_lower_tail_of_their_scale():
    run = whole()
    assert_right(run, ERROR)
    assert run.num_gradients < 60_000
    assert run.warmup.centring.keys() == {"theta"}
    assert "It recentred theta." in str(run)


def test_each_effect_is_centred_as_far_as_its_own_data_want():
    error = np.float32([0.1, 0.1, 0.1, 0.1, 300, 300, 300, 300])
    run = fit(error)
    assert run.reliable
    assert run.warmup.centring["theta"][:4].min() > 0.95
    assert run.warmup.centring["theta"][4:].max() < 0.1
    assert_right(fit(ERROR / 100), ERROR / 100)


def test_stats_and_exports_are_those_of_the_model_as_written():
    run = whole()
    mu, tau, theta = (np.asarray(run.draws[x], float) for x in ("mu", "tau", "theta"))
    pointwise = stats.norm.logpdf(EFFECT, theta, ERROR)
    effects = stats.norm.logpdf(theta, mu[..., None], tau[..., None])
    priors = stats.norm.logpdf(mu, 0, 5) + stats.halfcauchy.logpdf(tau, 0, 5) + np.log(tau)
    exported = run.to_arviz(log_likelihood=True)
    np.testing.assert_allclose(
        exported.sample_stats["lp"], priors + (effects + pointwise).sum(-1), atol=0.02
    )
    np.testing.assert_allclose(exported.log_likelihood["y"], pointwise, atol=1e-4)
    assert exported.posterior["theta"].dims[2] == "school"


def test_starts_are_those_of_the_model_as_written():
    starts = {"mu": np.arange(4.0), "tau": np.ones(4), "theta": np.tile(EFFECT / 4, (4, 1))}
    run = fit(initial_positions=starts, max_time=0)
    np.testing.assert_allclose(run.state.position["theta"], starts["theta"], atol=1e-5)


@pytest.mark.slow
def test_a_stored_run_continues_in_its_own_coordinates(tmp_path):
    part = fit(max_steps=50)
    part.save(tmp_path / "run.npz")
    for stored in (jd.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(part))):
        assert_identical(fit(resume=stored, recentre=False), whole())
    assert_warm_up_can_pause(fit, whole(), tmp_path / "checkpoint.npz")
    with pytest.raises(ValueError, match="another posterior"):
        fit(2 * ERROR, resume=part)


@pytest.mark.slow
def test_each_run_of_a_compiled_batch_has_its_own_centring():
    errors = np.stack([ERROR, ERROR / 100])
    runs = jax.jit(jax.vmap(partial(fit, criterion=QUICK)))(errors)
    for run, error in zip(runs, errors, strict=True):
        assert_right(run, error)
    assert runs.warmup.centring["theta"][0].max() < 0.5 < runs.warmup.centring["theta"][1].min()


def test_as_written_it_fails_and_names_the_option():
    run = fit(recentre=False)
    assert (run.converged, run.warmup.centring) == (False, {})
    assert "tau sets the scale of theta. Leave out recentre=False" in " ".join(str(run).split())


@pytest.mark.slow
def test_a_site_that_stays_as_written_is_named_with_the_line_to_write():
    def model():
        tau = sample("tau", dist.HalfNormal())
        sample("theta", dist.TruncatedNormal(0, tau, low=-100).expand([8]))

    text = " ".join(str(jd.sample(KEY, jd.numpyro_model(model))).split())
    assert "tau sets the scale of theta, which could not be recentred" in text
    assert 'theta = loc + tau * sample("z", standard)' in text
