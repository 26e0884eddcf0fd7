"""Layouts, containers and mistakes. `rhat_basic` stands for all, as they share one wrapper."""

import subprocess
import sys
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._util.optional import require
from tests import oracle
from tests.support import ar1, assert_trees_close

DRAWS = ar1(0.5, (4, 60, 2, 3))
EXPECTED = np.array([[oracle.rhat_basic(DRAWS[..., i, j]) for j in range(3)] for i in range(2)])


class Position(NamedTuple):
    scalar: np.ndarray
    nested: dict


def test_a_tree_keeps_its_structure(route):
    draws = Position(DRAWS[..., 0, 0], {"rows": [DRAWS[..., 1, :], DRAWS]})
    expected = Position(EXPECTED[0, 0], {"rows": [EXPECTED[1], EXPECTED]})
    chex.assert_trees_all_close(jd.rhat_basic(draws), expected, rtol=1e-5)


@pytest.mark.parametrize(("chain_axis", "draw_axis"), [(1, 0), (-1, 1), (2, -1)])
def test_axes_can_be_anywhere(route, chain_axis, draw_axis):
    moved = np.moveaxis(DRAWS, (0, 1), (chain_axis, draw_axis))
    assert_trees_close(jd.rhat_basic(moved, chain_axis=chain_axis, draw_axis=draw_axis), EXPECTED)


def test_one_chain_has_no_chain_axis_in_its_results(route):
    per_chain = jd.ebfmi(DRAWS)
    assert_trees_close(jd.ebfmi(DRAWS[1], chain_axis=None), per_chain[1])
    assert_trees_close(jd.ebfmi(DRAWS[1, :, 0, 0]), per_chain[1, 0, 0])


def test_many_blocks_of_variables_come_back_in_order(route):
    draws = (
        ar1(0.5, (4, 1000, 101))
        + np.linspace(0, 3, 101, dtype="f4") * (np.arange(4) == 0)[:, None, None]
    )
    assert_trees_close(jd.rhat(draws), np.array([oracle.rhat(x) for x in np.moveaxis(draws, 2, 0)]))


def test_probabilities_add_a_leading_axis_and_may_be_traced():
    several = jd.ess_quantile(DRAWS, [0.1, 0.5])
    traced = jax.jit(jd.ess_quantile)(DRAWS, jnp.array([0.5, 1.5]))
    assert several.shape == (2, 2, 3)
    assert_trees_close(traced[0], several[1])
    assert np.isnan(traced[1]).all()


def test_results_for_named_chains_can_be_indexed_by_name():
    chains = jd.Chains(DRAWS[:, :, 0], ["a", "b[1]", "c"])
    result = jd.rhat_basic(chains)
    assert_trees_close(np.asarray(result), EXPECTED[0])
    assert result["b[1]"] == result[1]
    assert "b[1]" in jd.table(result)
    with pytest.raises(KeyError):
        result["d"]


def test_masked_draws_count_as_missing():
    assert np.isnan(jd.rhat_basic(np.ma.masked_greater(DRAWS, 1.0))).all()


@pytest.mark.parametrize("function", [jd.rhat_basic, jd.check, jd.summary, jd.plots.trace])
@pytest.mark.parametrize(
    ("shapes", "remedy"),
    [
        ([(1000, 16, 3)], "chain_axis=1, draw_axis=0"),
        ([(4000, 40)], "group_by_chain=True"),
        ([(4000, 40), (4000, 40, 2)], "group_by_chain=True"),
        ([(4000,), (4000, 40)], "group_by_chain=True"),
        ([(4000,), (4000,)], "chain_axis=None.*group_by_chain=True"),
    ],
)
def test_axes_that_look_wrong_are_refused(function, shapes, remedy):
    with pytest.raises(ValueError, match=remedy):
        function({f"site{index}": np.zeros(shape) for index, shape in enumerate(shapes)})


def test_stated_axes_and_nested_rhat_are_believed():
    draws = DRAWS[..., 0, 0].T
    for axes in ({"chain_axis": 0}, {"draw_axis": 1}):
        assert jd.rhat_basic(draws, **axes) == pytest.approx(oracle.rhat_basic(draws), rel=1e-5)
    assert np.isfinite(jd.rhat_nested(draws, 2))
    assert jd.check(draws, jd.criteria.NestedRhat(2, max=2))
    assert jd.check(draws, jd.criteria.Threshold(jd.rhat_basic, max=2), chain_axis=0)
    with pytest.raises(ValueError, match="pass chain_axis=0"):
        jd.rhat_basic(draws)


def test_a_diagnostic_of_equal_chains_says_that_it_cut_a_file():
    values = np.where(
        np.arange(60)[:, None] < np.c_[[60, 40, 50, 60]][..., None], DRAWS[:, :, 0], np.nan
    )
    chains = jd.Chains(values, ["a", "b", "c"], num_draws=np.array([60, 40, 50, 60]))
    with pytest.warns(UserWarning, match="used the first 40 draws of each"):
        assert_trees_close(np.asarray(jd.psrf(chains).point), jd.psrf(values[:, :40]).point)


@pytest.mark.parametrize(
    ("draws", "options", "error", "message"),
    [
        (
            {"mu": np.ones(9), "theta": np.ones((9, 8))},
            {},
            ValueError,
            r"mu.*\(9,\).*theta.*\(9, 8\).*group_by_chain=True",
        ),
        ({"a": np.ones((4, 9)), "b": np.ones((4, 8))}, {}, ValueError, "disagree"),
        ([np.ones(9), np.ones(9)], {}, ValueError, "stack.*dict"),
        (DRAWS * 1j, {}, TypeError, "draws has dtype complex.*real and imaginary"),
        ({"name": np.array([["a"]])}, {}, TypeError, "name.*real numbers"),
        ("draws.csv", {}, TypeError, "real numbers"),
        (np.float32(1), {}, ValueError, r"shape \(\)"),
        ({}, {}, ValueError, "holds no arrays"),
        (np.ones((0, 9)), {}, ValueError, "no chains"),
        (DRAWS, {"chain_axis": 1}, ValueError, "same axis"),
        (DRAWS, {"draw_axis": 7}, ValueError, "draw_axis=7"),
        (DRAWS, {"num_draws": 61}, ValueError, "num_draws=61 exceeds"),
        (DRAWS, {"num_draws": -1}, ValueError, "num_draws=-1"),
        (DRAWS, {"num_draws": 2.5}, TypeError, "num_draws=2.5.*integer"),
    ],
)
def test_bad_draws_are_explained(draws, options, error, message):
    with pytest.raises(error, match=message):
        jd.rhat_basic(draws, **options)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (jd.ess_quantile, {"prob": 5}, "prob=5 lies outside"),
        (jd.mcse_quantile, {"prob": [0.5, np.nan]}, "prob="),
        (jd.summary, {"probs": (-0.1,)}, "probs="),
        (jd.summary, {"names": ["a", "b"]}, "names has 2"),
        (jd.geweke, {"first": 0.6}, "first=0.6 and last=0.5 overlap"),
        (jd.spectrum0, {"method": "fft"}, "method='fft'.*'ar'"),
        (jd.psrf, {"confidence": 95}, "confidence=95"),
        (jd.rhat_nested, {"num_superchains": 3}, "does not divide the 4 chains"),
        (jd.autocorrelation, {"max_lag": -1}, "max_lag=-1"),
        (jd.pareto_khat, {"r_eff": 0}, "r_eff=0"),
    ],
)
def test_bad_options_are_explained(function, options, message):
    with pytest.raises(ValueError, match=message):
        function(DRAWS, **options)


def test_a_traced_option_is_explained():
    with pytest.raises(TypeError, match=r"first is traced.*static_argnames"):
        jax.jit(jd.geweke)(DRAWS, first=0.2)


def test_a_missing_package_names_its_extra():
    with pytest.raises(ImportError, match=r"jaxdiag\[plots\]"):
        require("a_package_that_is_missing.pyplot", "plots")


def test_importing_loads_nothing_optional_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxdiag
optional = {"optax", "blackjax", "numpyro", "arviz", "pandas", "matplotlib", "bs4", "h5py"}
assert not optional & set(sys.modules), optional & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
