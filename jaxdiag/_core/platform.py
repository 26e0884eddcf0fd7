"""The one switch between CPU tricks and the plain forms that accelerators want."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import lax

T = TypeVar("T")


def by_platform(*operands: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """Apply the form for whichever platform the program is lowered to."""
    return lax.platform_dependent(*operands, cpu=cpu, default=accelerator)
