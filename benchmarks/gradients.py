"""What a trusted answer costs `sample`, in gradients, and how right it is.

Every gradient of 4 chains counts, from starts in U(-2, 2) to the default verdict, in float64. If
nutpie is installed it is measured too. It cannot stop itself, so it is charged its default warm-up
and the first length of our schedule of checks that passes, in the better of its two modes.
"""

import argparse
import importlib.util
import math
from statistics import geometric_mean, median

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import constrain_fn, potential_energy

import jaxdiag as jd
from benchmarks import posteriors
from benchmarks.harness import Row, show

NUM_SEEDS, NUM_PEER_SEEDS = 9, 3
CHECKS = (100, 150, 225, 338, 507, 761, 1142)
PEER_BUDGET = 400_000  # gradients, after which nutpie counts as not converged


def cost(run):
    return int(run.num_gradients) if run.converged else math.inf


def nutpie_cost(model, data, like, mode, seed, budget):
    import nutpie

    flat, unravel = ravel_pytree(like)
    calls = 0

    @jax.jit
    def both(x):
        value, gradient = jax.value_and_grad(
            lambda x: -potential_energy(model, jax.device_put(data), {}, unravel(x))
        )(x)
        return jnp.append(gradient, value)

    def logdensity(x):
        nonlocal calls
        if (calls := calls + 1) > budget:
            raise TimeoutError
        with jax.enable_x64():  # nutpie calls from a thread of its own
            result = np.array(both(x))
        return float(result[-1]), result[:-1]

    compiled = nutpie.compiled_pyfunc.from_pyfunc(
        flat.size,
        lambda: logdensity,
        lambda *_: lambda x: {"x": np.array(x)},
        [np.dtype("f8")],
        [flat.shape],
        ["x"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, flat.size),
    )
    options = {"chains": 4, "cores": 1, "save_warmup": True, "progress_bar": False}
    try:
        fit = nutpie.sample(compiled, draws=CHECKS[-1], seed=seed, adaptation=mode, **options)
    except RuntimeError:
        if calls <= budget:
            raise
        return math.inf

    def constrain(x):
        return constrain_fn(model, data, {}, unravel(x), return_deterministic=True)

    draws = jax.jit(jax.vmap(jax.vmap(constrain)))(fit["posterior"]["x"].values)
    warmup, steps = (
        fit[name]["n_steps"].values for name in ("warmup_sample_stats", "sample_stats")
    )
    passed = (n for n in CHECKS if jd.check(draws, num_draws=n).converged)
    return next((int(warmup.sum() + steps[:, :n].sum()) for n in passed), math.inf)


def best_of_nutpie(model, data, run):
    like, best = jax.tree.map(lambda x: x[0], run.state.kernel_state.position), math.inf
    for mode in ("low_rank", "diag"):
        budget = min(3 * best, PEER_BUDGET)  # it also pays for draws that it is not charged
        costs = [nutpie_cost(model, data, like, mode, i, budget) for i in range(NUM_PEER_SEEDS)]
        best = min(best, median(costs))
    return best


def errors(run, reference):
    """The worst error of a mean in sds, and of an sd as a share."""
    for label, theirs in reference.items():
        name, _, index = label.partition("[")
        ours = np.asarray(run.draws[name])
        ours = ours[..., int(index[:-1]) - 1] if index else ours
        yield abs(ours.mean() - theirs.mean()) / theirs.std(), abs(ours.std() / theirs.std() - 1)


def counted(gradients):
    return f"{gradients:,.0f}" if math.isfinite(gradients) else "not converged"


def rows(only=()):
    published, ratios = posteriors.published(), []
    for name, (model, data) in (published | posteriors.simulated()).items():
        if only and not name.startswith(tuple(only)):
            continue
        with jax.enable_x64():
            target = jd.numpyro_model(model, *data)
            runs = [jd.sample(jax.random.key(seed), target) for seed in range(NUM_SEEDS)]
            has_peer = importlib.util.find_spec("nutpie") is not None
            peer = best_of_nutpie(model, data, runs[0]) if has_peer else math.nan
        ours, passed = median(map(cost, runs)), [run for run in runs if run.converged]
        ratios += [peer / ours] * (0 < peer / ours < math.inf)
        yield Row(
            f"{name}: gradients",
            f"{counted(ours)}, {len(passed)} of {NUM_SEEDS} converged",
            f"nutpie {counted(peer)}" if has_peer else "nutpie is not installed",
            peer / ours,
            "x fewer",
            round(1 / 1.5, 2) if has_peer else None,
        )
        if name in published and passed:
            reference = posteriors.reference_draws(name)
            mean, sd = np.max([list(errors(run, reference)) for run in passed], axis=(0, 1))
            yield Row(f"{name}: worst mean", "", "reference draws", mean, " sd off", 0.2, "low")
            yield Row(f"{name}: worst sd", "", "reference draws", 100 * sd, "% off", 15, "low")
    if ratios:
        case = f"geometric mean of the {len(ratios)} on which both converge"
        yield Row(case, "", "nutpie", geometric_mean(ratios), "x fewer", 1.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="how the names of the posteriors begin")
    show(rows(parser.parse_args().names))
