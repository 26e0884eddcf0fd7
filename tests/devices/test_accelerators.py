"""An accelerator's programs are lowered, and its forms are run on the CPU."""

import re
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpyro
import pytest

import jaxdiag as jd
from benchmarks.device import command
from jaxdiag._ops import blocks
from jaxdiag._ops.cpu import sorting
from jaxdiag.samplers._targets.density import traced
from tests import catalogue
from tests.support import ROOT, ar1, assert_trees_close, with_ties

BASIC = jd.criteria.Rhat() & jd.criteria.BulkEss() & jd.criteria.TailEss()


def all_diagnostics(draws, n):
    verdict = jd.check(draws, num_draws=n)
    calibrated = [f(draws[..., :40], num_draws=n) for f in (jd.joint_test, jd.geweke_test)]
    calibrated.append(jd.score_test(draws[..., :40], -draws[..., :40], num_draws=n))
    return (
        calibrated,
        catalogue.everything(draws, n),
        verdict.status,
        jd.summary(draws).rhat,
        jd.min_ess(n),
    )


def all_loops(key, x):
    def logdensity(x):
        return -jnp.sum(x**2) / 2

    monitor = jd.Monitor()
    state = monitor.update(monitor.init(x), x)
    kernel, params, chains = jd.tunable_hmc(
        logdensity, jd.overdispersed_inits(key, x[0], jnp.eye(3), 4)
    )
    tuned = jd.tune(key, kernel, params, chains)
    run = jd.sample_until(key, kernel, tuned.state, params=tuned.params, discard=0.1)
    draws = run.buffer
    objectives = jd.smooth.ess(draws, 10), jd.smooth.rhat(draws, 0.1), jd.smooth.ksd(draws, -draws)
    return (
        monitor.result(state).ess_mean,
        monitor.converged(state),
        run.converged,
        objectives,
    )


@pytest.mark.parametrize("target", ["cuda", "tpu"])
@pytest.mark.slowest
def test_diagnostics_lower_without_what_is_slow_or_missing_there(target):
    draws = jax.ShapeDtypeStruct((4, 1000, 1000), "f4")
    text = jax.export.export(jax.jit(all_diagnostics), platforms=[target])(draws, 7).mlir_module()
    assert not re.search(
        r"tensor<[\dx]*x(u?i|f)64>", re.sub(r"dense<[^>]*> : tensor<[^>]*>", "", text)
    )
    assert "callback" not in text
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("target", ["cuda", "tpu"])
@pytest.mark.slowest
def test_loops_lower(target):
    exported = jax.export.export(jax.jit(all_loops), platforms=[target])(
        jax.random.key(0), jnp.ones((4, 3))
    )
    assert exported.platforms == (target,)
    assert "callback" not in exported.mlir_module()


def regression(design):
    slopes = numpyro.sample("slopes", numpyro.distributions.Normal().expand([3]))
    numpyro.sample(
        "y", numpyro.distributions.Normal(numpyro.deterministic("fit", design @ slopes)), obs=1.0
    )


@pytest.mark.parametrize(
    "fit",
    [
        lambda key, x, rule: jd.sample(key, jd.numpyro_model(regression, x), criterion=rule),
        lambda key, x, rule: jd.sample_numpyro(key, regression, (x,), criterion=rule),
        lambda key, x, rule: jd.sample_blackjax(key, lambda b: -(x @ b) @ (x @ b), x, rule),
    ],
    ids=["sample", "sample_numpyro", "sample_blackjax"],
)
@pytest.mark.slow
def test_samplers_lower_with_every_product_in_full_precision(fit):
    run = jax.jit(lambda key, x: jax.tree.leaves(fit(key, x, jd.criteria.Psrf())))
    for target in ("cuda", "tpu"):
        exported = jax.export.export(run, platforms=[target])(jax.random.key(0), jnp.ones((4, 3)))
        lines = exported.mlir_module().splitlines()
        products = [line for line in lines if "stablehlo.dot_general" in line]
        assert products
        assert all("HIGHEST" in line for line in products)
        assert not any("callback" in line for line in lines)


def test_an_accelerator_takes_a_large_batch_in_one_block():
    draws = jax.ShapeDtypeStruct((4, 1000, 1000), "f4")
    text = jax.export.export(jax.jit(jd.rhat), platforms=["tpu"])(draws).mlir_module()
    assert "stablehlo.while" not in text


@pytest.mark.slow
def test_an_exported_check_runs_on_the_cpu():
    draws = ar1(0.5, (4, 100, 2))
    exported = jax.export.export(jax.jit(lambda x: jd.check(x).values))(draws)
    assert_trees_close(exported.call(draws), jd.check(draws).values)


@pytest.mark.parametrize(
    ("function", "branches"),
    [(partial(jd.check, criterion=BASIC), 4), (jd.rhat_basic, 0), (jd.ess_tail, 0)],
)
@pytest.mark.slow
def test_a_gpu_gets_no_loop_and_no_barrier(function, branches):
    """The branches left are the search for copied chains."""
    traced = jax.jit(function).trace(jax.ShapeDtypeStruct((4, 1000, 1000), "f4"))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" not in text
    assert "optimization_barrier" not in text
    on_a_constant = text.count('"stablehlo.case"(%c')  # how JAX 0.10 picks the platform
    assert text.count("}, {") - on_a_constant == branches


def test_the_accelerator_forms_work_in_blocks(monkeypatch):
    draws = with_ties(ar1(0.5, (4, 1001, 140)))
    expected, sizes, map_blocks = jd.rhat(draws), [], blocks._map_blocks
    monkeypatch.setattr(blocks, "ACCELERATOR_BLOCK", 2**17)
    monkeypatch.setattr(blocks, "_map_blocks", lambda *x: sizes.append(x[1]) or map_blocks(*x))
    with command.accelerator_forms():
        assert_trees_close(jax.jit(jd.rhat)(draws), expected)
    assert sizes == [2**17]


@pytest.mark.slowest
def test_the_command_passes_without_any_extra():
    hidden = dict.fromkeys(["arviz", "blackjax", "h5py", "matplotlib", "numpyro", "pytest"])
    start = f"import runpy, sys; sys.modules.update({hidden}); "
    code = start + "runpy.run_module('benchmarks', run_name='__main__')"
    arguments = [sys.executable, "-c", code, "device", "--quick"]
    printed = subprocess.check_output(arguments, text=True, cwd=ROOT)
    assert re.search(r"Accelerator forms: (\d\d+) of \1 comparisons agree", printed)
    assert "| `check`, 4 x 1,000 x 10 |" in printed
    assert "lockstep, 128 chains" in printed


def test_a_broken_primitive_fails_the_command(monkeypatch, capsys):
    def without_its_payload(keys, payload):
        return jnp.sort(keys), payload

    monkeypatch.setattr(sorting, "_sort_plain", without_its_payload)
    assert command.main(["--quick", "--only", "rhat_bulk"]) == 1
    assert "WRONG rhat_bulk, float32, 1000 draws" in capsys.readouterr().out


def test_an_eager_trace_is_not_reused_for_an_accelerator_but_names_the_same_target():
    def trace():
        found.append(traced(lambda x: x @ x, jnp.ones(3)))

    found = []
    trace()
    jax.eval_shape(trace)
    eager, staged = found
    assert "HIGHEST" in str(staged.computation.jaxpr)
    assert (eager.computation == staged.computation) == (jax.default_backend() != "cpu")
    assert eager.fingerprint() == staged.fingerprint()
