"""The one place that decides where a statistic is computed.

Compiling takes seconds, and then the program is a few times as fast as NumPy. So concrete draws
stay on the host unless they are very many, or the same call keeps coming back.
"""

import enum
from collections import Counter
from collections.abc import Hashable
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxdiag._draws.draws import Draws
from jaxdiag._draws.slabs import is_out_of_core
from jaxdiag._execute.sharded import placement_of
from jaxdiag._execute.statistic import Statistic
from jaxdiag._util.programs import signature
from jaxdiag._util.trees import holds_tracers

# Work is counted in draws. On the host, this much takes about as long as compiling does.
COST_OF_COMPILING = 2**25
_WORTH_A_SECOND_CALL = 2_000_000  # from here on, one repeat is taken for the start of many
_COST_OF_A_CALL = 2**15  # what Python adds on the host, however few the draws
_LEAST_PER_VARIABLE = 256
_WORTH_THREADS = 2**19
_MOST_REMEMBERED = 256


class Route(enum.Enum):
    HOST = enum.auto()  # NumPy, a piece at a time
    COMPILED = enum.auto()  # one program that works in blocks, on each device that has a shard
    STREAMED = enum.auto()  # one program for a piece, called many times
    STREAMED_WITH_ROOM = enum.auto()  # the same, with room for the chains to grow


def choose_route(statistic: Statistic, sample: Draws, operands: tuple[Any, ...]) -> Route:
    """The route for leaves of one type that lie in the same way."""
    first = sample.leaves[0]
    if placement_of(first, sample.axes[0]) is not None:
        return Route.COMPILED
    if holds_tracers((sample.leaves, sample.num_draws, operands)):
        return Route.STREAMED if is_out_of_core(first) else Route.COMPILED
    work = sample.num_variables * max(sample.num_chains * sample.capacity, _LEAST_PER_VARIABLE)
    settings = sample.num_draws, operands
    program = statistic, tuple(sample.axes), signature((sample.leaves, settings))
    can_stream = is_out_of_core(first) or all(map(_is_on_cpu, sample.leaves))
    if not has_earned_a_program(program, settings, work):
        if suits_host(work):
            return Route.HOST
        return Route.STREAMED_WITH_ROOM if can_stream else Route.COMPILED
    # Moments are so cheap that threads would not repay the copying.
    gains = can_stream and sample.size > _WORTH_THREADS and not statistic.moments_only
    return Route.STREAMED if gains or is_out_of_core(first) else Route.COMPILED


def runs_on_host(program: Hashable, operands: Any, work: int) -> bool:
    """The same choice for a function of whole arrays, which cannot be streamed."""
    arrays = [x for x in jax.tree.leaves(operands) if isinstance(x, jax.Array)]
    if holds_tracers(arrays) or any(len(x.sharding.device_set) > 1 for x in arrays):
        return False
    return not has_earned_a_program((program, signature(operands)), (), work) and suits_host(work)


def sweeps_on_host(sample: Draws, operands: Any) -> bool:
    """The same choice for a sweep, whose matrix products NumPy does as fast as a program."""
    is_near = is_out_of_core(sample.leaves[0]) or all(map(_is_on_cpu, sample.leaves))
    return runs_on_host((), (sample.leaves, operands), 0) and (is_near or suits_host(sample.size))


def suits_host(work: int) -> bool:
    return work < COST_OF_COMPILING or is_jit_disabled()


def has_earned_a_program(program: Hashable, settings: Any, work: int) -> bool:
    """Count a call. A repeat has the same `settings`, so trying thresholds compiles nothing.

    As many calls are expected to follow as there have been, so small ones stay on the host until
    they have taken as long as compiling would.
    """
    if not work or is_jit_disabled():
        return False
    calls = _calls_of(program)
    if not calls["earned"]:
        these = hash(tuple(np.asarray(x).tobytes() for x in jax.tree.leaves(settings)))
        if len(calls) > _MOST_REMEMBERED:
            calls.clear()
        calls[these] += 1
        num_to_repay = COST_OF_COMPILING // (work + _COST_OF_A_CALL)
        calls["earned"] = calls[these] > (1 if work >= _WORTH_A_SECOND_CALL else num_to_repay)
    return bool(calls["earned"])


def is_jit_disabled() -> bool:
    return bool(
        jax.config.jax_disable_jit  # type: ignore[attr-defined]
    )


def default_device() -> Any:
    chosen = jax.default_device.value
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


@lru_cache(_MOST_REMEMBERED)
def _calls_of(program: Hashable) -> Counter[Hashable]:
    return Counter()


def _is_on_cpu(leaf: Any) -> bool:
    """Whether `leaf` lies in the host's memory in one piece, and would be diagnosed there."""
    if isinstance(leaf, jax.Array):
        devices: Any = leaf.sharding.device_set
        return leaf.is_fully_addressable and [x.platform for x in devices] == ["cpu"]
    return default_device().platform == "cpu"
