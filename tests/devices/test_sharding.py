"""Sharded draws give the unsharded results, and move as little as they can."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxdiag as jd
from jaxdiag._ops.platform import IS_OLDER_XLA
from tests import catalogue
from tests.support import ar1, assert_trees_close, with_ties

DRAWS = with_ties(ar1(0.5, (4, 200, 3, 4)))
BY_VARIABLE, BY_CHAIN = P(None, None, None, "devices"), P("devices")
KINDS = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def mesh_of(kind):
    return Mesh(jax.devices()[:4], "devices", axis_types=(kind,))


def place(draws, spec, kind=AxisType.Explicit):
    return jax.device_put(draws, NamedSharding(mesh_of(kind), spec))


def collectives(function, *arguments):
    text = jax.jit(function).lower(*arguments).compile().as_text()
    return set(re.findall(r" (all-gather|all-to-all|collective-permute)", text))


def assert_same(actual, expected):
    assert_trees_close(actual, expected, rtol=1e-4, atol=1e-6)


@KINDS
@pytest.mark.slowest
def test_concrete_draws_are_diagnosed_where_they_lie(kind):
    verdict = jd.check(place(DRAWS, BY_VARIABLE, kind))
    assert_same(verdict, jd.check(DRAWS))
    assert verdict.values["rhat"].addressable_shards[0].data.shape == (3, 1)


@pytest.mark.slowest
def test_by_variable_nothing_is_gathered():
    assert not collectives(jd.check, place(DRAWS, BY_VARIABLE))
    assert not collectives(
        jd.rhat_bulk, place(DRAWS[:, :, 0], P(None, None, "devices"), AxisType.Auto)
    )


def test_the_documented_route_for_auto_axes():
    def diagnose(draws):
        return jax.sharding.explicit_axes(
            jd.rhat_bulk, in_sharding=(P(None, None, None, "devices"),)
        )(draws)

    draws = place(ar1(0.5, (4, 200, 4, 4)), BY_VARIABLE, AxisType.Auto)
    with jax.set_mesh(mesh_of(AxisType.Auto)):
        assert not collectives(diagnose, draws)


def test_by_chain_moments_are_reduced_and_ranks_resharded():
    assert "all-to-all" not in collectives(jd.ess_mean, place(DRAWS, BY_CHAIN))
    assert "all-to-all" in collectives(jd.rhat_bulk, place(DRAWS, BY_CHAIN))


@pytest.mark.slowest
def test_sharded_chains_when_the_variables_do_not_divide():
    names = [
        "rhat",
        "ess_sd",
        "mcse_mean",
        "rhat_nested",
        "psrf_options",
        "geweke",
        "burn_in",
        "mpsrf",
        "multi_ess",
    ]
    functions = catalogue.PER_COMPONENT | catalogue.WHOLE_MODEL

    def diagnose(x, n):
        return {name: functions[name](x, num_draws=n) for name in names}

    draws = DRAWS[..., 0]
    assert_trees_close(
        jax.jit(diagnose)(place(draws, BY_CHAIN), 131), diagnose(draws, 131), rtol=1e-3
    )


@KINDS
@pytest.mark.slowest
def test_a_mixed_tree_on_a_mesh_of_two_axes(kind):
    mesh = Mesh(np.reshape(jax.devices()[:4], (2, 2)), ("a", "b"), axis_types=(kind, kind))
    draws = {
        "both": DRAWS,
        "chain": DRAWS[..., 0],
        "scalar": DRAWS[..., 0, 0],
        "time": DRAWS[..., 1],
    }
    specs = {
        "both": P("a", None, None, "b"),
        "chain": P("a"),
        "scalar": P("a"),
        "time": P(None, "b"),
    }
    placed = {
        name: jax.device_put(x, NamedSharding(mesh, specs[name])) for name, x in draws.items()
    }
    criterion = jd.criteria.Rhat() & jd.criteria.Threshold(jd.rhat_basic, max=1.01)
    expected = jd.check(draws, criterion)
    assert_same(jd.check(placed, criterion), expected)
    with jax.set_mesh(mesh):
        assert_same(jax.jit(lambda x: jd.check(x, criterion))(placed), expected)


@pytest.mark.slowest
def test_every_diagnostic_type_checks_inside_the_users_shard_map():
    def local(draws, n):
        results = catalogue.everything(draws, n) | {
            "status": jd.check(draws).status,
            "summary": jd.summary(draws).rhat,
        }
        return jax.tree.map(lambda x: x.reshape(-1)[-1:], results)

    draws = jax.ShapeDtypeStruct((4, 1000, 4 * 70), "f4")
    mapped = jax.shard_map(
        local,
        mesh=mesh_of(AxisType.Auto),
        in_specs=(P(None, None, "devices"), P()),
        out_specs=P("devices"),
    )
    assert {x.shape for x in jax.tree.leaves(jax.eval_shape(mapped, draws, 77))} == {(4,)}


@pytest.mark.slow
def test_values_inside_the_users_shard_map():
    mapped = jax.shard_map(
        jd.ess_tail, mesh=mesh_of(AxisType.Auto), in_specs=BY_VARIABLE, out_specs=P(None, "devices")
    )
    assert_same(jax.jit(mapped)(DRAWS), jd.check(DRAWS).values["ess_tail"])


def one_chain(key, x):
    x = 0.8 * x + jax.random.normal(key, x.shape)
    return x, {"energy": x[0]}


@KINDS
def test_sharded_chains_stop_together_and_resume(kind, tmp_path):
    def sample(state, **options):
        criterion = jd.criteria.BulkEss()
        return jd.sample_until(
            jax.random.key(0), jd.vmap_chains(one_chain), state, criterion, **options
        )

    start = jnp.zeros((8, 3))
    with jax.set_mesh(mesh_of(kind)):
        paused = sample(place(start, BY_CHAIN, kind), max_steps=50)
    run, expected = sample(paused), sample(start)
    assert run.converged
    assert run.buffer.addressable_shards[0].data.shape == (2, 1000, 3)
    assert_trees_close(
        (run.draws, run.verdict, run.ebfmi),
        (expected.draws, expected.verdict, expected.ebfmi),
        atol=1e-5,
    )
    assert str(run) == str(expected)

    paused.save(tmp_path / "saved.npz")
    sample(start, max_steps=50, checkpoint=tmp_path / "of_one_device.npz")
    for resumed in (
        sample(jd.load(tmp_path / "saved.npz")),
        sample(place(start, BY_CHAIN, kind), checkpoint=tmp_path / "of_one_device.npz"),
    ):
        assert resumed.buffer.addressable_shards[0].data.shape == (2, 1000, 3)
        assert_trees_close(resumed.draws, expected.draws, atol=1e-5)


def test_a_batch_on_auto_axes_has_gradients_and_need_not_divide():
    batch = np.moveaxis(DRAWS, 3, 0)
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: jd.rhat_nested(x, 2).sum())))
    assert_same(slopes(place(batch, P("devices"), AxisType.Auto)), slopes(batch))
    three = jax.jit(jax.vmap(jd.rhat_basic))(place(batch[:3], P(None, "devices"), AxisType.Auto))
    assert_same(three, np.stack(list(map(jd.rhat_basic, batch[:3]))))


@KINDS
@pytest.mark.parametrize("diagnostic", [jd.rhat_bulk, jd.ess_bulk, jd.mpsrf])
@pytest.mark.slowest
def test_a_batch_of_data_sets_stays_on_its_devices(diagnostic, kind):
    batch = np.moveaxis(DRAWS, 3, 0)
    function, placed = jax.jit(jax.vmap(diagnostic)), place(batch, P("devices"), kind)
    # With Explicit axes, the older XLA gathers the input of an FFT.
    if not (IS_OLDER_XLA and diagnostic is jd.ess_bulk and kind == AxisType.Explicit):
        assert not collectives(function, placed)
    assert_same(function(placed), np.stack(list(map(diagnostic, batch))))


@pytest.mark.slowest
def test_each_device_of_the_users_shard_map_stops_by_itself():
    def steps_needed(phi):
        def step(key, x):
            return phi[0] * x + jax.random.normal(key, x.shape), {"energy": x}

        criterion = jd.criteria.Mcse(relative=0.05)
        return jd.sample_until(jax.random.key(0), step, jnp.zeros(4), criterion).num_steps[None]

    phis, each = jnp.array([0, 0.5, 0.8, 0.9]), P("devices")
    mapped = jax.shard_map(steps_needed, mesh=mesh_of(AxisType.Auto), in_specs=each, out_specs=each)
    steps = jax.jit(mapped)(phis).tolist()
    assert steps == jax.vmap(steps_needed)(phis[:, None]).ravel().tolist()
    assert steps[0] < steps[-1]


@pytest.mark.slow
def test_tuning_with_sharded_chains():
    def tuned(start):
        sampler = jd.tunable_hmc(lambda x: -x @ x / 2, start)
        return jd.tune(jax.random.key(0), *sampler, num_steps=5)

    start = DRAWS[:, 0, 0]
    result = tuned(place(start, BY_CHAIN))
    assert result.state.position.addressable_shards[0].data.shape == (1, 4)
    assert_trees_close(result.params, tuned(start).params, rtol=1e-3)
