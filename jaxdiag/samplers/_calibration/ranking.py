"""`calibrate`: simulate, fit, and keep of each fit only the ranks of its true values."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdiag._sampling.run import Run
from jaxdiag._sampling.stop import Stop
from jaxdiag._util import options as checked
from jaxdiag._util.labels import flatten
from jaxdiag._util.traced import digest, hashed
from jaxdiag._util.trees import PyTree, require_alike
from jaxdiag._util.words import listed
from jaxdiag.criteria._modern import BulkEss
from jaxdiag.samplers._calibration.result import Calibration
from jaxdiag.samplers._calibration.uniformity import NUM_RANKS, dependence_pvalues
from jaxdiag.samplers._methods.many import Fits, with_fits
from jaxdiag.samplers._targets.density import LogDensity

_FEWEST_FITS, _MOST_COLUMNS = 20, 512
_NOT_DONE = -1


def calibrate(
    key: Array | int,
    target: Any,
    num_fits: int = 200,
    *,
    simulate: Callable[[Array], tuple[PyTree, Any]] | None = None,
    alpha: float = 0.05,
    **options: Any,
) -> Calibration:
    """Simulation-based calibration: fit data that were simulated from known parameters.

    If model and sampler are right, each true value ranks uniformly among its fit's draws. Print the
    result, and see `plots.calibration`. A right model fails at most about `alpha` of the time.

    Talts, Betancourt, Simpson, Vehtari and Gelman (2018); Modrák et al. (2023), Bayesian Analysis.

    Args:
        target: a model, which simulates its own parameters and observed sites. That tests the
            computation. To test the model's code, pass None and write `simulate` independently.
        simulate: `simulate(key)` returns true parameters, in the form of the draws, and a target
            with data from them. The targets must suit `sample_many`.
        options: those of `sample_many`, with `initial_positions` and `criterion`.
    """
    count, alpha = (
        checked.integer("num_fits", num_fits, _FEWEST_FITS),
        checked.inside("alpha", alpha, 0, 1),
    )
    if "resume" in options:
        raise TypeError("calibrate keeps no runs to resume. Pass a checkpoint instead.")
    for_data, for_fits, for_ties = jax.random.split(checked.key(key), 3)
    truth, targets = _simulations(for_data, target, simulate, count)
    positions, criterion = (options.pop(name, None) for name in ("initial_positions", "criterion"))
    if criterion is not None:  # or the draws that are ranked might depend on each other
        criterion &= BulkEss(NUM_RANKS)
    seed = jax.random.key_data(for_ties).tolist()
    work = partial(_calibration, truth, alpha, seed)
    return with_fits("calibrate", for_fits, targets, positions, criterion, options, work)


def _simulations(key: Array, target: Any, simulate: Any, count: int) -> tuple[PyTree, list[Any]]:
    if (simulate is None) == (target is None):
        raise TypeError("Pass either a model as the target, or None and simulate.")
    if simulate is None:
        if not hasattr(target, "_simulations"):
            raise TypeError(
                "Only a numpyro_model or a pymc_model can simulate data. For a log density, pass "
                "None as the target, with simulate and initial_positions."
            )
        return target._simulations(key, count)
    pairs = [simulate(own) for own in jax.random.split(key, count)]
    if not all(type(x) in (tuple, list) and len(x) == 2 for x in pairs):
        raise TypeError("simulate must return the pair (parameters, target).")
    truths, targets = zip(*pairs, strict=True)
    return jax.tree.map(lambda *x: np.stack(list(map(np.asarray, x))), *truths), list(targets)


def _calibration(truth: PyTree, alpha: float, seed: list[int], fits: Fits) -> Calibration:
    true, shapes = _of_fit(truth, 0), jax.tree.map(lambda x: x[0, 0], fits.blank().buffer)
    require_alike("A simulated parameter", true, "a draw", _like(true, shapes))
    log_likelihood = jax.jit(jax.vmap(fits.density.log_likelihood, (None, 0)))
    has_all = jax.tree.structure(true) == jax.tree.structure(shapes)  # type: ignore[operator]
    is_bare = type(fits.density) is LogDensity
    has_likelihood = (has_all or not is_bare) and (
        jax.eval_shape(fits.density.log_likelihood, fits.data.first, true) is not None
    )
    state: dict[str, Any] = {
        "ranks": jax.tree.map(lambda x: np.zeros(x.shape, np.int32), truth),
        "likelihood": np.zeros(len(fits), np.int32) if has_likelihood else None,
        "stop": np.full(len(fits), _NOT_DONE, np.int32),
    }
    own = {"the model": fits.fingerprint(), "the parameters": hashed(digest(flatten(truth, 1)))}
    if (stored := fits.open(lambda x: {"it holds runs": isinstance(x, Run)}, **own)) is not None:
        state = jax.tree.map(np.array, stored)

    def keep(index: int, run: Run) -> None:
        rng, true = np.random.default_rng([*seed, index]), _of_fit(truth, index)
        draws = jax.tree.map(partial(_thinned, int(run.num_draws)), _like(true, run.buffer))
        points = jax.tree.map(
            lambda x, y: np.concatenate([x[None].astype(y.dtype), y]), true, draws
        )
        for ranks, values in zip(*map(jax.tree.leaves, (state["ranks"], points)), strict=True):
            ranks[index] = _rank(rng, values)
        if has_likelihood:
            values = np.asarray(log_likelihood(fits.data.at(index), points))
            state["likelihood"][index] = _rank(rng, values)
        state["stop"][index] = int(run.stop)

    fits.make(np.flatnonzero(state["stop"] == _NOT_DONE).tolist(), keep, lambda: state)
    # Those that finished out of turn are the quick ones, and would bias the rest.
    count = int(np.append(state["stop"] == _NOT_DONE, True).argmax())
    done, truth = jax.tree.map(lambda x: x[:count], (state, truth))
    pvalues, has_draws = None, done["stop"] != Stop.NON_FINITE
    if fits.data.stacked:
        data = flatten(list(fits.data.stacked.values()), 1)[:count]
        data = data[has_draws, :: -(-data.shape[1] // _MOST_COLUMNS)]
        pvalues = dependence_pvalues(flatten(done["ranks"], 1)[has_draws], data)
    return Calibration(
        ranks=done["ranks"],
        parameters=truth,
        stop=done["stop"],
        likelihood_ranks=done["likelihood"],
        likelihood_name="log density" if is_bare else "log likelihood",
        data_pvalues=pvalues,
        alpha=alpha,
        num_missing=len(fits) - count,
    )


def _of_fit(truth: PyTree, index: int) -> PyTree:
    return jax.tree.map(lambda x: np.asarray(x[index]), truth)


def _like(true: PyTree, draws: PyTree) -> PyTree:
    """The draws of the sites that have true values."""
    if not (isinstance(true, Mapping) and isinstance(draws, Mapping)):
        return draws
    if unknown := [name for name in true if name not in draws]:
        raise ValueError(
            f"The draws have no {listed(unknown)}, only {listed(list(draws))}. Give the simulated "
            "parameters the model's names, and leave out variables and observe."
        )
    return {name: draws[name] for name in true}


def _thinned(num_draws: int, buffer: np.ndarray) -> np.ndarray:
    """Evenly spaced. At the ESS of a pass, that is more than an autocorrelation time apart."""
    places = (np.arange(NUM_RANKS) + 0.5) * (len(buffer) * num_draws / NUM_RANKS)
    return buffer[np.divmod(places.astype(int), max(num_draws, 1))]


def _rank(rng: np.random.Generator, values: np.ndarray) -> np.ndarray:
    """Of the first among the others. Ties, also those that rounding parts, are broken at random."""
    true, draws = values[0], values[1:]
    is_tied = draws == true
    if values.dtype.kind == "f":
        is_tied |= np.isclose(draws, true, rtol=4 * np.finfo(values.dtype).eps, atol=0)
    return ((draws < true) & ~is_tied).sum(axis=0) + rng.integers(is_tied.sum(axis=0) + 1)
