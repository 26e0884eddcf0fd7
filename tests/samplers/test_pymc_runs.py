"""Runs of PyMC models: their posteriors beside PyMC's own, and their exports."""

import arviz as az
import jax
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import jaxdiag as jd
from benchmarks.pymc_models import MODELS, largest_disagreement

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def _without_a_compiler(request):
    flags = {"cxx": "", "mode": "FAST_COMPILE"}
    with pytensor.config.change_flags(**{} if "agrees" in request.node.name else flags):
        yield


def exact_eight_schools(model):
    """Draws of `mu` and `tau` by their weights on a grid. PyMC's NUTS is biased in this funnel."""
    y, errors = model["y"].tag.observations.data, np.array([15, 10, 16, 11, 9, 11, 10, 18])
    mu, tau = (x.ravel() for x in np.meshgrid(np.arange(-20, 30, 0.1), np.arange(0.025, 80, 0.05)))
    likelihood = stats.norm.logpdf(y, mu[:, None], np.hypot(errors, tau[:, None])).sum(axis=1)
    weights = np.exp(likelihood) * stats.norm.pdf(mu, 0, 5) * stats.halfcauchy.pdf(tau, 0, 5)
    rows = np.random.default_rng(0).choice(len(mu), (4, 5000), p=weights / weights.sum())
    return {"mu": mu[rows], "tau": tau[rows]}


@pytest.mark.slowest
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", MODELS)
def test_the_posterior_agrees_with_pymcs(name):
    model = MODELS[name]()
    run = jd.sample(KEY, jd.pymc_model(model))
    assert run.converged, str(run)
    if name == "eight_schools":
        theirs = exact_eight_schools(model)
    else:
        options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
        data = pm.sample(chains=2, random_seed=0, model=model, target_accept=0.9, **options)
        theirs = {name: x.values for name, x in data["posterior"].data_vars.items()}
        assert set(run.draws) == set(theirs)
    assert largest_disagreement(run.draws, theirs) < 4.5


@pytest.fixture(scope="module")
def linear():
    model = MODELS["linear"]()
    return model, jd.sample(KEY, jd.pymc_model(model))


def residuals(data, predicted):
    posterior, x = data["posterior"], data["constant_data"]["x"]
    mean = posterior["intercept"] + (x * posterior["slopes"]).sum("feature")
    return ((predicted - mean) / posterior["sigma"]).values.ravel()


@pytest.mark.slow
def test_the_export_has_pymcs_labels_and_data(linear):
    model, run = linear
    data = run.to_arviz(log_likelihood=True, posterior_predictive=True)
    assert list(data["posterior"]["slopes"]["feature"]) == ["age", "dose", "weight"]
    for group in ("observed_data", "log_likelihood", "posterior_predictive"):
        assert list(data[group]["y"]["row"]) == list(range(100, 200))
    np.testing.assert_array_equal(data["constant_data"]["x"], model["x"].get_value())
    np.testing.assert_array_equal(data["observed_data"]["y"], model["response"].get_value())
    expected = pm.compute_log_likelihood(run.to_arviz(), model=model, progressbar=False)
    np.testing.assert_allclose(data["log_likelihood"]["y"], expected["log_likelihood"]["y"], 1e-7)
    assert az.loo(data, pointwise=True).pareto_k.dims == ("row",)
    assert stats.kstest(residuals(data, data["posterior_predictive"]["y"]), "norm").pvalue > 1e-3


@pytest.mark.slow
def test_pymc_predicts_from_the_export(linear):
    model, run = linear
    data = run.to_arviz()
    theirs = pm.sample_posterior_predictive(data, model, random_seed=0, progressbar=False)
    assert stats.kstest(residuals(data, theirs["posterior_predictive"]["y"]), "norm").pvalue > 1e-3


@pytest.mark.slow
def test_a_run_keeps_its_data_and_a_saved_run_needs_its_model(tmp_path):
    model = MODELS["linear"]()
    target, before = jd.pymc_model(model), model["response"].get_value()
    run = jd.sample(KEY, target)
    pm.set_data({"response": before + 1}, model)
    np.testing.assert_array_equal(run.to_arviz()["observed_data"]["y"], before)
    run.save(tmp_path / "run.npz")
    loaded = jd.load(tmp_path / "run.npz")
    assert "y" in loaded.to_arviz(log_likelihood=True, model=target)["log_likelihood"]
    with pytest.raises(ValueError, match="does not give the log density"):
        loaded.to_arviz(model=jd.pymc_model(model))


@pytest.mark.slow
def test_new_data_compile_nothing(linear, caplog):
    target = jd.pymc_model(MODELS["linear"](seed=1))
    with jax.log_compiles():
        run = jd.sample(KEY, target)
    assert "Compiling" not in caplog.text
    assert abs(run.draws["slopes"].mean() - linear[1].draws["slopes"].mean()) > 1e-3


@pytest.mark.slowest
def test_under_jit_in_float32():
    model = MODELS["eight_schools"]()
    run = jax.jit(jd.sample)(KEY, jd.pymc_model(model))
    assert run.converged
    assert run.draws["tau"].dtype == np.float32
    assert largest_disagreement(run.draws, exact_eight_schools(model)) < 4.5


def location(y):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 2)
        pm.Normal("y", mu, 1, observed=y)
        pm.Deterministic("large", mu * pm.math.ones(1000))
    return model


def assert_has_the_exact_mean(run, y):
    assert run.converged
    assert abs(run["mu"].mean() - y.sum() / (len(y) + 0.25)) < 4 * jd.mcse_mean(run)["mu"]


@pytest.mark.slowest
def test_a_batch_of_models_with_some_variables():
    data_sets = [np.arange(4.0) + shift for shift in (0, 3, -5)]
    runs = jd.sample_many(KEY, [jd.pymc_model(location(y)) for y in data_sets], variables=["mu"])
    for index, y in enumerate(data_sets):
        assert set(runs[index].draws) == {"mu"}
        assert_has_the_exact_mean(runs[index], y)
        np.testing.assert_array_equal(runs[index].to_arviz()["observed_data"]["y"], y)


@pytest.mark.slowest
def test_many_chains():
    y = np.arange(4.0)
    run = jd.sample(KEY, jd.pymc_model(location(y)), num_chains=256, variables=["mu"])
    assert run.converged
    assert stats.kstest(run["mu"][:, -1], stats.norm(6 / 4.25, 4.25**-0.5).cdf).pvalue > 1e-3


@pytest.mark.slowest
def test_a_model_is_calibrated_against_itself():
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 3, 1), observed=np.ones(5, int))
        result = jd.calibrate(KEY, jd.pymc_model(), num_fits=60)
    assert result.pvalue > 1e-3
    assert result.num_unconverged == 0
