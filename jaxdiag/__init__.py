"""MCMC convergence diagnostics as pure JAX functions."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxdiag import criteria
from jaxdiag._core.chains import Chains
from jaxdiag._core.sample import LayoutWarning
from jaxdiag._diagnostics.autocorrelation import autocorrelation, autocorrelation_time
from jaxdiag._diagnostics.ebfmi import ebfmi
from jaxdiag._diagnostics.ess import ess_bulk, ess_mean, ess_quantile, ess_sd, ess_tail
from jaxdiag._diagnostics.mcse import mcse_mean, mcse_quantile, mcse_sd
from jaxdiag._diagnostics.rhat import rhat, rhat_basic, rhat_bulk, rhat_folded, rhat_nested
from jaxdiag._summary import Summary, summary
from jaxdiag._verdict import Status, Verdict, check

if TYPE_CHECKING:
    from jaxdiag.io import from_arviz, read

# Names from the outer layers, which load when first used.
_LAZY = {
    "from_arviz": "jaxdiag.io",
    "read": "jaxdiag.io",
}

__all__ = [
    "Chains",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'jaxdiag' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
