"""Set-up shared by the tests and the doctests."""

import os

import jax
import jax.numpy as jnp
import pytest
from hypothesis import HealthCheck, settings

import jaxdiag

# Host devices for the sharding tests. Everything else stays on the first.
jax.config.update("jax_num_cpu_devices", 4)

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jd=jaxdiag)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Compiling is most of the suite's time, so only marked tests get optimised machine code."""
    is_quick = item.get_closest_marker("optimised") is None
    jax.config.update("jax_disable_most_optimizations", is_quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(is_quick)  # for subprocesses
