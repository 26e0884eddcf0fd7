"""The modern diagnostics beside ArviZ, BlackJAX and NumPyro."""

import warnings
from functools import partial

import blackjax.diagnostics as blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.diagnostics as numpyro
import xarray

import jaxdiag as jd
from benchmarks.harness import cost, make_draws, show, speedup, time_together

with warnings.catch_warnings(action="ignore"):
    import arviz

MAIN = (4, 1000, 1000)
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


def against_faster_peer(case, draws, target, rounds=3, check=jd.check, warm_up=2):
    x = jnp.asarray(draws)
    calls = (
        partial(check, x),
        partial(blackjax_check, x),
        partial(arviz_check, as_dataset(draws)),
    )
    ours, *peers = time_together(*calls, rounds=rounds, warm_up=warm_up)
    best, name = min(zip(peers, ("BlackJAX", "ArviZ"), strict=True))
    return speedup(f"`check`, {case}", ours, name, best, target)


def main_rows():
    draws = make_draws(MAIN)
    x = jnp.asarray(draws)
    target = 15 if IS_NEWEST else 10
    yield against_faster_peer("4 x 1,000 x 1,000", draws, target, rounds=5)
    yield against_faster_peer("4 x 1,000 x 1,000, inside `jit`", draws, None, 5, jax.jit(jd.check))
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
    target = 4 if IS_NEWEST else None
    yield against_faster_peer(
        "4 x 1,000 x 10", make_draws((4, 1000, 10)), target, rounds=15, warm_up=34
    )
    yield against_faster_peer("4 x 100,000 x 10", make_draws((4, 100_000, 10)), target, rounds=1)
    with warnings.catch_warnings(action="ignore", category=jd.LayoutWarning):
        many = against_faster_peer(
            "1,024 x 100 x 100", make_draws((1024, 100, 100)), target, rounds=1
        )
    yield many
    yield against_faster_peer("AR(1) 0.99", make_draws(MAIN, phi=0.99), target, rounds=1)
    with jax.enable_x64(True):
        wide = against_faster_peer("float64", make_draws(MAIN, dtype=np.float64), target, rounds=1)
    yield wide


def rows():
    yield from main_rows()
    yield from shape_rows()


if __name__ == "__main__":
    show(rows())
