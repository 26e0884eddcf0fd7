"""Diagnostics that are meant to be optimised: `jump` and `ess` up, `rhat` and `ksd` down."""

from jaxdiag.smooth._ess import ess
from jaxdiag.smooth._jump import jump
from jaxdiag.smooth._ksd import ksd
from jaxdiag.smooth._rhat import rhat

__all__ = ["ess", "jump", "ksd", "rhat"]
