"""Read the draws of any sampler from its files, or from ArviZ."""

from jaxdiag.io._in_memory import from_arviz
from jaxdiag.io._messages import ReadError, ReadWarning
from jaxdiag.io._read import read

__all__ = ["ReadError", "ReadWarning", "from_arviz", "read"]
