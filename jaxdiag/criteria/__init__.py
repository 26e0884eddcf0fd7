"""Conditions for `check` and `sample_until`. Combine them with `&`.

>>> from jaxdiag.criteria import Mcse, Rhat
>>> Rhat(1.01) & Mcse(relative=0.02)
Rhat(max=1.01) & Mcse(relative=0.02, absolute=None)
"""

from jaxdiag.criteria._base import Criterion
from jaxdiag.criteria._classical import (
    Geweke,
    HeidelbergerWelch,
    Mpsrf,
    Psrf,
    RafteryLewis,
    du_2022,
)
from jaxdiag.criteria._many_chains import ManyChains
from jaxdiag.criteria._modern import BulkEss, Mcse, Mixing, MultiEss, NestedRhat, Rhat, TailEss
from jaxdiag.criteria._tests import GewekeTest, JointMixing, LightTails, RhatInfinity, Unbiased
from jaxdiag.criteria._thorough import Thorough
from jaxdiag.criteria._threshold import Threshold

__all__ = [
    "BulkEss",
    "Criterion",
    "Geweke",
    "GewekeTest",
    "HeidelbergerWelch",
    "JointMixing",
    "LightTails",
    "ManyChains",
    "Mcse",
    "Mixing",
    "Mpsrf",
    "MultiEss",
    "NestedRhat",
    "Psrf",
    "RafteryLewis",
    "Rhat",
    "RhatInfinity",
    "TailEss",
    "Thorough",
    "Threshold",
    "Unbiased",
    "du_2022",
]
