"""Hold the first device to NumPy's values, then time it. Exits with 1 on a wrong value."""

import argparse
import time
from contextlib import contextmanager, nullcontext
from unittest import mock

import jax

from benchmarks.device import times, values
from jaxdiag._draws.axes import trusted_layout
from jaxdiag._ops import platform
from jaxdiag._util import programs

_LAST_START = 6.5 * 60  # seconds, after which no further timing begins


def forget_programs():
    programs._programs.clear()
    jax.clear_caches()


@contextmanager
def accelerator_forms():
    """Compile for the CPU what would be lowered for a GPU or TPU."""
    forget_programs()
    try:
        with mock.patch.object(
            platform, "by_platform", lambda *x, cpu, accelerator: accelerator(*x)
        ):
            yield
    finally:
        forget_programs()


def num_wrong(title, comparisons):
    faults = {name: values.difference(*rest) for name, *rest in comparisons}
    wrong = {name: fault for name, fault in faults.items() if fault}
    for name, fault in wrong.items():
        print(f"WRONG {name}: {fault}")
    print(f"{title}: {len(faults) - len(wrong)} of {len(faults)} comparisons agree", flush=True)
    return len(wrong)


def main(arguments):
    names = [*values.PER_COMPONENT, *values.ON_SOUND_DRAWS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks device", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer shapes, and token timings")
    parser.add_argument("--only", nargs="+", choices=names, metavar="NAME", help="and no timings")
    options, deadline = parser.parse_args(arguments), time.monotonic() + _LAST_START
    device = jax.devices()[0]
    print(f"JAX {jax.__version__} on {device.device_kind}", flush=True)
    forms = {} if device.platform == "cpu" and options.quick else {"Own forms": nullcontext}
    forms |= {"Accelerator forms": accelerator_forms} if device.platform == "cpu" else {}
    wrong = 0
    for title, form in forms.items():
        with form():
            is_quick = options.quick or form is accelerator_forms
            wrong += num_wrong(title, values.comparisons(is_quick, options.only))
    if not (wrong or options.only):
        print()
        with trusted_layout():
            for line in times.table(options.quick, deadline):
                print(line, flush=True)
    return int(wrong > 0)
