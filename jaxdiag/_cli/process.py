"""The command as a process of its own."""

import contextlib
import io
import os
import sys
from typing import NoReturn

from jaxdiag._cli.dispatch import main


def run() -> NoReturn:
    if sys.stderr is None:  # `print` would send remarks to the results
        sys.stderr = io.StringIO()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", write_through=False)
    code = main()
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError):
            stream.flush()
    os._exit(code)  # unloading JAX takes a good share of a short run
