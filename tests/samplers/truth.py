"""A target with known moments, and the check that a run has found them."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size

from jaxdiag.criteria import Mcse, Psrf

# As demanding as the default, and without its sorts, which are slow to compile.
QUICK = Psrf(1.01, upper=False) & Mcse(relative=0.04)
MEAN, SD = np.float32([1.0, -2.0]), np.float32([1.0, 0.5])


def logdensity(x):
    return -0.5 * jnp.sum(((x - MEAN) / SD) ** 2)


def starts(num_chains=4):
    return np.random.default_rng(0).uniform(-3, 3, (num_chains, 2)).astype("f4")


def assert_found(run, mean=MEAN, sd=SD, site=None):
    """The run has converged, with its means within 4 MCSE of the truth and its sds near it."""
    assert run.converged, run
    stored = run.buffer if site is None else run.buffer[site]
    draws = np.asarray(stored, float)[:, : int(run.num_draws)]
    error = draws.mean(axis=(0, 1)) - mean
    np.testing.assert_array_less(np.abs(error), 4 * mcse_mean(draws))
    # At the least ESS that passes, 400, an sd has a relative error of 3.5%.
    np.testing.assert_allclose(draws.std(axis=(0, 1)), sd, rtol=0.15)


def mcse_mean(draws):
    """By NumPyro's estimator, which is independent of ours and needs no compiling."""
    size = draws.shape[0] * draws.shape[1]
    tau = size / effective_sample_size(draws)
    # For antithetic chains its sum can fall below 0, and then Stan's floor stands in.
    tau = np.where(tau > 0, tau, 1 / np.log10(size))
    return draws.std(axis=(0, 1)) * np.sqrt(tau / size)


def assert_same_run(actual, expected):
    fields = ("num_steps", "thin", "draws", "stats", "info", "ebfmi", "num_divergent", "stop")
    for name in fields:
        jax.tree.map(np.testing.assert_array_equal, getattr(actual, name), getattr(expected, name))
