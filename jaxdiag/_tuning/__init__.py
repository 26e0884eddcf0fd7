"""Tuning of samplers by gradient ascent.

For the kernel of `tunable_hmc`, but not a wrapper around it, `tune` does two things more:

- In the first half of the steps it shortens the step of a coordinate that turns twice, since the
  jump has poorer local maxima past the mirror point, or that holds a chain on a steep wall.
- With the default objective a trial follows. The tuned steps, the first ones and 14 multiples of
  the target's local scales each make 512 jumps from the same points. Those that move furthest in
  the slowest coordinate, principal direction or square of those win. `trace` is that of the climb.
"""

from jaxdiag._tuning.hmc import tunable_hmc
from jaxdiag._tuning.loop import tune

__all__ = ["tunable_hmc", "tune"]
