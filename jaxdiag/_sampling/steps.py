"""Steps for a loop that runs in NumPy. Only the sampler is compiled, and a chain may get a core."""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._execute.pieces import num_cores
from jaxdiag._execute.results import without_guards
from jaxdiag._execute.route import is_jit_disabled
from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._ops import on_host
from jaxdiag._sampling.sampler import Outcome
from jaxdiag._util.programs import compiled, is_on_one_cpu
from jaxdiag._util.traced import is_opaque
from jaxdiag._util.trees import PyTree, to_host

_MOST_SINGLE_CHAINS = 32
_MOST_STEPS, _MOST_VALUES = 1024, 2**16  # of one call
_WORTH_THREADS = 3e-3  # seconds of work for all chains


def one_step(sampler: Any, key: Array, index: Array, *operands: Any) -> tuple[Any, Outcome]:
    """The step with that index. It is a program of its own, so that one trace serves all."""
    operands = sampler, key, index, *operands
    return compiled(_one_step, (), operands)(*operands)


def shapes_of_step(sampler: Any, key: Array, *operands: Any) -> tuple[Any, Outcome]:
    operands = sampler, key, np.int32(0), *operands
    return compiled(with_auto_axes, (one_step,), operands).eval_shape(*operands)


def takes_single_chains(sampler: Any, num_chains: int, operands: Any) -> bool:
    """Whether each chain has its own calls. It depends on no count of cores, so draws do not."""
    can = getattr(getattr(sampler, "step", None), "takes_single_chains", False)
    can &= not is_jit_disabled()
    return can and num_chains <= _MOST_SINGLE_CHAINS and is_on_one_cpu((sampler, operands))


class Steps:
    """`TakeSteps` for all chains in one call. The outcomes are NumPy's."""

    def __init__(self, sampler: Any, key: Array, state: Any, params: Any) -> None:
        self._fixed, self._outcome = (sampler, key), shapes_of_step(sampler, key, state, params)[1]
        self._length = _steps_at_once(self._outcome)

    def __call__(self, index: Any, most: Any, state: Any, params: Any) -> tuple[Any, Outcome]:
        count = np.int32(min(most, self._length))
        operands = *self._fixed, np.int32(index), count, state, params
        with on_host(False):
            state, packed = compiled(_all_chains, (self._length,), operands)(*operands)
        return state, _unpacked(
            {k: to_host(x)[:, :count] for k, x in packed.items()}, self._outcome
        )


class ChainSteps:
    """`TakeSteps` with a call for each chain. Calls release the GIL, so threads share the cores."""

    def __init__(self, sampler: Any, key: Array, state: Any, params: Any) -> None:
        first = jax.tree.map(lambda x: to_host(x)[:1], state)
        self._fixed, zero = (sampler, key), np.int32(0)
        self._state, self._outcome = shapes_of_step(sampler, key, first, params, zero)
        self._length, self._seconds_per_step = _steps_at_once(self._outcome), 0.0
        leaves, structure = jax.tree.flatten(self._state)
        static = self._length, structure, tuple((x.shape, x.dtype) for x in leaves)
        like = *self._fixed, zero, zero, _packed(first, np), params, zero
        # Ahead of time, because JAX's settings belong to this thread, and others would trace again.
        self._program = compiled(_one_chain, static, like, is_quick=True).lower(*like).compile()
        self._has_64_bits = jax.enable_x64.value
        self._is_thread_safe = not is_opaque(sampler)  # as the user's callbacks need not be

    def __call__(
        self, index: Any, most: Any, state: Any, params: Any, chains: Any = None
    ) -> tuple[Any, Outcome]:
        """`chains` are the indices of those to advance and return, by default all."""
        count, starts = np.int32(min(most, self._length)), _packed(state, np)

        def begin(chain: int) -> Any:
            start = {kind: x[chain : chain + 1] for kind, x in starts.items()}
            with jax.enable_x64(self._has_64_bits), without_guards():
                limits = np.int32(index), count
                return self._program(*self._fixed, *limits, start, params, np.int32(chain))

        def fetch(results: Any) -> tuple[Any, Any]:
            end, packed = jax.tree.map(np.asarray, results)
            return end, {kind: x[:, :count] for kind, x in packed.items()}

        chains = range(len(next(iter(starts.values())))) if chains is None else chains
        began = time.perf_counter()
        if self._is_thread_safe and self._seconds_per_step * count > _WORTH_THREADS:
            results = list(_threads().map(lambda chain: fetch(begin(chain)), chains))
        else:
            results = list(map(fetch, list(map(begin, chains))))
        self._seconds_per_step = (time.perf_counter() - began) / count
        parts = zip(*results, strict=True)
        ends, outcomes = ({k: np.concatenate([x[k] for x in own]) for k in own[0]} for own in parts)
        return _unpacked(ends, self._state), _unpacked(outcomes, self._outcome)


@cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(num_cores(), "jaxdiag")


def _steps_at_once(outcome: Outcome) -> int:
    return min(max(_MOST_VALUES // sum(x.size for x in jax.tree.leaves(outcome)), 1), _MOST_STEPS)


def _one_step(sampler: Any, key: Array, index: Array, *operands: Any) -> tuple[Any, Outcome]:
    return sampler(jax.random.fold_in(key, index), *operands)


def _all_chains(length: int, *operands: Any) -> tuple[Any, dict[str, Array]]:
    def take(sampler: Any, key: Array, first: Array, count: Array, state: Any, params: Any) -> Any:
        return _loop(
            lambda i, x: one_step(sampler, key, first + i, x, params), length, count, state
        )

    return with_auto_axes(take, *operands)


def _one_chain(
    length: int, structure: Any, shapes: tuple[Any, ...], sampler: Any, key: Array, *operands: Any
) -> tuple[Any, dict[str, Array]]:
    first, count, start, params, chain = operands
    like = structure.unflatten(jax.ShapeDtypeStruct(*x) for x in shapes)

    def step(index: Array, packed: dict[str, Array]) -> tuple[Any, Outcome]:
        state, outcome = one_step(
            sampler, key, first + index, _unpacked(packed, like), params, chain
        )
        return _packed(state, jnp), outcome

    return _loop(step, length, count, start)


def _loop(step: Any, length: int, count: Array, state: Any) -> tuple[Any, dict[str, Array]]:
    """The state after `count` steps, and their packed outcomes in room for `length`."""

    def one(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state, outcome = step(index, carry[0])
        packed = _packed(outcome, jnp)
        return state, {
            k: lax.dynamic_update_index_in_dim(carry[1][k], x, index, 1) for k, x in packed.items()
        }

    shapes = jax.eval_shape(lambda: _packed(step(jnp.int32(0), state)[1], jnp))
    room = {k: jnp.zeros((x.shape[0], length, x.shape[1]), x.dtype) for k, x in shapes.items()}
    return lax.fori_loop(jnp.int32(0), count, one, (state, room))


def _packed(chains: PyTree, arrays: Any) -> dict[str, Any]:
    """One `(chain, column)` matrix for each type. Every array costs time to compile and to pass."""
    parts: dict[str, list[Any]] = {}
    for leaf in map(arrays.asarray, jax.tree.leaves(chains)):
        parts.setdefault(leaf.dtype.char, []).append(
            leaf.reshape(len(leaf), leaf.size // len(leaf))
        )
    return {kind: arrays.concatenate(own, axis=1) for kind, own in parts.items()}


def _unpacked(packed: dict[str, Any], like: PyTree) -> PyTree:
    """Its leaves have the leading axes of `packed` in place of the chains."""
    ends = dict.fromkeys(packed, 0)

    def take(leaf: Any) -> Any:
        kind, event = leaf.dtype.char, leaf.shape[1:]
        start, ends[kind] = ends[kind], ends[kind] + math.prod(event)
        return packed[kind][..., start : ends[kind]].reshape(*packed[kind].shape[:-1], *event)

    return jax.tree.map(take, like)
