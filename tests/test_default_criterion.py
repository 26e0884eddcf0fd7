"""What `check` says under its defaults of draws that R-hat and ESS alone would pass."""

import re

import jax
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag import Status
from jaxdiag.criteria import BulkEss, NestedRhat, Rhat, TailEss, Thorough
from tests.support import ar1, assert_trees_close, on_route

SHAPE = (4, 1000, 3)
GOOD, BASIC = ar1(0, SHAPE), Rhat() & BulkEss() & TailEss()


@pytest.fixture(scope="module", autouse=True)
def _on_numpy():
    with on_route("host"):
        yield


def replaced(draws, where, values):
    draws = draws.copy()
    draws[where] = values
    return draws


def opposite(x):
    signs = np.array([1, 1, -1, -1])[:, None]
    return replaced(x, np.s_[..., 1], 0.9 * signs * x[..., 0] + 0.19**0.5 * x[..., 1])


FAULTS = {
    "Warm-up is left in": lambda x: replaced(x, np.s_[:, :20], 1000),
    "stuck at one value in chain 1": lambda x: replaced(x, np.s_[1, 300:700, 0], 0.67),
    "The draws drift": lambda x: x + np.linspace(0, 0.4, 1000, dtype="f4")[:, None],
    "dependence on other variables": opposite,
    "explode, far beyond all others in chain 0": lambda x: replaced(
        x, np.s_[0, -8:, 0], np.logspace(2, 10, 8)
    ),
}


def text(verdict):
    return " ".join(str(verdict).split())


def test_the_default_is_thorough_and_a_named_criterion_is_used_as_it_is():
    assert jd.check(GOOD).criterion == Thorough(alpha=0.01)
    assert jd.check(GOOD, BASIC).values.keys() == {"rhat", "ess_bulk", "ess_tail"}


@pytest.mark.parametrize("words", FAULTS)
def test_a_fault_fails_and_is_named(words):
    runs = [FAULTS[words](ar1(0, SHAPE, seed)) for seed in range(20)]
    verdicts = list(map(jd.check, runs))
    assert not any(verdicts)
    assert sum(words in text(verdict) for verdict in verdicts) >= 18
    assert any(jd.check(x, BASIC) for x in runs)


@pytest.mark.slow
def test_the_faults_fail_under_jit_too():
    check = jax.jit(lambda x: jd.check(x).converged)
    runs = [GOOD, *(spoil(GOOD) for spoil in FAULTS.values())]
    assert [bool(check(x)) for x in runs] == [True] + [False] * len(FAULTS)


@pytest.mark.parametrize("words", FAULTS)
def test_a_fault_fails_in_unequal_chains_and_with_weights(words):
    draws, lengths = FAULTS[words](GOOD), [1000, 990, 950, 900]
    for options in ({"num_draws": lengths}, {"log_weights": 0.1 * ar1(0, SHAPE[:2], 1)}):
        assert jd.check(GOOD, **options)
        assert not jd.check(draws, **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: rng.standard_cauchy(SHAPE),
        lambda rng: np.exp(3 * ar1(0.3, SHAPE, rng)),
        lambda rng: rng.poisson(0.5, SHAPE),
        lambda rng: ar1(-0.5, SHAPE, rng),
    ],
    ids=["Cauchy", "log-normal", "counts", "antithetic"],
)
@pytest.mark.slow
def test_sound_draws_pass(make):
    """At a rate of 1%, 100 runs have more than 4 alarms once in 300 times."""
    rng = np.random.default_rng(0)
    assert sum(not jd.check(make(rng)) for _ in range(100)) <= 4


@pytest.mark.parametrize("axes", [(0, 1), (1, 0)])
def test_the_burn_in_that_is_named_passes(axes):
    draws = (GOOD + 30 * 0.97 ** np.arange(1000)[:, None]).transpose(*axes, 2)
    layout = {"chain_axis": axes[0], "draw_axis": axes[1]}
    count = int(re.search(r"Without the first (\d+) draws", text(jd.check(draws, **layout)))[1])
    assert jd.check(draws.take(range(count, 1000), axes[1]), **layout)


def test_no_burn_in_is_named_for_chains_that_stay_apart():
    apart = GOOD + np.arange(4)[:, None, None]
    assert "Without the first" not in text(jd.check(apart))
    assert "No burn-in cures it" in text(jd.check(apart, BASIC))


def test_no_burn_in_is_named_that_passes_only_for_lack_of_draws():
    """The last quarter of these draws passes most of the time."""
    offset = 0.25 * (np.arange(4) == 0)[:, None]
    verdicts = [jd.check(ar1(0, SHAPE[:2], seed) + offset) for seed in range(40)]
    assert sum(map(bool, verdicts)) <= 4
    assert sum("Without the first" in text(x) for x in verdicts) <= 2


@pytest.mark.parametrize("criterion", [None, BASIC])
def test_a_burn_in_is_named_for_one_chain_that_joins_late(criterion):
    late = replaced(GOOD, np.s_[2, :400], GOOD[2, :400] + 1.5)
    assert "Without the first 500 draws" in text(jd.check(late, criterion))


def test_axes_that_look_wrong_are_refused_unless_stated():
    slow = ar1(0.99, (16, 1000, 3))
    for wrong in (slow.swapaxes(0, 1), {"site": slow.reshape(4000, 12)}):
        with pytest.raises(ValueError, match="chain_axis=1, draw_axis=0"):
            jd.check(wrong)
    assert not jd.check(slow.swapaxes(0, 1), chain_axis=1, draw_axis=0)
    many = ar1(0, (64, 200))
    assert jd.check(many, chain_axis=0)
    assert jd.check(many, NestedRhat(4))


@pytest.mark.parametrize("num_walkers", [8, 32, 100])
def test_walkers_that_are_written_in_turn_are_not_one_sound_chain(num_walkers):
    walkers = ar1(0.5, (num_walkers, 500, 2))
    walkers[: num_walkers // 2] += 3
    flat = walkers.swapaxes(0, 1).reshape(1, -1, 2)
    assert jd.check(flat, BASIC)
    assert not (verdict := jd.check(flat))
    assert f"at a lag of {num_walkers}," in text(verdict)


@pytest.mark.parametrize("phi", [-0.9, 0, 0.8])
def test_one_sound_chain_has_no_period(phi):
    verdict = jd.check(ar1(phi, (1, 8000, 30)))
    assert (np.asarray(verdict.values["repetition"]) == 0).all()


@pytest.mark.slow
def test_a_large_value_that_float32_holds_still_is_no_constant():
    hidden = 1e8 + 0.01 * GOOD.astype(float) + 0.1 * np.arange(4)[:, None, None]
    verdict = jax.jit(lambda x: jd.check(x, Rhat()))({"a": GOOD, "b": hidden, "c": 0 * GOOD + 1})
    assert not verdict
    assert [int(x[0]) for x in verdict.status.values()] == [0, Status.UNDEFINED, Status.CONSTANT]
    assert "float32" in str(verdict)


def test_what_is_nan_in_every_draw_is_named_and_set_aside():
    draws = {"mu": GOOD, "absent": np.full(SHAPE[:2], np.nan)}
    verdict = jd.check(draws)
    assert verdict
    assert "NaN in every draw, so not judged: absent" in str(verdict)
    draws["absent"][2, 7] = 1
    assert not jd.check(draws)


def test_misses_that_chance_explains_still_fail_but_say_how_many_draws_will_do():
    draws = ar1(0.7, (4, 8000, 300))
    verdict = jd.check(draws[:, :1000])
    assert not verdict
    needed = re.search(r"Chance explains .* About ([\d,]+) draws per chain", text(verdict))[1]
    assert jd.check(draws[:, : int(needed.replace(",", ""))])
    assert "Chance" not in text(
        jd.check(draws[:, :1000] + 0.5 * (np.arange(4) == 0)[:, None, None])
    )


@pytest.mark.slowest
def test_many_leaves_are_traced_as_one_leaf_is():
    def num_lines(draws):
        return jax.jit(lambda x: jd.check(x).converged).lower(draws).as_text().count("\n")

    draws = ar1(0, (4, 200, 300))
    leaves = {f"x{i:03}": draws[..., i] for i in range(300)}
    assert num_lines(leaves) < num_lines(draws) + 300 * 5
    one, many = jd.check(draws), jd.check(leaves)
    assert_trees_close(
        {k: list(x.values()) for k, x in many.values.items() if k != "no_shared_drift"},
        {k: list(x) for k, x in one.values.items() if k != "no_shared_drift"},
    )
