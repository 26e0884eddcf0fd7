import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag import Status, criteria
from jaxdiag.criteria import BulkEss, Mcse, Psrf, Rhat, TailEss, Threshold
from tests.support import ar1, assert_trees_close

GOOD = ar1(0.3, (4, 1000, 20))
FIRST_CHAIN = (np.arange(4) == 0)[:, None]


def altered(**columns):
    draws = GOOD.copy()
    for name, values in columns.items():
        draws[..., int(name[1:])] = values
    return draws


def shifted(*columns, by=1.0):
    return altered(**{f"x{i}": GOOD[..., i] + by * FIRST_CHAIN for i in columns})


def test_the_default_starts_with_rhat_and_both_ess():
    verdict = jd.check(GOOD)
    assert verdict.converged
    basic = jd.check(GOOD, Rhat(1.01) & BulkEss(400) & TailEss(400))
    assert set(basic.values) == {"rhat", "ess_bulk", "ess_tail"}
    assert str(verdict).startswith(str(basic))
    assert str(verdict).startswith("Converged: 4 chains x 1,000 draws x 20 variables.")


def test_constants_are_no_obstacle_unless_nothing_else_is_there():
    verdict = jd.check(altered(x3=1.0))
    assert verdict.converged
    assert "Constant, so not judged: x[3]" in str(verdict)
    frozen = jd.check(np.ones_like(GOOD))
    assert not frozen
    assert "Nothing moves" in str(frozen)


def test_a_failure_says_where_by_how_much_and_what_to_try():
    draws = shifted(7)
    draws[2, 900, 9] = np.nan
    verdict = jd.check(draws)
    assert not verdict.converged
    assert verdict.status[7] == Status.FAILED
    text = str(verdict)
    assert f"rhat <= 1.01: MISSED by 1 of 19, worst x[7] = {verdict.values['rhat'][7]:.3f}" in text
    assert "NaN or infinite draws: x[9]" in text
    assert "sample for longer" in text.lower()


def test_a_verdict_on_ten_thousand_variables_stays_short():
    draws = ar1(0.9, (4, 20, 10_000))
    draws[..., ::3] = 0
    assert len(str(jd.check({"beta": draws})).splitlines()) < 12


def test_a_narrow_miss_is_not_rounded_into_a_pass():
    value = float(jd.rhat_basic(GOOD).max())
    text = str(jd.check(GOOD, Threshold(jd.rhat_basic, max=value - 2e-6)))
    assert float(text.split("MISSED")[1].split("= ")[1].split()[0]) > value - 2e-6


def test_criteria_are_frozen_hashable_values():
    combined = Rhat(np.float32(1.5)) & BulkEss(jnp.array(100)) & Rhat(1.5)
    assert {combined: 1}[Rhat(1.5) & BulkEss(100)] == 1
    assert pickle.loads(pickle.dumps(combined)) == combined
    assert BulkEss() != TailEss()
    with pytest.raises(dataclasses.FrozenInstanceError):
        Rhat().max = 2
    with pytest.raises(TypeError, match="with &"):
        Rhat() and BulkEss()


@pytest.mark.slow
def test_combined_criteria_share_one_sort():
    def sorts(criterion):
        return (
            jax.jit(lambda x: jd.check(x, criterion)).lower(GOOD).as_text().count("stablehlo.sort")
        )

    assert sorts(Rhat() & BulkEss() & TailEss() & criteria.Mixing()) == sorts(BulkEss()) > 0


@pytest.mark.slow
def test_each_criterion_reports_its_diagnostic_and_catches_its_fault(route):
    time = np.linspace(0, 1, 1000)
    draws = (
        5
        + altered(
            x0=GOOD[..., 0] + FIRST_CHAIN, x1=GOOD[..., 1] + 3 * time, x2=ar1(0.99, (4, 1000))
        )[..., :4]
    )
    rules = {
        "rhat_nested": (criteria.NestedRhat(2, max=1.01), 0),
        "nested_mixing": (criteria.NestedRhat(2), 0),
        "psrf_upper": (Psrf(), 0),
        "mixing": (criteria.Mixing(), 0),
        "geweke": (criteria.Geweke(3.5), 1),
        "heidelberger_welch": (criteria.HeidelbergerWelch(halfwidth=True, eps=0.05), 1),
        "mcse_relative": (Mcse(relative=0.03), 2),
        "mcse_mean": (Mcse(absolute=0.03), 2),
        "mcse_over_limit": (Mcse(1e-4, 0.03), 2),
        "raftery_lewis": (criteria.RafteryLewis(q=0.5, r=0.05), 2),
    }
    combined = Rhat()
    for rule, _ in rules.values():
        combined &= rule
    verdict = jd.check(draws, combined)
    assert verdict.status.tolist() == [Status.FAILED] * 3 + [Status.PASSED]
    for name, (_, faulty) in (rules | {"relative_halfwidth": (None, 2)}).items():
        low, high = verdict.limits[name]
        assert not low <= verdict.values[name][faulty] <= high, name
    assert verdict.limits["mixing"][0] == pytest.approx(0.05 / 4)
    assert verdict.limits["heidelberger_welch"][0] == pytest.approx(0.05 / 16)
    assert_trees_close(verdict.values["mcse_mean"], jd.mcse_mean(draws))
    assert_trees_close(verdict.values["geweke"], np.abs(jd.geweke(draws)).max(axis=0))


def test_a_tolerated_share_counts_only_variables_that_vary():
    rule = Psrf(tolerate=0.05)
    assert jd.check(shifted(0), rule).converged
    assert not jd.check(shifted(0, 1), rule).converged
    assert not jd.check(np.where(np.arange(20) == 5, np.float32(0), shifted(0)), rule).converged
    assert not jd.check(altered(x0=np.where(FIRST_CHAIN, np.nan, GOOD[..., 0])), rule).converged


@pytest.mark.slow
def test_whole_model_criteria(route):
    rule = criteria.Mpsrf() & criteria.MultiEss(eps=0.15)
    good = jd.check(altered(x0=2.0), rule)
    assert good.converged
    assert good.limits["multi_ess"][0] == jd.min_ess(19, eps=0.15)
    bad = jd.check(shifted(4, by=2.0), rule)
    assert not bad.converged
    assert "mpsrf <= 1.1: MISSED at" in str(bad)
    assert (jd.check(GOOD, rule, num_draws=5).status == Status.UNDEFINED).all()


def test_a_chain_that_never_returns_does_not_meet_raftery_lewis():
    rising = np.tile(np.arange(5000, dtype="f4"), (2, 1))
    assert not jd.check(rising, criteria.RafteryLewis()).converged


@pytest.mark.slow
def test_a_threshold_judges_components_chains_or_the_whole(route):
    draws = {"a": GOOD[..., :2], "b": GOOD[..., 2] + FIRST_CHAIN, "c": np.ones((4, 1000), "f4")}
    by_component = jd.check(draws, Threshold(jd.rhat_basic, max=1.01))
    assert jax.tree.map(np.ndarray.tolist, jax.device_get(by_component.status)) == {
        "a": [Status.PASSED] * 2,
        "b": Status.FAILED,
        "c": Status.CONSTANT,
    }
    by_chain = Threshold(lambda d: jax.tree.map(lambda x: x.mean(1), d), -0.5, 0.5, name="centre")
    assert jd.check(draws, by_chain).values["centre"]["b"] == pytest.approx(1, abs=0.2)
    assert jd.check(draws, Threshold(lambda d: d["a"].std(), min=0.9)).converged
    assert not jd.check(draws, Threshold(lambda d: jnp.nan, max=1)).converged


def test_a_threshold_never_sees_unused_draws():
    spoiled = np.where(np.arange(1000)[:, None] < 500, GOOD, np.float32(99))
    blind = Threshold(lambda x: x.max(axis=(0, 1)), max=10)
    assert jd.check(spoiled, blind, num_draws=500).converged
    with pytest.raises(TypeError, match="num_draws argument"):
        jax.jit(lambda n: jd.check(spoiled, blind, num_draws=n))(500)


def test_a_threshold_may_close_over_a_tracer_although_the_draws_are_concrete():
    def passes(centre):
        return jd.check(GOOD[..., 0], Threshold(lambda x: x.mean() - centre, max=0.5)).converged

    assert jax.jit(jax.vmap(passes))(np.float32([0, -1])).tolist() == [True, False]


def test_two_rules_of_one_name_both_count():
    verdict = jd.check(GOOD, Threshold(jd.rhat_basic, max=2) & Threshold(jd.rhat_basic, max=0.5))
    assert set(verdict.values) == {"rhat_basic", "rhat_basic_2"}
    assert not verdict.converged


@pytest.mark.slow
def test_a_batch_of_verdicts_names_those_that_failed():
    verdicts = jax.vmap(lambda x: jd.check(x, Psrf()))(np.stack([GOOD, shifted(0), GOOD]))
    assert str(verdicts).startswith("2 of 3 verdicts converged. Not converged: 1.")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (Mcse, "needs a limit"),
        (lambda: Rhat(np.nan), "max=nan"),
        (lambda: Psrf(tolerate=5), "tolerate=5"),
        (lambda: Threshold(jd.rhat), "no range"),
        (lambda: criteria.NestedRhat(1), "num_superchains=1"),
        (lambda: jd.check(GOOD, Rhat), "not a criterion"),
        (lambda: jd.check(GOOD, criteria.Geweke(chain=4)), "chain=4"),
    ],
)
def test_bad_criteria_are_explained(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_many_chains_of_one_draw_are_judged_by_nested_rhat_without_a_warning():
    draws = ar1(0, (2048, 1, 2)) * np.array([1, 0], "f4")
    verdict = jd.check(draws, criteria.NestedRhat(4))
    assert verdict.status.tolist() == [Status.PASSED, Status.CONSTANT]
