"""Keep compiled programs between runs. JAX compiles anew if an entry is damaged or absent."""

import contextlib
import os
import warnings
from pathlib import Path

import jax

_MOST_ENTRIES = 200


def use_cache() -> None:
    """Point JAX at the user's cache folder, unless the user has moved or disabled its cache."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    with contextlib.suppress(OSError, RuntimeError):  # no home, or a read-only one
        if folder := _prepared_folder():
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def ignore_cache_warnings() -> None:
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _prepared_folder() -> Path | None:
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or ""
    folder = (Path(base) if os.path.isabs(base) else Path.home() / ".cache") / "jaxdiag"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    status = folder.stat()
    # The entries are machine code, so nobody else may be able to write them.
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    entries = sorted(folder.glob("jit_*-cache"), key=lambda entry: entry.stat().st_mtime)
    for entry in entries[:-_MOST_ENTRIES]:
        entry.unlink(missing_ok=True)
    return folder
