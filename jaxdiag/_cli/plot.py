"""`jaxdiag plot`: save a picture, without ever leaving half of one."""

import os
import secrets
import shutil
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import jaxdiag.plots as plots
from jaxdiag._cli.console import Exit, progress
from jaxdiag._cli.inputs import size_in_bytes
from jaxdiag._draws.chains import Chains
from jaxdiag._util.optional import require

_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff", "webp")
_DOTS_PER_INCH = 130


def check_output(options: Namespace) -> None:
    """Refuse at once what would otherwise fail after all the work."""
    require("matplotlib", "plots")
    name, target = options.output, Path(os.path.realpath(options.output))
    if target.exists() and any(os.path.exists(x) and target.samefile(x) for x in options.files):
        raise ValueError(f"{name}: the output is one of the inputs. Give it another name.")
    if _format(name) not in _FORMATS:
        raise ValueError(f"{name}: unknown kind of picture. End it in .{', .'.join(_FORMATS)}.")
    if not target.parent.is_dir():
        raise ValueError(f"{name}: its folder does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise ValueError(f"{name}: it exists, and is no ordinary file. Give another name.")
    if not all(os.access(path, os.W_OK) for path in (target.parent, target) if path.exists()):
        raise ValueError(f"{name}: there is no permission to write it. Choose another place.")


def run(chains: Chains, options: Namespace) -> Exit:
    settings = {"max_variables": options.max_variables}
    if options.kind in ("overview", "run_length"):
        settings |= {"max_rhat": options.max_rhat, "min_ess": options.min_ess}
    if options.kind == "overview":
        settings["allow_divergences"] = options.allow_divergences
    with progress(options) as show:
        show(size := size_in_bytes(chains), 0, f"diagnosing {len(chains.names):,} variables")
        figure = getattr(plots, options.kind)(chains, **settings)
        show(size, 0.8, "drawing")
        with _replacing(options.output) as file:
            figure.savefig(file, format=_format(options.output), dpi=_DOTS_PER_INCH)
        show(size, 1, "saved")
    return Exit.OK


def _format(name: str) -> str:
    return Path(name).suffix[1:].lower()


@contextmanager
def _replacing(name: str) -> Iterator[BinaryIO]:
    """A file that takes the place of `name` once it is complete."""
    target = Path(os.path.realpath(name))
    draft = target.with_name(f".jaxdiag-{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise ValueError(f"{name}: cannot be written ({error.strerror or error}).") from error
    finally:
        draft.unlink(missing_ok=True)
