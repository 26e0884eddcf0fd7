"""Many chains in lockstep, against known moments and targets that must not pass."""

import pickle
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxdiag as jd
from benchmarks import ensembles, hierarchical
from benchmarks.models import is_right
from jaxdiag._cli.dispatch import main
from jaxdiag._ops import on_host
from jaxdiag._sampling import tails
from jaxdiag.criteria import BulkEss, ManyChains, NestedRhat, Psrf
from jaxdiag.samplers._methods.ensemble import pooled
from jaxdiag.samplers._methods.metric import Metric
from jaxdiag.samplers._methods.metric_update import updated_metric
from jaxdiag.samplers._targets.density import Point
from tests.samplers.truth import MEAN, SD, logdensity
from tests.sampling.halting import after_slices, assert_identical, ctrl_c
from tests.support import ROOT

STARTS = ensembles.starts(0, 256, 2, radius=5)
fit = partial(jd.sample, 0, logdensity, STARTS)


@pytest.fixture(scope="module")
def run():
    return fit()


def assert_found(run, mean=MEAN, sd=SD):
    """By the spread of the independent chains' own moments, and not by our ESS."""
    assert run.converged, run
    standard = (np.asarray(run.draws, float) - mean) / sd
    for terms in standard.mean(axis=1), (standard**2 - 1).mean(axis=1):
        np.testing.assert_array_less(abs(terms.mean(0)), 4 * terms.std(0) / len(terms) ** 0.5)


def test_many_chains_run_in_lockstep_and_find_the_target(run):
    assert_found(run)
    assert (run.method, run.num_superchains) == ("lockstep", 16)
    assert "lockstep" in str(run)
    assert run.verdict.criterion == ManyChains()
    lengths = np.asarray(run.stats["num_integration_steps"])
    assert (lengths == lengths[0]).all()
    assert len(set(lengths[0])) > 1
    assert run.state.num_gradients.max() < 200


def test_the_method_follows_the_number_of_chains():
    from jaxdiag.samplers._methods.fitting import superchains_for

    assert [superchains_for("auto", n, None) for n in (4, 64, 1000, 1021)] == [None, None, 20, None]
    assert superchains_for("nuts", 1024, None) is None
    assert superchains_for("lockstep", 64, None) == 16
    assert superchains_for("auto", 1024, NestedRhat(8)) == 8
    with pytest.raises(ValueError, match="4 chains do not split"):
        superchains_for("lockstep", 4, None)
    with pytest.raises(ValueError, match="method='chees' is unknown"):
        fit(method="chees")


@pytest.mark.slow
def test_every_door_gives_the_verdict_of_the_run(run, tmp_path):
    assert not jd.check(run.draws, chain_axis=0)  # whose R-hat wants long chains
    run.save(path := tmp_path / "run.npz")
    copies = jd.load(path), pickle.loads(pickle.dumps(run)), jd.read(path), run.to_arviz()
    assert all(jd.check(x) for x in (run, *copies))
    assert copies[0].method == copies[1].method == "lockstep"
    assert main(["check", str(path)]) == 0
    assert jd.plots.overview(run).get_suptitle().startswith("Converged")


def test_it_pauses_in_its_warm_up_and_goes_on(run, tmp_path):
    path = tmp_path / "run.npz"
    with after_slices(2, ctrl_c, steps=2), pytest.warns(UserWarning, match="in warm-up"):
        paused = fit(checkpoint=path)
    assert_identical(fit(resume=paused), run)
    assert_identical(fit(checkpoint=path), run)
    with pytest.raises(ValueError, match="used lockstep"):
        fit(resume=run, method="nuts")


@pytest.mark.slow
def test_a_checkpoint_of_nuts_goes_on_with_nuts(tmp_path):
    options = {"checkpoint": tmp_path / "run.npz", "max_time": 0}
    assert fit(method="nuts", **options).method == fit(**options).method == "nuts"


def test_a_named_criterion_is_used_as_it_is(run):
    longer = fit(BulkEss(20_000), resume=run)
    assert_found(longer)
    assert list(longer.verdict.values) == ["ess_bulk"]


def test_a_warm_up_that_is_cut_short_cannot_pass():
    run = fit(Psrf(10), max_warmup=2)
    assert run.stop == jd.Stop.UNSETTLED
    assert not jd.check(run, Psrf(10))


@pytest.mark.parametrize(("count", "passes"), [(1, True), (9, False)])
def test_divergences_are_judged_by_their_rate(run, count, passes):
    flags = np.zeros(run.draws.shape[:2])
    flags[:count, 0] = 1
    values, names = np.asarray(run.draws, float), ["a", "b"]
    chains = jd.Chains(values, names, {"diverging": flags}, is_from_run=True, num_superchains=16)
    assert bool(verdict := jd.check(chains)) == passes
    assert "divergence" in str(verdict)


def test_a_few_chains_far_out_leave_the_metric_exact():
    x = np.random.default_rng(0).normal(size=(512, 2)).astype("f4") * SD
    gradients = -x / SD**2
    x[:20], gradients[:20] = 1e4, np.float32([-1e9, 1e-3])
    unit = Metric(np.ones((1, 2), "f4"), np.zeros((0, 2), "f4"), np.ones(0, "f4"))
    with on_host():
        window = pooled(Point(x, -np.sum((x / SD) ** 2, axis=1) / 2, gradients), unit)
        np.testing.assert_allclose(updated_metric(window, unit, np.True_).scale[0], SD, rtol=1e-3)


@pytest.mark.parametrize(("freedom", "is_heavy"), [(1, True), (3, False), (1000, False)])
@pytest.mark.parametrize("num_chains", [128, 10_240])
def test_only_a_tail_without_a_mean_is_too_heavy(freedom, is_heavy, num_chains):
    x = np.random.default_rng(0).standard_t(freedom, (num_chains, 20))
    gradient = -(freedom + 1) * x / (freedom + x**2)
    with on_host():
        assert tails.is_too_heavy(Point(5 + 100 * x, None, gradient / 100)) == is_heavy


@pytest.mark.parametrize(("freedom", "is_heavy"), [(1, True), (3, False)])
@pytest.mark.parametrize("num_heavy", [2, 10, 30])
def test_a_tail_may_be_heavy_in_some_coordinates_together(freedom, is_heavy, num_heavy):
    rng = np.random.default_rng(0)
    light, x = rng.normal(size=(256, 30 - num_heavy)), rng.normal(size=(256, num_heavy))
    x /= np.sqrt(rng.chisquare(freedom, (256, 1)) / freedom)
    gradient = -(freedom + num_heavy) * x / (freedom + (x**2).sum(axis=1, keepdims=True))
    with on_host():
        points = Point(np.c_[light, 5 + 100 * x], None, np.c_[-light, gradient / 100])
        assert tails.is_too_heavy(points) == is_heavy


def test_a_plateau_is_no_heavy_tail():
    x = np.random.default_rng(0).uniform(size=(256, 20))
    with on_host():
        assert not tails.is_too_heavy(Point(x, None, 0 * x))


@pytest.mark.slow
def test_a_cauchy_tail_is_named():
    run = jd.sample(0, ensembles.one_cauchy, ensembles.starts(0, 128, 10))
    assert not run
    assert "as heavy as a Cauchy's" in str(run)


@pytest.mark.parametrize("num_apart", [128, 3])
def test_modes_fail_when_no_chains_share_a_start(num_apart):
    starts = 4 + np.random.default_rng(0).normal(size=(256, 3)).astype("f4")
    starts[np.random.default_rng(1).permutation(256)[:num_apart]] *= -1
    run = jd.sample(0, ensembles.two_modes, starts)
    assert not run
    assert "modes" in str(run)


@pytest.mark.parametrize("name", ensembles.TRAPS)
@pytest.mark.optimised
@pytest.mark.slow
def test_a_trap_does_not_pass(name):
    density, starts = ensembles.TRAPS[name]
    run = jd.sample(0, density, starts(0, 256))
    assert not run
    assert not jd.check(run)
    said = " ".join(str(run).split())
    assert not ("Raise max_steps" in said and "longer will not help" in said)


@pytest.mark.optimised
@pytest.mark.slow
def test_an_ill_conditioned_gaussian_takes_few_gradients():
    density, (mean, variance, _) = ensembles.EXACT["ill-conditioned Gaussian"]
    run = jd.sample(0, density, ensembles.starts(0, 1024, 100))
    assert_found(run, mean, variance**0.5)
    assert run.state.num_gradients.max() < 308  # as reported for LAPS, which is told when to stop


@pytest.mark.slow
def test_a_model_is_recentred():
    model, data, scales, reference = hierarchical.simulated()["centred eight schools"]
    run = jd.sample(0, jd.numpyro_model(model, *data), num_chains=256)
    assert run.converged
    assert list(run.warmup.centring) == ["theta"]
    assert is_right(run.draws, reference(*data), scales)


@pytest.mark.slow
@pytest.mark.parametrize(("log_weight", "is_negligible"), [(-60.0, True), (-3.0, False)])
def test_only_chains_in_a_negligible_mode_start_again(log_weight, is_negligible):
    def two_modes(log_weight, x):
        return jnp.logaddexp(-x @ x / 2, log_weight - (x - 20) @ (x - 20) / 2)

    starts = np.array(ensembles.starts(0, 256, 2))
    starts[:16] += 20
    run = jd.sample(0, jax.tree_util.Partial(two_modes, log_weight), starts)
    assert bool(run.converged) == is_negligible
    assert np.flatnonzero(run.warmup.num_restarts).tolist() == list(range(16 * is_negligible))
    assert (run.draws.max() < 10) == is_negligible


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_chains_may_be_sharded(kind):
    mesh = jax.make_mesh((4,), ("chains",), axis_types=(kind,))
    run = jd.sample(
        0, logdensity, jax.device_put(STARTS, NamedSharding(mesh, PartitionSpec("chains")))
    )
    assert_found(run)
    assert run.buffer.addressable_shards[0].data.shape[0] == 64


@pytest.mark.slow
def test_it_exports_whole_for_accelerators_and_runs_on_the_cpu():
    def whole(key, starts):
        run = jd.sample(key, logdensity, starts)
        return run.converged, run.buffer, run.num_draws

    export = jax.export.export(jax.jit(whole), platforms=["cpu", "cuda", "tpu"])
    exported = export(jax.random.key(0), jnp.asarray(STARTS))
    lines = exported.mlir_module().splitlines()
    assert not any("callback" in line for line in lines)
    assert all("HIGHEST" in line for line in lines if "stablehlo.dot_general" in line)
    converged, buffer, count = exported.call(jax.random.key(0), STARTS)
    assert converged
    np.testing.assert_allclose(buffer[:, :count].std(axis=(0, 1)), SD, rtol=0.05)


@pytest.mark.slow
def test_it_needs_no_blackjax():
    code = (
        "import sys; sys.modules['blackjax'] = None; import jaxdiag as jd, numpy as np; "
        "print(jd.sample(0, lambda x: -x * x, np.linspace(-2, 2, 128)).stop)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT) == b"CONVERGED\n"
