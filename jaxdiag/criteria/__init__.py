"""Conditions for `check` and `sample_until`. Combine them with `&`.

>>> from jaxdiag.criteria import Mcse, Rhat
>>> Rhat(1.01) & Mcse(relative=0.02)
Rhat(max=1.01) & Mcse(relative=0.02, absolute=None)
"""

from jaxdiag.criteria._base import Criterion
from jaxdiag.criteria._modern import BulkEss, Mcse, NestedRhat, Rhat, TailEss
from jaxdiag.criteria._threshold import Threshold

__all__ = ["BulkEss", "Criterion", "Mcse", "NestedRhat", "Rhat", "TailEss", "Threshold"]
