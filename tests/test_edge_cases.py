"""Awkward values. They lie side by side in one array, so none may disturb its neighbours."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag import Status
from jaxdiag._execute import compiled
from tests import catalogue, oracle
from tests.awkward import CASES, DRAWS, HEALTHY
from tests.support import ar1, assert_trees_close, on_route

pytestmark = pytest.mark.xdist_group(catalogue.WORKER)

ESTIMATES = ("mean", "sd", "quantile")


@pytest.fixture(scope="module", params=["host", pytest.param("jax", marks=pytest.mark.slow)])
def result(request):
    """`result(case)` has every diagnostic of that case, and its status."""
    results = {"host": catalogue.on_host, "jax": catalogue.compiled}[request.param](DRAWS)

    def of_case(case, names=(*catalogue.PER_COMPONENT, "status")):
        return {
            x: jax.tree.map(lambda x: x[..., list(CASES).index(case)], results[x]) for x in names
        }

    return of_case


def is_blank(tree):
    return all((~x if x.dtype == bool else np.isnan(x)).all() for x in jax.tree.leaves(tree))


@pytest.mark.slowest
def test_faults_leave_their_neighbours_alone(result):
    assert_trees_close(result("healthy"), result("healthy_again"), rtol=1e-5)
    assert not any(np.isnan(x).any() for x in jax.tree.leaves(result("healthy")))
    assert result("healthy")["status"] == Status.PASSED


def test_a_constant_has_no_diagnostics(result):
    found = result("constant")
    assert found.pop("status") == Status.CONSTANT
    assert is_blank(found)


@pytest.mark.parametrize("case", ["nan", "inf", "minus_inf"])
def test_one_non_finite_draw_blanks_its_component_or_its_chain(result, case):
    found, healthy = result(case), result("healthy")
    assert found.pop("status") == Status.NON_FINITE
    for name, value in found.items():
        if name in catalogue.PER_CHAIN:
            assert is_blank(jax.tree.map(lambda x: x[2], value)), name
            assert_trees_close(*jax.tree.map(lambda x: x[:2], (value, healthy[name])))
        else:
            assert is_blank(value), name


def test_stuck_chains_fail(result):
    each, one = result("each_stuck"), result("one_stuck")
    assert each["status"] == one["status"] == Status.FAILED
    assert min(each["rhat"], each["rhat_basic"], each["rhat_nested"] * 1e6, *each["psrf"]) > 1e6
    assert each["mixing_test"].pvalue == 0
    assert 1.01 < one["rhat"] < np.inf


def test_a_geweke_window_that_never_moves_has_no_variance(result):
    late = HEALTHY[:, 499:]
    expected = (0.1 - late.mean(axis=1)) / np.sqrt(jd.spectrum0(late) / 501)
    np.testing.assert_allclose(result("still_window")["geweke"], expected, rtol=1e-3)


def test_constant_folds_and_tails_are_left_out(result):
    half, few, most = result("half_ones"), result("few_ones"), result("few_zeros")
    assert np.isnan(half["rhat_folded"])
    assert half["rhat"] == pytest.approx(half["rhat_bulk"])
    assert few["ess_tail"] == pytest.approx(oracle.ess(~CASES["few_ones"]), rel=1e-4)
    assert most["ess_tail"] == pytest.approx(most["ess_bulk"])
    assert half["status"] == few["status"] == most["status"] == Status.PASSED
    assert half["mixing_test"].pvalue > 0.01


@pytest.mark.parametrize("case", ["antithetic", "alternating"])
def test_antithetic_draws_have_a_bounded_ess(result, case):
    for name in ("ess_bulk", "ess_mean", "ess_tail"):
        assert 0 < result(case)[name] <= 4000 * np.log10(4000) * (1 + 1e-6)


@pytest.mark.parametrize(("case", "scale"), [("tiny", 1e-30), ("huge", 1e30)])
def test_scale_does_not_matter(result, case, scale):
    found, healthy = result(case), result("healthy")
    for name in catalogue.SCALE_FREE:
        assert_trees_close(found[name], healthy[name], rtol=1e-3, atol=1e-5)
    for name in catalogue.IN_UNITS_OF_THE_DRAWS:
        assert_trees_close(found[name] / scale, healthy[name], rtol=1e-3)


def test_ranks_come_from_the_values_as_given(result):
    for name in catalogue.RANK_BASED:
        assert_trees_close(result("many_magnitudes")[name], result("healthy")[name], rtol=1e-5)
    column = list(CASES).index("many_magnitudes")
    expected = np.quantile(DRAWS[..., column].astype(float), [0.05, 0.5, 0.95])
    np.testing.assert_allclose(
        result("many_magnitudes", ESTIMATES)["quantile"], expected, rtol=1e-4
    )


def test_rhat_sees_spread_and_survives_heavy_tails(result):
    assert result("unequal_spread")["rhat_basic"] < 1.01 < 1.1 < result("unequal_spread")["rhat"]
    assert result("cauchy")["rhat"] == pytest.approx(1, abs=0.005)


def test_an_early_shift_is_discarded(result):
    test = result("early_shift")["heidelberger_welch"]
    assert test.stest.all()
    assert test.start.min() == np.median(test.start) == 200
    assert 150 <= result("early_shift")["burn_in"] < 200


def test_a_constant_has_a_mean_and_a_faulty_variable_has_none(result):
    constant = result("constant", ESTIMATES)
    assert constant["mean"] == np.float32(0.1)
    assert constant["sd"] == 0
    assert (constant["quantile"] == np.float32(0.1)).all()
    assert is_blank(result("inf", ESTIMATES))


@pytest.mark.parametrize("n", [0, 1, 3, 5])
def test_too_few_draws_are_undefined(n):
    verdict = jd.check(HEALTHY[:, :n])
    assert verdict.status == Status.UNDEFINED
    assert not verdict.converged
    assert np.isnan(verdict.values["ess_bulk"])
    assert np.isnan(verdict.values["rhat"]) == (n < 4)


def test_one_chain_has_split_diagnostics_only():
    chain = HEALTHY[0]
    assert jd.rhat_basic(chain) == pytest.approx(oracle.rhat_basic(chain[None]))
    unsplit = (
        jd.psrf(chain),
        jd.mpsrf(chain),
        jd.rhat_basic(chain, split=False),
        jd.rhat_nested(chain, 2),
    )
    assert is_blank(unsplit)
    assert jd.check(chain, jd.criteria.Psrf()).status == Status.UNDEFINED


@pytest.mark.slow
def test_every_type_of_draws_gives_the_result_of_its_exact_values(route):
    counts = np.round(3 * HEALTHY[:, :101]).astype(np.int64)
    clusters = counts + 2**30 * (ar1(0, counts.shape, 5) > 0)
    draws = {
        "bool": counts > 0,
        "int8": counts.astype(np.int8),
        "float16": jnp.asarray(counts, jnp.float16),
        "bfloat16": jnp.asarray(counts, jnp.bfloat16),
        "big_endian": counts.astype(">f4"),
        "int32": (counts - 2_000_000_000).astype(np.int32),
        "two_clusters": clusters.astype(np.int32),
        "uint32": (counts + 4_000_000_000).astype(np.uint32),
        "int64": counts + 2**60,
    }
    exact = dict.fromkeys(draws, counts) | {"bool": counts > 0, "two_clusters": clusters}
    for ours, theirs in ((jd.rhat, oracle.rhat), (jd.ess_mean, oracle.ess)):
        result = ours(draws)
        assert {x.dtype for x in result.values()} == {np.dtype(np.float32)}
        assert_trees_close(result, {name: theirs(x) for name, x in exact.items()}, rtol=2e-5)


def test_float64_host_draws_keep_their_digits_with_x64_off(route):
    noise = ar1(0.3, (4, 200), dtype=np.float64)
    shifted, plain = jd.summary(1e9 + noise), jd.summary(noise)
    for field in ("rhat", "ess_bulk", "ess_tail", "sd", "mcse_mean"):
        assert getattr(shifted, field).dtype == np.float32
        assert_trees_close(getattr(shifted, field), getattr(plain, field))
    assert shifted.mean.dtype == np.float64
    assert shifted.mean - 1e9 == pytest.approx(noise.mean(), abs=1e-6)
    assert f"{1e9 + noise.mean():.2f}" in str(shifted)
    assert jax.jit(lambda: jd.summary(1e9 + noise).rhat)() == shifted.rhat
    assert not jax.config.jax_enable_x64


@pytest.mark.optimised
@pytest.mark.slowest
def test_a_million_float32_draws_far_from_zero_do_not_cancel(route):
    draws = 1e4 + ar1(0.3, (4, 250_000))
    exact, result = draws.astype(float), jd.summary(draws)
    assert result.mean == pytest.approx(exact.mean(), abs=1e-3)
    assert result.sd == pytest.approx(exact.std(ddof=1), rel=1e-5)
    assert result.rhat == pytest.approx(oracle.rhat(exact), abs=3e-7)
    assert result.ess_bulk == pytest.approx(oracle.ess_bulk(exact), rel=1e-4)
    assert result.ess_tail == pytest.approx(oracle.ess_tail(exact), rel=1e-4)
    assert result.mcse_mean == pytest.approx(exact.std() / oracle.ess(exact) ** 0.5, rel=1e-4)


def test_an_odd_chain_loses_its_middle_draw(route):
    odd = HEALTHY[:, :101].copy()
    odd[:, 50] = 1e3
    assert jd.rhat_basic(odd) == pytest.approx(oracle.rhat_basic(np.delete(odd, 50, axis=1)))


@pytest.mark.slow
def test_results_have_exactly_the_event_shape():
    events = {"one": (1,), "row": (1, 3), "none": (0,), "scalar": ()}
    draws = {name: jax.ShapeDtypeStruct((4, 50, *shape), "f4") for name, shape in events.items()}
    empty = {"none": np.zeros((4, 50, 0), "f4")}
    traced = jax.eval_shape(catalogue.everything, draws)
    concrete = jax.tree.map(lambda x: np.zeros(x.shape, "f4"), draws)
    assert jax.eval_shape(jd.summary, empty).rhat["none"].shape == (0,)
    for results in (traced, catalogue.everything(concrete), catalogue.everything(empty)):
        for name in catalogue.PER_COMPONENT:
            leading = (4, 4) if name == "autocorrelation" else (4,) * (name in catalogue.PER_CHAIN)
            for path, leaf in jax.tree.leaves_with_path(results[name]):
                assert leaf.shape == leading + events[path[-1].key], name
    assert not jd.check(np.zeros((4, 50, 0), "f4")).converged


@pytest.fixture(scope="module")
def with_marked_shortcut():
    """A compiled `rhat_basic` that gives its result the sign of the way that it took."""

    def marked(formula, *arguments, _original=compiled.with_shortcut):
        return _original(lambda *moments: -formula(*moments), *arguments)

    with mock.patch.object(compiled, "with_shortcut", marked):
        return jax.jit(jd.rhat_basic).lower(jax.ShapeDtypeStruct((4, 999, 41), "f4")).compile()


@pytest.mark.parametrize(
    "case", ["healthy", "constant", "nan", "tiny", "huge", "each_stuck", "far"]
)
@pytest.mark.slow
def test_a_large_batch_takes_the_shortcut_of_rhat_basic_only_where_it_is_sound(
    case, with_marked_shortcut, on_jax
):
    draws = ar1(0.3, (4, 999, 40))
    draws[..., 0] = (CASES | {"far": 1e6 + HEALTHY})[case][:, :999]
    assert_trees_close(jd.rhat_basic(draws), jd.rhat_basic(draws, num_draws=999), rtol=1e-6)
    signed = with_marked_shortcut(np.dstack([draws, draws[..., 1]]))[:-1]
    assert (signed[1] < 0) == (case in ("healthy", "constant", "far"))
    with on_route("host"):
        assert_trees_close(np.abs(signed), jd.rhat_basic(draws), rtol=1e-5)
    gradient = jax.grad(lambda x: jd.rhat_basic(x)[1:].sum())(draws)
    assert np.isfinite(gradient[..., 0 if case != "each_stuck" else 1 :]).all()


@pytest.mark.slow
def test_a_chain_that_cannot_be_judged_is_not_lost_among_many(route):
    draws = ar1(0, (256, 40, 40))
    draws[17, :, 3] = 0.5
    assert np.isnan(jd.burn_in(draws, method="mser", chain_axis=0)[3])
    verdict = jd.check(
        draws, jd.criteria.Geweke(np.inf) & jd.criteria.Threshold(jd.ebfmi, min=0), chain_axis=0
    )
    assert verdict.status[3] == Status.UNDEFINED
    assert is_blank([values[3] for values in verdict.values.values()])
