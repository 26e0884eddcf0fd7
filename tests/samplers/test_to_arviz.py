import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._cli import main
from jaxdiag.criteria import NestedRhat, Psrf


@pytest.fixture(scope="module")
def run():
    def step(key, _):
        x = jax.random.normal(key, (16, 2))
        state = {"a": {"b": x}, "half": x[:, 0].astype(jnp.bfloat16)}
        more = {"potential_energy": x[:, 1], "num_steps": 2**30 + jnp.arange(16)}
        return state, {"numerical_error": jnp.arange(16) == 3, **more}

    key = jax.random.key(0)
    state, _ = step(key, None)
    return jd.sample_until(key, step, state, NestedRhat(4), min_steps=10, max_steps=10)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_draws_and_figures_reach_arviz_and_its_files(run, tmp_path):
    data = run.to_arviz()
    posterior = data.posterior
    assert sorted(posterior.data_vars) == ["a.b", "half"]
    assert posterior["a.b"].dims[:2] == ("chain", "draw")
    np.testing.assert_array_equal(posterior["a.b"], run.buffer["a"]["b"][:, :10])
    assert (posterior.attrs["num_steps"], posterior.attrs["thin"]) == (10, 1)
    assert posterior.attrs["num_divergent"].tolist() == [0, 0, 0, 10] + [0] * 12
    data.to_netcdf(str(tmp_path / "run.nc"))
    chains = jd.read(tmp_path / "run.nc")
    assert chains.values.shape == (16, 10, 3)
    assert chains.stats["diverging"].sum(axis=1).tolist() == [0, 0, 0, 10] + [0] * 12


def test_the_stats_have_arvizs_names_and_keep_their_types(run):
    stats = run.to_arviz().sample_stats
    assert set(stats.data_vars) == {"diverging", "lp", "n_steps", "potential_energy"}
    np.testing.assert_allclose(stats["lp"], -run.draws["a"]["b"][..., 1], rtol=1e-6)
    np.testing.assert_array_equal(stats["n_steps"][:, 9], 2**30 + np.arange(16, dtype="i4"))
    assert (stats["diverging"].dtype, stats["n_steps"].dtype) == (bool, np.int32)
    assert "10 divergences" in str(run)


def test_divergences_follow_the_draws_wherever_they_go(run, tmp_path):
    data = run.to_arviz()
    for result in (jd.check(run), jd.summary(run), jd.check(data), jd.summary(data)):
        assert "10 divergences" in str(result)
    assert jax.eval_shape(jd.summary, run).sampler.num_divergent.shape == (16,)
    assert not run.reliable
    data.to_netcdf(str(tmp_path / "run.nc"))
    lenient = ["check", str(tmp_path / "run.nc"), "--min-ess", "0", "--max-rhat", "9"]
    assert (main(lenient), main([*lenient, "--allow-divergences"])) == (1, 0)


def test_the_summary_of_a_run_judged_by_nested_rhat_shows_it(run):
    expected = jd.rhat_nested(run, 4)["half"]
    assert jd.summary(run).to_pandas().loc["half", "rhat_nested"] == pytest.approx(expected)


def run_of(name):
    def step(key, _):
        x = jax.random.normal(key, (4, 2))
        return {name: x} if name else x, None

    key = jax.random.key(0)
    return jd.sample_until(key, step, step(key, None)[0], Psrf(), min_steps=10, max_steps=10)


def test_a_bare_array_is_named_x():
    assert list(run_of(None).to_arviz().posterior.data_vars) == ["x"]


def test_a_name_that_would_be_lost_is_refused():
    with pytest.raises(ValueError, match=r"named 'draw'.*Rename"):
        run_of("draw").to_arviz()


def test_a_slash_in_a_name_becomes_a_dot(tmp_path):
    data = run_of("a/b").to_arviz(dims={"a/b": ["side"]})
    assert data.posterior["a.b"].dims == ("chain", "draw", "side")
    data.to_netcdf(str(tmp_path / "run.nc"))
