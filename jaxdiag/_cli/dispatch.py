"""From the arguments to an exit code."""

import contextlib
import sys
import warnings
from collections.abc import Sequence

import jax

from jaxdiag._cli import arguments, check, classic, plot
from jaxdiag._cli.console import Exit, remark
from jaxdiag._cli.inputs import load

_COMMANDS = {"check": check.run, "classic": classic.run, "plot": plot.run}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code. It leaves the settings of the process alone."""
    try:
        code = _run(argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _fail("Interrupted.", Exit.INTERRUPTED)
    except BrokenPipeError:
        return Exit.CLOSED_PIPE
    except Exception as error:
        return _fail(f"error: {_explain(error)}", Exit.UNUSABLE)
    return code


def _run(argv: Sequence[str] | None) -> int:
    try:
        options = arguments.parse(argv)
    except SystemExit:  # after --help or --version; mistakes are ValueErrors
        return Exit.OK
    if options.command == "plot":
        plot.check_output(options)
    with warnings.catch_warnings(record=True) as caught, jax.enable_x64(True):
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", UserWarning)
        code = _COMMANDS[options.command](load(options), options)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        remark(message)
    return code


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "Out of memory. Choose fewer variables with --vars, or save the draws as one .npy."
    if isinstance(error, OSError):
        return f"{error.filename or 'The output'} cannot be used ({error.strerror or error})."
    if isinstance(error, ValueError | ImportError):
        return str(error)
    return f"Unexpected {type(error).__name__}: {error}"


def _fail(message: str, code: Exit) -> Exit:
    with contextlib.suppress(OSError):
        remark(message)
    return code
