"""Draws with known properties, and the values that R gives for stored ones."""

import json
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from scipy.signal import lfilter

from jaxdiag._execute import route

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
REFERENCE_CASES = sorted((ROOT / "tests/reference/synthetic").glob("*.npz"))
POSTERIORDB_CASES = sorted((SHARED / "reference/posteriordb").glob("*.npz"))


def ar1(phi, shape, seed=0, dtype=np.float32):
    """Stationary AR(1) chains along axis 1, with mean 0 and variance 1."""
    noise = np.random.default_rng(seed).standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - phi**2)
    return lfilter([1], [1, -phi], noise, axis=1).astype(dtype)


def with_ties(draws, seed=0):
    """`draws` as if three proposals in ten had been rejected."""
    moved = np.random.default_rng(seed).random(draws.shape[:2]) > 0.3
    last_move = np.maximum.accumulate(moved * np.arange(draws.shape[1]), axis=1)
    return draws[np.arange(len(draws))[:, None], last_move]


def reference(case):
    """The draws of a case by variable, and what R gives for them."""
    return dict(np.load(case)), json.loads(case.with_suffix(".json").read_text())


@contextmanager
def strict(x64=False):
    """Forbid implicit promotion of ranks and types."""
    with (
        jax.enable_x64(x64),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        yield


@contextmanager
def optimisation(is_wanted):
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", not is_wanted)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


def on_route(name):
    """Pin concrete draws to `"host"` or `"jax"`, however many they are and however often seen."""
    return mock.patch.multiple(
        route,
        has_earned_a_program=lambda program, settings, work: name == "jax" and work > 0,
        suits_host=lambda work: True,
    )


@contextmanager
def compilations():
    """A list that gets an entry for each program that XLA compiles within the block."""
    events = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_trees_close(actual, expected, rtol=1e-4, atol=0.0):
    """Same structure, shapes and values, with NaN equal to NaN."""

    def compare(left, right):
        left, right = np.asarray(left, float), np.asarray(right, float)
        np.testing.assert_allclose(left, right, rtol=rtol, atol=atol, strict=True)

    jax.tree.map(compare, actual, expected)
