"""Whether real models, as their authors wrote them, finish unattended with the right answer.

A run is right if each component has about its share of the draws under the reference's 5%, 50% and
95% quantiles, and each scale from half to twice its share in the lower tail. The variable
POSTERIORDB names a copy of posteriordb, without which its models are left out.
"""

import argparse
import time
from functools import partial
from statistics import median

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxdiag as jd
from benchmarks import hierarchical, posteriors
from benchmarks.harness import Row, share, show
from benchmarks.hierarchical import Case

PROBABILITIES = np.array([0.05, 0.5, 0.95])
# Four standard errors at the ESS that a pass promises.
TOLERANCES = 4 * np.sqrt(PROBABILITIES * (1 - PROBABILITIES) / 400)
MOST_SECONDS = 45
BEST_KNOWN = ("centred eight schools", "sparse groups", "radon", "seeds", "rats")


def cases():
    plain = {
        name.partition("-")[2]: Case(model, data, (), partial(published_draws, name))
        for name, (model, data) in posteriors.published().items()
    }
    return hierarchical.simulated() | hierarchical.published() | plain


def published_draws(name, *_):
    columns = {}
    for label, draws in posteriors.reference_draws(name).items():
        columns.setdefault(label.partition("[")[0], []).append(draws)
    return {site: np.stack(own, axis=1).squeeze() for site, own in columns.items()}


def is_right(draws, reference, scales):
    def agrees(site):
        quantiles = np.quantile(reference[site], PROBABILITIES, axis=0)
        below = np.stack([(np.asarray(draws[site]) < x).mean(axis=(0, 1)) for x in quantiles], -1)
        has_tail = (below[..., 0] > 0.025) & (below[..., 0] < 0.1)
        varies = quantiles[0] < quantiles[-1]  # as the corner of a Cholesky factor does not
        is_close = ((abs(below - PROBABILITIES) < TOLERANCES).all(axis=-1) | ~varies).all()
        return is_close and (site not in scales or has_tail.all())

    return all(map(agrees, (draws.keys() & reference.keys()) | set(scales)))


def outcomes(fit, reference, scales, num_seeds):
    """For each seed: whether it passed, whether it is right, its gradients and its seconds."""
    for seed in range(num_seeds):
        start = time.perf_counter()
        run = fit(jax.random.key(seed))
        seconds, draws = time.perf_counter() - start, run.draws
        draws = {name: np.exp(x) if "log_" in name else x for name, x in draws.items()}
        draws = {name.removeprefix("log_"): x for name, x in draws.items()}
        is_sound = reference is not None and is_right(draws, reference, scales)
        yield bool(run.converged), is_sound, int(run.num_gradients), seconds


def models(is_wanted):
    in_time = []
    for name, (model, data, scales, reference) in cases().items():
        if not is_wanted(name):
            continue
        fit = partial(jd.sample, target=jd.numpyro_model(model, *data), max_time=MOST_SECONDS)
        num_seeds = 20 if name.startswith(BEST_KNOWN) else 5
        found = list(outcomes(fit, reference and reference(*data), scales, num_seeds))
        passed, right, gradients, seconds = map(np.array, zip(*found, strict=True))
        ours = f"{(passed & right).sum()} of {num_seeds} right, {(passed & ~right).sum()} wrong"
        most = 60_000 if name.startswith(BEST_KNOWN) else None
        yield Row(
            name,
            ours,
            f"first call {seconds[0]:.1f} s",
            median(gradients),
            " gradients",
            most,
            "low",
        )
        in_time += [passed[0] and seconds[0] < MOST_SECONDS] * (reference is not None)
    if in_time:
        yield share(f"a first call converges in {MOST_SECONDS} s", sum(in_time), len(in_time), 90)


def groups_density(group, y, p):
    tau, sigma = jnp.exp(p["log_tau"]), jnp.exp(p["log_sigma"])
    prior = norm.logpdf(p["mu"], 0, 5) - tau**2 / 2 - sigma**2 / 8 + p["log_tau"] + p["log_sigma"]
    effects = norm.logpdf(p["theta"], p["mu"], tau).sum()
    return prior + effects + norm.logpdf(y, p["theta"][group], sigma).sum()


def funnel_density(p):
    return norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum()


def from_starts(density, shapes, key):
    rng = np.random.default_rng(jax.random.key_data(key).tolist())
    starts = {name: rng.uniform(-2, 2, (4, *shape)) for name, shape in shapes.items()}
    return jd.sample(key, density, starts)


def funnels(is_wanted, num_seeds=100):
    """Funnels that are sampled as they are written. These need not pass, but never wrongly."""
    sparse, neal = hierarchical.sparse_groups(), hierarchical.simulated()["Neal's funnel"]
    model = partial(jd.sample, target=jd.numpyro_model(sparse.model, *sparse.data))
    shapes = {"mu": (), "log_tau": (), "log_sigma": (), "theta": (20,)}
    fits = {
        "sparse groups": (sparse, model),
        "sparse groups, recentre=False": (sparse, partial(model, recentre=False)),
        "sparse groups, a log density": (
            sparse,
            partial(from_starts, partial(groups_density, *sparse.data), shapes),
        ),
        "Neal's, a log density": (neal, partial(from_starts, funnel_density, {"v": (), "x": (9,)})),
    }
    for name, (case, fit) in fits.items():
        if is_wanted(f"funnels: {name}"):
            found = list(outcomes(fit, case.reference(*case.data), case.scales, num_seeds))
            wrong = sum(passed and not right for passed, right, *_ in found)
            ours = f"{sum(x[0] for x in found)} of {num_seeds} pass"
            yield Row(f"funnels: {name}", ours, "exact", wrong, " wrong", 0, "low")


def rows(only=()):
    def is_wanted(name):
        return not only or name.startswith(tuple(only))

    yield from models(is_wanted)
    yield from funnels(is_wanted)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="how models' names begin, or funnels")
    show(rows(parser.parse_args().names))
