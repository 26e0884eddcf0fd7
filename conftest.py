"""Set-up shared by the tests and the doctests."""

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
