"""The modern diagnostics beside ArviZ, also on Numba if installed, BlackJAX and NumPyro."""

import warnings
from functools import partial
from importlib.util import find_spec

import blackjax.diagnostics as blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.diagnostics as numpyro
import xarray

import jaxdiag as jd
from benchmarks.harness import cost, make_draws, show, speedup, time_together
from jaxdiag._draws.axes import trusted_layout
from jaxdiag.criteria._modern import rhat_and_ess

with warnings.catch_warnings(action="ignore"):
    import arviz

MAIN = (4, 1000, 1000)
BASIC = rhat_and_ess()
HAS_NUMBA = all(map(find_spec, ("numba", "arviz_stats", "xarray_einstats", "einops")))
IS_NEWEST = jax.__version_info__ >= (0, 12)


@jax.jit
def blackjax_check(x):
    return blackjax.rhat(x), blackjax.ess_bulk(x), blackjax.ess_tail(x)


def as_dataset(draws):
    return xarray.Dataset({"x": (("chain", "draw", "component"), draws)})


def arviz_check(data):
    with warnings.catch_warnings(action="ignore"):
        tail = arviz.ess(data, method="tail", prob=(0.05, 0.95))
        return arviz.rhat(data), arviz.ess(data, method="bulk"), tail


def numba_check(data):
    """ArviZ's Numba back end has no tail ESS, so that is its ESS of the two indicators."""
    from arviz_stats.numba.diagnostics import ess, rhat

    limits = np.quantile(data.x.values, (0.05, 0.95), axis=(0, 1))
    tails = [ess(data.copy(data={"x": 1.0 * (data.x.values <= x)}), method="mean") for x in limits]
    return rhat(data), ess(data, method="bulk"), tails


def against_fastest_peer(case, draws, target, rounds=3, **others):
    x, data = jnp.asarray(draws), as_dataset(draws)
    peers = {"BlackJAX": partial(blackjax_check, x), "ArviZ": partial(arviz_check, data)}
    if HAS_NUMBA:
        peers["ArviZ on Numba"] = partial(numba_check, data)
    ours = {case: (jd.check, target)} | {f"{case}, {name}": own for name, own in others.items()}
    calls = [partial(check, x) for check, _ in ours.values()]
    times = time_together(*calls, *peers.values(), rounds=rounds, turn=1.0)
    best, name = min(zip(times[len(ours) :], peers, strict=True))
    for (case, (_, target)), time in zip(ours.items(), times, strict=False):
        yield speedup(f"`check`, {case}", time, name, best, target)


def main_rows():
    draws = make_draws(MAIN)
    x = jnp.asarray(draws)
    target, basic = (12, 30) if IS_NEWEST else (10, 20)
    others = {
        "inside `jit`": (jax.jit(jd.check), None),
        "R-hat and ESS alone": (partial(jd.check, criterion=BASIC), basic),
        "R-hat and ESS inside `jit`": (jax.jit(lambda x: jd.check(x, BASIC)), 0.7 * basic),
    }
    yield from against_fastest_peer("4 x 1,000 x 1,000", draws, target, 5, **others)
    ours, peer = time_together(partial(jd.summary, x), partial(arviz.summary, as_dataset(draws)))
    yield speedup("`summary`, 4 x 1,000 x 1,000", ours, "ArviZ", peer, 20 if IS_NEWEST else None)
    traced, static = time_together(
        partial(jd.check, x, num_draws=999), partial(jd.check, x), rounds=9
    )
    yield cost("`check`, traced `num_draws`", traced, "static", static, 1.5)

    for ours, jitted, plain in (
        (jd.rhat_basic, blackjax.potential_scale_reduction, numpyro.split_gelman_rubin),
        (jd.ess_mean, blackjax.effective_sample_size, numpyro.effective_sample_size),
    ):
        mine, first = time_together(partial(ours, x), partial(jax.jit(jitted), x), rounds=51)
        yield speedup(f"`{ours.__name__}`", mine, "BlackJAX", first, 1)
        mine, second = time_together(partial(ours, x), partial(plain, draws))
        yield speedup(f"`{ours.__name__}`", mine, "NumPyro", second, 1)


def shape_rows():
    target, least = (6, 2) if IS_NEWEST else (None, None)
    small, in_jit = make_draws((4, 1000, 10)), {"inside `jit`": (jax.jit(jd.check), least)}
    yield from against_fastest_peer("4 x 1,000 x 10", small, None, **in_jit)
    yield from against_fastest_peer("4 x 100,000 x 10", make_draws((4, 100_000, 10)), target)
    yield from against_fastest_peer("AR(1) 0.99", make_draws(MAIN, phi=0.99), target)
    with trusted_layout():
        rows = [*against_fastest_peer("1,024 x 100 x 100", make_draws((1024, 100, 100)), least, 1)]
    with jax.enable_x64(True):
        rows += against_fastest_peer("float64", make_draws(MAIN, dtype=np.float64), least, 1)
    yield from rows


def rows():
    yield from main_rows()
    yield from shape_rows()


if __name__ == "__main__":
    show(rows())
