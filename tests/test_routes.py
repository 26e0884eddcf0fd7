"""NumPy and JAX give the same results, and compiling happens only where it pays."""

import gc
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxdiag as jd
from jaxdiag._execute import route as routes
from jaxdiag._ops import on_host, xp
from jaxdiag._util import programs
from jaxdiag.criteria import BulkEss, Geweke, Mcse, Mixing, MultiEss, Psrf, Rhat, Threshold
from tests import catalogue, oracle
from tests.support import ar1, assert_trees_close, compilations, on_route, with_ties

CAPACITY = 150
KINDS = {
    "continuous": lambda x, rng: x,
    "ties": lambda x, rng: with_ties(x, rng.integers(99)),
    "few levels": lambda x, rng: np.round(2 * x),
    "indicator": lambda x, rng: x > rng.normal(),
    "constant": lambda x, rng: 0 * x + 0.1,
    "one stuck": lambda x, rng: np.where(np.arange(4)[:, None] == 0, 0.5, x),
    "nan": lambda x, rng: np.where(rng.random(x.shape) < 0.005, np.nan, x),
    "copy": lambda x, rng: x[[0, 1, 2, 0]],
}


@pytest.mark.xdist_group(catalogue.WORKER)
@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
@settings(max_examples=40)
@example(kinds=("continuous", "few levels"), length=8, phi=0.5, seed=147)  # a Pareto rate of 0 / 0
@given(
    kinds=st.tuples(*[st.sampled_from(list(KINDS))] * 2),
    length=st.integers(0, 12) | st.integers(13, CAPACITY) | st.just(CAPACITY),
    phi=st.sampled_from([-0.5, 0, 0.5, 0.9]),
    seed=st.integers(0, 10**6),
)
@pytest.mark.slowest
def test_the_routes_agree(x64, kinds, length, phi, seed):
    rng, chains = np.random.default_rng(seed), ar1(phi, (4, CAPACITY, 2), seed, float)
    columns = [KINDS[kind](chains[..., i], rng) for i, kind in enumerate(kinds)]
    draws = np.stack(columns, axis=-1).astype("f8" if x64 else "f4")
    expected, actual = catalogue.on_host(draws, length), catalogue.compiled(draws, length)
    assert [x.dtype for x in jax.tree.leaves(actual)] == [
        x.dtype for x in jax.tree.leaves(expected)
    ]
    for name in expected:
        assert_trees_close(
            {name: actual[name]}, {name: expected[name]}, *((1e-7, 1e-9) if x64 else (2e-3, 2e-5))
        )


def every_small_call(draws):
    one, tree = jax.tree.leaves(draws)[0], draws
    criterion = Mixing() & MultiEss() & Geweke() & Psrf() & Mcse(0.1) & Threshold(jd.ess_sd, min=1)
    yield catalogue.everything(tree), catalogue.everything(tree, 500)
    yield str(jd.summary(tree)), str(jd.check(tree)), str(jd.check(tree, criterion, progress=True))
    yield str(jd.summary(tree, variables="*[1]")), str(jd.table(jd.psrf(tree))), jd.min_ess(3)
    yield jd.smooth.ess(tree, 10), jd.smooth.rhat(one, 0.1), jd.smooth.jump(one, one, 0.5)
    yield jd.smooth.ksd(one, one, num_draws=50)


@pytest.mark.parametrize("place", [np.asarray, jax.device_put], ids=["numpy", "jax"])
@pytest.mark.slowest
def test_small_draws_compile_nothing(place):
    values = ar1(0.5, (4, 1000, 100))
    draws = jax.tree.map(place, {"a": values[..., :2], "b": values[..., 2:10] > 0})
    wide = place(values)
    with compilations() as compiled:
        results = [*every_small_call(draws), str(jd.summary(wide)), str(jd.check(wide))]
    assert compiled == []
    assert {type(x) for x in jax.tree.leaves(results[0])} == {type(jnp.zeros(()))}


def test_the_counter_sees_a_compilation():
    with compilations() as compiled, on_route("jax"):
        jd.ebfmi(np.zeros((3, 17), "f4"))
    assert len(compiled) == 1


def test_a_call_that_keeps_coming_back_earns_a_program(monkeypatch):
    draws = ar1(0.5, (4, 93, 2))
    monkeypatch.setattr(routes, "_COST_OF_A_CALL", routes.COST_OF_COMPILING // 4)
    counts = []
    for _ in range(6):
        with compilations() as compiled:
            jd.ebfmi(draws)
        counts.append(len(compiled))
    assert counts == [0, 0, 0, 1, 0, 0]


@pytest.mark.slow
def test_a_small_check_is_not_compiled_for_a_few_dozen_repeats():
    draws = ar1(0.5, (4, 1000, 3))
    with compilations() as compiled:
        verdicts = [jd.check(draws) for _ in range(80)]
    assert compiled == []
    assert all(verdicts)


def test_float64_draws_need_no_cpu_back_end_beside_a_tpu(monkeypatch):
    monkeypatch.setattr(routes, "COST_OF_COMPILING", 0)
    draws = 1e9 + ar1(0.5, (4, 200), dtype=np.float64)
    with (
        mock.patch.object(jax, "default_backend", return_value="tpu"),
        mock.patch.object(jax, "local_devices", side_effect=only_the_default_back_end),
        compilations() as compiled,
    ):
        assert jd.rhat(draws) == pytest.approx(oracle.rhat(draws), rel=1e-6)
    assert compiled == []


def only_the_default_back_end(backend=None):
    if backend is not None:
        raise RuntimeError(f"Unknown backend {backend}")
    return jax.devices()


@pytest.fixture
def all_draws_are_many(monkeypatch):
    monkeypatch.setattr(routes, "suits_host", lambda work: not work)


@pytest.mark.slowest
def test_a_new_threshold_compiles_nothing(all_draws_are_many):
    def criterion(x):
        return Rhat(1 + x) & BulkEss(4000 * x) & Mcse(x, x / 2) & Psrf(1 + x, False, tolerate=x)

    draws = ar1(0.5, (4, 125, 3))
    with compilations() as compiled:
        strictly = jd.check(draws, criterion(0.001))
    assert len(compiled) == 1
    with compilations() as compiled:
        loosely = jd.check(draws[..., :2], criterion(0.05))
        jd.check(draws, criterion(0.5))
    assert compiled == []
    assert not strictly
    with on_route("host"):
        assert_trees_close(loosely, jd.check(draws[..., :2], criterion(0.05)))


@pytest.mark.slow
def test_growing_chains_and_models_share_programs(all_draws_are_many):
    draws = ar1(0.5, (4, 180, 30))
    with compilations() as compiled:
        results = {n: jd.rhat_bulk(draws[:, :n, : n // 6]) for n in range(100, 181, 10)}
    assert len(compiled) == 2
    with on_route("host"):
        assert_trees_close(results, {n: jd.rhat_bulk(draws[:, :n, : n // 6]) for n in results})


@pytest.mark.slow
def test_the_store_of_programs_is_bounded(monkeypatch, on_jax):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 2)
    client, alive = jax.devices()[0].client, []
    for length in range(11, 15):
        jd.ebfmi(np.zeros((1, length), "f4"))
        gc.collect(1)
        alive.append(len(client.live_executables()))
    assert alive[2:] == [alive[1]] * 2


@pytest.mark.slow
def test_disabled_jit(monkeypatch):
    monkeypatch.setattr(routes, "COST_OF_COMPILING", 0)
    draws = ar1(0.5, (4, 40, 2))
    with jax.disable_jit():
        verdict, batched = jd.check(draws), jax.vmap(jd.rhat_basic, 2)(draws)
    assert_trees_close(batched, np.array([oracle.rhat_basic(x) for x in np.moveaxis(draws, 2, 0)]))
    assert verdict.values["rhat"][0] == pytest.approx(oracle.rhat(draws[..., 0]))


@pytest.mark.slow
def test_debugging_flags_and_the_transfer_guard_let_a_check_through(route):
    draws = jax.device_put(np.dstack([ar1(0, (4, 200)), np.ones((4, 200), "f4")]))
    with jax.debug_nans(True), jax.debug_infs(True), jax.transfer_guard("disallow"):
        verdict = jd.check(draws, Mcse(0.1))
        assert "Constant" in str(verdict)
    assert verdict.converged


def test_numpys_names_do_not_hide_the_built_ins_from_the_primitives():
    with on_host():
        assert xp.max([1, 2]) == 2
        assert xp.map_rows(lambda x: x + 1, (np.zeros(3),), 1).tolist() == [1, 1, 1]
