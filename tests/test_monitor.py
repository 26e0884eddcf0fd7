import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxdiag as jd
from tests.support import ar1, assert_trees_close, on_route, strict

MONITOR = jd.Monitor()
SHAPE = (4, 1024, 3)  # shared, so that most tests share their compiled programs
DRAWS, OTHER = ar1(0.3, SHAPE), ar1(0.3, SHAPE[:2], seed=1)


@pytest.fixture(scope="module", autouse=True)
def _on_numpy():
    with on_route("host"):
        yield


def add_draws(state, draws, start, stop):
    def add(index, state):
        return MONITOR.update(state, jax.tree.map(lambda x: x[:, index], draws))

    return lax.fori_loop(start, stop, add, state)


_add_draws = jax.jit(add_draws)


def fed(draws, count=None, monitor=MONITOR):
    count = jax.tree.leaves(draws)[0].shape[1] if count is None else count
    return _add_draws(monitor.init(jax.tree.map(lambda x: x[:, 0], draws)), draws, 0, count)


def split_rhat(draws, middle):
    """Split R-hat in float64, for halves that meet at `middle`."""
    draws = np.asarray(draws, float)
    halves, n = np.split(draws, [middle], axis=1), draws.shape[1] / 2
    within = sum(x.var(axis=1) * x.shape[1] for x in halves).mean(axis=0) / (2 * n - 2)
    between = np.concatenate([x.mean(axis=1) for x in halves]).var(axis=0, ddof=1)
    return np.sqrt((n - 1) / n + between / within)


def with_middle_component(values):
    draws = DRAWS.copy()
    draws[:, :, 1] = values
    return draws


@given(
    count=st.integers(4, SHAPE[1]),
    phi=st.floats(-0.9, 0.99),
    shift=st.floats(-1e3, 1e3),
    gap=st.floats(0, 30),
)
def test_streaming_equals_batch(count, phi, shift, gap):
    draws = ar1(phi, SHAPE, seed=count) + np.float32(shift)
    draws[0, count // 2 :] += gap
    result = MONITOR.result(fed(draws, count))
    seen = draws[:, :count].astype(float)
    size = next(2**k for k in range(9) if count <= 128 * 2**k)
    assert result.count == count
    assert_trees_close(result.mean, seen.mean(axis=(0, 1)), rtol=2e-7, atol=1e-5 * seen.std())
    assert_trees_close(result.sd, seen.std(axis=(0, 1), ddof=1), rtol=1e-5)
    middle = size * int(count / 2 / size + 0.5)
    assert_trees_close(result.rhat_basic, split_rhat(seen, middle), rtol=1e-5)
    assert_trees_close(result.mcse_mean, result.sd / np.sqrt(result.ess_mean), rtol=1e-5)


@pytest.mark.parametrize("count", [4, 50, 128, 132, 256, 264, 1008, 1024])
def test_rhat_is_rhat_basic_when_the_middle_is_a_batch_boundary(count):
    draws = DRAWS + np.linspace(0, 1, SHAPE[1], dtype="f4")[:, None]
    expected = jd.rhat_basic(draws, num_draws=count)
    assert_trees_close(MONITOR.result(fed(draws, count)).rhat_basic, expected, rtol=1e-5)


@pytest.mark.parametrize("count", [6, 50, 128])
def test_ess_is_ess_mean_while_a_batch_is_one_draw(count):
    expected = jd.ess_mean(DRAWS, num_draws=count)
    assert_trees_close(MONITOR.result(fed(DRAWS, count)).ess_mean, expected)


@pytest.mark.slowest
def test_a_million_float32_draws_far_from_zero():
    draws = (1e4 + np.random.default_rng(0).standard_normal((1, 10**6, 3))).astype("f4")
    draws[0, 0, 1] += 500  # all else is measured from the first draw
    result, exact = MONITOR.result(fed(draws)), draws[0].astype(float)
    assert_trees_close(result.mean, exact.mean(axis=0), rtol=2**-24, atol=1e-4)
    assert_trees_close(result.sd, exact.std(axis=0, ddof=1), rtol=1e-4)


@pytest.mark.parametrize("phi", [-0.5, 0.0, 0.5, 0.9, 0.95])
@pytest.mark.slowest
def test_ess_follows_ess_mean_at_any_length(phi):
    draws = ar1(phi, (4, 9000, 40))
    shortest = int(np.ceil(100 * (1 + phi) / (1 - phi)))
    counts = (shortest, 129, 200, 257, 513, 777, 1025, 2049, 3000, 4096, 4097, 8193, 9000)
    for count in (count for count in counts if count >= shortest):
        ratio = MONITOR.result(fed(draws, count)).ess_mean / jd.ess_mean(draws, num_draws=count)
        assert np.median(ratio) == pytest.approx(1, abs=0.15), count


def test_healthy_chains_converge_and_each_limit_applies():
    state = fed(DRAWS)
    assert MONITOR.converged(state)
    assert not MONITOR.converged(state, ess=4000)
    assert not MONITOR.converged(state, rhat=1.0)


@pytest.mark.parametrize("count", range(6))
def test_too_few_draws_never_converge(count):
    state = fed(DRAWS, count)
    result = MONITOR.result(state)
    assert not MONITOR.converged(state, rhat=np.inf, ess=0)
    assert np.isnan(result.ess_mean).all()
    assert np.isnan(result.rhat_basic).tolist() == [count < 4] * 3
    assert np.isnan([result.mean, result.sd]).tolist() == [[count == 0] * 3] * 2


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("index", [0, 1, 128, 1023])
def test_a_non_finite_draw_spoils_its_component_alone(value, index):
    draws = DRAWS.copy()
    draws[2, index, 1] = value
    expected = np.array(MONITOR.result(fed(DRAWS))[1:])
    expected[:, 1] = np.nan
    np.testing.assert_array_equal(MONITOR.result(fed(draws))[1:], expected)
    assert not MONITOR.converged(fed(draws))


@pytest.mark.parametrize("value", [0.0, 0.1, -3e5])
def test_a_constant_blocks_only_if_all_are_constant(value):
    state = fed(with_middle_component(value), 1001)
    figures = np.array(MONITOR.result(state)[1:])[:, 1]
    np.testing.assert_array_equal(figures, np.float32([value, 0, np.nan, np.nan, np.nan]))
    assert MONITOR.converged(state)
    assert not MONITOR.converged(fed(np.full(SHAPE, value, "f4")), rhat=np.inf, ess=0)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_chains_stuck_at_their_own_values_fail(scale):
    state = fed(with_middle_component(scale * np.array([[0.1], [0.2], [0.1], [0.1]])), 1001)
    result = MONITOR.result(state)
    assert result.rhat_basic[1] == np.inf
    assert result.ess_mean[1] < 10
    assert not MONITOR.converged(state)


def merging(first_start):
    """Chains that were given the same noise, and so forget how far apart they began."""
    starts = np.float32([first_start, 0.1, -0.3, 0.7])[:, None]
    return DRAWS[:1, :, 1] + starts * np.float32(0.5) ** np.arange(SHAPE[1], dtype="f4")


@pytest.mark.parametrize(
    "values",
    [DRAWS[:1, :, 1], DRAWS[[0, 1, 2, 1], :, 1], merging(3), DRAWS[[3, 1, 2, 3], :, 1] > 0],
    ids=["all", "two", "merging", "indicator"],
)
@pytest.mark.parametrize("count", [130, 1024])
def test_copied_chains_never_converge(values, count):
    assert MONITOR.converged(fed(DRAWS, count), rhat=1.1, ess=100)
    assert not MONITOR.converged(fed(with_middle_component(values), count), rhat=1.1, ess=100)


def test_rare_indicators_that_agree_are_no_copies():
    events = np.zeros(SHAPE[:2])
    events[:2, [400, 900]] = events[2, 700] = 1
    assert MONITOR.converged(fed(with_middle_component(events)))


@pytest.mark.parametrize("level", [0.0, 0.1])
@pytest.mark.parametrize("index", [0, 500, 1023])
def test_a_nearly_constant_component_is_no_ground_for_a_pass(level, index):
    draws = np.full(SHAPE, level, "f4")
    draws[:, index] = np.float32([[-3], [-1], [1], [3]])
    assert np.min(MONITOR.result(fed(draws)).ess_mean) > 400
    assert not MONITOR.converged(fed(draws))
    # Where every chain is odd at its start alone, that is a warm-up left in.
    assert MONITOR.converged(fed(with_middle_component(draws[..., 1]))) == (index > 0)


@pytest.mark.parametrize("spread", [0, 0.1])
def test_subnormal_draws_are_not_taken_for_a_constant(spread):
    apart = (spread * DRAWS[..., 1] + np.arange(1, 5)[:, None]) * 1e-40
    assert not MONITOR.converged(fed(with_middle_component(apart)))
    assert not MONITOR.converged(fed(with_middle_component(np.arange(1024) // 512 * 1e-40)))
    assert MONITOR.converged(fed(with_middle_component(1e-40)))
    assert MONITOR.converged(fed(with_middle_component(np.copysign(0, DRAWS[..., 1]))))


def test_host_draws_too_small_for_float32_are_no_constant():
    def converges(middle):
        state = MONITOR.init(DRAWS[:, 0])
        for positions in DRAWS[:, :50].swapaxes(0, 1).astype(float):
            positions[:, 1] = middle
            state = MONITOR.update(state, positions)
        return MONITOR.converged(state, rhat=1.2, ess=20)

    assert converges(1e-60)
    assert not converges(np.arange(1, 5) * 1e-60)


@pytest.mark.parametrize("count", [8, 11, 12, 20])
@pytest.mark.slow
def test_many_short_chains_that_hardly_move_are_worth_one_draw_each(count):
    noise = np.random.default_rng(0).normal(size=(256, 20)).astype("f4")
    stuck = fed(noise[:, :1] + noise / 1000, count)
    assert MONITOR.result(stuck).ess_mean > 400
    assert not MONITOR.converged(stuck, rhat=np.inf, ess=400)
    assert MONITOR.converged(fed(noise, count), rhat=np.inf, ess=400)


def test_a_jump_in_the_last_batch_lowers_the_ess():
    draws = DRAWS.copy()
    draws[0, 1000:] += 1000
    # The variance is that of one excursion, whose 7 draws are worth one.
    assert_trees_close(MONITOR.result(fed(draws, 1007)).ess_mean, np.full(3, 4 * 1007 / 7), 0.15)


def test_alternating_draws_have_a_bounded_ess():
    ess = MONITOR.result(fed(with_middle_component(np.arange(1024) % 2))).ess_mean[1]
    assert ess == pytest.approx(4096 * np.log10(4096))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_free_of_scale(scale):
    plain, scaled = (MONITOR.result(fed(x)) for x in (DRAWS + 1, (DRAWS + 1) * np.float32(scale)))
    in_units = {name: getattr(plain, name) * scale for name in ("mean", "sd", "mcse_mean")}
    assert_trees_close(scaled, plain._replace(**in_units))


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow
def test_trees_of_any_real_type(x64):
    steps = np.round(3 * DRAWS).astype("i4")
    exact = {"flag": DRAWS[..., 0] > 0, "half": DRAWS[..., :1].astype("f2"), "int": steps}
    exact |= {"none": DRAWS[..., :0], "wide": DRAWS.reshape(4, -1, 1, 3), "uint": steps[..., 0]}
    draws = exact | {"int": steps - 2**30, "uint": (steps[..., 0] + 99).astype("u4") + 2**31}
    if x64:
        draws["wide"] = 1e9 + exact["wide"].astype(float)
    with strict(x64):
        state = fed(draws)
        empty = MONITOR.init(jax.tree.map(lambda x: x[:, 0], draws))
        result = MONITOR.result(state)
        assert MONITOR.converged(state)
        assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, empty)
    sd = jax.tree.map(lambda x: x.astype(float).std(axis=(0, 1), ddof=1), exact)
    assert_trees_close(result.sd, sd, rtol=1e-5)
    assert_trees_close(result.rhat_basic, jax.tree.map(partial(split_rhat, middle=512), exact))
    assert_trees_close(result.mean["int"], draws["int"].mean(axis=(0, 1)), rtol=1e-7)
    assert [name for name, x in result.sd.items() if x.dtype != "f4"] == ["wide"] * x64


@pytest.mark.parametrize("dtype", ["f8", "i8"])
def test_wide_host_arrays_keep_their_noise(dtype):
    noise = np.round(3 * DRAWS[:, :50])
    state = MONITOR.init(jax.ShapeDtypeStruct((4, 3), "f4"))
    for positions in (noise.astype(dtype) + 10**11).swapaxes(0, 1):
        state = MONITOR.update(state, positions)
    assert_trees_close(MONITOR.result(state).rhat_basic, split_rhat(noise, 25))


@pytest.mark.slowest
def test_large_leaves_are_measured_in_blocks_and_updated_in_place():
    draws = {"large": ar1(0.0, (4, 300, 3, 3001)), "small": DRAWS[:, :300]}
    state = fed(draws)
    expected = jax.tree.map(partial(split_rhat, middle=152), draws)
    assert_trees_close(MONITOR.result(state).rhat_basic, expected)
    table = max(x.nbytes for x in jax.tree.leaves(state))
    for program in (_add_draws.lower(state, draws, 0, 1), jax.jit(MONITOR.result).lower(state)):
        assert program.compile().memory_analysis().temp_size_in_bytes < table / 2


def test_many_leaves_share_one_set_of_sums():
    def count_loops(num_leaves):
        positions = [np.zeros((4, 100 // num_leaves), "f4")] * num_leaves
        whole = jax.jit(lambda x: MONITOR.result(MONITOR.update(MONITOR.init(x), x)))
        text = whole.lower(positions).as_text()
        return text.count("stablehlo.while"), text.count("stablehlo.divide")

    assert count_loops(50) == count_loops(2)


def test_vmap_over_runs_of_different_lengths():
    counts = np.array([100, 300, 1024])
    states = jax.vmap(partial(fed, DRAWS))(counts)
    results = jax.vmap(MONITOR.result)(states)
    for index, count in enumerate(counts):
        own = jax.tree.map(lambda x, index=index: x[index], results)
        assert_trees_close(own, MONITOR.result(fed(DRAWS, int(count))), atol=1e-6)
    with pytest.raises(ValueError, match=r"batch of monitor states.*jax\.vmap"):
        MONITOR.result(states)


@pytest.mark.slow
def test_exports_for_accelerators():
    whole = jax.jit(lambda draws: MONITOR.converged(fed(draws)))
    text = jax.export.export(whole, platforms=["cuda", "tpu"])(DRAWS).mlir_module()
    for unwanted in ("xi64>", "xui64>", "xf64>", "callback"):
        assert not [line for line in text.splitlines() if unwanted in line and "dense" not in line]
    assert all("HIGHEST" in line for line in text.splitlines() if "hlo.dot_general" in line)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slowest
def test_chains_sharded_across_devices(axis_type):
    mesh = jax.make_mesh((4,), ("chains",), (axis_type,))
    draws = {"a": OTHER, "b": DRAWS}
    expected = MONITOR.result(fed(DRAWS))
    sharded = jax.device_put(draws, NamedSharding(mesh, P("chains")))
    state = fed(sharded)
    assert state.groups[0].means.sharding.shard_shape((4, 128, 4)) == (1, 128, 4)
    for result in (MONITOR.result(state), jax.jit(lambda x: MONITOR.result(fed(x)))(sharded)):
        assert_trees_close([x["b"] for x in result[1:]], list(expected[1:]), atol=1e-6)
    assert MONITOR.converged(state)
    wider = draws | {"a": OTHER * np.float32([[1], [1], [1], [3]])}
    faults = MONITOR.faults(fed(jax.device_put(wider, NamedSharding(mesh, P("chains")))))
    assert faults["mixing"]["a"]
    assert not faults["mixing"]["b"].any()


def test_inside_shard_map():
    mesh = jax.make_mesh((3,), ("variables",), (AxisType.Auto,))

    @jax.jit
    @partial(
        jax.shard_map, mesh=mesh, in_specs=P(None, None, "variables"), out_specs=P("variables")
    )
    def ess(draws):
        return MONITOR.result(fed(draws)).ess_mean

    assert_trees_close(ess(DRAWS), MONITOR.result(fed(DRAWS)).ess_mean)


def test_a_stored_state_continues_exactly(tmp_path):
    stopped = fed(DRAWS, 301)
    np.savez(tmp_path / "state.npz", *jax.tree.leaves(stopped))
    with np.load(tmp_path / "state.npz") as stored:
        from_leaves = jax.tree.structure(MONITOR.init(DRAWS[:, 0])).unflatten(stored.values())
    from_pickle = pickle.loads(pickle.dumps(jax.tree.map(np.asarray, stopped)))
    for loaded in (from_leaves, from_pickle):
        resumed = _add_draws(loaded, DRAWS, 301, 1024)
        jax.tree.map(np.testing.assert_array_equal, resumed, fed(DRAWS))


def test_the_stored_layout_keeps_its_meaning():
    # One chain that drew 10, 12, 14 and 12, with room for 8 batches.
    means = np.float32([[0, 2, 4, 2, 0, 0, 0, 0]])
    sums = [np.float32([[x]]) for x in (10, 0, 4, 0.5, 0, 0, 0)]
    leaves = [np.int32(4), np.float32(0), *sums[:3], means, *sums[3:]]
    monitor = jd.Monitor(num_batches=4)
    state = monitor.init(np.zeros(1, "f4"))
    for value in (10, 12, 14, 12):
        state = monitor.update(state, np.float32([value]))
    leaves[2] = np.float32([[10, 10, 12, 14, 12, *[0] * 12]])
    leaves[6] = np.float32([[0.5, 2, 4, 2, 0, 1]])
    leaves[8] = np.zeros((1, 9), "f4")
    for stored, own in zip(leaves, jax.tree.leaves(state), strict=True):
        np.testing.assert_array_equal(stored, own, strict=True)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda _: jd.Monitor(1), ValueError, "num_batches=1.*at least 4"),
        (lambda _: jd.Monitor(6.5), TypeError, "num_batches=6.5.*integer"),
        (lambda _: MONITOR.init({}), ValueError, "no arrays"),
        (lambda _: MONITOR.init(1.0), ValueError, r"shape \(\).*first axis"),
        (lambda _: MONITOR.init([np.ones(4), np.ones(3)]), ValueError, r"\(3,\).*\(4,\)"),
        (lambda _: MONITOR.init(np.ones(4, complex)), TypeError, "complex128.*real"),
        (lambda state: MONITOR.update(state, DRAWS), ValueError, r"1024, 3\).*for \(4, 3\)"),
        (lambda state: MONITOR.update(state, {"x": DRAWS[:, 0]}), ValueError, "'x'.*as for init"),
        (lambda state: MONITOR.update(jnp.ones(4), state), TypeError, "first argument"),
        (lambda state: MONITOR.converged(state, alpha=5), ValueError, "alpha=5.*from 0"),
        (lambda x: MONITOR.update(x, DRAWS[:, 0], divergent=[True]), ValueError, "the 4 chains"),
        (lambda state: MONITOR.converged(state, rhat=0.01), ValueError, "rhat=0.01"),
        (lambda state: MONITOR.converged(state, ess="400"), TypeError, "ess='400'"),
    ],
)
def test_bad_input_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call(MONITOR.init(DRAWS[:, 0]))
