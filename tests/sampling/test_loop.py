"""`sample_until` on AR(1) chains, which can be replayed by hand."""

import pickle
from functools import cache, partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag import Stop, criteria
from jaxdiag._sampling import stopping
from jaxdiag.criteria import BulkEss, Mcse, Psrf
from tests.support import assert_trees_close, compilations

KEY = jax.random.key(0)
START = jnp.zeros((4, 2))
NEVER = Psrf(0.5, upper=False)  # cheap to compile, and out of reach


def settings(phi=0.5, centre=0.0, nan_at=-1):
    return {
        "phi": jnp.float32(phi),
        "centre": jnp.zeros((4, 1)) + centre,
        "nan_at": jnp.int32(nan_at),
    }


SETTINGS = settings()


def step(key, state, params):
    x, count = state
    noise = jnp.sqrt(1 - params["phi"] ** 2) * jax.random.normal(key, x.shape)
    x = params["centre"] + params["phi"] * (x - params["centre"]) + noise
    seen = x.at[2, 1].add(jnp.where(count == params["nan_at"], jnp.nan, 0))
    return (x, count + 1), {"seen": seen, "energy": 1e3 + x[:, 0], "is_divergent": x[:, 1] > 2}


def without_energy(key, state, params):
    state, info = step(key, state, params)
    return state, {"seen": info["seen"]}


def observe(state, info):
    return {"x": info["seen"]}


def sample(criterion=None, state=(START, 0), key=KEY, **options):
    options = {"params": SETTINGS, "allow_divergences": True} | options
    return jd.sample_until(key, step, state, criterion, observe=observe, **options)


thinned = partial(sample, NEVER, capacity=51, discard=0.3)


@cache
def replay(num_steps=1142):
    def one(state, index):
        return step(jax.random.fold_in(KEY, index), state, settings())

    info = jax.lax.scan(one, (START, 0), jnp.arange(num_steps))[1]
    return jax.tree.map(lambda x: np.swapaxes(x, 0, 1), jax.device_get(info))


def test_it_stops_at_the_first_check_that_passes():
    run, chains = sample(), replay()["seen"]
    passing = (n for n in (100, 150, 225, 338, 507, 761, 1142) if jd.check(chains, num_draws=n))
    assert run.num_steps == next(passing) > 100
    assert run.converged
    assert run.stop == Stop.CONVERGED
    assert_trees_close(run.draws["x"], chains[:, : run.num_steps], atol=1e-5)
    assert_trees_close(run.verdict.values, jd.check(run).values)
    assert str(run).startswith(f"Converged after {run.num_steps} steps")


def test_chains_in_different_modes_never_pass():
    run = sample(params=settings(centre=jnp.array([[0.0], [0], [0], [3]])), max_steps=20_000)
    assert not run
    assert (run.stop, run.num_steps, run.thin) == (Stop.MAX_STEPS, 20_000, 16)
    assert "rhat <= 1.01: MISSED by 2 of 2" in str(run)


def test_a_nan_stops_the_run_at_the_next_check_and_says_where():
    run = sample(params=settings(phi=0.99, nan_at=160))
    assert (run.stop, run.num_steps) == (Stop.NON_FINITE, 225)
    assert run.verdict.status["x"][1] == jd.Status.NON_FINITE
    assert "x[1], chain 2, at step 160" in str(run)


def test_a_nan_counts_although_it_was_never_stored():
    run = thinned(params=settings(nan_at=60))
    assert np.isfinite(run.draws["x"]).all()
    assert (run.stop, run.num_steps) == (Stop.NON_FINITE, 100)


@pytest.mark.parametrize(("steps", "thin"), [(10, 1), (51, 1), (52, 2), (204, 4), (777, 16)])
def test_the_buffer_thins_and_discards_and_the_verdict_is_of_what_is_left(steps, thin):
    run = thinned(max_steps=steps)
    stored = replay(777)["seen"][:, thin - 1 : steps : thin]
    assert run.thin == thin
    assert_trees_close(run.draws["x"], stored[:, 3 * stored.shape[1] // 10 :], atol=1e-5)
    assert_trees_close(run.verdict.values["psrf"], jd.psrf(run).point)


def test_sampler_figures_use_every_step_and_are_printed():
    run, info = thinned(max_steps=777), replay(777)
    assert set(run.info) == {"energy", "is_divergent"}
    assert_trees_close(run.info.energy, info["energy"].mean(axis=1, dtype=float), rtol=1e-6)
    assert_trees_close(run.ebfmi, jd.ebfmi(info["energy"]))
    assert run.num_divergent.tolist() == info["is_divergent"].sum(axis=1).tolist()
    assert f"Warning: {info['is_divergent'].sum()} divergences" in str(run)
    assert "E-BFMI" not in str(run)
    assert "E-BFMI is under 0.3" in str(thinned(params=settings(phi=0.95), max_steps=777))


@pytest.mark.parametrize("steps", [10, 51, 52, 103, 204, 777])
def test_stats_are_those_of_the_draws_and_keep_every_divergence(steps):
    run, info = thinned(max_steps=steps), replay(777)
    thin, kept = int(run.thin), slice(-int(run.num_draws), None)
    windows = {k: x[:, : steps // thin * thin].reshape(4, -1, thin) for k, x in info.items()}
    assert set(run.stats) == {"energy", "is_divergent"}
    assert_trees_close(run.stats.energy, windows["energy"][:, kept, -1], rtol=1e-6)
    expected = windows["is_divergent"][:, kept].any(axis=2)
    np.testing.assert_array_equal(run.stats["is_divergent"], expected, strict=True)


def test_divergences_fail_a_run_unless_they_are_allowed():
    allowed, run = sample(), sample(allow_divergences=False)
    assert (allowed.stop, allowed.converged, allowed.reliable) == (Stop.CONVERGED, True, False)
    assert (run.stop, run.num_steps) == (Stop.DIVERGENT, allowed.num_steps)
    assert not any([run, run.verdict, run.reliable, jd.check(run)])
    assert jd.check(run, allow_divergences=True)
    assert run.forecast == np.inf
    assert sample(params=settings(centre=-9.0), state=(START - 9, 0)).reliable


def test_debugging_flags_do_not_get_in_the_way():
    expected = thinned(max_steps=60)
    with jax.debug_infs(), jax.debug_nans(), jax.transfer_guard("disallow"):
        run = thinned(max_steps=60)
        seen = str(run), run.draws, run.stats, run.reliable
    chex.assert_trees_all_equal(seen[1:], (expected.draws, expected.stats, expected.reliable))
    assert seen[0] == str(expected)


@pytest.mark.parametrize("pause", [30, 51, 333, 777])
def test_a_resumed_run_is_the_uninterrupted_one(pause):
    paused = pickle.loads(pickle.dumps(jax.device_get(thinned(max_steps=pause))))
    resumed, whole = thinned(paused, params=None, max_steps=777), thinned(max_steps=777)
    chex.assert_trees_all_equal(resumed, whole)


def test_a_stricter_criterion_enlarges_the_buffer_of_a_resumed_run():
    run = sample(Mcse(relative=0.02), thinned(max_steps=60))
    assert run.converged
    assert run.buffer["x"].shape[1] == 1250
    assert_trees_close(run.stats.energy, 1e3 + run.draws["x"][..., 0])
    assert_trees_close(
        run.draws["x"][:, :10], replay(777)["seen"][:, run.thin - 1 :: run.thin][:, :10], atol=1e-5
    )


def test_new_values_do_not_compile_again():
    def one_chain(key, x, scale):
        return scale * jax.random.normal(key), None

    for scale in (1.0, 2.0):
        with compilations() as compiled:
            run = jd.sample_until(
                KEY,
                jd.vmap_chains(one_chain),
                jnp.zeros(4),
                Psrf(scale / 4, upper=False) & Mcse(absolute=scale),
                params=scale * np.arange(1, 5, dtype="f4"),
                max_steps=int(900 * scale),
                growth=1 + scale,
            )
    assert compiled == []
    assert run.verdict.limits["psrf"][1] == run.verdict.criterion.parts[0].max == 0.5
    np.testing.assert_allclose(run.draws.std(axis=1), [2, 4, 6, 8], rtol=0.1)
    assert (run.ebfmi, run.num_divergent, run.info) == (None, None, {})


@pytest.mark.optimised
@pytest.mark.slowest
def test_intervals_at_the_stop_cover_the_truth_and_vmap_keeps_runs_apart():
    basic = criteria.Rhat() & criteria.BulkEss() & criteria.TailEss()  # which time the stop

    def one(key):
        run = sample(basic, key=key, capacity=1200, min_steps=338)
        total = run.buffer["x"].sum(axis=(0, 1), where=jnp.arange(1200)[:, None] < run.num_draws)
        return run.converged, run.num_steps, total / (4 * run.num_draws), jd.mcse_mean(run)["x"]

    keys = jax.random.split(KEY, 1000)
    converged, steps, means, errors = jax.jit(jax.vmap(one))(keys)
    assert converged.all()
    assert np.mean(np.abs(means) <= 1.96 * errors) >= 0.93
    for index in (steps.argmin(), steps.argmax()):
        alone = sample(basic, key=keys[index], min_steps=338)
        assert alone.num_steps == steps[index]
        assert_trees_close(alone.draws["x"].mean(axis=(0, 1)), means[index], atol=1e-6)


def test_the_classical_criteria_can_stop_a_run():
    classical = criteria.Geweke(3) & criteria.HeidelbergerWelch() & criteria.RafteryLewis(r=0.02)
    run = sample(classical & Psrf() & criteria.Mpsrf() & criteria.MultiEss(eps=0.2))
    assert run.converged
    assert run.num_draws >= run.verdict.values["raftery_lewis"]["x"].max() > 235


@pytest.mark.parametrize(
    ("chains", "criterion", "discard", "expected"),
    [
        (1, NEVER, 0, 4000),
        (4, NEVER, 0, 2000),
        (512, NEVER, 0, 100),
        (4, BulkEss(10_000), 0, 5000),
        (4, Mcse(relative=0.01), 0.5, 10_000),
        (4, criteria.RafteryLewis(), 0, 7492),
        (1, criteria.MultiEss(), 0, 2 * 6146),
    ],
)
@pytest.mark.slow
def test_the_default_capacity(chains, criterion, discard, expected):
    run = partial(
        jd.sample_until, KEY, lambda key, x: (x, None), criterion=criterion, discard=discard
    )
    assert jax.eval_shape(run, jnp.zeros(chains)).buffer.shape == (chains, expected)


@pytest.mark.slowest
def test_progress_is_the_only_callback(capsys):
    assert "callback" not in jax.jit(thinned).lower().as_text()
    run = jax.block_until_ready(thinned(progress=True, max_steps=300))
    jax.effects_barrier()
    frames = capsys.readouterr().err.split("\r")
    assert len(frames) > 10
    rhat, ess = jd.rhat(run)["x"].max(), jd.ess_bulk(run)["x"].min()
    assert f"300 steps, worst R-hat {rhat:.3f}, lowest ESS {ess:.0f}" in frames[-1]
    chex.assert_trees_all_equal(run.draws, thinned(max_steps=300).draws)
    jax.block_until_ready(jax.jit(partial(thinned, progress=True, max_steps=300))())
    jax.effects_barrier()
    traced = capsys.readouterr().err.split("\r")
    assert sum("sampling: " in frame for frame in traced) > 10
    assert f"stopped: 300 steps, worst R-hat {rhat:.3f}, lowest ESS {ess:.0f}" in traced[-1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sample(capacity=50), "capacity=50 .* cannot meet .* Pass 200"),
        (lambda: sample(discard=1), "discard=1"),
        (lambda: sample(growth=1), "growth=1"),
        (lambda: sample(max_steps=0), "max_steps=0"),
        (lambda: sample(NEVER, thinned(max_steps=60), capacity=20), "would be lost"),
        (
            lambda: jd.sample_until(KEY, step, thinned(max_steps=60), observe=lambda s, i: s[0]),
            "same step and observe",
        ),
        (
            lambda: jd.sample_until(KEY, without_energy, thinned(max_steps=60), observe=observe),
            r"had \['energy', 'is_divergent'\]",
        ),
        (lambda: jd.sample_until(KEY, lambda key, x: x, START), r"pair \(state, info\)"),
        (lambda: jd.sample_until(KEY, lambda key, x: (x, None), 0.0), "chains on its first axis"),
        (lambda: jax.eval_shape(lambda: thinned().draws), "run.buffer"),
        (lambda: jax.eval_shape(lambda: thinned().stats), "run.stats has no fixed length"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_skipping_blocks_after_a_failure_changes_no_verdict():
    def wide_step(key, x, phi):
        return phi * x + jax.random.normal(key, x.shape), None

    def wide(max_steps):
        phi = jnp.full((1, 100), 0.3).at[0, 40].set(0.9)
        return jd.sample_until(
            KEY, wide_step, jnp.zeros((4, 100)), Mcse(0.06), params=phi, max_steps=max_steps
        )

    run, cut_short = wide(100_000), wide(225)
    checks = (100, 150, 225, 338, 507, 761, 1142, 1713)
    assert run.num_steps == next(n for n in checks if jd.check(run, Mcse(0.06), num_draws=n)) > 225
    for each in (run, cut_short):
        assert_trees_close(each.verdict, jd.check(each, Mcse(0.06)))


@pytest.mark.slow
def test_compiled_checks_of_the_front_of_a_buffer_are_those_of_all_its_draws(monkeypatch):
    def run(phi):
        def step(key, x):
            return phi * x + jax.random.normal(key, x.shape), None

        criterion = jd.criteria.Mcse(relative=0.04)
        return jd.sample_until(jax.random.key(0), step, jnp.zeros(4), criterion, capacity=1601)

    expected = [run(phi) for phi in (0.0, 0.4, 0.7)]
    assert len({int(np.searchsorted([201, 534], x.num_draws)) for x in expected}) == 3
    monkeypatch.setattr(stopping, "SMALL_BUFFER", 0)
    for phi, own in zip((0.0, 0.4, 0.7), expected, strict=True):
        found = jax.jit(run)(phi)
        assert found.num_steps == own.num_steps
        assert_trees_close(found.verdict.values, own.verdict.values, rtol=1e-3)
