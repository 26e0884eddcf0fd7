"""Steps that must not earn a pass, and sound ones that must."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxdiag as jd
from jaxdiag.criteria import Mcse, Psrf

KEY = jax.random.key(0)
START = jnp.linspace(-2.0, 2.0, 8).reshape(4, 2)
CRITERION = Psrf(1.02, upper=False) & Mcse(relative=0.05)  # quick to compile
CHAIN = jnp.arange(1.0, 5)


def sound(key, x, t, p):
    return p * x + jnp.sqrt(1 - p**2) * jax.random.normal(key, x.shape)


def every(period, t, fresh, otherwise):
    return jnp.where((t + 1) % period.astype(int) == 0, fresh, otherwise)


def noise(key):
    return jax.random.normal(key, (4,))


def sticky_cauchy(key, x, t, p):
    move, accept = jax.random.split(key)
    return jnp.where(jax.random.bernoulli(accept, p, (4,)), jax.random.cauchy(move, (4,)), x)


# Each moves the second coordinate, given its value, the step's index and one number.
MOVES = {
    "sound": sound,
    "cauchy": sticky_cauchy,
    "lognormal": lambda key, x, t, p: jnp.exp(p * noise(key)),
    "rare": lambda key, x, t, p: jax.random.bernoulli(key, p, (4,)).astype(x.dtype),
    "far": lambda key, x, t, p: every(p, t, noise(key), 100 * CHAIN),
    "tiny": lambda key, x, t, p: 1e-25 * every(p, t, noise(key), 100 * CHAIN),
    "wide": lambda key, x, t, p: every(p, t, noise(key), 5 * CHAIN * noise(key)),
    "spike": lambda key, x, t, p: every(p, t + 1, 1e3 * (CHAIN - 2.5), noise(key)),
    "late": lambda key, x, t, p: jnp.where(t < 500, noise(key), every(p, t, noise(key), CHAIN)),
    "masked": lambda key, x, t, p: every(p, t, 0.0, CHAIN),
    "frozen": lambda key, x, t, p: 0 * x + 1,
    "cycle": lambda key, x, t, p: (1 + CHAIN / 100) * jnp.sin(2 * jnp.pi * ((t + CHAIN) % p) / p),
    "mirror": lambda key, x, t, p: (1 + CHAIN / 100) * (1 - 2 * (t % 2)),
    "shuffled": lambda key, x, t, p: jax.random.permutation(key, p * jnp.sign(x)) + noise(key),
    "one key": lambda key, x, t, p: noise(key)[0] + p * noise(jax.random.fold_in(key, 1)),
}


def step(key, state, params):
    (x, t), (first, second) = state, jax.random.split(key)
    moved = lax.switch(params[0], list(MOVES.values()), second, x[:, 1], t, params[1])
    return (jnp.stack([sound(first, x[:, 0], t, 0.5), moved], axis=1), t + 1), None


def observe(state, info):
    return state[0]


def sample(move, number, state=(START, 0), key=KEY, min_steps=4000, max_steps=4000):
    params = np.int32(list(MOVES).index(move)), jnp.float32(number)
    limits = {"min_steps": min_steps, "max_steps": max_steps, "capacity": 400}
    return jd.sample_until(key, step, state, CRITERION, params=params, observe=observe, **limits)


def text(run):
    return " ".join(str(run).split())


@pytest.mark.parametrize(
    ("move", "period"),
    [*zip(["far"] * 3 + ["spike"] * 2, (2, 4, 16, 4, 8), strict=True), ("late", 8)]
    + [(move, 2) for move in ("tiny", "wide", "masked")],
)
def test_thinning_hides_nothing(move, period):
    run = sample(move, period)
    assert run.thin == 16
    assert (run.stop, run.converged, run.verdict.converged) == (jd.Stop.MAX_STEPS, False, False)
    assert run.verdict.status.tolist() == [jd.Status.PASSED, jd.Status.FAILED]
    assert "thinning dropped are unlike the stored draws in x[1]," in text(run)
    again = jd.check(run, CRITERION)
    assert (bool(again), again.status.tolist()) == (False, run.verdict.status.tolist())
    assert "thinning dropped" in text(again)
    assert "thinning dropped" in text(jd.summary(run))


@pytest.mark.parametrize("period", [2, 3, 6, 8, 64])
def test_no_check_passes_a_chain_that_is_sound_at_every_nth_step(period):
    assert not sample("far", period, min_steps=100, max_steps=30_000)


@pytest.mark.parametrize("pause", [400, 401, 512, 1500])
def test_a_pause_does_not_help_it(pause):
    resumed = sample("far", 2, sample("far", 2, max_steps=pause), max_steps=1600)
    jax.tree.map(np.testing.assert_array_equal, resumed, sample("far", 2, max_steps=1600))


@jax.jit
def many(move, number, num_steps):
    def one(key):
        limits = {"min_steps": num_steps, "max_steps": num_steps, "capacity": 400}
        run = jd.sample_until(
            key, step, (START, 0), CRITERION, params=(move, number), observe=observe, **limits
        )
        return run, run.reliable

    return jax.vmap(one)(jax.random.split(KEY, 40))


def batch(move, number, num_steps):
    return many(list(MOVES).index(move), np.float32(number), num_steps)


@pytest.mark.parametrize("num_steps", [401, 1700])
@pytest.mark.parametrize(
    ("move", "number"),
    [("sound", x) for x in (-0.95, -0.5, 0, 0.9)]
    + [("cauchy", 1), ("cauchy", 0.05), ("lognormal", 4), ("rare", 0.02)],
)
@pytest.mark.slowest
def test_sound_chains_raise_no_alarm(move, number, num_steps):
    runs, reliable = batch(move, number, num_steps)
    assert not runs._hidden().any()
    assert reliable.tolist() == runs.reliable.tolist() == runs.converged.tolist()
    assert jd.Stop.BROKEN_STEP not in runs.stop
    assert "Warning" not in str(runs)


def test_a_cycle_never_converges_and_is_named():
    run = sample("cycle", 7, min_steps=100)
    assert run.verdict.status.tolist() == [jd.Status.PASSED, jd.Status.COPIED]
    assert not run.reliable
    assert "Copied draws: x[1]" in text(run)


@pytest.mark.parametrize(
    ("move", "number", "words"),
    [
        ("frozen", 0, "has not moved x.0[1]"),
        ("mirror", 0, "repeats a fixed cycle in x[1]"),
        ("shuffled", 9, "moves cancel in x[1]"),
        ("one key", 0.2, "move together in x[1]"),
    ],
)
def test_a_broken_step_fails_although_its_draws_pass(move, number, words, tmp_path):
    run = sample(move, number, min_steps=100)
    assert jd.check(run.draws, CRITERION)
    assert (run.stop, run.converged, run.reliable) == (jd.Stop.BROKEN_STEP, False, False)
    run.save(tmp_path / "run.npz")
    for holder in (run, jd.load(tmp_path / "run.npz"), jd.read(tmp_path / "run.npz")):
        verdict = jd.check(holder, CRITERION, allow_divergences=True)
        assert not verdict
        assert words in text(verdict)
    assert words in text(run)
    runs, reliable = batch(move, number, 400)
    assert (runs.stop == jd.Stop.BROKEN_STEP).any()
    assert not (runs.converged | reliable).any()
    assert "signs of a broken step" in str(runs)


def test_a_hidden_cycle_fails_under_vmap():
    runs, reliable = batch("far", 2, 1700)
    assert not (runs.converged | reliable).any()


def walk(key, x):
    return sound(key, x, 0, 0.0)


@pytest.mark.parametrize(
    ("step", "state", "observe", "is_reliable"),
    [
        # A setting that is handed on is no coordinate, and neither is a constant that is derived.
        (
            lambda key, s: ((walk(key, s[0]), s[1]), None),
            (START, CHAIN),
            lambda s, _: s[0] * np.float32([[1, 0]]),
            True,
        ),
        (lambda key, x: (x, walk(key, x)), START, lambda _, proposal: proposal, False),
        (
            lambda key, s: ({"position": walk(key, START).at[0, 1].set(0)}, None),
            {"position": START},
            lambda s, _: s["position"][:, :1] * np.ones((1, 2), "f4"),
            False,
        ),
    ],
    ids=["setting", "state not advanced", "one chain frozen out of sight"],
)
def test_it_is_the_samplers_own_position_that_must_move(step, state, observe, is_reliable):
    run = jd.sample_until(KEY, step, state, Psrf(upper=False), observe=observe)
    assert run.stop == (jd.Stop.CONVERGED if is_reliable else jd.Stop.BROKEN_STEP)
    assert run.reliable == is_reliable
