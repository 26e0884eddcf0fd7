import runpy

import jax
import matplotlib.pyplot
import numpy as np
import pytest
from scipy.stats import norm

import jaxdiag as jd
from tests.support import ROOT, compilations


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(ROOT / "examples/hierarchical_regression.py"), run_name="__main__")


def assert_near_least_squares(run, group, x, y):
    """With 50 points in a group, pooling moves a line by far less than its standard error."""
    assert run.converged
    lines = np.array([np.polyfit(x[group == g], y[group == g], 1)[::-1] for g in range(8)])
    noise = np.std(y - lines[group, 0] - lines[group, 1] * x, ddof=16)
    means = jax.tree.map(lambda x: np.mean(np.asarray(x), axis=(0, 1)), run.draws)
    np.testing.assert_allclose(means["line"], lines, atol=0.5 / np.sqrt(50))
    np.testing.assert_allclose(means["noise"], noise, rtol=0.02)


@pytest.mark.slow
def test_it_stops_by_itself_at_the_right_lines(example):
    run = example["run"]
    assert run.stop == jd.Stop.CONVERGED
    assert_near_least_squares(run, *example["simulate"]())
    assert example["figure"].axes


@pytest.mark.slow
def test_new_data_do_not_compile_anew(example):
    data = example["simulate"](seed=1)
    with compilations() as compiled:
        run = example["fit"](data)
    assert not compiled
    assert_near_least_squares(run, *data)


@pytest.mark.slow
def test_predictions_and_the_log_likelihood_fit_the_noise(example):
    assert example["coverage"] == pytest.approx(0.9, abs=0.04)
    data, loo = example["data"], example["loo"]
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd / 400 == pytest.approx(-np.log(0.5 * np.sqrt(2 * np.pi * np.e)), abs=0.1)
    assert data.log_likelihood["y"].dims == ("chain", "draw", "point")
    assert data.posterior_predictive["y"].dims == ("chain", "draw", "point")
    np.testing.assert_allclose(data.observed_data["y"], example["y"], rtol=1e-6)
    np.testing.assert_array_equal(
        data.posterior["line"].sel(groups="B"), example["run"].draws["line"][:, :, 1]
    )


@pytest.mark.slow
def test_arviz_plots_the_energy_and_the_divergences(example):
    az, data = example["az"], example["data"]
    matplotlib.use("agg")
    is_old = az.__version__.startswith("0.")
    marks = {"divergences": True} if is_old else {"visuals": {"divergence": True}}
    assert az.plot_energy(data) is not None
    assert az.plot_pair(data, var_names=["spread"], **marks) is not None
    matplotlib.pyplot.close("all")


@pytest.mark.slow
def test_a_loaded_run_needs_its_model_again(example, tmp_path):
    example["run"].save(tmp_path / "run.npz")
    run, (group, x, y) = jd.load(tmp_path / "run.npz"), example["simulate"]()
    with pytest.raises(ValueError, match="Pass model=numpyro_model"):
        run.to_arviz(log_likelihood=True)
    with pytest.raises(ValueError, match="does not give the log density"):
        run.to_arviz(model=jd.numpyro_model(example["model"], group, x, y + 1, 8))
    data = run.to_arviz(None, None, True, model=jd.numpyro_model(example["model"], group, x, y, 8))
    line, noise = run.draws["line"][2, 7], run.draws["noise"][2, 7]
    expected = norm.logpdf(y, line[group, 0] + line[group, 1] * x, noise)
    np.testing.assert_allclose(data.log_likelihood["y"][2, 7], expected, atol=1e-4)
