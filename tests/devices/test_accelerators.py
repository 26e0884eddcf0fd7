"""There is no accelerator here: its programs are lowered, and its forms are run on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._ops import blocks, platform
from tests import catalogue
from tests.support import ar1, assert_trees_close, with_ties


def all_diagnostics(draws, n):
    verdict = jd.check(draws, num_draws=n)
    return catalogue.everything(draws, n), verdict.status, jd.summary(draws).rhat, jd.min_ess(n)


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
    nuts = jd.sample_blackjax(key, logdensity, x, jd.criteria.Psrf())
    return (
        monitor.result(state).ess_mean,
        monitor.converged(state),
        run.converged,
        objectives,
        nuts.buffer,
    )


@pytest.mark.parametrize("target", ["cuda", "tpu"])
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
def test_loops_lower(target):
    exported = jax.export.export(jax.jit(all_loops), platforms=[target])(
        jax.random.key(0), jnp.ones((4, 3))
    )
    assert exported.platforms == (target,)
    assert "callback" not in exported.mlir_module()


def test_an_accelerator_takes_a_large_batch_in_one_block():
    draws = jax.ShapeDtypeStruct((4, 1000, 1000), "f4")
    text = jax.export.export(jax.jit(jd.rhat), platforms=["tpu"])(draws).mlir_module()
    assert "stablehlo.while" not in text


def test_an_exported_check_runs_on_the_cpu():
    draws = ar1(0.5, (4, 100, 2))
    exported = jax.export.export(jax.jit(lambda x: jd.check(x).values))(draws)
    assert_trees_close(exported.call(draws), jd.check(draws).values)


def test_the_accelerator_forms_give_the_same_numbers(monkeypatch):
    draws = with_ties(ar1(0.5, (4, 1001, 70)))
    expected, sizes, map_blocks = jd.summary(draws), [], blocks._map_blocks
    monkeypatch.setattr(platform, "by_platform", lambda *args, cpu, accelerator: accelerator(*args))
    monkeypatch.setattr(blocks, "ACCELERATOR_BLOCK", 2**17)
    monkeypatch.setattr(blocks, "_map_blocks", lambda *x: sizes.append(x[2]) or map_blocks(*x))
    # Unused room changes the shape, so that no program is shared with the other tests.
    actual = jax.jit(jd.summary)(np.pad(draws, ((0, 0), (0, 3), (0, 0))), num_draws=1001)
    assert sizes == [2**17]
    assert_trees_close(actual, expected, atol=1e-6)
