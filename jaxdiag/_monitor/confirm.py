"""Run the tests that confirm a pass, on NumPy or compiled, and name the components that fail."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._diagnostics.joint import located_joint
from jaxdiag._diagnostics.sums import GroupSums, shared_drift
from jaxdiag._draws.draws import Draws
from jaxdiag._execute import route
from jaxdiag._execute.sharded import placement_of
from jaxdiag._monitor.batches import Batches
from jaxdiag._monitor.faults import Progress, Tests, tests_of
from jaxdiag._monitor.layout import LARGEST_JOINED, map_components
from jaxdiag._ops import on_host, xp
from jaxdiag._util.programs import run_compiled

_JOINT_TESTS = "joint_mixing", "no_shared_drift"
_PIECE = 2**16  # batch means that NumPy takes at a time


def of_each_component(batches: Batches, count: Array) -> Tests:
    """The tests, with the event shape."""
    progress, work = Progress.of(batches, count), sum(x.size for x in batches)
    placement = placement_of(batches.means, range(batches.means.ndim))
    if work and placement is None and route.runs_on_host(tests_of, (batches, count), work):
        return _on_host(*jax.device_get((batches, progress)))
    return run_compiled(map_components, (tests_of, placement), batches, progress)


def _on_host(batches: Batches, progress: Progress) -> Tests:
    num_chains, num_slots, *event = batches.means.shape
    flat = [x.reshape(*x.shape[:2], -1).transpose(2, 0, 1) for x in batches]
    width = math.ceil(_PIECE / (num_chains * num_slots))
    with on_host():
        of_piece = xp.vmap(lambda *fields: tests_of((), progress, Batches(*fields)))
        pieces = [
            of_piece(*(np.ascontiguousarray(x[start : start + width]) for x in flat))
            for start in range(0, math.prod(event), width)
        ]
    return jax.tree.map(lambda *x: np.concatenate(x).reshape(event), *pieces)


def of_whole_model(batches: Batches, count: Array) -> dict[str, Array]:
    """P-values that already allow for the number of components, with the event shape.

    They are NaN for a state of an earlier release, and for a large group. There they would have no
    power, and need the memory of several states.
    """
    event = batches.means.shape[2:]
    if batches.has_only_means or not 1 < math.prod(event) <= LARGEST_JOINED:
        undefined: Any = np.full(event, np.nan, batches.means.dtype)
        return dict.fromkeys(_JOINT_TESTS, undefined)
    num_kept = jnp.maximum(Progress.of(batches, count).num_kept, 1)
    sample = Draws.of(batches.kept, num_kept, chain_axis=0, draw_axis=1)
    model = GroupSums.of(sample)
    (joint,), shared = located_joint(model), shared_drift(model, np.False_)
    return dict(zip(_JOINT_TESTS, (joint.pvalue, shared), strict=True))
