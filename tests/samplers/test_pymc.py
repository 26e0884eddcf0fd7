"""PyMC models as targets: their densities, starts, simulations and errors."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op
from scipy import special, stats

import jaxdiag as jd
from benchmarks.pymc_models import MODELS
from jaxdiag.samplers._targets.centring import Centring
from jaxdiag.samplers._targets.density import as_tree, as_vector, parts_of
from jaxdiag.samplers._targets.pytensor_scalars import scalar_form
from tests.samplers.targets import density_of, starts_of
from tests.support import ROOT

KEY, Y = jax.random.key(0), np.array([0.3, -1.0, 2.0, 0.5, 1.0])
ORDERED = pm.distributions.transforms.ordered


@pytest.fixture(autouse=True)
def _in_float64_without_a_compiler():
    with jax.enable_x64(True), pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


def built(build, *args):
    with pm.Model() as model:
        build(*args)
    return model


def target_of(build, *args):
    return jd.pymc_model(built(build, *args))


def assert_has_pymcs_density(model):
    """At any centring, the density less the Jacobian is PyMC's, and so is the constrained draw."""
    density, data, like = density_of(jd.pymc_model(model))
    posterior, rng = density.posterior(data, like), np.random.default_rng(0)
    vector, mean, precision = rng.uniform(0.1, 1, (3, posterior.size))
    is_effect = as_vector({k: np.full(x.shape, k in density.effects) for k, x in like.items()})
    centring = Centring(precision * is_effect, mean) if density.effects else None
    place = as_tree(vector, like), centring
    (value, gradient), (draw, priors) = jax.jit(lambda p: (p.density(*place), p.draw(*place)))(
        posterior
    )
    if centring:
        vector, value = centring.value(vector, priors), value - centring.log_jacobian(priors)
    position = as_tree(np.asarray(vector), like)
    point = {model.rvs_to_values[x].name: np.asarray(position[x.name]) for x in model.free_RVs}
    outputs = [model.logp(), *model.replace_rvs_by_values([model[name] for name in draw])]
    expected, *values = model.compile_fn(outputs, inputs=model.value_vars)(point)
    assert value == pytest.approx(expected, rel=1e-7)  # PyMC has some constants in float32
    assert np.isfinite(as_vector(gradient)).all()
    for name, x in zip(draw, values, strict=True):
        np.testing.assert_allclose(draw[name], x, rtol=1e-7, atol=1e-12)
    return density.effects


@pytest.mark.parametrize(
    "name",
    [x if x in ("linear", "scan") else pytest.param(x, marks=pytest.mark.slow) for x in MODELS],
)
def test_the_density_is_pymcs(name):
    assert_has_pymcs_density(MODELS[name]())


def effects_of_every_family():
    mu, tau = pm.Normal("mu", 1, 2), pm.HalfNormal("tau", 2)
    for name in ("Normal", "LogNormal", "Cauchy", "Laplace", "Logistic", "Gumbel"):
        getattr(pm, name)(name, mu, tau, shape=2)
    pm.StudentT("StudentT", nu=3 + tau, mu=mu, sigma=tau, shape=2)
    pm.ZeroSumNormal("ZeroSumNormal", tau, shape=(2, 3, 4), n_zerosum_axes=2)
    pm.MvNormal("MvNormal", [mu, 2], cov=tau * np.array([[2, 1], [1, 3]]), shape=(3, 2))
    first = pm.Normal.dist(mu, 2)
    walk = pm.GaussianRandomWalk("walk", mu, tau, init_dist=first, shape=(2, 4))
    pm.Normal("nested", walk[0], pt.exp(walk[1]))
    pm.Normal("_fixed_scale", mu, 1, shape=walk.shape)
    pm.Normal("_ordered", mu, tau, shape=2, transform=ORDERED, initval=[0, 1])
    pm.TruncatedNormal("_truncated", mu, tau, lower=0)


@pytest.mark.slow
def test_recentring_keeps_the_density_of_every_family():
    model = built(effects_of_every_family)
    expected = [x.name for x in model.free_RVs[2:] if not x.name.startswith("_")]
    assert list(assert_has_pymcs_density(model)) == expected


def mixture():
    means = pm.Normal("means", 0, 3, shape=2, transform=ORDERED)
    pm.NormalMixture("y", pm.Dirichlet("w", [1, 1]), means, sigma=1, observed=Y)


def autoregression():
    rho, first = pm.Normal("rho", 0, 0.5, shape=2), pm.Normal.dist(0, 1, shape=2)
    pm.AR("y", rho, pm.HalfNormal("sigma"), init_dist=first, observed=Y)


def garch():
    alpha, beta = pm.Beta("alpha", 1, 4), pm.Beta("beta", 1, 4)
    pm.GARCH11("y", pm.HalfNormal("omega"), alpha / 2, beta / 2, 1.0, observed=Y)


def two_lags():
    def step(before, last, weight):
        return weight * last - before / 2, last**2

    options = {"non_sequences": pm.Normal("weight"), "n_steps": 5, "return_updates": False}
    first = {"initial": pm.Normal("first", shape=2), "taps": [-2, -1]}
    series, squares = pytensor.scan(step, outputs_info=[first, None], **options)
    pm.Normal("y", pm.Deterministic("series", series), 1 + squares[-1], observed=Y)


def gaussian_process():
    kernel = pm.gp.cov.Matern52(1, pm.Gamma("length", 2, 1))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", Y[:, None], Y, pm.HalfNormal("noise"))


def far_tail():
    pm.Censored("y", pm.Normal.dist(pm.Normal("mu"), 0.05), -1, 2, observed=Y)


def shapes_and_masks_from_data():
    x, keep = pm.Data("x", Y), pm.Data("keep", Y > 0)
    mu = pm.Normal("mu", shape=x.shape[0] - 1)
    bound = pm.Uniform("bound", 0, pt.exp(mu[0]))
    pm.Normal("y", (x + pt.arange(x.shape[0]) * bound)[keep] + mu, observed=Y[:4])


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [mixture, autoregression, garch, two_lags, gaussian_process, far_tail]
)
def test_the_density_of_other_constructs(build):
    assert_has_pymcs_density(built(build))


def hurdle():
    mu, alpha = pm.Exponential("mu", 1), pm.Exponential("alpha", 1)
    pm.HurdleNegativeBinomial("y", 0.7, mu, alpha, observed=[0, 1, 4, 9])


def censored_student():
    latent = pm.StudentT.dist(pm.Gamma("nu", 4, 1), mu=pm.Normal("mu"))
    pm.Censored("y", latent, -1, 2, observed=[-1, 0.5, 2, 2])


def long_gaussian_process():
    x = np.sort(np.random.default_rng(0).uniform(0, 10, 20))
    process = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, pm.Gamma("length", 2, 1)))
    process.marginal_likelihood("y", x[:, None], np.sin(x), 0.2)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("build", [hurdle, censored_student, long_gaussian_process, far_tail])
def test_the_compiled_gradient_is_the_slope_of_the_density(build):
    density, data, like = density_of(target_of(build))
    posterior, step = density.posterior(data, like), 1e-5
    at = partial(jax.jit(lambda p, x: p.density(as_tree(x, like), None)), posterior)
    for x in np.random.default_rng(0).normal(0, 0.6, (5, posterior.size)):
        slopes = [(at(x + h)[0] - at(x - h)[0]) / (2 * step) for h in step * np.eye(len(x))]
        np.testing.assert_allclose(as_vector(at(x)[1]), slopes, rtol=1e-5, atol=1e-5)


def test_erfcx_holds_up_to_infinity():
    x = np.array([-3, 0, 2, 24.9, 25.1, 1e4, 1e12, np.inf])
    np.testing.assert_allclose(scalar_form("Erfcx", None)(x), special.erfcx(x), rtol=1e-7)


def location(y=Y, scale=2.0):
    mu, sigma = pm.Normal("mu", 3, scale), pm.LogNormal("sigma", 0, 0.3)
    pm.Normal("y", mu + pm.Data("offset", np.zeros(5)), sigma, observed=y)


def test_models_of_one_structure_are_one_function():
    def function(target):
        return parts_of(target)[1]

    def bounded(lower):
        pm.Normal("x", transform=pm.distributions.transforms.Interval(lower, 9))

    assert len({function(target_of(location, y)) for y in (Y, Y + 1)}) == 1
    assert function(target_of(location)) != function(target_of(location, Y, 2.5))
    assert function(target_of(bounded, 0)) != function(target_of(bounded, -1))
    for name in ("counts", "random_walk", "scan"):
        first, again, other = (function(jd.pymc_model(MODELS[name](x))) for x in (0, 0, 1))
        assert first == again
        assert (first == other) == (name != "scan")  # whose series is a constant in its graph


def test_a_target_keeps_the_data_that_it_was_made_with():
    with built(location):
        before = jd.pymc_model()
        pm.set_data({"offset": np.ones(5)})
        after = jd.pymc_model()
    for target, offset in [(before, 0), (after, 1)]:
        density, data, _ = density_of(target)
        found = jax.jit(density.log_likelihood)(data, {"mu": 0.5, "sigma": 2.0, "other": 1})
        assert found == pytest.approx(stats.norm.logpdf(Y, 0.5 + offset, 2).sum())
    assert density.log_likelihood(data, {"mu": 0.5}) is None


def test_an_invalid_parameter_has_no_density():
    density, data, _ = density_of(
        target_of(lambda: pm.Uniform("y", -5, 5, observed=Y) + pm.Beta("z", pm.Normal("a"), 1))
    )
    assert jax.jit(density.logdensity)(data, {"a": -0.5, "z": 0.0}, None) == -np.inf


def test_an_index_out_of_range_is_not_clipped():
    def off_by_one(wrap):
        pm.Normal("y", pm.Normal("a", shape=2)[wrap("i", np.array([1, 2]))], observed=Y[:2])

    density, data, _ = density_of(target_of(off_by_one, pm.Data))
    assert np.isnan(jax.jit(density.logdensity)(data, {"a": jnp.zeros(2)}, None))
    assert "['y']" in density.advice(data)
    with pytest.raises(IndexError, match="out of bounds"):
        jd.sample(KEY, target_of(off_by_one, lambda name, index: index))


def groups():
    mu, tau = pm.Normal("mu", 50, 3), pm.HalfNormal("tau", 1, initval=30)
    pm.Normal("theta", mu, tau, shape=3)
    pm.Dirichlet("share", np.ones(3))
    pm.Normal("cuts", shape=3, transform=ORDERED)


def test_chains_start_around_the_initial_point():
    starts = starts_of(target_of(groups), None, ["mu", "tau", "cuts"])
    assert 1.8 < abs(starts["mu"] - 50).max() <= 2
    assert 0.4 < abs(np.log(starts["tau"] / 30)).max() <= 0.5
    assert (np.diff(starts["cuts"]) > 0).all()


def test_chains_start_around_given_values():
    given = {"theta": [7.0, 8.0, 9.0], "tau": 2}
    starts = starts_of(target_of(groups), given, given)
    for offsets in (starts["theta"] - given["theta"], np.log(starts["tau"] / 2)):
        assert 0.4 < abs(offsets).max() <= 0.5


@pytest.mark.slow
def test_chains_start_from_the_prior():
    starts = starts_of(jd.pymc_model(MODELS["eight_schools"]()), "prior", ["mu", "tau", "theta"])
    standard = (starts["theta"] - starts["mu"][:, None]) / starts["tau"][:, None]
    for x, prior in [(standard.ravel(), stats.norm()), (starts["tau"], stats.halfcauchy(0, 5))]:
        assert stats.kstest(x, prior.cdf).pvalue > 1e-3


class Mystery(Op):
    itypes = otypes = (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0]


@pytest.mark.parametrize(
    ("build", "options", "words"),
    [
        (lambda: pm.Poisson("count", 3), {}, "'count' is discrete"),
        (lambda: None, {}, "no latent variable"),
        (lambda: pm.Potential("p", Mystery()(pm.Normal("x"))), {}, "'p' uses .*Mystery"),
        (lambda: pm.Deterministic("d", pm.Normal("x") + pm.Normal.dist()), {}, "'d' .* random"),
        (lambda: pm.Flat("level"), {"initial_values": "prior"}, "cannot draw 'level'"),
        (location, {"initial_values": {"y": 1}}, "'y', which is no latent site"),
        (location, {"initial_values": {"mu": [1, 2]}}, r"shape \(2,\) for 'mu'"),
    ],
)
def test_models_that_cannot_be_sampled(build, options, words):
    with pytest.raises(ValueError, match=words):
        jd.sample(KEY, target_of(build), **options)


def test_there_has_to_be_a_model():
    with pytest.raises(TypeError, match="No model is in context"):
        jd.pymc_model()
    with pytest.raises(TypeError, match="model is a function"):
        jd.pymc_model(location)


def test_each_observation_is_drawn_given_the_parameters():
    target = target_of(location)
    parameters, targets = target._simulations(KEY, 500)
    assert len({parts_of(x)[1] for x in targets}) == 1
    y = np.stack([x.data["y"] for x in targets])
    noise = (y - parameters["mu"][:, None]) / parameters["sigma"][:, None]
    assert stats.kstest(parameters["mu"], stats.norm(3, 2).cdf).pvalue > 1e-3
    assert stats.kstest(noise.sum(axis=1) / np.sqrt(5), "norm").pvalue > 1e-3
    np.testing.assert_array_equal(target._simulations(KEY, 3)[0]["mu"], parameters["mu"][:3])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["counts", "dirichlet", "lkj", "missing", "scan", "random_walk"])
def test_simulations_have_a_likelihood(name):
    parameters, targets = jd.pymc_model(MODELS[name]())._simulations(KEY, 20)
    density, data, _ = density_of(targets[3])
    assert np.isfinite(
        jax.jit(density.log_likelihood)(data, {k: x[3] for k, x in parameters.items()})
    )


def counts():
    pm.Poisson("y", pt.exp(pm.Normal("a") + pm.Normal("b", 0, 20) * Y), observed=np.ones(5, int))


def without_a_sampler():
    mu = pm.Normal("mu")
    pm.CustomDist("y", mu, logp=lambda y, mu: -((y - mu) ** 2), observed=Y)
    pm.Normal("z", mu, observed=Y)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (groups, "no observed site"),
        (lambda: pm.Normal("y", pm.Flat("mu"), observed=Y), "'mu' has a flat"),
        (lambda: pm.Normal("y", pm.Normal("mu"), observed=Y, total_size=9), "'y' is scaled"),
        (lambda: (location(), pm.Potential("penalty", pt.ones(()))), "'penalty' is a Potential"),
        (lambda: pm.Normal("z", pm.Normal("y", observed=1.0)), "'z' is latent, but depends"),
        (mixture, "'means' has a transform of its own"),
        (without_a_sampler, "'y' has a distribution without a sampler"),
        (counts, "values of 'y' .* prior of 'b'"),
    ],
)
def test_models_that_cannot_simulate_themselves(build, words):
    with pytest.raises(ValueError, match=f"{words}.* simulate="):
        target_of(build)._simulations(KEY, 200)


@pytest.mark.slow
def test_a_mask_in_the_data_is_compiled_in():
    run = jd.sample(KEY, target_of(shapes_and_masks_from_data))
    assert run.draws["mu"].shape[2:] == (4,)
    assert (run.draws["bound"] < np.exp(run.draws["mu"][..., 0])).all()


@pytest.mark.slowest
def test_the_settings_of_the_process_stay_as_they_were():
    code = """if True:
        import os, jax, pymc as pm, jaxdiag as jd
        flags = os.environ.get("XLA_FLAGS")
        with pm.Model():
            pm.HalfNormal("x")
            run = jd.sample(jax.random.key(0), jd.pymc_model())
        assert run.draws["x"].dtype == "float64"
        assert not jax.enable_x64.value and os.environ.get("XLA_FLAGS") == flags
    """
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
