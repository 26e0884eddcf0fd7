"""Set-up shared by the tests and the doctests."""

import gc
import os

import jax
import jax.extend
import jax.numpy as jnp
import pytest
from hypothesis import HealthCheck, settings

import jaxdiag
from jaxdiag._execute.route import _calls_of
from tests.support import ROOT, on_route

# Host devices for the sharding tests. Everything else stays on the first.
jax.config.update("jax_num_cpu_devices", 4)

# A later run compiles only what has changed.
if not jax.config.jax_compilation_cache_dir:
    jax.config.update("jax_compilation_cache_dir", str(ROOT / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)

HAS_OLDER_GENERATOR = jax.__version_info__ < (0, 11)  # of code, which compiles twice as fast

# Recording where each operation came from is a tenth of the time to trace and compile.
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which share the cores
gc.set_threshold(200_000, 50, 100)  # tracing makes many objects and little garbage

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


@pytest.fixture(params=["host", "jax"])
def route(request):
    """Runs a test of concrete draws on NumPy, and again compiled."""
    with on_route(request.param):
        yield request.param


@pytest.fixture
def on_jax():
    with on_route("jax"):
        yield


@pytest.fixture(autouse=True)
def _no_earlier_calls():
    """Otherwise the tests before this one could decide its route."""
    _calls_of.cache_clear()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests of a file share compiled programs, so they go to the same worker."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.nodeid.partition("::")[0]))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Compiling is most of the suite's time, so only marked tests get optimised machine code."""
    is_quick = item.get_closest_marker("optimised") is None
    jax.config.update("jax_disable_most_optimizations", is_quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(is_quick)  # for subprocesses
    if HAS_OLDER_GENERATOR:
        jax.block_until_ready(
            jnp.zeros(())
        )  # this process reads XLA_FLAGS once, before they change
        os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters={str(not is_quick).lower()}"


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Kept, they would fill gigabytes and the system's table of memory maps."""
    yield
    if len(jax.extend.backend.get_backend().live_executables()) > 300:
        jax.clear_caches()


if HAS_OLDER_GENERATOR:
    # It has no switch at run time.
    from jax._src import compiler

    def _with_older_generator(*args, _original=compiler.get_compile_options, **options):
        if jax.config.read("jax_disable_most_optimizations"):
            overrides = options.get("env_options_overrides") or {}
            options["env_options_overrides"] = overrides | {"xla_cpu_use_fusion_emitters": False}
        return _original(*args, **options)

    compiler.get_compile_options = _with_older_generator
