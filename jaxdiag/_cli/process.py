"""The command as a process of its own, which may change what a library must leave alone."""

import contextlib
import gc
import io
import os
import sys
from typing import NoReturn

import jax

from jaxdiag._cli import main
from jaxdiag._cli.cache import use_cache
from jaxdiag._draws.chains import Chains

# Below this, optimised code takes longer to compile than it saves.
_FEW_VALUES = 1_000_000


def run() -> NoReturn:
    gc.disable()  # a short run makes many objects and little garbage
    sys.setswitchinterval(2e-4)  # or the threads that read would wait for the one that traces
    if sys.stderr is None:  # `print` would send remarks to the results
        sys.stderr = io.StringIO()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", write_through=False)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # they slow tracing and compiling
    use_cache()
    code = main(on_loaded=_choose_compiler_effort)
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError):
            stream.flush()
    os._exit(code)  # unloading JAX takes a good share of a short run


def _choose_compiler_effort(chains: Chains) -> None:
    """XLA reads its flags when first used, which is after the files are read."""
    if chains.values.size > _FEW_VALUES:
        gc.freeze()
        gc.enable()
        return
    with contextlib.suppress(AttributeError):
        jax.config.update("jax_disable_most_optimizations", True)
    # XLA aborts on a flag that it does not know, and later versions have dropped this one.
    if jax.lib.__version__.startswith("0.10."):
        flags = os.environ.get("XLA_FLAGS", "")
        if not flags or flags.startswith("--"):  # otherwise it names a file
            os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {flags}"
