"""Lazy imports of optional dependencies."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or raise an ImportError that names the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which is not installed. Install the extra "
            f'jaxdiag[{extra}]: in a clone of jaxdiag, run pip install ".[{extra}]".'
        ) from error
