"""What the device computes, beside what NumPy does."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd
from benchmarks import ensembles
from jaxdiag._draws.axes import trusted_layout
from jaxdiag.criteria import ManyChains, Thorough
from tests import awkward, catalogue
from tests.support import ar1, on_route, with_ties

TOLERANCE = {np.float32: 3e-3, np.float64: 1e-6}
SOUND = with_ties(ar1(0.5, (4, 1000, 6)))
LABELS = np.digitize(SOUND, [-1, 0, 1]).astype(np.int32)


def verdict(draws, criterion=None, **options):
    result = jd.check(draws, criterion, **options)
    return result.converged, result.status, result.values


def table(draws, **options):
    result = jd.summary(draws, **options)
    return result.mean, result.sd, result.quantiles, result.mcse_mean, result.ess_tail, result.rhat


def ragged(draws, num_draws):
    return table(draws, num_draws=num_draws - np.int32([0, 1, 2, 3]) * (num_draws // 7))


PER_COMPONENT = catalogue.PER_COMPONENT | {"check": verdict, "summary": table}
# One component that is not finite would leave nothing to compare in these.
ON_SOUND_DRAWS = catalogue.WHOLE_MODEL | {
    "joint_test": jd.joint_test,
    "geweke_test": jd.geweke_test,
    "score_test": lambda x, num_draws: jd.score_test(x, -x, num_draws=num_draws),
    "categorical_test": lambda x, num_draws: jd.categorical_test(x > 0, 2, num_draws=num_draws),
    "pareto_diagnostics": jd.pareto_diagnostics,
    "Thorough": partial(verdict, criterion=Thorough()),
    "weights": lambda x, num_draws: table(x, log_weights=x[..., 0] / 2, num_draws=num_draws),
    "unequal chains": ragged,
    "smooth.ess": lambda x, num_draws: jd.smooth.ess(x, 20, num_draws=num_draws),
    "smooth.rhat": lambda x, num_draws: jd.smooth.rhat(x, 0.1, num_draws=num_draws),
    "smooth.ksd": lambda x, num_draws: jd.smooth.ksd(x[:, :100], -x[:, :100]),
}
SHAPES = {
    "many variables": (4, 301, 700),
    "long chains": (2, 70_000, 3),
    "many chains": (512, 20, 3),
}


def on_numpy(function, *arguments, **options):
    with on_route("host"):
        return function(*arguments, **options)


def all_at_once(functions, draws, lengths):
    """One program with a traced length, which shares its work among the diagnostics."""

    def each(draws, num_draws):
        return {name: f(draws, num_draws=num_draws) for name, f in functions.items()}

    program = jax.jit(each)
    for length in map(np.int32, lengths):
        actual, expected = program(draws, length), on_numpy(each, draws, length)
        for name in functions:
            yield f"{name}, {draws.dtype}, {length} draws", actual[name], expected[name]


def diagnostics(dtype, names=None):
    def chosen(functions):
        return {name: f for name, f in functions.items() if not names or name in names}

    yield from all_at_once(chosen(PER_COMPONENT), awkward.DRAWS.astype(dtype), (1000, 777))
    yield from all_at_once(chosen(ON_SOUND_DRAWS), SOUND.astype(dtype), (1000, 333))


def shapes():
    """Static lengths, at sizes that take other paths through the primitives."""
    cases = {name: with_ties(ar1(0.9, shape)) for name, shape in SHAPES.items()}
    for name, draws in (cases | {"integers": LABELS}).items():
        with trusted_layout():
            pair = jax.jit(verdict)(draws), on_numpy(verdict, draws)
        yield f"check, {name}", *pair


def monitor():
    watcher, draws = jd.Monitor(), awkward.DRAWS[:, :512]

    @jax.jit
    def watch(steps):
        state, _ = jax.lax.scan(
            lambda *x: (watcher.update(*x), None), watcher.init(steps[0]), steps
        )
        return watcher.result(state)

    result, whole = watch(draws.swapaxes(0, 1)), on_numpy(jd.summary, draws)
    yield "Monitor, mean and sd", (result.mean, result.sd), (whole.mean, whole.sd)
    yield "Monitor, R-hat", result.rhat_basic, on_numpy(jd.rhat_basic, draws)


def step(key, x):
    return 0.6 * x + 0.8 * jax.random.normal(key, x.shape), None


def loop():
    key, start = jax.random.key(0), jnp.zeros((4, 3))
    sample = partial(jd.sample_until, step=step, state=start)
    noise = jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(key, i), start.shape))
    for name, run in ("from the host", sample(key)), ("under jit", jax.jit(sample)(key)):
        draws, moves = np.asarray(run.draws), np.asarray(noise(jnp.arange(int(run.num_steps))))
        recovered = (draws[:, 1:] - 0.6 * draws[:, :-1]) / 0.8
        yield f"loop {name}, steps", 10 + recovered, 10 + moves[1:].swapaxes(0, 1)
        actual = run.converged, run.verdict.status, run.verdict.values
        yield f"loop {name}, verdict", actual, (True, *on_numpy(verdict, draws)[1:])


def lockstep():
    """Its moments must lie within five standard errors of the truth."""
    density, (mean, variance, _) = ensembles.ill_conditioned(8)
    sample = partial(jd.sample, 0, density)
    for name, fit in ("from the host", sample), ("under jit", jax.jit(sample)):
        run = fit(ensembles.starts(0, 256, 8))
        standard = (np.asarray(run.draws) - mean) / variance**0.5
        terms = np.hstack([standard.mean(axis=1), (standard**2).mean(axis=1) - 1])
        is_near = abs(terms.mean(axis=0)) < 5 * terms.std(axis=0) / len(terms) ** 0.5
        yield f"lockstep {name}, moments", (run.converged, is_near.all()), (True, True)
        expected = on_numpy(verdict, np.asarray(run.draws), ManyChains())[2]
        yield f"lockstep {name}, verdict", run.verdict.values, expected


def comparisons(is_quick, names):
    """Each as a name, what the device gave, what it should have, and the tolerance."""
    parts = [diagnostics(np.float32, names)]
    parts += [] if names else [monitor(), loop()] + [shapes(), lockstep()] * (not is_quick)
    yield from ((*x, TOLERANCE[np.float32]) for part in parts for x in part)
    if not is_quick and jax.default_backend() != "tpu":
        with jax.enable_x64(True):
            wide = list(diagnostics(np.float64, names or ("check", "summary", "geweke", "mpsrf")))
        yield from ((*x, TOLERANCE[np.float64]) for x in wide)


def difference(actual, expected, tolerance):
    """The first entry that differs, in words, or None."""
    pairs = zip(jax.tree.leaves_with_path(actual), jax.tree.leaves(expected), strict=True)
    for (path, ours), theirs in pairs:
        ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
        # Rounding is relative to the numbers that went in, which a mean or a score can cancel.
        is_close = np.isclose(ours, theirs, tolerance, tolerance / 30, equal_nan=True)
        for index in np.argwhere(~is_close)[:1]:
            place = f"{jax.tree_util.keystr(path)}{index.tolist()}"
            return f"{place} is {ours[*index]:.7g}, not {theirs[*index]:.7g}"
    return None
