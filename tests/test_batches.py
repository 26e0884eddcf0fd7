"""A batch of runs is diagnosed, printed and stored as its runs are one by one."""

import inspect
from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag import Status, Stop
from tests.catalogue import PER_COMPONENT, WHOLE_MODEL
from tests.sampling.halting import assert_identical
from tests.support import assert_trees_close, compilations

START = {"mu": np.float32([-2, -1, 1, 2]), "theta": np.float32([[-2, 1], [-1, 2], [1, -2], [2, 0]])}
DIAGNOSTICS = (PER_COMPONENT | WHOLE_MODEL) | {
    "autocorrelation": jd.autocorrelation,
    "divergence_sources": jd.divergence_sources,
    "geweke_test": jd.geweke_test,
    "hdi": jd.hdi,
    "joint_test": jd.joint_test,
    "pareto_diagnostics": jd.pareto_diagnostics,
    "smooth.ess": partial(jd.smooth.ess, bandwidth=5.0),
    "smooth.rhat": partial(jd.smooth.rhat, temperature=0.1),
}


def step(key, state, params):
    phi, wall = params
    noise = jax.random.normal(key, (4, 3)) * jnp.sqrt(1 - phi**2)
    state = {"mu": phi * state["mu"] + noise[:, 0], "theta": phi * state["theta"] + noise[:, 1:]}
    return state, {"is_divergent": state["mu"] > wall}


@cache
def singles():
    """Two that converge at different lengths, a slow one, a divergent one, and two never run."""
    settings = (0.1, np.inf), (0.6, np.inf), (0.99, np.inf), (0.1, 2.0)
    runs = [
        jd.sample_until(i, step, START, params=tuple(map(jnp.float32, x)), max_steps=800)
        for i, x in enumerate(settings)
    ]
    for thin, stop in enumerate((Stop.TIME_LIMIT, Stop.INTERRUPTED)):
        blank = replace(jax.tree.map(np.zeros_like, runs[0]), thin=np.int32(thin))
        vars(blank)["stop"] = np.asarray(stop, blank.stop.dtype)
        runs.append(blank)
    return runs


@cache
def batch(shape=(6,)):
    return jax.tree.map(lambda *x: jnp.asarray(np.stack(x).reshape(shape + x[0].shape)), *singles())


def stacked(results):
    return jax.tree.map(lambda *x: np.stack(x), *results)


def test_every_function_of_draws_is_lifted():
    functions = [getattr(jd, name) for name in jd.__all__ if name not in jd._LAZY]
    functions += [getattr(jd.smooth, name) for name in jd.smooth.__all__]
    takers = [
        f
        for f in filter(inspect.isfunction, functions)
        if "draw_axis" in inspect.signature(f).parameters
    ]
    assert len(takers) >= 40
    assert [f.__name__ for f in takers if not hasattr(f, "__wrapped__")] == []


@pytest.mark.parametrize("name", DIAGNOSTICS)
def test_a_diagnostic_adds_a_leading_axis_and_compiles_nothing(name):
    diagnostic, runs = DIAGNOSTICS[name], batch()[np.array([0, 3, 4])]
    with compilations() as events:
        found = diagnostic(runs)
    assert events == []
    assert_trees_close(found, stacked(diagnostic(singles()[i]) for i in (0, 3, 4)), 0)
    for leaf in jax.tree.leaves(jax.device_get(found)):
        assert np.isnan(leaf[2]).all() if leaf.dtype.kind == "f" else not leaf[2].any()


@pytest.mark.slow
def test_a_batch_may_have_any_shape():
    runs = batch((2, 3))
    assert len({int(run.num_draws) for run in singles()}) > 2
    assert_trees_close(jd.rhat(draws=runs)["theta"].reshape(6, 2), jd.rhat(batch())["theta"], 0)
    assert jd.summary(runs).quantiles["theta"].shape == (2, 3, 3, 2)
    assert str(jd.check(runs)[1, 0]) == str(jd.check(batch())[3])
    assert jd.summary(runs).to_pandas()["run"].tolist()[::3] == [
        "0,0",
        "0,1",
        "0,2",
        "1,0",
        "1,1",
        "1,2",
    ]
    assert "Not converged: run 1,1 (stopped at max_time)." in str(runs)


def test_each_run_has_its_own_scores_weights_and_length():
    runs = batch()[:2]
    scores = jax.tree.map(lambda x: -np.asarray(x), runs.buffer)
    expected = [jd.score_test(x, jax.tree.map(np.negative, x.draws)) for x in singles()[:2]]
    assert_trees_close(jd.score_test(runs, scores), stacked(expected))
    logs = 0.1 * np.asarray(runs.buffer["mu"])
    assert_trees_close(
        jd.hdi(runs, log_weights=logs),
        stacked(jd.hdi(runs[i], log_weights=logs[i]) for i in (0, 1)),
    )
    assert jd.summary(runs, num_draws=[50, 60]).num_draws.tolist() == [50, 60]
    assert jd.summary(runs, num_draws=50).num_draws.tolist() == [50, 50]
    with pytest.raises(ValueError, match=r"scores has an array of shape.*batch of shape \(2,\)"):
        jd.score_test(runs, singles()[0].buffer)


def test_each_verdict_keeps_the_report_of_its_own_sampler():
    verdicts = jd.check(batch())
    assert verdicts.converged.tolist() == [True, True, False, False, False, False]
    for index in (0, 1, 3, 4):
        assert str(verdicts[index]) == str(jd.check(singles()[index]))
    assert "divergences" in str(verdicts[3])
    assert "between two checks" in str(verdicts[4])
    assert "between" not in str(jax.tree.map(lambda x: x[3], verdicts))
    assert (verdicts.status["theta"][4:] == Status.UNDEFINED).all()
    assert jd.check(batch()[:2]).sampler is None
    assert jd.check(batch(), variables="mu").status.keys() == {"mu"}


def test_summaries_and_verdicts_have_a_column_for_the_run():
    summaries = jd.summary(batch(), hdi=0.9)
    frame = summaries.to_pandas()
    for index, run in enumerate(singles()):
        own = frame[frame["run"] == index].drop(columns="run")
        assert own.equals(run.summary(hdi=0.9).to_pandas())
    assert frame[frame["run"] >= 4].drop(columns="run").isna().all(axis=None)
    text = str(summaries)
    assert text.startswith("6 runs of 4 chains x 0 to ")
    assert text.split("\n")[1].split()[0] == "run"
    assert "trouble in 3 runs: 3, 4, 5." in text
    assert str(jd.table(batch())) == str(jd.summary(batch()))
    chosen = jd.summary(batch(), variables="theta[1]")
    assert_trees_close(chosen.mean["theta[1]"], summaries.mean["theta"][:, 1])
    assert str(chosen[1]) == str(singles()[1].summary(variables="theta[1]"))
    for verdicts in (jd.check(batch()), batch().verdict):
        status = jd.table(verdicts).to_pandas().groupby("run")["status"].first()
        assert status[[0, 2, 4]].tolist() == ["PASSED", "FAILED", "UNDEFINED"]


def test_the_table_of_any_result_may_have_a_column_for_the_run():
    for diagnostic in (jd.rhat, jd.heidelberger_welch, jd.geweke_test):
        frame = jd.table(diagnostic(batch()[:2]), batch_axes=1).to_pandas()
        own = frame[frame["run"] == 1].drop(columns="run")
        assert own.equals(jd.table(diagnostic(singles()[1])).to_pandas())


def test_it_prints_why_runs_did_not_converge():
    lines = str(batch()).splitlines()
    assert lines[0] == "2 of 6 runs converged."
    assert "  Not converged: run 3 (stopped by divergences)." in lines
    assert "  Not converged: run 5 (interrupted)." in lines
    assert [x for x in lines if x.startswith("Warning")] == ["Warning: 1 run had divergences."]
    assert str(batch()[:2]) == "2 of 2 runs converged."
    assert batch()._repr_html_().count("<table>") == 2


def test_a_fit_that_never_started_says_so():
    run = batch()[4]
    assert str(run).startswith("Not converged: stopped at max_time, with no draws")
    assert str(batch()[5]).startswith("Not converged: interrupted, with no draws")
    assert np.isnan(batch().forecast[4:]).all()
    assert "There are no draws." in str(run.verdict)
    assert "no draws" in run._repr_html_()
    assert run["mu"].shape == run.stats["is_divergent"].shape == (4, 0)
    assert not run.reliable
    assert np.isnan(run.forecast)
    assert batch().reliable.tolist() == batch().converged.tolist()


def test_what_needs_one_run_says_so():
    with pytest.raises(ValueError, match=r"batch of runs.*runs\[i\]\['mu'\]"):
        batch()["mu"]
    with pytest.raises(ValueError, match="no runs"):
        jd.rhat(batch()[:0])
    with pytest.raises(TypeError, match="Only a batch"):
        singles()[0].summary()[0]
    with pytest.raises(IndexError):
        jd.check(batch()[:2])[2]


def test_a_batch_is_saved_and_loaded(tmp_path):
    runs = batch((2, 3))
    runs.save(tmp_path / "runs.npz")
    loaded = jd.load(tmp_path / "runs.npz")
    assert_identical(loaded, runs)
    assert str(loaded) == str(runs)
    assert str(loaded.summary()) == str(runs.summary())


@pytest.mark.slow
def test_a_traced_batch_gives_the_same():
    def diagnose(runs):
        scores = jax.tree.map(jnp.negative, runs.buffer)
        return jd.ess_mean(runs), jd.divergence_sources(runs), jd.score_test(runs, scores).statistic

    assert_trees_close(jax.jit(diagnose)(batch((2, 3))), diagnose(batch((2, 3))), 1e-3, 1e-4)
    verdicts = jax.jit(partial(jd.check, criterion=jd.criteria.BulkEss()))(batch())
    assert verdicts.converged.tolist() == batch().converged.tolist()
    assert "Print the run." in str(verdicts[4])
