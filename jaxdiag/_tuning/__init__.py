"""Tuning of samplers by gradient ascent."""

from jaxdiag._tuning.hmc import tunable_hmc
from jaxdiag._tuning.loop import tune

__all__ = ["tunable_hmc", "tune"]
